"""Two repairs to a kernel's cache on disk, through Numba's private ``_cache``.

Numba watches only the kernel's own file, but the machine code holds all that the kernel calls, so
an upgrade could leave stale code in use. It also raises on a cache file that it cannot read. It has
no option for either. If ``_cache`` has changed, kernels are compiled anew in each process.
"""

from collections.abc import Callable
from functools import partial
from typing import Any


def guard_cache(kernel: Any, digest: Callable[[], str]) -> bool:
    """Make ``digest()`` part of the key of this kernel's cache. False if that is not possible."""
    try:
        cache = kernel._cache
        key, load, flush = cache._index_key, cache.load_overload, cache.flush
        cache._index_key = lambda *args: (*key(*args), digest())
        cache.load_overload = partial(_load_or_discard, load, flush)
    except AttributeError:
        return False
    return True


def _load_or_discard(load: Callable[..., Any], discard: Callable[[], None], *args: Any) -> Any:
    """A kernel's cached code. If its files cannot be read, None, so that Numba compiles anew.

    A crash or a full disk leaves a file cut short, and after an upgrade an index may name a class
    that is gone. Unpickling such a file can raise any exception.
    """
    try:
        return load(*args)
    except Exception:
        discard()
        return None
