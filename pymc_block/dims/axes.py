"""Between named dimensions and the axes of the plain distributions."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.tensor import TensorVariable
from pytensor.xtensor import as_xtensor
from pytensor.xtensor.type import XTensorVariable

from pymc_block._util.messages import quote
from pymc_block.distributions.block_names import check_center, reordered
from pymc_block.distributions.named_transform import NamedTransform  # noqa: F401  for old pickles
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
