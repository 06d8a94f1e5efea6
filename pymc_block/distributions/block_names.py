"""The names of the blocks: on a prior's axes, and from there to the distribution that takes it.

A variable with ``dims`` has its blocks in the order of their coords. A distribution of rows takes
its blocks in the order of its matrix, so that the matrix itself is never shuffled.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_block._util.messages import quote, warn
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.distributions.naming import Dims, Matched, by_coords, current_model, last_coords
from pymc_block.distributions.ops.markers import BuiltFor
from pymc_block.distributions.ops.patterns import indexed_axes
from pymc_block.labels.forms import read_labels
from pymc_block.labels.labelled import to_pandas
from pymc_block.labels.names import are_numbered, match_names
from pymc_block.labels.partition import (
    Partition,
    PartitionHolder,
    PartitionLike,
    as_partition,
    from_codes,
)
from pymc_block.tables.coordinates import storable

#: Parts of the names of Ops that can put entries in other places.
_MOVING = ("Subtensor", "Join", "Reshape", "Split", "XTensor")


def reordered(blocks: Partition, order: np.ndarray) -> Partition:
    """The same partition, whose block k is the present block ``order[k]``."""
    if np.array_equal(order, np.arange(blocks.K)):
        return blocks
    codes, labels = np.argsort(order)[blocks.codes], blocks.labels[order]
    result = from_codes(codes, labels, blocks.variables, blocks.learned_from)
    return Matched(result, blocks.by) if isinstance(blocks, Matched) else result


def in_order_of_dims(blocks: Partition, dims: Dims) -> Partition:
    """The partition with its blocks in the order of the coords of the last two ``dims``."""
    pair = [] if dims is None or isinstance(dims, str) else list(dims)[-2:]
    coords = [names for dim in pair if (names := last_coords([dim])) is not None]
    found = [_order(names, blocks) for names in coords]
    for names, order in zip(coords, found, strict=True):
        if order is None and not are_numbered(names) and not are_numbered(blocks.labels):
            warn(
                f"the coords of {quote(pair)} ({quote(names, 3)}) are not the blocks' labels "
                f"({quote(blocks.labels, 3)}), so they are matched by position; spell them alike, "
                "or leave out dims, and the labels become the coords"
            )
            return blocks
    orders = [order for order in found if order is not None]
    if orders and not np.array_equal(orders[0], orders[-1]):
        warn(
            f"the coords of {quote(pair)} have the blocks in two orders. The matrix follows the "
            "first, so its columns are mislabelled; give both the same coords"
        )
    return reordered(blocks, orders[0]) if orders else blocks


def check_center(center: object, given: Partition, blocks: Partition, read_as: Partition) -> None:
    """Warn if a prior's ``center`` has no names, and means another matrix in the coords' order.

    The user's partition is ``given``, and ``blocks`` is that in the order of the coords. The array
    is ``read_as`` one of the two.
    """
    if _order_matters(center, given.labels, blocks.labels, 2):
        _warn_of_unnamed_center(given, blocks, "labels" if read_as is given else "coords")


def check_unnamed_center(center: TensorVariable, given: Partition, blocks: Partition) -> None:
    """`check_center` for a tensor, whose names are those of the variables that it is made from."""
    sources = _sources(center, given, 2, set())
    if blocks is not given and all(_own_order(x, given) is None for x in sources):
        _warn_of_unnamed_center(given, blocks, "labels", "give it dims whose coords are the labels")


def _warn_of_unnamed_center(
    given: Partition, blocks: Partition, order: str, advice: str | None = None
) -> None:
    advice = advice or (
        "pass pd.DataFrame(center, names, names), with the blocks' names in the array's own order"
    )
    warn(
        f"center has no names, and the blocks' labels ({quote(given.labels, 3)}) are in another "
        f"order than the coords ({quote(blocks.labels, 3)}). It is read in the order of the "
        f"{order}; {advice}"
    )


def check_scales_center(center: object, labels: PartitionLike, blocks: Partition) -> None:
    """`check_center` for a value for each variable, which is read in the order of the coords."""
    if center is None or not by_coords(blocks):
        return
    wanted = blocks.variables
    if isinstance(labels, Partition | PartitionHolder):
        own = as_partition(labels).variables
    else:
        own = read_labels(labels, wanted).names
    if own is not None and wanted is not None and _order_matters(center, own, wanted, 1):
        warn(
            f"center has no names, and the labels have the variables ({quote(own, 3)}) "
            f"in another order than the coords ({quote(wanted, 3)}). It is read in the "
            "order of the coords; pass pd.Series(center, names), with the variables' names in the "
            "array's own order"
        )


def _order_matters(x: object, own: pd.Index, wanted: pd.Index, ndim: int) -> bool:
    """Whether x is an array without names, whose values would move between these two orders."""
    if any(isinstance(part, Variable) for part in (x if isinstance(x, tuple | list) else [x])):
        return False
    if isinstance(to_pandas(x), pd.Series | pd.DataFrame | BlockMatrix):
        return False
    if (values := np.asarray(x)).shape != (len(wanted),) * ndim:
        return False
    order = np.argsort(match_names(own, wanted))
    return not np.array_equal(values[np.ix_(*[order] * ndim)], values)


def label_axes(x: TensorVariable, *names: pd.Index | None) -> None:
    """Give names to the last axes of a variable of the model that has no dims.

    They become coords of the dimensions that ArviZ makes up, ``{name}_dim_{axis}``, which no other
    variable has. Those must be the variable's dims too, or nutpie would make them up a second
    time. Numbers that could be taken for positions are left as positions.
    """
    model = pm.modelcontext(None)
    axes = [*[None] * (x.ndim - len(names)), *map(_as_coords, names)]
    dims = tuple(f"{x.name}_dim_{axis}" for axis in range(x.ndim))
    if x.name in model.named_vars_to_dims or all(coords is None for coords in axes):
        return
    lengths = [
        length if coords is None else len(coords)
        for coords, length in zip(axes, x.type.shape, strict=True)
    ]
    if None in lengths or not set(dims).isdisjoint(model.coords):
        return
    for dim, coords, length in zip(dims, axes, lengths, strict=True):
        model.add_coord(dim, range(length) if coords is None else coords)
    model.named_vars_to_dims[x.name] = dims


def _as_coords(labels: pd.Index | None) -> pd.Index | None:
    if labels is None or not set(labels).isdisjoint(range(len(labels))):
        return None
    return coords if (coords := storable(labels)).is_unique else None


def order_of(name: str, x: object, blocks: Partition, core: int) -> np.ndarray:
    """The block at each place of x's last ``core`` axes, as a position in the partition's labels.

    That is known where x is made from a prior, or from a variable whose coords are the labels.
    """
    unchanged = np.arange(blocks.K)
    if not isinstance(x, TensorVariable):
        return unchanged
    sources = list(_sources(x, blocks, core, set()))
    orders = [order for v in sources if (order := _own_order(v, blocks)) is not None]
    order = orders[0] if orders else unchanged
    hidden = [v for v in sources if _own_order(v, blocks) is None]
    others = [_prior_order(v, blocks) for v in _behind(hidden) if v.owner]
    agree = all(other is None or np.array_equal(other, order) for other in orders + others)
    if not agree or any(_depends_on_order(v, order) for v in hidden):
        warn(
            f"{name} is made from parts whose blocks may be in different orders, and is taken to "
            f"have them as {quote(blocks.labels[order], 3)}; give the coords of the blocks in the "
            "order of pb.Partition(labels).labels"
        )
    return order


def _behind(hidden: list[Variable]) -> Iterator[Variable]:
    """What these may be made from. In a ``pm.CustomDist`` a placeholder is any of the model's."""
    found, model = list(ancestors(hidden)), current_model()
    yield from found
    inputs = (v for v in found if v.owner is None)
    if model is not None and not all(isinstance(v, Constant | SharedVariable) for v in inputs):
        yield from ancestors(list(model.named_vars.values()))


