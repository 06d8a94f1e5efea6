"""A model's logp and gradient in Numba, compiled once for all data.

PyTensor writes a graph's constants into the machine code, so each data set and each fold would
take its own compilation, which lasts far longer than most sampling. Here the constants become
arguments. The code then depends only on the graph's structure, and Numba's disk cache finds it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor import TensorConstant, TensorVariable


def split_point(model: pm.Model, sizes: list[int], joined: TensorVariable) -> dict[Any, Any]:
    """Each value variable, a scalar or a vector, as a part of the last axis of ``joined``."""
    parts, first = {}, 0
    for value, size in zip(model.value_vars, sizes, strict=True):
        last = first + size
        part = joined[..., first:last] if value.ndim else joined[..., first]
        parts[value], first = part.astype(value.dtype), last
    return parts


def compile_logp(
    model: pm.Model, sizes: list[int]
) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """A function of the joined value variables, which releases the interpreter lock."""
    joined = pt.tensor(dtype="float64", shape=(sum(sizes),))
    # The transforms keep every parameter valid, so the checks can go.
    simplify = ("canonicalize", "stabilize", "local_remove_check_parameter")
    logp = rewrite_graph(model.logp(), include=simplify)
    gradient = pt.concatenate([pt.atleast_1d(g) for g in pytensor.grad(logp, model.value_vars)])
    outputs = clone_replace([logp, gradient.astype("float64")], split_point(model, sizes, joined))
    # That sparse rewrite makes PyTensor 2 look for the C backend's BLAS, and warn that it has none.
    mode = get_mode("NUMBA").excluding("local_usmm")
    graph = FunctionGraph([joined], outputs)
    mode.excluding("fusion", "inplace", "numba").optimizer.rewrite(graph)

    # Numbers go before loops are fused, which would take them in. Shapes and indices go last,
    # since the optimiser needs them.
    arguments = _lift(graph, "f")
    unlinked = Mode(linker="py", optimizer=mode.optimizer)
    graph = pytensor.function(graph.inputs, graph.outputs, mode=unlinked).maker.fgraph
    arguments += _lift(graph, "biuf")
    linker = NumbaLinker()
    function = linker.jit_compile(linker.fgraph_convert(graph))
    function.targetoptions["nogil"] = True

    def logp_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = function(x, *arguments)
        return float(value), slope

    logp_and_gradient(np.zeros(sum(sizes)))
    return logp_and_gradient


def _lift(graph: FunctionGraph, kinds: str) -> list[np.ndarray]:
    """Turn each use of a constant of these dtype kinds into an input, and return their values."""
    values = []
    for node in graph.toposort():
        for position, x in enumerate(node.inputs):
            if isinstance(x, TensorConstant) and x.data.dtype.kind in kinds:
                graph.add_input(fresh := x.type())
                graph.change_node_input(node, position, fresh)
                values.append(np.require(x.data, requirements=["C", "W"]))
    return values
