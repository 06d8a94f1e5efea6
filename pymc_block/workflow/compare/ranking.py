"""The result of a comparison, and its table."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd

from pymc_block._util.compat import Elpd, read_elpd
from pymc_block._util.types import FitResult, Name
from pymc_block.labels.partition import Partition, flat_index
from pymc_block.workflow.compare.crossvalidation import Validated
from pymc_block.workflow.compare.stacking import stacking_weights

Validation: TypeAlias = Literal["auto", "loo", "kfold", "psis", "cell", "forward"]


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare_partitions` returns.

    Attributes
    ----------
    table : DataFrame
        A row per partition, best first. ``elpd`` is the summed held-out log density, ``se`` its
        standard error and ``p`` the effective number of parameters. ``elpd_diff`` (never positive)
        is the difference to the best, and ``dse`` its standard error. ``weight`` is ArviZ's
        stacking weight. ``bic`` is the Gaussian MLE's, and NaN without one, as with missing values
        or factors. ``cv`` names the method, ``pareto_k`` is PSIS's largest, and
        ``reliable`` is False where a warning said why. Standard errors and weights always rest on
        sums by row. For ordinal rows, ``mc_error`` is the error in ``elpd`` of simulating their
        probabilities.
    elpd : dict
        An ArviZ ``ELPDData`` for each name, which ``az.compare`` accepts.
    partitions : dict
        The `Partition` for each name. A learner's is the one that it found in all rows.
    fits : dict
        The fits to all rows, as `fit` returns them, if the comparison had to draw any.
    """

    table: pd.DataFrame
    elpd: dict[Name, Elpd]
    partitions: dict[Name, Partition]
    fits: dict[Name, FitResult]

    def __repr__(self) -> str:
        return self._shown().to_string()

    def _repr_html_(self) -> str:
        return self._shown().to_html()

    def _shown(self) -> pd.DataFrame:
        return self.table.dropna(axis=1, how="all").round(2)


class Described(Protocol):
    @property
    def partition(self) -> Partition: ...

    @property
    def bic(self) -> float: ...


def independent_se(x: np.ndarray) -> np.ndarray:
    """The standard error of sums of independent terms along the last axis."""
    return np.sqrt(x.shape[-1]) * x.std(axis=-1)


def tabulate(
    originals: dict[Name, Name],
    results: dict[Name, Validated],
    fits: Mapping[Name, Described],
    doubts: dict[Name, list[str]],
    cv: Validation,
    filled: np.ndarray,
    se: Callable[[np.ndarray], np.ndarray] = independent_se,
) -> pd.DataFrame:
    sources = list(originals.values())
    pointwise, p = zip(*(read_elpd(results[name].elpd) for name in sources), strict=True)
    scores = np.array(pointwise)[:, filled]
    elpd = scores.sum(axis=1)
    columns = {
        "elpd": elpd,
        "se": se(scores),
        "p": np.array(p, dtype=float),
        "elpd_diff": elpd - elpd.max(),
        "dse": se(scores - scores[elpd.argmax()]),
        "weight": stacking_weights(scores),
        "bic": [fits[name].bic for name in sources],
        "K": [fits[name].partition.K for name in sources],
        "cv": cv,
        "pareto_k": [results[name].pareto_k for name in sources],
        "reliable": [not doubts[name] for name in originals],
    }
    if not np.isnan(errors := [results[name].mc_error for name in sources]).all():
        columns["mc_error"] = errors
    table = pd.DataFrame(columns, index=flat_index(originals).rename("partition"))
    table = table.sort_values("elpd", ascending=False, kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    return table
