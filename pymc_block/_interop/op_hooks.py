"""Tell PyTensor how to batch an Op and how to compile it with Numba.

PyTensor's own Ops do both through these two registries, and it has no public name for them. If they
have changed, `register_op` says so, and the caller builds a graph of PyTensor's own Ops instead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any


def register_op(kind: type, vectorize: Callable[..., Any], funcify: Callable[..., Any]) -> bool:
    """Register both for a class of Ops. False if PyTensor no longer listens.

    ``vectorize(op, node, *batched)`` gives the batched node. ``funcify(jit, op, node, **kwargs)``
    gives a function that it has wrapped in ``jit``, and the key of that function's cache.
    """
    try:
        # Importing PyTensor's Numba backend adds warning filters, so it waits until first use.
        from pytensor.graph.replace import _vectorize_node
        from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

        _vectorize_node.register(kind)(vectorize)
        register_funcify_and_cache_key(kind)(partial(funcify, numba_njit))
    except (ImportError, AttributeError, TypeError):
        return False
    return True
