"""The names of a distribution's variables: from the data, or else from the model's coords."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorType, TensorVariable

from pymc_block._interop.model_stack import current_model
from pymc_block._interop.type_filters import filters_are_called, replace_filter_variable
from pymc_block._util.messages import quote, warn
from pymc_block._util.types import TableLike
from pymc_block.distributions.ops.linalg import floats
from pymc_block.labels.names import are_numbered, flat_index, match_names
from pymc_block.labels.partition import Partition, PartitionLike, as_partition
from pymc_block.tables import Table, match_partition, read_table
from pymc_block.tables.coordinates import storable

Dims: TypeAlias = str | Sequence[str | None] | None


class Matched(Partition):
    """A partition whose order is settled, and what settled it."""

    def __init__(self, partition: Partition, by: Literal["data", "coords", "position"]) -> None:
        vars(self).update(vars(partition))
        self.by = by


def by_coords(partition: Partition | None) -> bool:
    return isinstance(partition, Matched) and partition.by == "coords"


def tagged_codes(partition: Partition, dtype: type = np.intp) -> TensorVariable:
    """The codes as a constant that knows its partition. Copies of a model keep their constants."""
    codes = pt.constant(np.array(partition.codes, dtype))
    codes.tag.partition = partition
    return codes


def partition_of(codes: Variable) -> Partition | None:
    """The inverse of `tagged_codes`, which sees through any batch axes that PyMC has added."""
    return getattr(next(iter(graph_inputs([codes]))).tag, "partition", None)


def last_coords(dims: Dims) -> pd.Index | None:
    """The current model's names for the last of these dimensions, if it has any."""
    model = current_model()
    if model is None or not dims:
        return None
    names = model.coords.get(dims if isinstance(dims, str) else tuple(dims)[-1])
    return None if names is None else flat_index(names)


def match_coords(partition: PartitionLike, coords: pd.Index | None) -> PartitionLike:
    """The partition in the order of ``coords``, or as it came if it lacks some of those names."""
    if coords is None:
        return partition
    try:
        matched = as_partition(partition, coords)
    except ValueError:  # any fault of the labels themselves comes up again
        return partition
    return partition if matched.variables is None else Matched(matched, "coords")


def read_variables(
    partition: PartitionLike, observed: "TableLike | Variable | None", dims: Dims
) -> tuple[PartitionLike, Variable | None]:
    """The partition in the order of the variable's last axis, and any data as a tensor.

    A table becomes a constant, so that PyMC does not impute its NaN.
    """
    coords = last_coords(dims)
    if observed is not None and not isinstance(observed, Variable):
        table, shape = _read_rows(observed)
        if table.columns is None:
            partition = match_coords(partition, coords)
        elif coords is not None:
            _warn_of_another_order(table.columns, coords)
        if not isinstance(partition, Matched) or table.values.shape[1] != partition.n:
            partition = Matched(match_partition(table, partition), "data")
        return partition, pt.constant(floats(table.values.reshape(shape)))

    data = None if observed is None else _data_coords(observed)
    if data is not None and coords is not None:
        _warn_of_another_order(data, coords)
    coords = coords if data is None else data
    partition = as_partition(match_coords(partition, coords))
    if is_loose(partition) and (observed is not None or coords is not None):
        _warn_of_position(partition, coords)
        partition = Matched(partition, "position")
    return partition, observed


def check_order(value: Variable, codes: Variable) -> None:
    """Warn if data reach a density whose labels have names that nothing was matched with."""
    partition, roots = partition_of(codes), list(graph_inputs([value]))
    is_data = all(isinstance(root, Constant | SharedVariable) for root in roots)
    matched = any(getattr(root.tag, "by_name", False) for root in roots)
    if partition is not None and is_loose(partition) and is_data and not matched:
        _warn_of_position(partition, None)


def take_by_name(x: TensorVariable, *names: pd.Index) -> None:
    """Let ``pm.observe`` and ``pm.do`` match a labelled array to the names of x's last axes."""
    replace_filter_variable(x, _filter_by_name, names)
    check_filters()


def check_filters() -> None:
    """Warn if PyMC no longer shows a variable the values that it is given."""
    if not filters_are_called():
        warn(
            "with this version of PyMC, pm.observe, pm.do and pm.set_data take a table by "
            "position, and nothing checks its names; put it in the order of the model's coords"
        )


