"""The picture of a check of the block assumption."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_block._util.messages import check_count, check_probability
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import FitResult, Name
from pymc_block.labels.partition import Partition
from pymc_block.plots.canvas import (
    BLUE,
    GREY,
    RED,
    Canvas,
    add_legend,
    mark_doubts,
    text_width,
)
from pymc_block.plots.names import block_names, natural_order
from pymc_block.tables.coordinates import as_text
from pymc_block.workflow.check.chains import doubts_about_chains
from pymc_block.workflow.check.departures import Departures, find_departures
from pymc_block.workflow.reader import read_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from pymc import Model

_LEGEND_FONT, _RING = 8.5, 12
#: A residual correlation below this seldom matters (Kline, 2016).
_SMALL = 0.1


def plot_check(
    idata: FitResult,
    *,
    prob: float = 0.95,
    worst: int = 5,
    ax: "Axes | None" = None,
    group: Name | None = None,
    model: "Model | None" = None,
    var_name: str | None = None,
) -> "Axes":
    """Show which variables, and which pairs, do not correlate as the rest of their block does.

    Each variable has two dots in its block's row. On the left is the clearest departure of its
    average correlation with any block, and on the right that of its correlation with any one
    variable. A dot's distance from the middle is the size of the departure, as a difference of
    correlations. A dot is coloured if chance does not explain it, and pale if it is also small.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, fresh or loaded from a netCDF file, or the trace of a PyMC model.
    prob : float
        If the model is true, no dot is coloured with about this probability or more.
    worst : int
        The legend names this many of the largest coloured dots on each side.
    ax : Axes, optional
        Where to draw. By default, in a new figure that is sized for the blocks.
    group : label, optional
        For a fit with ``by``: one group, or one outer group. The default is all rows.
    model : pymc.Model, optional
        For a trace: the model that was sampled. The default is the one on the context stack.
    var_name : str, optional
        For a trace: which of the model's block distributions, if it has several.

    Returns
    -------
    Axes

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(300, 12)) + rng.normal(size=(300, 2)).repeat(6, axis=1)
    >>> data = pd.DataFrame(data, columns=list("ABCDEFGHIJKL"))
    >>> idata = pb.fit(data, ["one"] * 7 + ["two"] * 5, random_seed=1, progressbar=False)
    >>> pb.plot_check(idata).get_legend().get_texts()[2].get_text()[:7]
    'G (one)'
    """
    from matplotlib.colors import to_rgba_array

    check_probability(prob)
    check_count("worst", worst, 0)
    fit = read_result(idata, model, var_name, group)
    blocks, n = fit.partition, fit.partition.n
    with one_blas_thread():
        variables, pairs = find_departures(fit, prob)
    labels = list(as_text(blocks.labels))
    columns = as_text(fit.features)
    names = [f"{name} ({labels[k]})" for name, k in zip(columns, blocks.codes, strict=True)]
    sides = [
        (-1, BLUE, variables, f"{n:,} variables", _worst(variables, worst, False), labels),
        (1, RED, pairs, f"{n * (n - 1) // 2:,} pairs", _worst(pairs, worst, True), names),
    ]
    texts = [
        [_describe(found, i, names, partners) for i in named]
        for _, _, found, _, named, partners in sides
    ]
    lines = [line for side in texts for text in side for line in text.splitlines()]
    room = max(text_width(lines, _LEGEND_FONT), 190)
    below = max(0, 26 * sum(map(len, texts)) - 26 * blocks.K)
    order = natural_order(blocks.labels)
    rows = list(np.array(block_names(blocks, fit), dtype=object)[order])
    canvas = Canvas.for_rows(ax, rows, 380, (room + 60, 60 + below))
    ax, y = canvas.ax, _heights(blocks, order)
    left, right = (1.1 * max(f.size.max(), 1.2 * _SMALL) for f in (variables, pairs))
    rings = _Rings(
        ax, np.array([(left + right) / canvas.width, blocks.K / canvas.height]), blocks.K
    )

    band = ax.axvspan(-_SMALL, _SMALL, color="0.93", linewidth=0, zorder=0)
    entries: list[tuple[Any, str]] = [(band, f"below {_SMALL}, which seldom matters")]
    size = np.clip(0.6 * canvas.height / blocks.K, 3, 4.5) ** 2
    size *= np.clip(20 / blocks.sizes, 0.15, 1)[blocks.codes]
    for (sign, color, found, total, named, _), described in zip(sides, texts, strict=True):
        colors = np.where(found.z > found.limit, color, GREY).tolist()
        alpha = np.where((found.z > found.limit) & (found.size < _SMALL), 0.35, 1.0)
        ax.scatter(sign * found.size, y, s=size, c=to_rgba_array(colors, alpha), linewidths=0)
        (key,) = ax.plot([], [], "o", color=color, markersize=4)
        entries.append((key, f"{found.n_beyond:,} of {total} beyond chance"))
        for i, text in zip(named, described, strict=True):
            entries.append((rings.add(sign * found.size[i], y[i], color), text))
    add_legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), fontsize=_LEGEND_FONT)
    canvas.name_rows(rows)
    _frame(ax, blocks.K, left, right)
    mark_doubts(ax, doubts_about_chains(idata, blocks))
    return ax


def _worst(found: Departures, most: int, of_pairs: bool) -> list[int]:
    """The largest beyond chance. No variable is in two pairs, or one could fill the list."""
    named: list[int] = []
    taken: set[int] = set()
    clear = np.flatnonzero(found.z > found.limit)
    for i in clear[np.argsort(-found.size[clear].round(9), kind="stable")]:
        involved = {i, found.partner[i]} if of_pairs else {i}
        if len(named) < most and not involved & taken:
            named.append(i)
            taken |= involved
    return named


def _describe(found: Departures, i: int, names: list[str], partners: list[str]) -> str:
    values = f"{found.observed[i]:z.2f} against {found.expected[i]:z.2f}".replace("-", "−")
    return f"{names[i]}\nwith {partners[found.partner[i]]}: {values} (z = {found.z[i]:.0f})"


def _heights(blocks: Partition, order: np.ndarray) -> np.ndarray:
    """Spread each block's variables over its row."""
    y = np.argsort(order)[blocks.codes].astype(float)
    for members in blocks.members:
        y[members] += 0.8 * ((np.arange(len(members)) + 0.5) / len(members) - 0.5)
    return y


