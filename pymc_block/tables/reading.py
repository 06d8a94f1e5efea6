"""The one door for data: whatever the user holds becomes a checked float array."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._messages import check_choice, quote
from pymc_block.algebra.partition import Partition, PartitionLike, as_partition, flat_index

KINDS = ("correlation", "covariance")


@dataclass(frozen=True)
class Table:
    """Numbers (T, n) in a fresh row-major float array with NaN for gaps, and their names."""

    values: np.ndarray
    rows: pd.Index
    columns: pd.Index | None

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.values).any())

    def name(self, which: np.ndarray) -> str:
        """Name the columns picked by a mask, for a message."""
        return quote(np.flatnonzero(which) if self.columns is None else self.columns[which])

    def take(self, rows: np.ndarray) -> "Table":
        return Table(self.values[rows], self.rows[rows], self.columns)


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


def match_partition(table: Table, blocks: PartitionLike) -> Partition:
    """The partition of the table's columns, in their order."""
    T, n = table.values.shape
    partition = as_partition(blocks, table.columns)
    names = partition.variables
    if table.columns is None and names is not None and set(names) == set(range(n)):
        partition = as_partition(partition, pd.RangeIndex(n))  # the names are column numbers
    if partition.n != n:
        hint = "; give one label per column"
        if partition.n == T:
            hint = f" and {T} rows, so they look transposed; rows must be observations: pass data.T"
        raise ValueError(f"there are {partition.n} labels, but the data have {n} columns{hint}")
    return partition


def check_columns(table: Table, *, center: bool) -> None:
    """Refuse a table from which no correlation can be estimated, whatever the partition."""
    check_choice("center", center, (True, False))
    observed = ~np.isnan(table.values)
    if (rows := int(observed.any(axis=1).sum())) < 2 + center:
        raise ValueError(
            f"too few rows: the data have {rows} with values, and at least {2 + center} are needed"
        )
    if (empty := ~observed.any(axis=0)).any():
        raise ValueError(f"column {table.name(empty)} has only missing values; drop it")
    high, low = np.nanmax(table.values, axis=0), np.nanmin(table.values, axis=0)
    if (constant := high - low <= 4 * np.spacing(np.abs(high))).any():
        raise ValueError(
            f"column {table.name(constant)} is constant, so it has no correlation; drop it"
        )


