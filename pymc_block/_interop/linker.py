"""A PyTensor graph as a Numba function that releases the interpreter lock.

``pytensor.function`` keeps the lock and its own storage, so chains in threads would take turns.
This takes the function from the linker instead. If the linker has changed, it raises ImportError,
AttributeError, TypeError or KeyError, and the caller goes by ``pytensor.function`` or by nutpie.
"""

from collections.abc import Callable
from typing import Any

from pytensor.graph.fg import FunctionGraph


def link_without_lock(graph: FunctionGraph) -> Callable[..., Any]:
    """The function of a graph that has been rewritten for Numba. Its first call compiles."""
    from pytensor.link.numba.linker import NumbaLinker

    linker = NumbaLinker()
    function = linker.jit_compile(linker.fgraph_convert(graph))
    function.targetoptions["nogil"] = True
    return function