def _order(names: pd.Index, blocks: Partition) -> np.ndarray | None:
    """The position of each name among the labels, if they are the same names."""
    if len(names) != blocks.K or not names.is_unique:
        return None
    for labels in (blocks.labels, storable(blocks.labels)):
        try:
            if ((positions := match_names(labels, names)) >= 0).all():
                return positions
        except ValueError:  # spellings that leave a choice
            continue
    return None


def partition_behind(x: TensorVariable, K: int) -> Partition | None:
    """The partition into K blocks of the nearest prior that x is made from, if there is one."""

    def inputs(v: Variable) -> list[Variable]:
        own = v.owner.inputs if v.owner else []
        return [] if any(isinstance(part.type, RandomType) for part in own) else own

    found = (_prior_partition(v, K) for v in walk([x], inputs))
    return next((own for own in found if own is not None and own.K == K), None)


def variables_of(x: TensorVariable) -> pd.Index | None:
    """The names along x's last axis, from its prior or from its coords."""
    built_for = BuiltFor.partition(x)
    if built_for is not None and built_for.variables is not None:
        return built_for.variables
    names = _last_coords_of(x)
    return None if names is None or are_numbered(names) else names


def _last_coords_of(x: Variable) -> pd.Index | None:
    model = current_model()
    if model is None or x.name is None or model.named_vars.get(x.name) is not x:
        return None
    return last_coords(model.named_vars_to_dims.get(x.name))


