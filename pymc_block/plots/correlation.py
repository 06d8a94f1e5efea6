"""The heat map of a block correlation matrix (the paper's figure 1)."""

from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
import xarray as xr

from pymc_block._util.aliases import blocks_or_partition
from pymc_block._util.messages import check_choice, check_positive, warning_once
from pymc_block._util.types import Given, Name
from pymc_block.labels.partition import PartitionLike
from pymc_block.plots.canvas import (
    LARGEST_FONT,
    LEADING,
    SMALLEST_FONT,
    Canvas,
    font_size,
    mark_doubts,
    name_cells,
    text_width,
)
from pymc_block.plots.cells import Heatmap, Source
from pymc_block.plots.names import natural_order
from pymc_block.tables.coordinates import as_text
from pymc_block.workflow.check.chains import doubts_about_chains
from pymc_block.workflow.latent import COMMON_PARTS, signs_cancel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from pymc import Model

Stat: TypeAlias = Literal["mean", "sd"]
#: The names along an axis, and the edges of their cells.
Named: TypeAlias = tuple[list[str], np.ndarray]

#: The most blocks whose cells get numbers, and whose names are shown beside those of groups.
MOST_NUMBERED, MOST_NAMED = 15, 30


@blocks_or_partition
@warning_once()
def plot_correlation(
    source: Source,
    *,
    stat: Stat = "mean",
    partial: bool | Given = False,
    to_size: bool = False,
    groups: PartitionLike | None = None,
    blocks: PartitionLike | None = None,
    vmax: float | None = None,
    ax: "Axes | None" = None,
    group: Name | None = None,
    model: "Model | None" = None,
    var_name: str | None = None,
) -> "Axes":
    """A heat map of the correlation within each block, and between each pair of blocks.

    A one-variable block has no within-correlation, so its diagonal cell is blank.

    Parameters
    ----------
    source : result of `fit`, trace, Estimate, BlockMatrix, DataFrame or DataArray
        A covariance matrix is shown as its correlations. A table is K × K, and a DataArray may
        also have the dims ``chain`` and ``draw``. A result of `latent_blocks` is shown as the
        correlations of the blocks' common parts.
    stat : {"mean", "sd"}
        For draws: their mean, or their standard deviation.
    partial : bool or {"other_blocks", "all"}
        Show partial correlations, given what `partial_correlation` takes. True is "other_blocks".
    to_size : bool
        Draw each block as wide as it has variables. Otherwise all cells are equal.
    groups : Partition or labels, optional
        A coarser partition, with a label per variable or per block. The blocks are sorted by it,
        and its borders and names are drawn.
    blocks : Partition or labels, optional
        For a table only: its partition, which gives the blocks their names and sizes.
    vmax : float, optional
        The end of the colour scale. Pass the same one to plots that are to be compared.
    ax : Axes, optional
        Where to draw. By default, in a new figure that is sized for the blocks.
    group : label, optional
        For a fit with ``by``: one group, or one outer group. The default is the common matrix.
    model : pymc.Model, optional
        For a trace: the model that was sampled. The default is the one on the context stack.
    var_name : str, optional
        For a trace: which of the model's block distributions, if it has several.

    Returns
    -------
    Axes

    Examples
    --------
    >>> C = pb.BlockMatrix.from_correlation([[0.5, 0.2], [0.2, 0.4]], list("aaabb"))
    >>> ax = pb.plot_correlation(C, to_size=True)
    >>> [text.get_text() for text in ax.texts]
    ['0.50', '0.20', '0.20', '0.40']
    """
    check_choice("stat", stat, Stat)
    check_choice("partial", partial, (False, True, *get_args(Given)))
    check_choice("to_size", to_size, (True, False))
    if vmax is not None:
        check_positive("vmax", vmax)
    given: Given | None = (
        partial if isinstance(partial, str) else "other_blocks" if partial else None
    )
    if isinstance(source, xr.Dataset) and {"correlation", "reliability"} <= set(source):
        source = source["correlation"].assign_attrs(long_name=COMMON_PARTS)
    cells = Heatmap.read(source, blocks, given, model, var_name, group)
    values, K = _summarise(cells, stat), len(cells.labels)
    widths = np.ones(K)
    if to_size:
        if cells.partition is None:
            raise ValueError("to_size needs the blocks' sizes, which a table lacks; pass blocks")
        widths = cells.partition.sizes
    parents = None if groups is None else cells.parents(groups)
    order = natural_order(cells.labels)
    if parents is not None:
        sequence = natural_order(parents.labels)
        order = order[np.argsort(np.argsort(sequence)[parents.codes[order]], kind="stable")]
    values, edges = values[np.ix_(order, order)], np.append(0.0, np.cumsum(widths[order]))

    names = cells.names
    rows, columns = ([names[k] for k in order], edges), (list(as_text(cells.labels[order])), edges)
    if parents is not None:
        ends = np.append(0, np.cumsum(parents.sizes[sequence]))
        columns = list(as_text(parents.labels[sequence])), edges[ends]
        rows = rows if K <= MOST_NAMED else columns
    canvas = _open(ax, K, rows[0], columns[0], to_size)
    ax, side = canvas.ax, min(canvas.width, canvas.height)
    mesh = _paint(ax, values, edges, stat, vmax, _caption(source, cells, stat, given))
    if parents is not None:
        for draw in (ax.hlines, ax.vlines):
            draw(columns[1][1:-1], 0, edges[-1], color="black", linewidth=0.9)
    _name_axes(ax, rows, columns, side)
    if K <= MOST_NUMBERED:
        _number(ax, mesh, values, edges, side)
    mark_doubts(ax, doubts_about_chains(source, cells.partition) if len(cells.draws) > 1 else "")
    return ax


