"""`Summary`, and how it prints."""

import html
import textwrap
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

#: One screen: the width of a line, the rows of all tables together, and the longest label.
_WIDTH, _ROWS, _LETTERS = 100, 22, 24
_MOST_WARNINGS = 2
#: The usual limit of an acceptable SRMR (Hu and Bentler, 1999), and that of a surprising p.
_LARGE_SRMR, _SMALL_P = 0.08, 0.05
#: A posterior predictive p errs on the model's side, so up to this it does not clear the model.
_UNCLEAR_P = 0.2


class _Section(NamedTuple):
    """A table of text. If it must be cut, the rows of the highest ``priority`` stay."""

    title: str
    attribute: str
    cells: pd.DataFrame
    priority: pd.Series
    which: str


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `summary` returns. It prints a selection of long tables, and holds them whole.

    Each estimate has its posterior ``mean`` and ``sd``, and an interval from ``lower`` to
    ``upper``. A table that does not apply is empty.

    Attributes
    ----------
    description : dict
        The model, the data and the draws, in words.
    doubts : str
        What is wrong with the chains. It is empty if they can be trusted.
    warnings : tuple of str
        The other warnings that `fit` gave.
    correlations : DataFrame, with the index (block, other_block)
        The correlation of two variables, once for each pair of blocks. The columns that begin with
        ``trait_`` give the correlation of the two blocks' traits, as `latent_blocks` does. A
        block's trait is what its members have in common.
    traits : DataFrame, with the index block
        Each block's ``size``, and the ``reliability`` (McDonald's ω) of the sum of its standardised
        members. For an ordinal fit that describes the latent values, and ``sum_reliability`` is
        that of the sum of the answers themselves.
    effects : DataFrame, with the index (covariate, block)
        A covariate's mean effect on a block's members, in their residual standard deviations.
    groups : DataFrame, with the index (block, other_block)
        For a fit with ``by``: the standard deviation of the groups' correlations about their
        centre's, which with two levels is that of their outer group.
    misfit : Series
        ``srmr`` is the root mean square of the observed correlations less the model's, over all
        pairs of variables. ``expected`` is what sampling error alone would give. ``p`` is the share
        of tables drawn from the fit that are at least as far from it as the observed one. For an
        ordinal fit, these are correlations of the answers.
    prob : float
        The probability of each interval.
    """

    description: dict[str, str]
    doubts: str
    warnings: tuple[str, ...]
    correlations: pd.DataFrame
    traits: pd.DataFrame
    effects: pd.DataFrame
    groups: pd.DataFrame
    misfit: pd.Series
    prob: float

    def __repr__(self) -> str:
        lines = []
        for name, text in self._facts():
            first, rest = f"{name:8}", 8 * " "
            lines += textwrap.wrap(
                text, _WIDTH, initial_indent=first, subsequent_indent=rest, max_lines=2
            )
        for title, cells in self._tables():
            columns = [[name, *cells[name]] for name in cells]
            widths = [max(map(len, column)) for column in columns]
            lines += ["", title]
            for row in zip(*columns, strict=True):
                lines.append("  " + "  ".join(map(str.ljust, row, widths)).rstrip())
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        left = '<td style="text-align: left">'
        facts = [
            f"<tr><th>{name}</th>{left}{html.escape(x)}</td></tr>" for name, x in self._facts()
        ]
        parts = ["<table>", *facts, "</table>"]
        for title, cells in self._tables():
            parts += [f"<p><b>{html.escape(title)}</b></p>", cells.to_html(index=False, border=0)]
        # The classes stop MathJax, and the spans any other renderer, from typesetting a "$".
        body = "".join(parts).replace("$", "<span>$</span>")
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _facts(self) -> list[tuple[str, str]]:
        facts = dict(self.description)
        facts["Draws"] += (
            f"; UNRELIABLE, with {self.doubts}" if self.doubts else "; no sign of trouble"
        )
        if self.misfit.notna().all():
            facts["Misfit"] = self._describe_misfit()
        shown = [("Warning", text) for text in self.warnings[:_MOST_WARNINGS]]
        if (more := len(self.warnings) - _MOST_WARNINGS) > 0:
            shown.append(("", f"and {more} more in .warnings"))
        return [(name, _printable(text)) for name, text in (*facts.items(), *shown)]

    def _describe_misfit(self) -> str:
        srmr, expected, p = self.misfit[["srmr", "expected", "p"]]
        verdict = "unclear; see pb.check_blocks" if p < _UNCLEAR_P else "no more than chance"
        if p < _SMALL_P:
            size = "large" if srmr**2 - expected**2 > _LARGE_SRMR**2 else "real but small"
            verdict = f"{size}; see pb.check_blocks"
        return f"SRMR {srmr:.3f}, where the model expects {expected:.3f} (p = {p:.2f}): {verdict}"

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        """Each table's title and text. Short tables leave their share of the rows to long ones."""
        sections, room, shown = self._sections(), _ROWS, {}
        for done, section in enumerate(sorted(sections, key=lambda x: len(x.cells))):
            title, cells = section.title, section.cells
            count = min(len(cells), room // (len(sections) - done))
            if count < len(cells):
                title += f": the {count} {section.which} of {len(cells):,} in .{section.attribute}"
                cells = cells.iloc[np.argsort(-section.priority.to_numpy(), kind="stable")[:count]]
            room -= count
            shown[section.title] = title, self._as_text(cells)
        return [shown[section.title] for section in sections]

    def _sections(self) -> list[_Section]:
        """The tables that have rows, with the numbers of each figure under its heading."""
        sections = []
        if len(table := self.correlations):
            figures = {"of variables": _interval(table), "of traits": _interval(table, "trait_")}
            if len(self.groups):
                figures["SD among groups"] = self.groups[["mean"]]
            title = f"Correlations, with {100 * self.prob:g}% intervals"
            cells = pd.concat(figures, axis=1)
            sections.append(_Section(title, "correlations", cells, table["mean"].abs(), "largest"))
        if len(self.traits) and len(table := self.traits[self.traits["size"] > 1]):
            figures = {"size": table[["size"]], "reliability": _interval(table, "", "reliability")}
            if "sum_reliability" in table:
                figures["of the observed sum"] = _interval(table, "sum_", "reliability")
            cells, priority = pd.concat(figures, axis=1), -table["reliability"]
            sections.append(_Section("Traits", "traits", cells, priority, "least reliable"))
        if len(table := self.effects):
            cells = pd.concat({"in residual SDs": _interval(table)}, axis=1)
            priority = table["mean"].abs() / table["sd"]
            sections.append(_Section("Effects", "effects", cells, priority, "clearest"))
        return sections

    @staticmethod
    def _as_text(cells: pd.DataFrame) -> pd.DataFrame:
        labels = cells.index.to_frame(index=False).map(_label)
        labels.columns = labels.columns.str.replace("_", " ")
        for name in cells.columns.unique(0):
            if cells[name].notna().to_numpy().any():
                labels[name] = [_figure(row) for row in cells[name].to_numpy()]
        return labels


def _interval(table: pd.DataFrame, prefix: str = "", mean: str = "mean") -> pd.DataFrame:
    return table[[prefix + name for name in (mean, "lower", "upper")]]


def _figure(numbers: np.ndarray) -> str:
    """A count, an estimate, or an estimate with its interval."""
    if numbers.dtype.kind == "i":
        return f"{numbers[0]:,}"
    if np.isnan(numbers[0]):
        return ""
    if len(numbers) == 1:
        return f"{numbers[0]: z.2f}"
    # An effect for each year of age may be small, and still needs two digits.
    digits = 4 if 1e-4 <= np.abs(numbers).max() < 0.02 else 2
    mean, lower, upper = (f"{x: z.{digits}f}" for x in numbers)
    return f"{mean} [{lower}, {upper}]"


def _label(name: object) -> str:
    text = _printable(str(name))
    return text if len(text) <= _LETTERS else text[: _LETTERS - 1] + "…"


def _printable(text: str) -> str:
    """The text with line breaks and other control characters spelt out."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)
