"""Line up labels with a table's columns, and new rows with a model's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._messages import quote
from pymc_block.algebra.partition import Partition, PartitionLike, as_partition, flat_index
from pymc_block.tables.reading import read_table
from pymc_block.tables.table import Table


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
