"""What the pictures share: axes of a known size, and names that print as typed."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.legend import Legend

#: Text properties under which ``$``, ``&`` and ``_`` mean nothing.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
#: Lengths are in points, as font sizes are.
SMALLEST_FONT, LARGEST_FONT, LEADING = 6.0, 10.0, 1.15
BLUE, RED, GREY = "#2166ac", "#b2182b", "#8c8c8c"


@dataclass(frozen=True)
class Canvas:
    """Axes, and about how wide and high they will be once the figure is laid out."""

    ax: "Axes"
    width: float
    height: float

    @classmethod
    def open(
        cls, ax: "Axes | None", size: tuple[float, float], margins: tuple[float, float]
    ) -> "Canvas":
        """The caller's axes, or new ones of this size with room for text around them."""
        import matplotlib.pyplot as plt

        if ax is None:
            inches = (size[0] + margins[0]) / 72, (size[1] + margins[1]) / 72
            return cls(plt.subplots(figsize=inches, layout="compressed")[1], *size)
        if not isinstance(ax, plt.Axes):
            raise TypeError(
                f"ax must be one matplotlib Axes, not a {type(ax).__name__}; pick one, as in "
                "ax=axes[0], or leave it out"
            )
        points = 72 / ax.figure.dpi
        return cls(ax, points * ax.bbox.width, points * ax.bbox.height)

    @classmethod
    def for_rows(
        cls, ax: "Axes | None", names: Sequence[str], width: float, margins: tuple[float, float]
    ) -> "Canvas":
        """`open`, with a named row for each name."""
        height = max(min(26 * len(names) + 50, 320), min(8.5 * len(names), 1400))
        room = text_width(names, font_size(height / len(names)))
        return cls.open(ax, (width, height), (room + margins[0], margins[1]))

    def name_rows(self, names: Sequence[str]) -> None:
        """Put the names at 0, 1, ..., from the top down."""
        edges = np.arange(len(names) + 1) - 0.5
        name_cells(self.ax.yaxis, names, edges, self.height)
        self.ax.set_ylim(edges[-1], edges[0])


def font_size(room: float) -> float:
    """The size of text in lines that are ``room`` apart."""
    return float(np.clip(room / LEADING, SMALLEST_FONT, LARGEST_FONT))


def text_width(names: Iterable[str], size: float) -> float:
    """About the width of the longest name."""
    return 0.6 * size * max(map(len, names), default=0)


def name_cells(
    axis: "Axis", names: Sequence[str], edges: np.ndarray, length: float, **style: Any
) -> None:
    """Name the cells between ``edges``. Where names would overlap, the wider cell's is kept."""
    widths, unit = np.diff(edges), length / (edges[-1] - edges[0])
    centers = edges[:-1] + widths / 2
    gap = unit * np.diff(centers).min(initial=edges[-1] - edges[0])
    # Some names must go anyway when cells differ widely, so the rest need not be tiny.
    size = font_size(max(gap, min(length / len(names), 8 * LEADING)))
    kept: list[int] = []
    for k in np.argsort(-widths, kind="stable"):
        if (unit * np.abs(centers[kept] - centers[k]) >= 1.1 * size).all():
            kept.append(k)
    kept.sort()
    axis.set_ticks(centers[kept], [names[k] for k in kept], fontsize=size, **LITERAL, **style)


def add_legend(ax: "Axes", entries: Sequence[tuple[Any, str]], **options: Any) -> "Legend":
    """A legend of (artist, text) that keeps a text with a leading underscore."""
    handles = [handle for handle, _ in entries]
    legend = ax.legend(handles, ["text"] * len(entries), frameon=False, **options)
    for shown, (_, text) in zip(legend.get_texts(), entries, strict=True):
        shown.set(text=text, **LITERAL)
    return legend


def mark_doubts(ax: "Axes", doubts: str) -> None:
    """Say below the axes that the chains behind the picture are poor, if they are."""
    if not doubts:
        return
    reason = re.split(r" \(|, probably|;", doubts)[0]
    ax.annotate(
        textwrap.fill(f"Unreliable chains: {reason}", 55),
        xy=(0.5, 0),
        xycoords=ax.xaxis.label,
        xytext=(0, -4),
        textcoords="offset points",
        ha="center",
        va="top",
        color=RED,
        size=9,
        **LITERAL,
    )
