"""Line up the exposure of counts with their rows and columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_block.labels.containers import as_column, as_frame, has_row_labels
from pymc_block.labels.labelled import to_pandas
from pymc_block.labels.names import are_numbered, flat_index, match_names
from pymc_block.tables.reading import read_table
from pymc_block.tables.rows import match_rows
from pymc_block.tables.table import Table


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
    frame = rows.to_frame().T if isinstance(rows, pd.Series) else as_frame(rows)
    if frame is None or not isinstance(exposure, np.ndarray | list):
        return exposure
    if np.shape(exposure) != frame.shape or frame.shape[1] == 1:
        return exposure
    return pd.DataFrame(exposure, frame.index, frame.columns)


def _with_labels(exposure: Any) -> Any:
    """A dict or a DataArray as a Series or a frame, if it has labels for its rows."""
    if not isinstance(exposure, Mapping) or all(map(np.isscalar, exposure.values())):
        return to_pandas(exposure)
    if all(isinstance(column, Mapping) for column in exposure.values()):
        return pd.DataFrame(dict(exposure))
    return exposure


def _are_columns(names: pd.Index | None, columns: pd.Index | None) -> bool:
    """Whether these are names of the data's columns, and not just numbers."""
    if names is None or columns is None or are_numbered(columns):
        return False
    return bool(flat_index(names).isin(flat_index(columns)).all())


def read_exposure(table: Table, counted: np.ndarray, exposure: Any) -> np.ndarray:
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
        cells = np.tile(exposure.to_numpy(), (len(table.rows), 1))
        exposure = pd.DataFrame(cells, table.rows, exposure.index)
    indexed, exposure = has_row_labels(exposure), as_column(exposure)
    by_row = as_frame(exposure) is None and np.ndim(exposure) == 1
    if by_row:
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
