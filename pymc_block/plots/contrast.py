"""The heat map of the differences between two groups' correlations."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_block._util.messages import check_positive
from pymc_block._util.types import CovariatesLike, FitResult, Name
from pymc_block.plots import correlation
from pymc_block.plots.canvas import LITERAL, add_legend, mark_doubts
from pymc_block.plots.names import block_names, natural_order
from pymc_block.tables.coordinates import as_text
from pymc_block.workflow.check.chains import doubts_about_chains
from pymc_block.workflow.contrast.call import contrast
from pymc_block.workflow.reader import read_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pymc import Model

#: The share of a cell's width that its number may fill, which keeps it clear of the frame.
_INSIDE_FRAME = 0.8


def plot_contrast(
    idata: FitResult,
    a: Hashable = None,
    b: Hashable = None,
    *,
    adjust: CovariatesLike | None = None,
    along: "pd.Series | Name | None" = None,
    paired: bool | None = None,
    joint: bool = False,
    prob: float = 0.95,
    vmax: float | None = None,
    ax: "Axes | None" = None,
    model: "Model | None" = None,
) -> "Axes":
    """A heat map of `contrast`: the correlations of group ``a`` less those of group ``b``.

    A cell is framed if its interval excludes zero, and the legend says how many frames chance
    alone would give. A one-variable block's diagonal cell is blank.

    Parameters
    ----------
    idata, a, b, adjust, along, paired, joint, prob, model
        As for `contrast`.
    vmax : float, optional
        The end of the colour scale. By default it reaches as far as a typical interval does, so
        that differences which could well be noise stay pale.
    ax : Axes, optional
        Where to draw. By default, in a new figure that is sized for the blocks.

    Returns
    -------
    Axes

    Examples
    --------
    >>> data, sex = np.random.default_rng(0).normal(size=(200, 6)), ["women", "men"] * 100
    >>> idata = pb.fit(data, list("aaabbb"), by=sex, draws=200, random_seed=1, progressbar=False)
    >>> pb.plot_contrast(idata, "women", "men").figure.axes[1].get_ylabel()
    'correlation: women − men'
    """
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import Rectangle

    if vmax is not None:
        check_positive("vmax", vmax)
    fit = read_result(idata, model)
    table = contrast(
        idata, a, b, model=model, adjust=adjust, along=along, paired=paired, joint=joint, prob=prob
    )
    blocks, order = fit.partition, natural_order(fit.partition.labels)
    k, other = (np.argsort(order)[codes] for codes in table.index.codes)
    values, edges = np.full((blocks.K, blocks.K), np.nan), np.arange(blocks.K + 1.0)
    values[k, other] = values[other, k] = table["mean"]
    vmax = vmax or max(table["mean"].abs().max(), (table["upper"] - table["lower"]).median())

    names = block_names(blocks, fit)
    rows, columns = [names[i] for i in order], list(as_text(blocks.labels[order]))
    canvas = correlation._open(ax, blocks.K, rows, columns, False)
    ax, side = canvas.ax, min(canvas.width, canvas.height)
    mesh = correlation._paint(ax, values, edges, "mean", vmax, "")
    assert mesh.colorbar is not None
    mesh.colorbar.ax.set_ylim(-vmax, vmax)
    what = f"{a} − {b}" if along is None else table.columns.name
    mesh.colorbar.set_label(
        f"correlation: {what}" + ("" if adjust is None else ", adjusted"), **LITERAL
    )
    correlation._name_axes(ax, (rows, edges), (columns, edges), side)
    if blocks.K <= correlation.MOST_NUMBERED:
        correlation._number(ax, mesh, values, edges, _INSIDE_FRAME * side)

    clear = ((table["lower"] > 0) | (table["upper"] < 0)).to_numpy()
    cells = {*zip(k[clear], other[clear], strict=True), *zip(other[clear], k[clear], strict=True)}
    width = min(0.05 * side / blocks.K, 1.3)
    frames = [Rectangle((x + 0.05, y + 0.05), 0.9, 0.9) for x, y in sorted(cells)]
    ax.add_collection(PatchCollection(frames, facecolor="none", edgecolor="black", linewidth=width))
    text = f"{100 * prob:g}% interval excludes zero: {clear.sum():,} of {len(clear):,}"
    if joint:
        text = f"joint {text}\nchance alone gives any in {100 * (1 - prob):.2g}% of studies"
    else:
        text += f"\nchance alone gives about {(1 - prob) * table['mean'].count():,.1f}"
    key = Rectangle((0, 0), 1, 1, fill=False, edgecolor="black")
    add_legend(ax, [(key, text)], loc="lower center", bbox_to_anchor=(0.5, 1), fontsize=9)
    mark_doubts(ax, doubts_about_chains(idata, blocks))
    return ax
