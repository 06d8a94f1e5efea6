"""The differences between ArviZ 0.23 (PyMC 5) and ArviZ 1 (PyMC 6)."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_block._util.types import FitResult

ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1
#: ArviZ's ``ELPDData``, which is a Series in one version and a dataclass in the other.
Elpd: TypeAlias = Any


def make_result(groups: Mapping[str, xr.Dataset]) -> FitResult:
    """ArviZ's container: an ``InferenceData``, or an ``xarray.DataTree`` from ArviZ 1 on."""
    return xr.DataTree.from_dict(dict(groups)) if ARVIZ_1 else az.InferenceData(**groups)


def with_group(idata: Any, name: str, group: xr.Dataset) -> FitResult:
    """A new container with this group, which shares the arrays of the others."""
    if isinstance(idata, xr.DataTree):
        result = idata.copy()
        result[name] = xr.DataTree(group)
        return result
    groups = {other: idata[other].copy() for other in idata.groups()}
    return az.InferenceData(attrs=dict(idata.attrs), **(groups | {name: group}))


def get_group(idata: object, name: str) -> xr.Dataset | None:
    """One group of either container, or None if it has no such group."""
    group = getattr(idata, name, None)
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def make_elpd(
    pointwise: xr.DataArray,
    p: float,
    n_samples: int,
    n_folds: int,
    warning: bool,
    filled: np.ndarray | None = None,
    se: float | None = None,
) -> Elpd:
    """An ``ELPDData`` for cross-validation by refitting, which has no Pareto k.

    Only the rows that are ``filled`` count toward the standard error, unless ``se`` gives it.
    """
    values = pointwise.values if filled is None else pointwise.values[filled]
    rows = len(values)
    elpd, se = float(values.sum()), float(np.sqrt(rows * values.var()) if se is None else se)
    common = {"n_samples": n_samples, "n_data_points": pointwise.size, "warning": warning}
    if ARVIZ_1:
        from arviz_stats import utils

        fields = {"elpd": elpd, "se": se, "p": p, **common, "elpd_i": pointwise}
        fields |= {"scale": "log", "good_k": None} | (
            {} if n_folds == rows else {"n_folds": n_folds}
        )
        if not hasattr(utils, "ELPDDataLOO"):  # up to arviz-stats 1.3.0, one class serves all kinds
            return utils.ELPDData(kind="loo" if n_folds == rows else "loo_kfold", **fields)
        return (utils.ELPDDataLOO if n_folds == rows else utils.ELPDDataLOOKFold)(**fields)
    fields = {"elpd_loo": elpd, "se": se, "p_loo": p, **common, "loo_i": pointwise, "scale": "log"}
    return az.ELPDData(data=list(fields.values()), index=list(fields))


def read_elpd(elpd: Elpd) -> tuple[xr.DataArray, float]:
    """The pointwise values and the effective number of parameters of an ``ELPDData``."""
    return (elpd.elpd_i, elpd.p) if ARVIZ_1 else (elpd["loo_i"], elpd["p_loo"])


def compare(elpds: dict[str, Elpd]) -> pd.DataFrame:
    """``az.compare`` with stacking, unrounded."""
    options = {"round_to": "none"} if ARVIZ_1 else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The inplace keyword")  # ArviZ 0.23 on pandas 3
        return az.compare(elpds, method="stacking", **options)