def _prior_partition(x: Variable, K: int) -> Partition | None:
    """The partition that x's prior was given, if x is a value for each of K blocks."""
    if x.owner and isinstance(x.owner.op, BuiltFor) and x.type.shape[-1] in (None, K):
        return BuiltFor.partition(x)
    tagged = [getattr(v.tag, "blocks", None) for v in (x.owner.inputs if x.owner else ())]
    return next((found for found in tagged if found is not None), None)


def _prior_order(x: Variable, blocks: Partition) -> np.ndarray | None:
    """The order of the blocks that x's prior was given, if x is a value for each block."""
    own = _prior_partition(x, blocks.K)
    if own is not None and are_numbered(blocks.labels) and np.array_equal(own.codes, blocks.codes):
        return np.arange(blocks.K)  # the prior's own codes stand for its labels
    return None if own is None else _order(own.labels, blocks)


def _own_order(x: Variable, blocks: Partition) -> np.ndarray | None:
    if (order := _prior_order(x, blocks)) is not None:
        return order
    names = _last_coords_of(x)
    # Labels from 0 to K − 1 may be positions among the coords.
    return None if names is None or are_numbered(blocks.labels) else _order(names, blocks)


def _sources(x: Variable, blocks: Partition, core: int, seen: set[Variable]) -> Iterator[Variable]:
    """What x is made from by steps that leave each block in its place, up to those with names."""
    shape = getattr(x.type, "shape", ())
    if x in seen or not any(length in (None, blocks.K) for length in shape[-2:]):
        return
    seen.add(x)
    node = x.owner
    is_drawn = node is not None and any(isinstance(v.type, RandomType) for v in node.inputs)
    if node is None or is_drawn or _own_order(x, blocks) is not None:
        yield x
    elif not any(word in type(node.op).__name__ for word in _MOVING):
        for v in node.inputs:
            yield from _sources(v, blocks, core, seen)
    elif _picks_batch(x, core):
        yield from _sources(node.inputs[0], blocks, core, seen)
    else:
        yield x


def _picks_batch(x: Variable, core: int) -> bool:
    """Whether x indexes only axes before the last ``core``."""
    axes = indexed_axes(x)
    return axes is not None and all(axis < x.owner.inputs[0].ndim - core for axis in axes)


def _depends_on_order(x: Variable, order: np.ndarray) -> bool:
    """Whether x is an array without names, which would be another if its blocks were reordered."""
    if not isinstance(x, Constant) or not isinstance(x.data, np.ndarray):
        return False
    shuffled = x.data
    for axis in range(max(x.ndim - 2, 0), x.ndim):
        if x.data.shape[axis] == len(order):
            shuffled = shuffled.take(order, axis)
    return not np.array_equal(shuffled, x.data, equal_nan=True)
