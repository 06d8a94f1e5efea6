"""A model's logp and gradient in Numba, compiled once for all data.

PyTensor writes a graph's constants into the machine code, so each data set and each fold would
take its own compilation, which lasts far longer than most sampling. Here the constants become
arguments. The code then depends only on the graph's structure, and Numba's disk cache finds it.
"""

from collections.abc import Callable
from threading import Lock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.compile import FunctionMaker
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorConstant, TensorVariable

from pymc_block._interop.linker import link_without_lock
from pymc_block.engines.nuts.points import Logp, Shapes, of_point, plain_tensor


def logp_graph(
    model: pm.Model, shapes: Shapes, *, checked: bool
) -> tuple[TensorVariable, list[TensorVariable]]:
    """A symbolic point, and its logp and gradient.

    If ``checked``, invalid parameters give −∞. Otherwise the transforms must keep them valid.
    """
    simplify = ["canonicalize", "stabilize"] + ["local_remove_check_parameter"] * (not checked)
    logp = rewrite_graph(model.logp(), include=simplify)
    slopes = pytensor.grad(logp, model.value_vars, disconnected_inputs="ignore")
    gradient = pt.concatenate([plain_tensor(slope).ravel() for slope in slopes])
    point, outputs = of_point(model, shapes, [logp, gradient.astype("float64")])
    return point, rewrite_graph(outputs, [], in2out(local_check_parameter_to_ninf_switch))


def in_turns(function: Callable[[np.ndarray], list[np.ndarray]]) -> Logp:
    """A function of `logp_graph` that serves one thread at a time, as a logp for several."""
    lock = Lock()

    def logp_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        with lock:
            value, slope = function(x)
        return float(value), slope

    return logp_and_gradient


def ordinary_logp(model: pm.Model, shapes: Shapes) -> Logp:
    """The logp by PyTensor's public route to Numba."""
    point, outputs = logp_graph(model, shapes, checked=True)
    return in_turns(pytensor.function([point], outputs, "NUMBA"))


def compile_logp(model: pm.Model, shapes: Shapes, *, checked: bool = False) -> Logp:
    """The logp as machine code, which releases the interpreter lock. Its first call compiles."""
    joined, outputs = logp_graph(model, shapes, checked=checked)
    # That sparse rewrite makes PyTensor 2 look for the C backend's BLAS, and warn that it has none.
    mode = get_mode("NUMBA").excluding("local_usmm")
    graph = FunctionGraph([joined], outputs)
    mode.excluding("fusion", "inplace", "numba").optimizer.rewrite(graph)

    # Numbers go before loops are fused, which would take them in. Shapes and indices go last,
    # since the optimiser needs them.
    arguments = _lift(graph, "f")
    rewrites = mode.provided_optimizer.including(*mode.linker.required_rewrites)
    unlinked = Mode(linker="py", optimizer=rewrites.excluding(*mode.linker.incompatible_rewrites))
    # Not `pytensor.function`, which in PyTensor 3 would also compile each subgraph's Ops in C.
    graph = FunctionMaker(list(map(pytensor.In, graph.inputs)), graph.outputs, unlinked).fgraph
    arguments += _lift(graph, "biuf")
    function = link_without_lock(graph)

    def logp_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = function(x, *arguments)
        return float(value), slope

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
