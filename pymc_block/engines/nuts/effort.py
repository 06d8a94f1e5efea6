"""Whether compiling a model's gradient will repay the wait.

Compiled code rounds differently from NumPy, and so leads to other draws. For one seed to give one
result, the choice must rest on the model alone: not on a clock, the cores, or what is in a cache.
So both times are predicted from the graph, with rough constants that hold within a factor of two.
"""

from collections.abc import Sequence
from math import prod

from pytensor.graph.basic import Apply

#: Seconds that compiling takes with empty caches: in all, and for each node.
_COMPILING, _COMPILING_A_NODE = 4.0, 0.08
#: Seconds that compiled code saves in one gradient: for each node, and for each number that a node
#: reads. The second comes mostly from chains that run side by side, without the interpreter lock.
_SAVED_A_NODE, _SAVED_A_NUMBER = 3e-6, 1e-9
#: The steps of the pilot runs, and the gradients that whitening takes, in steps of a chain.
_PILOT_STEPS = 300
#: A step in plain coordinates takes about this many times the gradients of a whitened one.
_PLAIN_OVER_WHITENED = 4


def expected_gradients(size: int, steps: int, *, whitened: bool) -> float:
    """Those of NUTS in ``size`` coordinates, whose trees grow with the fourth root of that number
    (Beskos et al., 2013). Whitened coordinates are yet to be found, and plain ones are given."""
    each = 4 * size**0.25
    return each * (steps + _PILOT_STEPS) if whitened else each * steps * _PLAIN_OVER_WHITENED


def repays_compiling(nodes: Sequence[Apply], gradients: float) -> bool:
    """For this many gradients of a graph with these nodes."""
    shapes = [getattr(x.type, "shape", ()) for node in nodes for x in node.inputs]
    numbers = sum(prod(length or 1 for length in shape) for shape in shapes)
    saved = gradients * (len(nodes) * _SAVED_A_NODE + numbers * _SAVED_A_NUMBER)
    return saved > _COMPILING + len(nodes) * _COMPILING_A_NODE
