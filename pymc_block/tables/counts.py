"""Read a table of counts, and their exposure."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block.labels.containers import as_column, as_frame, has_row_labels
from pymc_block.labels.names import are_numbered, flat_index, match_names
from pymc_block.tables.ordinal import read_continuous
from pymc_block.tables.outliers import describe_cell
from pymc_block.tables.reading import read_table
from pymc_block.tables.rows import match_rows
from pymc_block.tables.table import Counts, Table

#: Beyond this, a count's Poisson noise is below the precision of the sampler's arithmetic.
_LARGEST = 1e9


def read_counts(table: Table, continuous: Any, exposure: Any) -> Table:
    """A sample whose columns, except the ``continuous`` ones, are counts."""
    counted = ~read_continuous(table, continuous)
    table = add_exposure(table, counted, exposure)
    if (zero := counted & (np.fmax.reduce(table.values) == 0)).any():
        raise ValueError(
            f"column {table.name(zero)} has only zeros, so it has no rate or correlation; drop it"
        )
    return table


def add_exposure(table: Table, counted: np.ndarray, exposure: Any) -> Table:
    """Any rows with their exposure, by default 1. It checks the ``counted`` columns (n,)."""
    y = np.where(counted, table.values, np.nan)
    numbers = "name it in continuous= if it holds measurements"
    for bad, problem, advice in (
        (y < 0, "a negative value", f"set a code for a missing value to NaN, or {numbers}"),
        (y % 1 > 0, "a fraction", f"pass the raw counts with their exposure=, or {numbers}"),
        (y > _LARGEST, "a count above a billion", "pass its logarithm, and name it in continuous="),
    ):
        if bad.any():
            raise ValueError(
                f"column {table.name(bad.any(axis=0))} has {problem}, which likelihood='poisson' "
                f"cannot take: {describe_cell(table, *np.argwhere(bad)[0])}; {advice}"
            )
    E = np.ones((len(y), 1)) if exposure is None else _read_exposure(table, counted, exposure)
    for bad, problem in (
        (~np.isnan(y) & np.isnan(E), "missing under a count"),
        (counted & ((E < 0) | np.isinf(E)), "negative or infinite"),
        ((y > 0) & (E == 0), "zero under a positive count"),
    ):
        if bad.any():
            raise ValueError(
                f"exposure is {problem} in row {quote(table.rows[bad.any(axis=1)], 3)} of column "
                f"{table.name(bad.any(axis=0), 3)}; pass the effort itself and not its logarithm, "
                "correct it, or make those counts missing"
            )
    return replace(table, counts=Counts(counted, E, exposure is not None))


def exposure_rows(exposure: Any, columns: pd.Index | None) -> pd.Index | None:
    """The rows that an exposure describes, or None if it serves any."""
    exposure = _with_labels(exposure)
    if isinstance(exposure, pd.Series) and _are_columns(exposure.index, columns):
        return None
    if isinstance(exposure, pd.Series | pd.DataFrame):
        return exposure.index
    return pd.RangeIndex(len(exposure)) if np.ndim(exposure) else None


def name_exposure(exposure: Any, rows: Any) -> Any:
    """An array with a value for each cell of the new ``rows`` gets their columns' names."""
    frame = as_frame(rows)
    if frame is None or not isinstance(exposure, np.ndarray | list):
        return exposure
    if np.shape(exposure) != frame.shape or frame.shape[1] == 1:
        return exposure
    return pd.DataFrame(exposure, frame.index, frame.columns)


def _with_labels(exposure: Any) -> Any:
    """A dict or a DataArray as a Series or a frame, if it has labels for its rows."""
    if isinstance(exposure, Mapping) and all(map(np.isscalar, exposure.values())):
        return pd.Series(list(exposure.values()), flat_index(exposure.keys()))
    if isinstance(exposure, Mapping) and all(isinstance(x, Mapping) for x in exposure.values()):
        return pd.DataFrame(dict(exposure))
    return exposure.to_pandas() if hasattr(exposure, "coords") and exposure.indexes else exposure


def _are_columns(names: pd.Index | None, columns: pd.Index | None) -> bool:
    """Whether these are names of the data's columns, and not just numbers."""
    if names is None or columns is None or are_numbered(columns):
        return False
    return bool(flat_index(names).isin(flat_index(columns)).all())


def _read_exposure(table: Table, counted: np.ndarray, exposure: Any) -> np.ndarray:
    """It has the shape (T, 1) or (T, n), in the table's order."""
    if isinstance(exposure, str | bool):
        raise ValueError(
            f"exposure takes numbers, not {exposure!r}; pass a value for each row, as in "
            "exposure=data.sum(axis=1), and leave any such column out of the data"
        )
    if np.isscalar(exposure):
        exposure = np.full(len(table.values), exposure)
    exposure = _with_labels(exposure)
    by_column = isinstance(exposure, pd.Series) and _are_columns(exposure.index, table.columns)
    if by_column and not table.rows.isin(exposure.index).all():
        exposure = pd.DataFrame([exposure] * len(table.rows)).set_axis(table.rows)
    indexed, exposure = has_row_labels(exposure), as_column(exposure)
    if by_row := as_frame(exposure) is None and np.ndim(exposure) == 1:
        exposure = pd.DataFrame({"exposure": exposure})
    try:
        given = read_table(exposure)
    except ValueError as error:
        raise ValueError(f"in exposure, {error}") from None
    E = given.values[
        match_rows(table, given.rows if indexed else None, len(given.rows), "exposure")
    ]
    if E.shape[1] == 1 and (by_row or not _are_columns(given.columns, table.columns)):
        return E
    if given.columns is None or table.columns is None:
        if E.shape[1] != len(counted):
            raise ValueError(
                f"exposure has {E.shape[1]} columns and the data have {len(counted)}; pass a value "
                "for each row, or for each cell"
            )
        return E
    found = match_names(given.columns, flat_index(table.columns))
    if (absent := counted & (found < 0)).any():
        raise ValueError(
            f"exposure has no column {table.name(absent)}; name its columns as the data's, or pass "
            "a Series with a value for each row"
        )
    return np.where(counted, E[:, found], 1.0)
