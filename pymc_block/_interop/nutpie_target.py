"""A Python function as a target for nutpie, through its unexported ``from_pyfunc``.

nutpie's public route compiles a PyMC model again for each data set. If ``from_pyfunc`` has changed,
`target` raises ImportError or TypeError, and `fit` then takes the public route.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np


def target(
    logp: Callable[[np.ndarray], tuple[float, np.ndarray]],
    center: np.ndarray,
    stored: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Any:
    """A logp for ``nutpie.sample``. Each coordinate starts within 1 of ``center``, as in PyMC."""
    from nutpie.compiled_pyfunc import from_pyfunc

    return from_pyfunc(
        len(center),
        make_logp_fn=lambda: _with_thread_state(logp),
        make_expand_fn=lambda *seeds: lambda x: {"point": stored(x)},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[center.shape],
        expanded_names=["point"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(
            center - 1, center + 1
        ),
    )


def _with_thread_state(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function, for threads that a library in another language calls it from.

    Python sets up and tears down a state for such a thread in each call, and the system calls that
    this takes stall the other threads too. One further hold on it keeps it, at a few kilobytes.
    """
    local = threading.local()

    def call(x: Any) -> Any:
        if not hasattr(local, "held"):
            local.held = ctypes.pythonapi.PyGILState_Ensure()
        return function(x)

    return call
