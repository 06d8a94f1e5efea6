"""The summed log density of many normal rows, at a cost that does not grow with their number.

That sum depends on the rows only through their mean x̄ and their covariance R'R. The 2n rows
x̄ ± √n R_j have the same two moments, and so can stand in for them (Julier and Uhlmann, 1997).
PyMC asks a distribution for each row's density, and takes the sum itself. So the density carries
its quicker total along, and a rewrite puts that in the place of the sum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from pymc_block.distributions.compat import PullbackOp, Tensors
from pymc_block.distributions.ops.kernel_op import Shapes
from pymc_block.distributions.ops.linalg import floats
from pymc_block.distributions.ops.patterns import is_constant

#: With fewer rows for each variable, the stand-ins save too little.
_LEAST_ROWS_EACH = 8
#: With more variables, finding the stand-ins would slow down the building of a model.
_MOST_VARIABLES = 256


def same_in_every_row(vectors: Tensors, matrices: Tensors) -> bool:
    """Whether these parameters have no batch axes, but for those of length one."""
    batches = [x.type.broadcastable[:-1] for x in vectors]
    batches += [x.type.broadcastable[:-2] for x in matrices]
    return all(map(all, batches))


def with_quick_total(
    logp: Callable[[TensorVariable], TensorVariable], value: TensorVariable
) -> TensorVariable:
    """``logp(value)``, for a normal density whose parameters are the same in every row."""
    value = pt.as_tensor(value)
    each = logp(value)
    if value.ndim != 2 or each.ndim != 1 or not is_constant(value):
        return each
    rows = value.data if isinstance(value, pt.TensorConstant) else value.eval(mode="FAST_COMPILE")
    T, n = rows.shape
    if n > _MOST_VARIABLES or _LEAST_ROWS_EACH * n > T or not np.isfinite(rows).all():
        return each
    mean = rows.mean(axis=0, dtype=float)
    steps = np.linalg.qr(rows - mean, mode="r") * np.sqrt(n / T)
    stand_ins = pt.constant(floats(np.vstack([mean + steps, mean - steps])))
    return _WithTotal()(each, floats(T / (2 * n)) * logp(stand_ins).sum())


class _WithTotal(PullbackOp):
    """The first input. The second is its sum. No compiled graph keeps this Op."""

    __props__ = ()
    gufunc_signature = "(t),()->(t)"

    def make_node(self, each: TensorVariable, total: TensorVariable) -> Apply:
        return Apply(self, [each, total], [each.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[Any]) -> None:
        outputs[0][0] = inputs[0].copy()

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [args[-1][0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[Variable]:
        return [cotangents[0], DisconnectedType()()]


def _carries_total(node: Apply | None) -> bool:
    return node is not None and isinstance(getattr(node.op, "core_op", node.op), _WithTotal)


@register_canonicalize("fast_compile")
@node_rewriter([Sum])
def use_block_total(fgraph: FunctionGraph, node: Apply) -> Tensors | None:
    (summed,), (out,) = node.inputs, node.outputs
    if not _carries_total(summed.owner) or (summed.ndim, out.ndim) != (1, 0):
        return None
    return [summed.owner.inputs[1].astype(out.dtype)]


@node_rewriter([_WithTotal, Blockwise])
def drop_block_total(fgraph: FunctionGraph, node: Apply) -> Tensors | None:
    if not _carries_total(node):
        return None
    each, total = node.inputs
    return [each if each.ndim == 1 else pt.broadcast_arrays(each, total[..., None])[0]]


# After the rewrites that samplers apply before they take the gradient, which end at 1.5.
optdb.register(
    "drop_block_total", in2out(drop_block_total), "fast_run", "fast_compile", position=1.55
)
