"""Numba's compiler, with the options that every kernel of the package uses."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the code on disk if there is anywhere to write it."""
    # Sums may be reordered, so that they vectorise; infinities and NaN must keep their meaning.
    options = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "nogil": True}
    try:
        return njit(function, cache=True, **options)
    except RuntimeError:
        return njit(function, **options)
