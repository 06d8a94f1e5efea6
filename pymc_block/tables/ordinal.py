"""Tables of ordered categories: which each column has, and what speaks against them."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block._util.types import TableLike
from pymc_block.labels.containers import has_row_labels, is_arrow_table
from pymc_block.labels.doubts import warn_of_labels
from pymc_block.labels.names import flat_index, match_names
from pymc_block.tables import answers, layout
from pymc_block.tables.ordinal_categories import Categories, ordered_frame
from pymc_block.tables.reading import read_table
from pymc_block.tables.table import Table
from pymc_block.tables.text import is_number

#: With more values than this, a column is a measurement unless it is declared as categories.
MOST_CATEGORIES = 30
#: The numbers and names of the categories of each ordered categorical, by its position.
Declared = dict[int, tuple[np.ndarray, tuple[str, ...]]]


def read_ordinal(data: TableLike, continuous: Hashable | Iterable[Hashable] | None = None) -> Table:
    """Read a table whose columns, except the ``continuous`` ones, hold ordered categories.

    A column's categories are its distinct values, or those that an ordered categorical declares.
    """
    declared: Declared = {}
    indexed, numbered = has_row_labels(data), is_arrow_table(data)
    if (frame := ordered_frame(data)) is not None:
        data, declared = _declared(frame)
    table = read_table(data)
    if numbered:
        table = replace(table, columns=None)
    numbers: list[np.ndarray] = []
    names: list[tuple[str, ...]] = []
    for i, measured in enumerate(read_continuous(table, continuous)):
        column = table.values[:, i]
        known, text = declared.get(i) or (np.unique(column[~np.isnan(column)]), ())
        if measured and text:
            raise ValueError(
                f"column {table.name(np.array([i]))} holds categories such as {text[0]!r}, not "
                "measurements; take it out of continuous"
            )
        numbers.append(known[:0] if measured else known)
        names.append(text)
    categories = Categories(tuple(numbers), tuple(names), table.columns, frozenset(declared))
    found = categories.counts > 0
    found[list(declared)] = False
    _refuse_measurements(table, categories, np.flatnonzero(found))
    return replace(table, categories=categories, indexed=indexed)


def _declared(frame: pd.DataFrame) -> tuple[pd.DataFrame, Declared]:
    """A copy with numbers in place of ordered categoricals, and their numbers and names."""
    frame = frame.copy(deep=False)
    declared: Declared = {}
    for i, dtype in enumerate(frame.dtypes):
        if not isinstance(dtype, pd.CategoricalDtype) or not dtype.ordered:
            continue
        labels, codes = dtype.categories, frame.iloc[:, i].cat.codes.to_numpy()
        if all(isinstance(x, Real | np.bool_) for x in labels) and labels.is_monotonic_increasing:
            declared[i] = labels.to_numpy(dtype=float), ()
        else:
            declared[i] = np.arange(len(labels), dtype=float), tuple(map(str, labels))
        frame.isetitem(i, np.append(declared[i][0], np.nan)[codes])
    for names in dict.fromkeys(names for _, names in declared.values()):
        where = " among the categories"
        warn_of_labels(names, np.ones(len(names)), part="level", argument="data", where=where)
    for i, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            _refuse_unordered(frame, frame.iloc[:, i])
    return frame, declared


def _refuse_unordered(frame: pd.DataFrame, column: pd.Series) -> None:
    """A few words and no number are answers. `read_table` explains any other text."""
    words = list(column.dropna().astype(object).drop_duplicates())
    few = 0 < len(words) <= min(MOST_CATEGORIES, max(2, len(column) // 2))
    if few and all(isinstance(x, str) and not is_number(x) for x in words):
        if cause := layout.long_table(frame):
            raise ValueError(cause)
        name = quote([column.name])
        order = answers.in_order([x for x in words if not answers.is_no_answer(x)]) or "[...]"
        raise ValueError(
            f"column {name} holds text with no order, such as {quote(words[:3])}; list its "
            f"categories from low to high, as in data[{name}] = pd.Categorical(data[{name}], "
            f"{order}, ordered=True), or drop it if they have no order"
        )


def read_continuous(table: Table, continuous: Any) -> np.ndarray:
    """Which columns (n,) stay numbers."""
    measured = np.zeros(table.values.shape[1], dtype=bool)
    if continuous is None:
        return measured
    single = isinstance(continuous, str) or not isinstance(continuous, Iterable)
    wanted = flat_index([continuous] if single else list(continuous))
    if wanted.empty:
        return measured
    if wanted.inferred_type == "boolean":
        raise TypeError("continuous takes the names of columns, not True or False")
    columns = pd.RangeIndex(len(measured)) if table.columns is None else table.columns
    positions = match_names(columns, wanted)
    if (positions < 0).any():
        raise ValueError(
            f"continuous names {quote(wanted[positions < 0])}, which is not a column; the columns "
            f"are {quote(columns)}"
        )
    measured[positions] = True
    if measured.all():
        raise ValueError("continuous names every column; use likelihood='normal'")
    return measured


def _refuse_measurements(table: Table, categories: Categories, columns: np.ndarray) -> None:
    seen = (~np.isnan(table.values)).sum(axis=0)
    bad = [
        i
        for i in columns
        if (count := categories.counts[i]) > MOST_CATEGORIES
        or (count > max(2, 0.9 * seen[i]) and (categories.numbers[i] % 1).any())
    ]
    if bad:
        if cause := layout.long_table(pd.DataFrame(table.values, table.rows, table.columns)):
            raise ValueError(cause)
        raise ValueError(
            f"column {table.name(np.array(bad))} has too many distinct values for categories "
            f"({categories.counts[bad].max()} in {len(table.values)} rows); name it in "
            "continuous=[...], bin it with pd.qcut, or to keep a cutpoint for each value, make it "
            "an ordered pd.Categorical"
        )
