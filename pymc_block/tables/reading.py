"""Whatever the user holds becomes a table of floats."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote, warn
from pymc_block._util.types import TableLike
from pymc_block.labels.containers import as_frame, frame_of, has_row_labels, is_arrow_table
from pymc_block.labels.names import flat_index
from pymc_block.tables import layout, text
from pymc_block.tables.table import Table


def read_table(data: "TableLike | Table") -> Table:
    """Read rows of observations. Gaps pass; text, dates, infinities and repeated names do not."""
    if isinstance(data, Table):
        return data
    frame, named = _to_frame(data)
    if 0 in frame.shape:
        cause = layout.explain_layout(frame)
        raise ValueError(cause or f"the data are empty: their shape is {frame.shape}")
    levels = frame.columns if isinstance(frame.columns, pd.MultiIndex) else None
    columns = flat_index(frame.columns if levels is None else _without_pivot_level(levels))
    if columns.has_duplicates:
        repeated = columns[columns.duplicated()].unique()
        raise ValueError(f"column name {quote(repeated)} is duplicated; rename or drop the copies")
    names = columns if named else None
    table = Table(_to_floats(frame), frame.index, names, levels, indexed=has_row_labels(data))
    if cause := layout.one_column(frame):
        warn(cause)
    if (infinite := np.isinf(table.values).any(axis=0)).any():
        raise ValueError(
            f"column {table.name(infinite)} holds infinite values; "
            "correct them, or set them to NaN to mark them as missing"
        )
    return table


def _without_pivot_level(columns: pd.MultiIndex) -> pd.Index:
    """``pivot`` and ``unstack`` put the values' own name above all columns, as a level."""
    outer = columns.get_level_values(0)
    if columns.nlevels > 1 and outer.name is None and len(outer.unique()) == 1:
        return columns if None in columns.names[1:] else columns.droplevel(0)
    return columns


def _to_frame(data: Any) -> tuple[pd.DataFrame, bool]:
    """The data as a DataFrame, and whether its columns have names of their own."""
    if (frame := as_frame(data)) is not None:
        if is_arrow_table(data):
            return frame.set_axis(range(frame.shape[1]), axis=1), False
        return frame, True
    if isinstance(data, Mapping) and not hasattr(data, "data_vars"):
        return frame_of(data), True
    if hasattr(data, "data_vars"):  # xarray.Dataset
        return data.reset_coords(drop=True).to_dataframe(), True
    if hasattr(data, "coords") and data.ndim == 2:  # xarray.DataArray
        return data.to_pandas(), data.dims[1] in data.indexes
    array = np.asanyarray(data)
    if array.ndim != 2:
        raise ValueError(
            "the data must be a table with a row per observation and a column per variable, "
            f"but this {type(data).__name__} has shape {array.shape}"
            + "; for a long table, pass data.unstack()"
            * _is_stacked(data)
        )
    if array.dtype.kind in "US":  # a list with one word in it turns wholly into text
        array = np.array(data, dtype=object)
    if np.ma.isMaskedArray(array):
        array = np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    return pd.DataFrame(np.asarray(array), copy=False), False


def _to_floats(frame: pd.DataFrame) -> np.ndarray:
    plain = np.array([isinstance(t, np.dtype) and t.kind in "biuf" for t in frame.dtypes])
    if plain.all():
        return np.array(frame.to_numpy(dtype=float), order="C")
    values = np.empty(frame.shape)
    values[:, plain] = frame.loc[:, plain].to_numpy(dtype=float)
    for i in np.flatnonzero(~plain):
        column = frame.iloc[:, i]
        if column.dtype.kind in "biuf":
            values[:, i] = column.to_numpy(dtype=float, na_value=np.nan)
            continue
        cells = column.to_numpy(dtype=object, na_value=np.nan)
        if not all(isinstance(cell, Real | Decimal | np.bool_) for cell in cells):
            raise ValueError(layout.explain_layout(frame) or text.explain_columns(frame, int(i)))
        values[:, i] = cells
    return values


def _is_stacked(data: object) -> bool:
    return isinstance(data, pd.Series) and data.index.nlevels == 2
