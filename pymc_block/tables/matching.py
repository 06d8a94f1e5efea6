"""Line up labels with a table's columns, and new rows with a model's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block._util.types import Name
from pymc_block.labels.containers import as_frame, has_row_labels
from pymc_block.labels.forms import UnlabelledError, index_by_names, read_labels
from pymc_block.labels.names import are_numbered, flat_index, match_names, warn_of_positions
from pymc_block.labels.partition import Partition, PartitionHolder, PartitionLike, as_partition
from pymc_block.tables import layout
from pymc_block.tables.lookalikes import header_of_numbers
from pymc_block.tables.reading import read_table
from pymc_block.tables.table import Table


def match_partition(table: Table, blocks: PartitionLike) -> Partition:
    """The partition of the table's columns, in their order."""
    T, n = table.values.shape
    if isinstance(blocks, str) and table.levels is not None:
        blocks = _level(table.levels, blocks)
    if table.columns is None:
        partition = _by_position(blocks, n)
    else:
        try:
            partition = as_partition(blocks, table.columns)
        except UnlabelledError as error:
            raise ValueError(_explain(table, error) or str(error)) from None
        except ValueError as error:
            raise ValueError(_explain_shape(table) or str(error)) from None
    if partition.n != n:
        hint = "; give one label per column"
        if partition.n == T:
            hint = f" and {T} rows, so they look transposed; rows must be observations: pass data.T"
        elif cause := _explain_shape(table) or _explain_spare(table, np.arange(n)):
            hint = f"; {cause}"
        elif table.columns is None and partition.variables is not None:
            hint += ", or pass a DataFrame, whose columns are matched to the labels by name"
        raise ValueError(f"there are {partition.n} labels, but the data have {n} columns{hint}")
    if table.columns is None:
        warn_of_positions(partition.variables)
    return partition


def read_partitions(partitions: object, table: Table | None = None) -> dict[Name, Any]:
    """Several partitions by name, from a dict, a list, or a frame with a column for each.

    The name of a level of the table's columns stands for that level.
    """
    columns = None if table is None else table.columns
    levels = [] if table is None or table.levels is None else table.levels.names

    def is_level(entry: object) -> bool:
        return isinstance(entry, str) and entry in levels

    named: dict[Name, Any] = {}
    if (frame := as_frame(partitions)) is not None:
        if frame.columns.has_duplicates:
            raise ValueError("two partitions have the same name; rename one of them")
        named = dict((keyed := index_by_names(frame, columns)).items())
        if not has_row_labels(partitions) and are_numbered(keyed.index):  # Polars, without names
            named = {name: column.array for name, column in named.items()}
    elif isinstance(partitions, list | tuple):
        named = {entry if is_level(entry) else k: entry for k, entry in enumerate(partitions)}
    elif isinstance(partitions, Mapping):
        named = dict(partitions)
    if not named or any(np.isscalar(entry) and not is_level(entry) for entry in named.values()):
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
    spellings = [table.columns]
    if (levels := table.levels) is not None:
        spellings += [flat_index(levels), *map(levels.get_level_values, range(levels.nlevels))]
    found = (match_names(columns, spell(names)) for names in spellings if names.is_unique)
    positions = max(found, key=lambda positions: (positions >= 0).sum())
    if (positions < 0).any():
        raise ValueError(f"column {table.name(positions < 0)} is not in the model; drop it")
    if width < n and not partial:
        raise ValueError(
            f"the new rows lack column {quote(columns.delete(positions))}; "
            "add it, filled with NaN if it was not observed"
        )
    values = np.full((T, n), np.nan)
    values[:, positions] = table.values
    return Table(values, table.rows, columns, indexed=table.indexed)


def _level(levels: pd.MultiIndex, name: str) -> pd.Index:
    if name not in levels.names:
        raise ValueError(
            f"the columns have no level {name!r}; theirs are {quote(levels.names)}. Name one of "
            "them, or pass one label per column"
        )
    return levels.get_level_values(name)


def _by_position(blocks: PartitionLike, n: int) -> Partition:
    """The partition of columns without names, which labels may still know by their numbers."""
    numbers = pd.RangeIndex(n)
    partition = as_partition(
        blocks if isinstance(blocks, Partition | PartitionHolder) else read_labels(blocks, numbers)
    )
    if partition.variables is not None and partition.n == n and are_numbered(partition.variables):
        return as_partition(partition, numbers)
    return partition


def _explain(table: Table, error: UnlabelledError) -> str | None:
    """Why columns have no label, if the cause lies in the data."""
    lacking, cause = np.flatnonzero(error.positions < 0), None
    if len(lacking) < len(error.positions):
        cause = _explain_spare(table, lacking)
    elif not are_numbered(error.names) and set(error.names) <= set(table.rows):
        cause = "the labels name the rows, so the data look transposed: pass data.T"
    elif not (cause := _explain_shape(table)) and (names := header_of_numbers(table)):
        cause = (
            f"the column names ({names}, ...) look like a first row of data: if the file has no "
            "header, read it with pd.read_csv(..., header=None, names=...)"
        )
    return cause and f"column {table.name(lacking)} has no label; {cause}"


def _explain_shape(table: Table) -> str | None:
    frame = pd.DataFrame(table.values, table.rows, table.columns, copy=False)
    return layout.one_column(frame) or layout.long_table(frame)


def _explain_spare(table: Table, suspects: np.ndarray) -> str | None:
    """Whether one of these columns is what saving a file left behind."""
    for i in suspects if table.columns is not None else ():
        name = table.name(np.array([i]))
        if name.startswith("'Unnamed: ") and np.isnan(table.values[:, i]).all():
            return f"{name} is empty: drop it, as with data.dropna(axis=1, how='all')"
        if name == "'Unnamed: 0'":
            return f"{name} looks like a saved index: read it with pd.read_csv(..., index_col=0)"
    return None
