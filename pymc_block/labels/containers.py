"""Frames and columns of other libraries as pandas objects, with their categories and nulls.

Polars and Arrow are recognised by their methods, so that neither has to be installed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def as_frame(table: Any) -> pd.DataFrame | None:
    """A pandas, Polars or Arrow table as the first, and None for anything else."""
    if isinstance(table, pd.DataFrame):
        special = [i for i, dtype in enumerate(table.dtypes) if _needs_reading(dtype)]
        if special:
            table = table.copy(deep=False)
        for i in special:
            table.isetitem(i, as_column(table.iloc[:, i].array))
        return table
    if hasattr(table, "get_columns"):  # Polars, whose own to_pandas needs pyarrow
        return frame_of({column.name: column for column in table.get_columns()})
    if is_arrow_table(table):
        frame = frame_of(dict(enumerate(table.columns)))
        return frame.set_axis(table.column_names, axis=1)
    return None


def is_arrow_table(table: Any) -> bool:
    """As the data, such a table counts as an array: programs rely on its numbered columns."""
    return hasattr(table, "column_names") and hasattr(table, "schema")


def frame_of(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """A frame from a dict of columns of any library."""
    return pd.DataFrame({name: as_column(column) for name, column in columns.items()})


def as_column(column: Any) -> Any:
    """A column in a form that pandas reads rightly. Anything else is returned as it is.

    A Polars Enum or an Arrow dictionary becomes a Categorical. A NaN in a nullable column, which
    pandas may tell from NA, becomes NA.
    """
    dtype = getattr(column, "dtype", None)
    if isinstance(column, pd.Series | pd.Index):
        if not _needs_reading(dtype):
            return column
        values = as_column(column.array)
        if isinstance(column, pd.Index):
            return pd.Index(values, name=column.name)
        return pd.Series(values, column.index, name=column.name)
    if isinstance(column, pd.api.extensions.ExtensionArray) and _needs_reading(dtype):
        if column.dtype.kind != "f":
            return _from_dictionary(column.__arrow_array__())
        column = column.copy()
        column[np.isnan(column.to_numpy(dtype=float, na_value=np.nan))] = pd.NA
        return column
    if hasattr(column, "to_physical"):  # Polars
        if type(dtype).__name__ == "Enum":
            return pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
        return column.to_numpy()
    if hasattr(column, "to_pylist") and hasattr(column, "type"):  # Arrow
        return _from_dictionary(column) if _is_dictionary(column.type) else np.asarray(column)
    return column


def has_row_labels(table: Any) -> bool:
    """Whether a table or a column has an index, by which its rows can be matched."""
    if hasattr(table, "indexes"):  # xarray
        return next(iter(table.dims), None) in table.indexes
    if isinstance(table, Mapping):
        return any(isinstance(column, pd.Series) for column in table.values())
    return isinstance(table, pd.Series | pd.DataFrame)


def _needs_reading(dtype: Any) -> bool:
    if isinstance(dtype, pd.ArrowDtype):
        return dtype.kind == "f" or _is_dictionary(dtype.pyarrow_dtype)
    return isinstance(dtype, pd.Float32Dtype | pd.Float64Dtype)


def _is_dictionary(arrow_type: Any) -> bool:
    return hasattr(arrow_type, "index_type")


def _from_dictionary(array: Any) -> pd.Categorical:
    """Each chunk has a dictionary of its own, which may hold nulls."""
    chunks = getattr(array, "chunks", [array])
    entries = [entry for chunk in chunks for entry in chunk.dictionary.to_pylist()]
    categories = pd.Index([entry for entry in entries if not pd.isna(entry)]).unique()
    return pd.Categorical(array.to_pylist(), categories, ordered=array.type.ordered)
