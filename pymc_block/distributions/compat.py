"""The differences between PyTensor 2 (PyMC 5) and PyTensor 3 (PyMC 6)."""

from collections.abc import Callable
from typing import Any

import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.op import Op

_PYTENSOR_3 = int(pytensor.__version__.split(".")[0]) >= 3


class PullbackOp(Op):
    """An Op whose gradient is its ``pullback`` method, which PyTensor 2 calls ``L_op``."""

    if not _PYTENSOR_3:

        def L_op(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
            return self.pullback(inputs, outputs, cotangents)


def inlined_op(inputs: list[Any], outputs: list[Any], pullback: Callable[..., Any]) -> OpFromGraph:
    """A subgraph with a hand-written gradient, which dissolves into its parent when compiled."""
    keyword = "pullback" if _PYTENSOR_3 else "lop_overrides"
    return OpFromGraph(inputs, outputs, inline=True, **{keyword: pullback})
