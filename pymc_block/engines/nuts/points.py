"""A point of the sampler: all of a model's value variables, flattened and joined."""

from collections.abc import Callable, Mapping, Sequence
from math import prod
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable, optdb
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

#: The log density of a point, and its gradient.
Logp: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]
#: The shape of each of ``model.value_vars``.
Shapes: TypeAlias = Sequence[tuple[int, ...]]


def join(model: pm.Model, values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, Shapes]:
    """The point that holds these values, which are keyed by name, and their shapes."""
    parts = [np.asarray(values[value.name], dtype=float) for value in model.value_vars]
    return np.concatenate([part.ravel() for part in parts]), [part.shape for part in parts]


def positions(shapes: Shapes) -> list[np.ndarray]:
    """Where each value variable's entries lie in a point, in that variable's shape."""
    ends = np.cumsum([prod(shape) for shape in shapes])
    return [np.arange(end - prod(s), end).reshape(s) for end, s in zip(ends, shapes, strict=True)]


def plain_tensor(x: Variable) -> TensorVariable:
    """x without the names of its dimensions, if it is from `pymc.dims`."""
    return x if isinstance(x, TensorVariable) else x.values


def of_point(
    model: pm.Model, shapes: Shapes, outputs: Sequence[Variable]
) -> tuple[TensorVariable, list[TensorVariable]]:
    """A symbolic point, and the graphs of the value variables as functions of it alone.

    ``pm.Data`` become constants, so that what depends only on them is computed once.
    """
    point = pt.tensor(dtype="float64", shape=(sum(map(prod, shapes)),))
    parts, first = {}, 0
    for value, shape in zip(model.value_vars, shapes, strict=True):
        part = point[first : first + prod(shape)] if shape else point[first]
        part = part.reshape(shape) if len(shape) > 1 else part
        parts[value] = value.type.filter_variable(part.astype(value.dtype))
        first += prod(shape)
    for x in graph_inputs(outputs):
        if isinstance(x, SharedVariable) and not isinstance(x.type, RandomType):
            parts[x] = x.type.make_constant(x.get_value())
    return point, lowered(clone_replace(list(outputs), parts))


def lowered(outputs: Sequence[Variable]) -> list[TensorVariable]:
    """The same graphs, without subgraphs or named dimensions."""
    # In PyTensor 2, asking for a rewrite before its module is imported makes that import fail.
    lower = ["lower_xtensor"] if "lower_xtensor" in optdb else []
    return rewrite_graph(list(map(plain_tensor, outputs)), include=["inline_ofg_expansion", *lower])


def evaluate(model: pm.Model, shapes: Shapes, point: np.ndarray, x: Variable) -> np.ndarray:
    """A graph of the model's variables at a point. It draws nothing, as a flat prior could not."""
    joined, (output,) = of_point(model, shapes, model.replace_rvs_by_values([x]))
    function = pytensor.function([joined], output, "FAST_COMPILE", on_unused_input="ignore")
    with np.errstate(all="ignore"):
        return np.asarray(function(point))