@dataclass
class _Rings:
    """Numbered rings on dots. One that would cover another steps aside, and points to its dot."""

    ax: "Axes"
    #: The width and the height of a point, in the units of the axes.
    unit: np.ndarray
    K: int
    placed: list[np.ndarray] = field(default_factory=list)

    def add(self, x: float, y: float, color: str) -> tuple["Line2D", "Line2D"]:
        """Mark a dot with the next number, and return a key to it for the legend."""
        dot, number = np.array([x, y]), len(self.placed) + 1
        self.placed.append(spot := next(filter(self._is_free, self._spots(dot))))
        if (spot != dot).any():
            self.ax.plot(*np.column_stack([dot, spot]), color=color, linewidth=0.6, zorder=2.5)
        style: dict[str, Any] = {"ls": "", "markeredgecolor": color, "clip_on": False, "zorder": 3}
        (ring,) = self.ax.plot(*spot, marker="o", markersize=_RING, color="white", **style)
        size = 6 if number < 10 else 8
        (digits,) = self.ax.plot(
            *spot, marker=f"${number}$", ms=size, color=color, mew=0.3, **style
        )
        return ring, digits

    def _spots(self, dot: np.ndarray) -> Iterator[np.ndarray]:
        """The dot, then ever wider half circles about it on the side of the axis."""
        yield dot
        for radius in count(1.5 * _RING, _RING / 2):
            for angle in np.radians([90, -90, 60, -60, 30, -30, 0]):
                step = [-np.sign(dot[0]) * np.cos(angle), np.sin(angle)]
                if -0.5 < (spot := dot + radius * self.unit * step)[1] < self.K - 0.5:
                    yield spot

    def _is_free(self, spot: np.ndarray) -> bool:
        return all(np.hypot(*(spot - other) / self.unit) > _RING + 2 for other in self.placed)


def _frame(ax: "Axes", K: int, left: float, right: float) -> None:
    ax.hlines(np.arange(1, K) - 0.5, -left, right, color="0.8", linewidth=0.4, zorder=0.5)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.grid(False)
    ax.set(xlim=(-left, right), xlabel="difference from the model's correlation")
    ax.xaxis.set_major_formatter(lambda x, _: f"{abs(x):g}")
    for text, side, shift in (("← variables", "right", -5), ("pairs →", "left", 5)):
        ax.annotate(
            text, (0, 1), (shift, 4), ax.get_xaxis_transform(), "offset points", ha=side, size=10
        )
