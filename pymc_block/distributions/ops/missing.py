"""Fill the NaN in a parameter's data that reach only missing cells, as in an unbalanced panel.

Dropping those cells from the density is not enough. The gradient of ``slope * covariate`` for the
slope is the cell's zero times the covariate's NaN, which is NaN. So the mask of the observed cells
is followed back through the graph to the data, and a NaN that no observed cell needs is replaced.

A mask has an axis for each of its tensor's. An axis of length one stands for any length.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.abstract import ValuedRV
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_block._util.messages import warn
from pymc_block.distributions.ops.patterns import gathered, is_constant, is_data


def fill_missing(value: TensorVariable, name: str, x: TensorVariable) -> TensorVariable:
    """The parameter x, without NaN where ``value`` is missing. It is x itself if it has none."""
    if not _has_nan(x) or not is_constant(value := pt.as_tensor(value)):
        return x
    return _filled(name, x, ~np.isnan(_numbers(value)))


def _filled(name: str, x: Variable, needed: np.ndarray) -> Variable:
    """A tensor that equals x wherever it is ``needed``."""
    if not _has_nan(x):
        return x
    needed = _unbroadcast(needed, x)
    if is_data(x):
        return _filled_data(name, x, needed)
    masks = _needed_inputs(x.owner, needed)
    if not masks:
        warn(
            f"{name} is made from an array with NaN, by an operation ({x.owner.op}) that hides "
            "which cells the NaN reach, so the gradient may be NaN; replace the NaN that belong "
            "to missing values with any number, as np.nan_to_num does"
        )
        return x
    inputs = [_filled(name, v, masks[i]) if i in masks else v for i, v in enumerate(x.owner.inputs)]
    return x.owner.op.make_node(*inputs).outputs[x.index]


def _filled_data(name: str, x: TensorVariable, needed: np.ndarray) -> TensorVariable:
    numbers = _numbers(x)
    unknown = np.isnan(numbers)
    if not unknown.any():
        return x
    if (wanted := np.argwhere(unknown & needed)).size:
        warn(
            f"{name} is made from an array that has NaN where the data are observed, first at "
            f"{wanted[0].tolist()}, which makes the density NaN; fill those in, or make the data "
            "missing there too"
        )
    # A typical value, because zero may lie outside the domain of a logarithm or a power.
    typical = 1.0 if unknown.all() else np.median(numbers[~unknown])
    return pt.where(pt.isnan(x) & ~needed, np.asarray(typical, x.dtype), x)


def _needed_inputs(node: Apply, needed: np.ndarray) -> dict[int, np.ndarray]:
    """The masks of the inputs, by position, that cover a mask of the output. Empty if unknown."""
    op, first = node.op, node.inputs[0]
    if isinstance(op, Elemwise):
        masks = dict.fromkeys(range(len(node.inputs)), needed)
        if isinstance(op.scalar_op, ps.Switch) and is_constant(first):
            chosen = _numbers(first).astype(bool)
            masks |= {1: needed & chosen, 2: needed & ~chosen}
        return masks
    if isinstance(op, SpecifyShape | ViewOp | Alloc):
        return {0: needed}
    if isinstance(op, DimShuffle):
        return {0: _rearranged(needed, op.new_order, range(first.ndim))}
    if isinstance(op, CAReduce):
        summed = range(first.ndim) if op.axis is None else op.axis
        return {0: np.expand_dims(needed, tuple(summed))}
    if isinstance(getattr(op, "core_op", op), Dot):
        return {0: needed.any(axis=-1, keepdims=True), 1: needed.any(axis=-2, keepdims=True)}
    if type(op).__name__ == "Einsum" and "." not in op.subscripts and "->" in op.subscripts:
        operands, result = op.subscripts.replace(" ", "").split("->")
        if all(len(set(axes)) == len(axes) for axes in operands.split(",")):
            return {i: _rearranged(needed, result, a) for i, a in enumerate(operands.split(","))}
    if isinstance(op, Reshape) and first.type.shape.count(None) <= 1:
        shape = [-1 if length is None else length for length in first.type.shape]
        is_whole = (np.array(needed.shape) > 1) | node.outputs[0].type.broadcastable
        return {0: needed.reshape(shape)} if is_whole.all() else {}
    for axis in range(needed.ndim):
        if gathered(node.outputs[0], axis):
            return {0: needed.any(axis=axis, keepdims=True)}
    return {}


def _rearranged(mask: np.ndarray, own: Sequence[object], wanted: Sequence[object]) -> np.ndarray:
    """A mask whose axes are named ``own``, as one whose axes are named ``wanted``."""
    mask = mask.any(axis=tuple(i for i, axis in enumerate(own) if axis not in wanted))
    kept = [axis for axis in own if axis in wanted]
    mask = mask.transpose([kept.index(axis) for axis in wanted if axis in kept])
    return np.expand_dims(mask, tuple(i for i, axis in enumerate(wanted) if axis not in kept))


def _unbroadcast(mask: np.ndarray, x: TensorVariable) -> np.ndarray:
    """The mask of x, from that of something that x is broadcast to."""
    extra = mask.ndim - x.ndim
    mask = mask.any(axis=tuple(range(extra))) if extra > 0 else np.array(mask, ndmin=x.ndim)
    return mask.any(axis=tuple(np.flatnonzero(x.type.broadcastable)), keepdims=True)


def _has_nan(x: Variable) -> bool:
    """Whether x is made from an array with NaN. A single NaN is a graph's own mark of a fault."""
    roots = [v for v in walk([x], _sources) if isinstance(v, Constant | SharedVariable)]
    arrays = [_numbers(v) for v in roots if getattr(v.type, "dtype", "").startswith("float")]
    return any(isinstance(a, np.ndarray) and a.size > 1 and np.isnan(a).any() for a in arrays)


def _sources(x: Variable) -> list[Variable]:
    """The inputs of x, but for an array whose entries are overwritten, as imputing its NaN does."""
    if x.owner is None:
        return []
    overwrites = getattr(x.owner.op, "set_instead_of_inc", False)
    return x.owner.inputs[1:] if overwrites else x.owner.inputs


def _numbers(x: Variable) -> np.ndarray:
    if isinstance(x, SharedVariable):
        return x.get_value(borrow=True)
    if isinstance(x, Constant):
        return x.data
    # While PyMC derives a logp, another observed variable is a `ValuedRV`, which cannot be run.
    valued = [v for v in ancestors([x]) if v.owner and isinstance(v.owner.op, ValuedRV)]
    plain = clone_replace(x, {v: v.owner.inputs[1] for v in valued})
    return plain.eval(mode="FAST_COMPILE")
