"""Threads of our own, each with one BLAS thread: small matrices gain nothing from more."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_controller = cache(ThreadpoolController)
_limiting = Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS for the whole process, unless another call has done so.

    threadpoolctl lets only the thread that set a limit lift it, so the first caller does both. To
    cover the workers of a pool from start to end, enter this before handing them work.
    """
    if not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()


def count_cores(cores: int | None) -> int:
    """The number asked for, or else the cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return cores or (len(affinity(0)) if affinity else os.cpu_count() or 1)


def each_in_threads(function: Callable[[T], object], items: Sequence[T], cores: int | None) -> None:
    """Call a function that releases the interpreter lock on each item. An error stops the rest."""
    if (workers := min(count_cores(cores), len(items))) <= 1:
        for item in items:
            function(item)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