def array_order(name: str, own: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where the wanted names lie on an axis of a DataArray, or else their own positions."""
    comparable = len(own) == len(wanted) and own.is_unique
    if comparable and ((found := match_names(own, wanted)) >= 0).all():
        return found
    if not are_numbered(own) and not are_numbered(wanted):
        warn(
            f"the coords of {name} ({quote(own, 3)}) are not the model's names "
            f"({quote(wanted, 3)}), so it is matched by position; spell them alike"
        )
    return np.arange(len(own))


def _filter_array(
    plain: TensorType, names: tuple[pd.Index, ...], given: xr.DataArray, *args: Any, **kwargs: Any
) -> Variable:
    matched = True
    for dim, wanted in zip(given.dims[-len(names) :], names, strict=True):
        own = flat_index(given.indexes[dim]) if dim in given.indexes else None
        if own is not None:
            given = given.isel({dim: array_order("the array", own, wanted)})
        matched &= own is not None and are_numbered(own) == are_numbered(wanted)
    constant = plain.filter_variable(given.to_numpy(), *args, **kwargs)
    constant.tag.by_name = matched
    return constant


def _filter_by_name(
    plain: TensorType, names: tuple[pd.Index, ...], given: Any, *args: Any, **kwargs: Any
) -> Variable:
    if isinstance(given, xr.DataArray) and given.ndim == plain.ndim:
        return _filter_array(plain, names, given, *args, **kwargs)
    if not isinstance(given, pd.Series | pd.DataFrame) or given.ndim != plain.ndim:
        return plain.filter_variable(given, *args, **kwargs)
    matched = True
    for axis, wanted in enumerate(names, given.ndim - len(names)):
        own = flat_index(given.axes[axis])
        if (stored := storable(own)).isin(wanted).all():  # a fit holds tuples and the like as text
            own = stored
        positions = match_names(own, wanted) if own.is_unique else np.full(len(wanted), -1)
        lacking, spare = wanted[positions < 0], own.delete(positions[positions >= 0])
        if len(own) != len(wanted):
            fault = f"lacks {quote(lacking)}" if len(lacking) else f"also has {quote(spare)}"
            raise ValueError(
                f"the model has {len(wanted)} names on this axis, and the table {len(own)}: it "
                f"{fault}. Give both the same names; a column of NaN stands for one not observed"
            )
        if not len(lacking):
            given = given.take(positions, axis=axis)
        elif are_numbered(own) or are_numbered(wanted):
            matched = False
        else:
            warn(
                f"the table lacks {quote(lacking)} and has {quote(spare)}, so it is matched to the "
                "model by position; spell the names alike"
            )
    constant = plain.filter_variable(given, *args, **kwargs)
    constant.tag.by_name = matched
    return constant


def _read_rows(observed: Any) -> tuple[Table, tuple[int, ...]]:
    """Data with any number of axes as a table, and their shape."""
    if hasattr(observed, "data_vars") or len(shape := np.shape(observed)) == 2:
        table = read_table(observed)
        return table, table.values.shape
    if isinstance(observed, pd.Series):
        return read_table(observed.to_frame().T), shape
    rows = np.asanyarray(observed).reshape(-1, *shape[-1:])
    names = observed.indexes.get(observed.dims[-1]) if hasattr(observed, "indexes") else None
    return read_table(rows if names is None else pd.DataFrame(rows, columns=names)), shape


def _data_coords(observed: Variable) -> pd.Index | None:
    """The column names of a ``pm.Data``, or of a minibatch of its rows."""
    node = observed.owner
    if node is not None and type(node.op).__name__ == "MinibatchOp":
        observed = node.inputs[observed.index] if observed.ndim > 1 else observed
    model = current_model()
    if model is None or model.named_vars.get(observed.name) is not observed:
        return None
    return last_coords(model.named_vars_to_dims.get(observed.name))


def is_loose(partition: Partition) -> bool:
    """Whether the variables have names that nothing was matched with."""
    names = partition.variables
    named = names is not None and not names.equals(pd.RangeIndex(partition.n))
    return named and not isinstance(partition, Matched)


def _warn_of_position(partition: Partition, coords: pd.Index | None) -> None:
    cause = "the names of the data's columns are out of reach"
    advice = "give the variable dims whose last has the columns' names as its coords"
    if coords is not None:
        cause = f"the coords ({quote(coords, 3)}) are not all among those names"
        advice = "spell the names alike"
    warn(
        f"the labels name their variables ({quote(partition.to_series().index, 3)}), but {cause}, "
        f"so they are matched by position; {advice}, or if the order is right, pass the labels "
        "as a list"
    )


def _warn_of_another_order(columns: pd.Index, coords: pd.Index) -> None:
    if not columns.equals(coords) and set(columns) == set(coords):
        warn(
            f"the data's columns ({quote(columns, 3)}) are in another order than the coords of the "
            f"variable's dims ({quote(coords, 3)}). The labels follow the data, but PyMC takes "
            "everything with those dims by position; put the columns in the order of the coords"
        )
