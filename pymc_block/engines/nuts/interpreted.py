"""Run a graph in NumPy, for work that would take less time than compiling it.

PyTensor's own Python mode loops over the entries for some elementwise Ops, such as a product of
three arrays, which can make it fifty times slower. For the others, and for sums, its checks take
several times as long as a small array's arithmetic. So here NumPy is called directly.
"""

from collections.abc import Callable
from functools import partial, reduce
from threading import RLock
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All, Sum

from pymc_block.distributions.compat import Tensors

#: PyTensor's compilation changes process-wide flags, so threads take turns at it.
compiling = RLock()

#: By the name of the scalar Op.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Sub": np.subtract,
    "TrueDiv": np.true_divide,
    "Sqr": np.square,
    "Cast": np.array,
    "Identity": np.array,
    "Reciprocal": partial(np.true_divide, 1),
    "Second": lambda shaped, x: np.full(np.broadcast(shaped, x).shape, x),
    "Softplus": partial(np.logaddexp, 0),
    "Switch": np.where,
    "GT": np.greater,
    "GE": np.greater_equal,
    "LT": np.less,
    "LE": np.less_equal,
    "Neg": np.negative,
}
#: The same for Ops that take any number of inputs.
_VARIADIC = {"Add": np.add, "Mul": np.multiply, "AND": np.bitwise_and}
#: The same for a first input of floats. NumPy would give small integers half precision.
_OF_FLOATS = {"Exp": np.exp, "Log": np.log, "Log1p": np.log1p, "Pow": np.power, "Sqrt": np.sqrt}


class _InNumPy(Op):
    """Stands in for the Op of one node that has one output."""

    def __init__(self, function: Callable[..., Any], dtype: str) -> None:
        self.function, self.dtype = function, np.dtype(dtype)

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[Any]) -> None:
        outputs[0][0] = np.asarray(self.function(*inputs), self.dtype)


class Interpreted:
    """The outputs as a function of one input or of several, which serves one thread at a time."""

    def __init__(self, x: TensorVariable | list[TensorVariable], outputs: Tensors) -> None:
        inputs = x if isinstance(x, list) else [x]
        graph = FunctionGraph(outputs=[*outputs, *inputs])
        mode = get_mode("FAST_COMPILE")
        mode.optimizer.rewrite(graph)
        for node in graph.toposort():
            if (function := _in_numpy(node)) is not None:
                (old,), new = node.outputs, node.outputs[0].type()
                graph.replace(old, Apply(_InNumPy(function, old.dtype), node.inputs, [new]).out)
        outputs, inputs = graph.outputs[: len(outputs)], graph.outputs[len(outputs) :]
        self._function = pytensor.function(
            inputs, outputs, Mode(mode.linker, None), on_unused_input="ignore", trust_input=True
        )

    def __call__(self, *x: np.ndarray) -> list[np.ndarray]:
        """For arrays with the dtypes and the shapes of the inputs, which are not checked."""
        with np.errstate(all="ignore"):
            return self._function(*x)

    @property
    def nodes(self) -> list[Apply]:
        """The steps that a call takes."""
        return self._function.maker.fgraph.toposort()


def _in_numpy(node: Apply) -> Callable[..., Any] | None:
    op = node.op
    if isinstance(op, Sum):
        return partial(np.add.reduce, axis=op.axis, dtype=op.acc_dtype)
    if isinstance(op, All):
        return partial(np.logical_and.reduce, axis=op.axis)
    if not isinstance(op, Elemwise):
        return None
    name = type(op.scalar_op).__name__
    if (pairwise := _VARIADIC.get(name)) is not None:
        return pairwise if len(node.inputs) == 2 else lambda *xs: reduce(pairwise, xs)
    if name in _OF_FLOATS and node.inputs[0].dtype.startswith("float"):
        return _OF_FLOATS[name]
    return _FUNCTIONS.get(name)
