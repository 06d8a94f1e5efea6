"""The ordered categories of a table's columns."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block.labels.containers import as_frame, frame_of, has_row_labels, is_arrow_table
from pymc_block.labels.names import flat_index, match_names
from pymc_block.tables.text import is_number


@dataclass(frozen=True, eq=False)
class Categories:
    """For each column, the rising ``numbers`` that stand for its categories in a `Table`.

    A continuous column has none. Where the categories are ``names``, their numbers count from
    zero; other columns have no names. ``columns`` are the table's.
    """

    numbers: tuple[np.ndarray, ...]
    names: tuple[tuple[str, ...], ...]
    columns: pd.Index | None
    #: The columns that came as ordered categoricals.
    declared: frozenset[int] = frozenset()

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array([len(x) for x in self.numbers], dtype=np.intp)

    @cached_property
    def padded(self) -> np.ndarray:
        """The ``numbers`` (n, most categories), with NaN beyond a column's last."""
        result = np.full((len(self.counts), self.counts.max()), np.nan)
        for row, numbers in zip(result, self.numbers, strict=True):
            row[: len(numbers)] = numbers
        return result

    def codes(self, values: np.ndarray) -> np.ndarray:
        """The position (n, T) of each cell of rows (T, n) among its column's categories.

        A gap has the number of categories, and so does any cell of a continuous column.
        """
        codes = np.zeros(values.shape[::-1], np.uint16)
        for i in np.flatnonzero(self.counts).tolist():
            column, known = values[:, i], self.numbers[i]
            codes[i] = np.searchsorted(known, column)
            strange = (known[codes[i].clip(max=len(known) - 1)] != column) & ~np.isnan(column)
            if strange.any():
                name = i if self.columns is None else self.columns[i]
                raise ValueError(_unknown(name, distinct(column[strange]), self.labels(i)))
        return codes

    def labels(self, i: int) -> list[Any]:
        """What the user calls the categories of column i."""
        return list(self.names[i]) or distinct(self.numbers[i])

    @cached_property
    def layout(self) -> tuple[pd.Index, np.ndarray]:
        """`arrange` for the categories that have one above them, and so have a cutpoint."""
        return self.arrange(slice(-1))

    def arrange(self, which: slice) -> tuple[pd.Index, np.ndarray]:
        """The labels of some of each column's categories, on one axis, and each column's places.

        The places (n, most categories chosen) are −1 beyond a column's last.
        """
        chosen = [self.labels(i)[which] for i in range(len(self.numbers))]
        if any(self.names):
            chosen = [[str(label) for label in labels] for labels in chosen]
            index = pd.Index([x for labels in sorted(chosen, key=len)[::-1] for x in labels])
            index = index.unique().astype(object)
        else:
            index = pd.Index(distinct(np.concatenate(chosen))).sort_values()
        places = np.full((len(chosen), max(map(len, chosen))), -1)
        for row, labels in zip(places, chosen, strict=True):
            row[: len(labels)] = index.get_indexer(labels)
        return index, places

    def encode(self, rows: Any) -> Any:
        """New rows, with numbers in place of the categories that have names."""
        if not any(self.names) or self.columns is None:
            return rows
        if isinstance(rows, Mapping) and not any(np.ndim(x) for x in rows.values()):
            rows = pd.Series(list(rows.values()), flat_index(rows.keys()), dtype=object)
        frame = rows.to_frame().T if isinstance(rows, pd.Series) else ordered_frame(rows)
        if frame is None:
            return rows
        frame = frame.copy()
        if is_arrow_table(rows) and frame.shape[1] == len(self.columns):
            frame.columns = self.columns
        for j, i in enumerate(match_names(self.columns, frame.columns)):
            if i >= 0 and self.names[i]:
                frame.isetitem(j, _number(frame.iloc[:, j], self.names[i]))
        return frame if has_row_labels(rows) else {name: x.array for name, x in frame.items()}


def ordered_frame(data: Any) -> pd.DataFrame | None:
    """The data as a DataFrame with their ordered categoricals, if they can have any."""
    if isinstance(data, Mapping) and not hasattr(data, "data_vars"):
        return frame_of(data)
    return as_frame(data)


def _number(column: pd.Series, names: tuple[str, ...]) -> np.ndarray:
    """Each cell's position among the names. Beside words, a number is a position already."""
    cells, worded = column.to_numpy(dtype=object), not any(map(is_number, names))
    result = np.full(len(cells), np.nan)
    for t in np.flatnonzero(column.notna()):
        cell = cells[t]
        whole = isinstance(cell, float) and cell.is_integer() and str(cell) not in names
        if (text := str(int(cell) if whole else cell)) in names:
            result[t] = names.index(text)
        elif worded and isinstance(cell, Real):
            result[t] = cell
        else:
            raise ValueError(_unknown(column.name, [cell], list(names)))
    return result


def _unknown(column: Hashable, cells: list[Any], labels: list[Any]) -> str:
    return (
        f"column {quote([column])} holds {quote(cells)}, but the fit's categories are "
        f"{quote(labels, 12)}; correct it, set it to NaN, or fit an ordered pd.Categorical that "
        "lists it"
    )


def distinct(numbers: np.ndarray) -> list[Any]:
    """The distinct numbers, whole ones as integers."""
    return [int(x) if x.is_integer() else x for x in np.unique(numbers).astype(float).tolist()]
