"""The ``ELPDData`` of leaving out cells, for both versions of ArviZ."""

from copy import deepcopy
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_block._interop.arviz_compare import being_compared
from pymc_block._util.compat import ARVIZ_1
from pymc_block._util.messages import quote
from pymc_block.tables.coordinates import FEATURE, OBS
from pymc_block.workflow.loo.pairing import pair_rows
from pymc_block.workflow.loo.rivals import Measure

if ARVIZ_1:
    from arviz_stats import utils

    _Base: Any = getattr(utils, "ELPDDataLOO", utils.ELPDData)  # one class up to arviz-stats 1.3.0
else:
    _Base = az.ELPDData

#: What this version of ArviZ calls the estimate, the effective parameters and the rows' values.
ELPD, P, BY_ROW = ("elpd", "p", "elpd_i") if ARVIZ_1 else ("elpd_loo", "p_loo", "loo_i")
_KIND = "loo_cell"


class CellElpd(_Base):
    """ArviZ's ``ELPDData`` with a value for each row, which is the sum over that row's cells.

    `loo` describes what it holds besides.
    """

    kind = _KIND

    @classmethod
    def of(
        cls,
        cells: xr.DataArray,
        pareto_k: xr.DataArray,
        p: float,
        draws: int,
        good_k: float,
        scale_optimism: float,
        measure: Measure,
        row_digests: np.ndarray,
    ) -> "CellElpd":
        """From each cell's value and Pareto k (obs, feature), with NaN in the gaps."""
        by_row = cells.sum(FEATURE).rename(BY_ROW)
        sums = by_row.values[cells.notnull().any(FEATURE).values]
        fields = {
            ELPD: float(sums.sum()),
            "se": float(np.sqrt(len(sums) * sums.var())),
            P: p,
            "n_samples": draws,
            "n_data_points": by_row.size,
            "warning": bool((pareto_k > good_k).any()),
            BY_ROW: by_row,
            "pareto_k": pareto_k,
            "scale": "log",
            "good_k": good_k,
        }
        own = {"elpd_cell": cells, "scale_optimism": scale_optimism, "measure": measure}
        own["row_digests"] = row_digests
        if not ARVIZ_1:
            return cls(data=list((fields | own).values()), index=list(fields | own))
        result = cls(**fields, **({"kind": _KIND} if "kind" in cls.__dataclass_fields__ else {}))
        result.__dict__.update(own)
        return result

    @property
    def unreliable(self) -> pd.DataFrame:
        """The cells whose Pareto k is too high, worst first."""
        k = self["pareto_k"]
        rows, columns = np.nonzero(k.values > self["good_k"])
        table = {
            OBS: k[OBS].values[rows],
            FEATURE: k[FEATURE].values[columns],
            "pareto_k": k.values[rows, columns],
            "elpd": self["elpd_cell"].values[rows, columns],
        }
        return pd.DataFrame(table).sort_values("pareto_k", ascending=False, ignore_index=True)

    def __str__(self) -> str:
        cells = int(self["elpd_cell"].count())
        lines = [
            f"Computed from {self['n_samples']:,} draws, leaving out each of {cells:,} cells given "
            f"the others.\nThe standard error is from the sums over each of "
            f"{self['n_data_points']:,} rows.\n",
            f"{'':8} {'Estimate':>12} {'SE':>9}",
            f"elpd_loo {self[ELPD]:12.2f} {self['se']:9.2f}",
            f"p_loo    {self[P]:12.2f} {'-':>9}\n",
        ]
        bad = len(self.unreliable)
        lines.append(
            f"Pareto k is above {self['good_k']:.2f} in {bad:,} cells ({bad / cells:.2%})"
            + ("; .unreliable lists them." if bad else ".")
        )
        if self["scale_optimism"]:
            lines.append(f"Fixed scales make elpd_loo about {self['scale_optimism']:.0f} too high.")
        return "\n".join(lines)

    __repr__ = __str__

    def copy(self, deep: bool = True) -> "CellElpd":
        duplicate = deepcopy if deep else lambda x: x
        if not ARVIZ_1:
            return type(self)(data=[duplicate(x) for x in self.values], index=self.index)
        result = object.__new__(type(self))
        result.__dict__.update(duplicate(vars(self)))
        return result

    def __deepcopy__(self, memo: object = None) -> "CellElpd":
        """A copy, which for ``az.compare`` alone has its rows lined up with those of its rivals.

        ArviZ works on copies, and this is the only moment at which a result meets the others. It
        exponentiates the rows' values to find stacking weights, which underflows for a few hundred
        cells. So for stacking each row is relative to its best model, which changes no entry of
        the table. The Bayesian bootstrap takes ``se`` from the rows, and gets them as they are.
        """
        result, (rivals, stacking) = self.copy(), being_compared()
        if not rivals:
            return result
        if others := [name for name, rival in rivals.items() if not isinstance(rival, CellElpd)]:
            raise ValueError(
                f"{quote(others)} predicts whole rows, but pymc_block.loo predicts cells from the "
                "rest of their row, which is an easier task; use pymc_block.loo for every model"
            )
        paired = {id(x): x[BY_ROW][pair_rows(rivals, name)] for name, x in rivals.items()}
        best = np.max([x.values for x in paired.values()], axis=0) if stacking else 0.0
        result[BY_ROW] = paired[id(self)] - best
        return result
