"""Every difference between PyMC 5 (PyTensor 2, ArviZ 0.23) and PyMC 6 (PyTensor 3, ArviZ 1)."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import arviz as az
import numpy as np
import pytensor
import xarray as xr
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import Op

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3
_ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1


class PullbackOp(Op):
    """An Op whose gradient is its ``pullback`` method, which PyTensor 2 calls ``L_op``."""

    if not _PYTENSOR_3:

        def L_op(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
            return self.pullback(inputs, outputs, cotangents)


def inlined_op(inputs: list[Any], outputs: list[Any], pullback: Callable[..., Any]) -> OpFromGraph:
    """A subgraph with a hand-written gradient, which dissolves into its parent when compiled."""
    keyword = "pullback" if _PYTENSOR_3 else "lop_overrides"
    return OpFromGraph(inputs, outputs, inline=True, **{keyword: pullback})


def make_result(groups: Mapping[str, xr.Dataset]) -> Any:
    """ArviZ's container: an ``InferenceData``, or an ``xarray.DataTree`` from ArviZ 1 on."""
    return xr.DataTree.from_dict(dict(groups)) if _ARVIZ_1 else az.InferenceData(**groups)


def get_group(idata: Any, name: str) -> xr.Dataset | None:
    """One group of either container, or None if it has no such group."""
    group = getattr(idata, name, None)
    return group.to_dataset() if isinstance(group, xr.DataTree) else group


def make_elpd(
    pointwise: xr.DataArray, p: float, n_samples: int, n_folds: int, warning: bool
) -> Any:
    """An ``ELPDData`` for cross-validation by refitting, which has no Pareto k."""
    rows, values = pointwise.size, pointwise.values
    elpd, se = float(values.sum()), float(np.sqrt(rows * values.var()))
    common = {"n_samples": n_samples, "n_data_points": rows, "warning": warning}
    if _ARVIZ_1:
        from arviz_stats import utils

        fields = {"elpd": elpd, "se": se, "p": p, **common, "elpd_i": pointwise}
        if n_folds == rows:
            return utils.ELPDDataLOO(**fields, scale="log", good_k=None)
        return utils.ELPDDataLOOKFold(**fields, scale="log", good_k=None, n_folds=n_folds)
    fields = {"elpd_loo": elpd, "se": se, "p_loo": p, **common, "loo_i": pointwise, "scale": "log"}
    return az.ELPDData(data=list(fields.values()), index=list(fields))


def read_elpd(elpd: Any) -> tuple[xr.DataArray, float]:
    """The pointwise values and the effective number of parameters of an ``ELPDData``."""
    return (elpd.elpd_i, elpd.p) if _ARVIZ_1 else (elpd["loo_i"], elpd["p_loo"])


def stacking_weights(scores: np.ndarray) -> np.ndarray:
    """The weights of ``az.compare`` for the held-out log densities (models, rows)."""
    if len(scores) == 1:
        return np.ones(1)
    # ArviZ exponentiates each density, which underflows for a wide row. A shift per row changes
    # no weight, and neither does a floor far below the best.
    shifted = np.maximum(scores - scores.max(axis=0), -30.0)
    elpds = {
        str(i): make_elpd(xr.DataArray(row, dims="obs"), 0.0, 1, len(row), False)
        for i, row in enumerate(shifted)
    }
    options = {"round_to": "none"} if _ARVIZ_1 else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The inplace keyword")  # ArviZ 0.23 on pandas 3
        table = az.compare(elpds, method="stacking", **options)
    return table.loc[list(elpds), "weight"].to_numpy(dtype=float)


def draw_comparison(elpd_diff: np.ndarray, dse: np.ndarray, ax: Any) -> np.ndarray:
    """Draw ``az.plot_compare`` on these axes, best first, and return the height of each model."""
    table = xr.Dataset({"elpd_diff": ("model", elpd_diff), "dse": ("model", dse)}).to_dataframe()
    if not _ARVIZ_1:
        table = table.assign(elpd_loo=elpd_diff, se=dse, scale="log")
        options = {"order_by_rank": False, "title": False, "textsize": 10, "show": False}
        az.plot_compare(
            table, ax=ax, backend="matplotlib", plot_kwargs={"marker_fc": "k"}, **options
        )
        return ax.get_yticks()
    # ArviZ 1 takes no axes, but its "none" backend lists what it would draw.
    elements = az.plot_compare(table, backend="none").viz["plot"].item()
    (points,) = (element for element in elements if element["function"] == "scatter")
    for element in elements:
        if element["function"] == "line":
            ax.plot(element["x"], element["y"], color="k")
        elif element["function"] == "vline":
            ax.axvline(element["x"], color="grey", linestyle="--")
    ax.plot(points["x"], points["y"], "ko")
    return points["y"]