def column_moments(values: np.ndarray, *, kind: str, center: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean and scale (n,) that standardise the columns. A covariance model has unit scales."""
    n = values.shape[1]
    mean = np.nanmean(values, axis=0) if center else np.zeros(n)
    if kind == "covariance":
        return mean, np.ones(n)
    return mean, np.sqrt(np.nanmean((values - mean) ** 2, axis=0))


def check_redundancy(table: Table, partition: Partition, *, kind: str, center: bool) -> None:
    """Refuse a block whose columns are copies of one another, or cancel out."""
    mean, scale = column_moments(table.values, kind=kind, center=center)
    z = (table.values - mean) / scale
    counts = partition.sum(~np.isnan(z))
    sums = partition.sum(np.nan_to_num(z))
    residuals = z - (sums / np.maximum(counts, 1))[:, partition.codes]
    within = partition.sum(np.nansum(residuals**2, axis=0))
    between = (sums**2 / np.maximum(counts, 1)).sum(axis=0)
    identical = (within <= 1e-13 * between) & (counts > 1).any(axis=0)
    if table.has_gaps:
        identical |= _copies_with_gaps(table.values, partition, counts)
    for bad, problem in (
        (identical, "are identical (up to shift and scale), so their correlation is 1"),
        (between <= 1e-13 * within, "cancel out in every row, so the matrix is singular"),
    ):
        if bad.any():
            raise ValueError(
                f"the columns of block {quote(partition.labels[bad])} "
                f"({table.name(bad[partition.codes])}) {problem}; drop the redundant ones"
            )


def read_sample(
    data: Any, blocks: PartitionLike, *, kind: str, center: bool
) -> tuple[Table, Partition]:
    """Read data to estimate from, with the partition of their columns."""
    check_choice("kind", kind, KINDS)
    table = read_table(data)
    partition = match_partition(table, blocks)
    check_columns(table, center=center)
    check_redundancy(table, partition, kind=kind, center=center)
    return table, partition


def read_partitions(partitions: Any) -> dict[Any, Any]:
    """Several partitions by name, from a dict, a list, or a DataFrame with a column for each."""
    if isinstance(partitions, pd.DataFrame) and partitions.columns.has_duplicates:
        raise ValueError("two partitions have the same name; rename one of them")
    if isinstance(partitions, list | tuple):
        partitions = dict(enumerate(partitions))
    named = dict(partitions.items()) if isinstance(partitions, Mapping | pd.DataFrame) else {}
    if not named or any(map(np.isscalar, named.values())):
        raise TypeError(
            "partitions must be a dict, a DataFrame or a list of one or more partitions; "
            "for a single one, pass {'name': labels}"
        )
    return named


def require_complete(table: Table, who: str, way_out: str) -> None:
    """Refuse gaps on behalf of a function that cannot take them."""
    if (gaps := np.isnan(table.values).any(axis=0)).any():
        raise ValueError(
            f"{who} needs complete data, but column {table.name(gaps)} has missing values; "
            + way_out
        )


def fingerprint(table: Table) -> frozenset[int]:
    """A hash of each row that does not depend on the order of the columns."""
    bits = np.nan_to_num(table.values).view(np.uint64)
    return frozenset(pd.util.hash_array(bits.ravel()).reshape(bits.shape).sum(axis=1).tolist())


def read_new_rows(
    data: Any,
    n: int,
    columns: pd.Index | None,
    *,
    partial: bool = False,
    spell: Callable[[pd.Index], pd.Index] = lambda names: names,
) -> Table:
    """Read rows for an existing model, in the order of its ``columns``.

    A Series, a dict of numbers or a vector is one row. With ``partial``, absent columns are gaps.
    ``spell`` writes the rows' column names as ``columns`` would.
    """
    if isinstance(data, Mapping) and not any(np.ndim(value) for value in data.values()):
        data = pd.Series(list(data.values()), index=flat_index(data.keys()), dtype=object)
    if getattr(data, "ndim", None) == 1 and hasattr(data, "coords"):  # xarray
        data = data.to_series() if data.indexes else data.values
    if isinstance(data, pd.Series):
        data = data.to_frame().T
    elif isinstance(data, list | tuple | np.ndarray) and np.ndim(data) == 1:
        data = np.asanyarray(data)[None]
    table = read_table(data)
    T, width = table.values.shape
    if columns is None and table.columns is not None and table.columns.isin(range(n)).all():
        columns = pd.RangeIndex(n)  # the names are column numbers
    if table.columns is None or columns is None:
        if width != n:
            hint = "; they look transposed, so pass new_rows.T" if n == T else ""
            raise ValueError(f"the new rows have {width} columns, but the model has {n}{hint}")
        return table
    positions = columns.get_indexer(spell(table.columns))
    if (positions < 0).any():
        raise ValueError(f"column {table.name(positions < 0)} is not in the model; drop it")
    if width < n and not partial:
        raise ValueError(
            f"the new rows lack column {quote(columns.delete(positions))}; "
            "add it, filled with NaN if it was not observed"
        )
    values = np.full((T, n), np.nan)
    values[:, positions] = table.values
    return Table(values, table.rows, columns)


def _copies_with_gaps(values: np.ndarray, partition: Partition, counts: np.ndarray) -> np.ndarray:
    """Blocks that agree wherever observed. Unequal gaps give such copies unequal means."""
    spread = np.array(
        [
            np.nanmax(np.fmax.reduce(block, axis=1) - np.fmin.reduce(block, axis=1))
            for block in (values[:, members] for members in partition.members)
        ]
    )
    return (spread == 0) & ((counts > 1).sum(axis=0) > 2)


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
