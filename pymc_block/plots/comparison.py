"""ArviZ's picture of a comparison of partitions."""

from typing import TYPE_CHECKING

import arviz as az
import numpy as np
import xarray as xr

from pymc_block._util.compat import ARVIZ_1
from pymc_block.plots.canvas import LARGEST_FONT, LITERAL, Canvas, text_width
from pymc_block.tables.coordinates import as_text
from pymc_block.workflow.compare.partitions import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: On a linear axis, a difference is hard to read if another is this many times as large.
_HIDDEN = 10


def plot_comparison(comparison: Comparison, *, ax: "Axes | None" = None) -> "Axes":
    """``az.plot_compare`` of each partition's ``elpd_diff`` ± ``dse``, with the best on top.

    The figures stand on the right. If a distant partition would hide a close contest, the axis is
    logarithmic beyond that contest. An unreliable result says so beside its name.

    Parameters
    ----------
    comparison : Comparison
        A result of `compare_partitions`.
    ax : Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(100, 6)) + rng.normal(size=(100, 2)).repeat(3, axis=1)
    >>> candidates = {"one": [0] * 6, "two": list("aaabbb")}
    >>> ax = pb.plot_comparison(pb.compare_partitions(data, candidates, progressbar=False))
    >>> [text.get_text() for text in ax.get_yticklabels()]
    ['two', 'one']
    """
    if not isinstance(comparison, Comparison):
        raise TypeError(
            f"expected the whole result of compare_partitions, not a {type(comparison).__name__}; "
            "for a table from az.compare, use az.plot_compare"
        )
    table = comparison.table
    if len(table) < 2:
        raise ValueError("there is only one partition, so nothing to compare; add another")
    names = [
        name if reliable else f"{name} (unreliable)"
        for name, reliable in zip(as_text(table.index), table["reliable"], strict=True)
    ]
    ax = Canvas.open(
        ax, (380, 50 + 24 * len(names)), (text_width(names, LARGEST_FONT) + 130, 70)
    ).ax
    heights = _draw(table["elpd_diff"].to_numpy(), table["dse"].to_numpy(), ax)
    half = (heights[0] - heights[1]) / 2
    ax.set_yticks(heights, names, **LITERAL)
    ax.set(ylim=(heights[-1] - half, heights[0] + half), ylabel="")
    label = "elpd less the best, ± its standard error"
    reach = (table["dse"] - table["elpd_diff"]).to_numpy(float)
    if 0 < (closest := reach[reach > 0].min(initial=np.inf)) < reach.max() / _HIDDEN:
        linear = 10 ** np.floor(np.log10(closest))
        ax.set_xscale("symlog", linthresh=linear)
        ax.set_xlim(
            -2 * reach.max(), max(2 * (table["dse"] + table["elpd_diff"]).max(), linear / 3)
        )
        ax.xaxis.set_major_formatter(lambda x, _: f"{x:,.10g}".replace("-", "−"))
        label += " (log scale)"
    ax.set_xlabel(label)
    for height, difference, error in zip(heights, table["elpd_diff"], table["dse"], strict=True):
        text = f"{difference:,.1f} ± {error:,.1f}".replace("-", "−") if difference else "best"
        ax.annotate(text, (1.02, height), xycoords=ax.get_yaxis_transform(), va="center", size=9)
    return ax


def _draw(elpd_diff: np.ndarray, dse: np.ndarray, ax: "Axes") -> np.ndarray:
    """Draw ``az.plot_compare`` on these axes, best first, and return the height of each model."""
    table = xr.Dataset({"elpd_diff": ("model", elpd_diff), "dse": ("model", dse)}).to_dataframe()
    if not ARVIZ_1:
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