def _summarise(cells: Heatmap, stat: Stat) -> np.ndarray:
    if stat == "sd" and len(cells.draws) == 1:
        raise ValueError("stat='sd' needs draws, but the source is one matrix; pass a fit")
    values = cells.draws.mean(axis=0) if stat == "mean" else cells.draws.std(axis=0, ddof=1)
    values[np.diag(cells.single)] = np.nan
    return values


def _caption(source: Source, cells: Heatmap, stat: Stat, given: Given | None) -> str:
    name = "correlation"
    if given is not None:
        rest = "all other variables" if given == "all" else "other blocks"
        name = f"partial correlation\ngiven {rest}"
    elif isinstance(source, xr.DataArray) and source.name == "partial_correlation":
        name = "partial correlation"
    elif isinstance(source, xr.DataArray) and source.attrs.get("long_name") == COMMON_PARTS:
        name = COMMON_PARTS
    elif cells.fit is not None and signs_cancel(cells.fit):
        name = "correlation\n(reversed members cancel)"
    return name if len(cells.draws) == 1 else f"{stat} of the {name}"


def _open(ax: "Axes | None", K: int, rows: list[str], columns: list[str], to_size: bool) -> Canvas:
    side = float(np.clip(42 * K, 220, 470))
    if not to_size:
        side = max(side, min(SMALLEST_FONT * LEADING * len(rows), 1200))
    left, below = (text_width(names, font_size(side / len(names))) for names in (rows, columns))
    return Canvas.open(ax, (side, side), (left + 0.1 * side + 90, below + 30))


def _paint(
    ax: "Axes", values: np.ndarray, edges: np.ndarray, stat: Stat, vmax: float | None, caption: str
) -> "QuadMesh":
    """Colour the cells. A correlation of zero is always white, and a negative one blue."""
    shown = values[np.isfinite(values)]
    low, high = shown.min(initial=0.0), shown.max(initial=0.0)
    end = vmax or max(-low, high) or 1.0
    colors: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -end}
    if stat == "sd":
        colors = {"cmap": "Purples", "vmin": 0.0}
    mesh = ax.pcolormesh(edges, edges, values, vmax=end, rasterized=len(values) > 50, **colors)
    ax.set(aspect="equal", xlim=(0, edges[-1]), ylim=(edges[-1], 0), facecolor="0.8")
    ax.grid(False)
    extend = ["neither", "max", "min", "both"][int(high > end) + 2 * int(low < -end)]
    bar = ax.figure.colorbar(mesh, ax=ax, label=caption, extend=extend, aspect=30, pad=0.03)
    bar.ax.set_ylim(max(low, -end), end)
    return mesh


def _name_axes(ax: "Axes", rows: Named, columns: Named, side: float) -> None:
    names, edges = columns
    narrowest = side * np.diff(edges).min() / edges[-1]
    upright = text_width(names, LARGEST_FONT) < narrowest
    name_cells(ax.xaxis, names, edges, side, rotation=0 if upright else 90)
    name_cells(ax.yaxis, rows[0], rows[1], side)
    ax.tick_params(length=2)


def _number(
    ax: "Axes", mesh: "QuadMesh", values: np.ndarray, edges: np.ndarray, side: float
) -> None:
    """Write each value in its cell, if it fits."""
    cells = np.argwhere(np.isfinite(values))
    end = mesh.get_clim()[1]
    digits = 2 if end >= 0.1 else 3
    texts = [f"{values[k, j]:z.{digits}f}".replace("-", "−") for k, j in cells]
    room, centers = side * np.diff(edges) / edges[-1], (edges[:-1] + edges[1:]) / 2
    length = max(text_width(texts, 1.1), 1.0)
    size = float(np.clip(np.median(room) / length, SMALLEST_FONT, LARGEST_FONT))
    for (k, j), text in zip(cells, texts, strict=True):
        if room[j] >= text_width([text], size) and room[k] >= size:
            color = "white" if abs(values[k, j]) > 0.62 * end else "black"
            ax.text(centers[j], centers[k], text, size=size, color=color, ha="center", va="center")
