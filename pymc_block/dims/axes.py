"""Between named dimensions and the axes of the plain distributions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pymc.dims.distributions.transforms import DimTransform
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.xtensor import as_xtensor
from pytensor.xtensor.type import XTensorVariable

from pymc_block._util.messages import quote
from pymc_block.distributions.base import GraphRV
from pymc_block.distributions.block_names import check_center, reordered
from pymc_block.distributions.naming import current_model, is_loose, last_coords, match_coords
from pymc_block.labels.names import are_numbered, flat_index, match_names
from pymc_block.labels.partition import Partition, PartitionLike, as_partition
from pymc_block.tables.coordinates import storable

Named: TypeAlias = XTensorVariable | xr.DataArray | float
Lengths: TypeAlias = Mapping[str, TensorVariable | int]


def named(name: str, x: Any) -> XTensorVariable:
    """x with its dimensions. A DataArray is put in the order of the model's coords."""
    for dim, own in x.indexes.items() if isinstance(x, xr.DataArray) else ():
        wanted = last_coords(dim)
        if wanted is not None and not flat_index(own).equals(wanted):
            x = x.isel({dim: _positions(f"the coords of {name}", flat_index(own), dim, wanted)})
    try:
        return as_xtensor(x)
    except TypeError:
        raise ValueError(
            f"{name} needs named dimensions; pass a DataArray, or use pymc.dims.as_xtensor"
        ) from None


def by_variable(partition: PartitionLike, dim: str) -> Partition:
    """The partition in the order of the dimension's coords."""
    coords = last_coords(dim)
    blocks = as_partition(match_coords(partition, coords))
    if coords is not None and is_loose(blocks) and not are_numbered(coords):
        as_partition(partition, coords)  # its error says which names have no label
    if coords is not None and blocks.n != len(coords):
        raise ValueError(f"there are {blocks.n} labels, but {dim!r} has length {len(coords)}")
    return blocks


def by_block(blocks: Partition, dims: Sequence[str]) -> Partition:
    """The partition with its blocks in the order of these dimensions' coords."""
    coords = [names for dim in dims if (names := last_coords(dim)) is not None]
    orders = [_positions("the blocks' labels", blocks.labels, dims[0], c) for c in coords]
    if not orders or all(np.array_equal(order, np.arange(blocks.K)) for order in orders):
        return blocks
    if not np.array_equal(orders[0], orders[-1]):
        raise ValueError(f"{quote(dims)} must have the same coords, in the same order")
    return reordered(blocks, orders[0])


def add_block_dims(
    partition: PartitionLike, dims: object, center: object
) -> tuple[Partition, tuple[str, str]]:
    """`by_block`, for a prior with this centre. Dimensions that the model lacks get the labels."""
    if not isinstance(dims, tuple | list) or len(dims) != 2 or dims[0] == dims[1]:
        raise ValueError(
            f"core_dims must name two dimensions of the blocks, such as ('block', 'other_block'), "
            f"not {dims!r}"
        )
    given, model = as_partition(partition), current_model()
    blocks = by_block(given, dims)
    check_center(center, given, blocks, read_as=blocks)
    for dim in dims:
        if model is not None and dim not in model.dim_lengths:
            model.add_coord(dim, storable(blocks.labels))
    return blocks, (dims[0], dims[1])


def to_axes(x: XTensorVariable, dims: Sequence[str]) -> TensorVariable:
    """x with these axes, of length one where it lacks them. It gains no leading axes."""
    own = [dim for dim in dims if dim in x.type.dims]
    values = (x if tuple(own) == x.type.dims else x.transpose(*own)).values
    dims = dims[dims.index(own[0]) :] if own else ()
    lacking = [axis for axis, dim in enumerate(dims) if dim not in own]
    return pt.expand_dims(values, lacking) if lacking else values


def batch_axes(
    params: Sequence[XTensorVariable], core: Sequence[str], lengths: Lengths | None
) -> tuple[list[str], list[TensorVariable | int] | None]:
    """The dimensions of a variable other than ``core``, and their lengths if none are implied."""
    implied = {dim: x for x in params for dim in x.type.dims if dim not in core}
    given = {dim: length for dim, length in (lengths or {}).items() if dim not in core}
    batch = list(given | implied)
    if not given:
        return batch, None
    return batch, [given[d] if d in given else implied[d].sizes[d].values for d in batch]


def batch_dims(dims: str | Sequence[str], core: Sequence[str]) -> list[str]:
    """``dims`` without the ``core`` ones, each once."""
    given = [dims] if isinstance(dims, str) else dims
    return [dim for dim in dict.fromkeys(given) if dim not in core]


def plain_variable(x: Variable) -> TensorVariable:
    """The plain random variable that x names, and perhaps transposes."""
    while not isinstance(x.owner.op, GraphRV):
        x = x.owner.inputs[0]
    return x


class NamedTransform(DimTransform):
    """The plain transform that ``make`` gives for a plain random variable.

    The sampler's coordinates have the dimension ``free`` in place of the variable's core ones.
    """

    def __init__(self, name: str, make: Callable[[TensorVariable], Transform], free: str) -> None:
        self.name, self.make, self.free = name, make, free
        self.transform: Transform | None = None

    def _bind(self, rv: XTensorVariable) -> None:
        """Learn the variable's axes. PyMC calls `forward` on it as it joins the model."""
        self.transform, self.shown = self.make(plain_variable(rv)), rv.type.dims
        while isinstance(rv.owner.inputs[0], XTensorVariable):
            rv = rv.owner.inputs[0]
        cut = -self.transform.ndim_supp
        self.batch, self.core = rv.type.dims[:cut], rv.type.dims[cut:]

    def _apply(
        self,
        method: str,
        value: XTensorVariable,
        rv: Variable,
        ins: Sequence[str],
        outs: Sequence[str],
    ) -> XTensorVariable:
        function, inputs = getattr(self.transform, method), plain_variable(rv).owner.inputs
        result = function(to_axes(value, [*self.batch, *ins]), *inputs)
        dims = (*self.batch, *outs)
        return as_xtensor(result, dims=dims).transpose(*(d for d in self.shown if d in dims), ...)

    def forward(self, value: XTensorVariable, *inputs: Variable) -> XTensorVariable:
        if self.transform is None:
            self._bind(value)
        return self._apply("forward", value, inputs[0], self.core, [self.free])

    def backward(self, value: XTensorVariable, *inputs: Variable) -> XTensorVariable:
        return self._apply("backward", value, inputs[0], [self.free], self.core)

    def log_jac_det(self, value: XTensorVariable, *inputs: Variable) -> XTensorVariable:
        return self._apply("log_jac_det", value, inputs[0], [self.free], ())


def _positions(what: str, own: pd.Index, dim: str, wanted: pd.Index) -> np.ndarray:
    """Where each of a dimension's coords lies in ``own``. Bare numbers go by position."""
    positions = match_names(own, wanted)
    if len(own) == len(wanted) and (positions >= 0).all():
        return positions
    if len(own) == len(wanted) and (are_numbered(own) or are_numbered(wanted)):
        return np.arange(len(own))
    raise ValueError(
        f"{what} ({quote(own)}) are not the coords of {dim!r} ({quote(wanted)}); "
        "give both the same names"
    )
