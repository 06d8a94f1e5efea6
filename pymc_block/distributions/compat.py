"""The differences between PyTensor 2 (PyMC 5) and PyTensor 3 (PyMC 6)."""

from collections.abc import Callable
from typing import TypeAlias

import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable

Tensors: TypeAlias = list[TensorVariable]

PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3


class PullbackOp(Op):
    """An Op whose gradient is its ``pullback`` method, which PyTensor 2 calls ``L_op``."""

    if not PYTENSOR_3:

        def L_op(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
            return self.pullback(inputs, outputs, cotangents)


def inlined_op(inputs: Tensors, outputs: Tensors, pullback: Callable[..., Tensors]) -> OpFromGraph:
    """A subgraph with a hand-written gradient, which dissolves into its parent when compiled."""
    keyword = "pullback" if PYTENSOR_3 else "lop_overrides"
    return OpFromGraph(inputs, outputs, inline=True, **{keyword: pullback})
