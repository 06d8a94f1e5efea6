"""Whatever the user holds becomes a table of floats."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._messages import quote
from pymc_block.algebra.partition import flat_index
from pymc_block.tables.table import Table


def read_table(data: Any) -> Table:
    """Read rows of observations. Gaps pass; text, dates, infinities and repeated names do not."""
    if isinstance(data, Table):
        return data
    frame, named = _to_frame(data)
    if 0 in frame.shape:
        raise ValueError(f"the data are empty: their shape is {frame.shape}")
    columns = flat_index(frame.columns)
    if columns.has_duplicates:
        repeated = columns[columns.duplicated()].unique()
        raise ValueError(f"column name {quote(repeated)} is duplicated; rename or drop the copies")
    table = Table(_to_floats(frame), frame.index, columns if named else None)
    if (infinite := np.isinf(table.values).any(axis=0)).any():
        raise ValueError(
            f"column {table.name(infinite)} holds infinite values; "
            "correct them, or set them to NaN to mark them as missing"
        )
    return table


def _to_frame(data: Any) -> tuple[pd.DataFrame, bool]:
    """The data as a DataFrame, and whether its columns have names of their own."""
    if isinstance(data, pd.DataFrame):
        return data, True
    if isinstance(data, Mapping) and not hasattr(data, "data_vars"):
        return pd.DataFrame(dict(data)), True
    if hasattr(data, "data_vars"):  # xarray.Dataset
        return data.reset_coords(drop=True).to_dataframe(), True
    if hasattr(data, "coords") and data.ndim == 2:  # xarray.DataArray
        return data.to_pandas(), data.dims[1] in data.indexes
    if hasattr(data, "get_columns"):  # Polars, whose own to_pandas needs pyarrow
        return pd.DataFrame({c.name: c.to_numpy() for c in data.get_columns()}), True
    array = np.asanyarray(data)
    if array.ndim != 2:
        raise ValueError(
            "the data must be a table with a row per observation and a column per variable, "
            f"but this {type(data).__name__} has shape {array.shape}"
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
        values[:, i] = _column_to_floats(frame.iloc[:, i])
    return values


def _column_to_floats(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    cells = column.to_numpy(dtype=object, na_value=np.nan)
    for cell in cells:
        if not isinstance(cell, Real | Decimal | np.bool_):
            what = "dates" if hasattr(cell, "year") else "values that are not real numbers"
            what = "text" if isinstance(cell, str | bytes) else what
            raise ValueError(
                f"column {quote([column.name])} holds {what}, such as {cell!r}; "
                "convert it to numbers, move it to the index, or drop it"
            )
    return cells.astype(float)
