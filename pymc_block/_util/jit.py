"""Numba's compiler, with the options that every kernel of the package uses."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import njit

# Sums may be reordered, so that they vectorise; infinities and NaN must keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "nogil": True}


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the code on disk if there is anywhere to write it."""
    try:
        kernel = njit(function, cache=True, **_OPTIONS)
    except RuntimeError:
        return njit(function, **_OPTIONS)
    # Numba watches only the kernel's own file, but the machine code holds all that it refers to.
    with suppress(AttributeError):
        key = kernel._cache._index_key
        kernel._cache._index_key = lambda *args: (*key(*args), source_digest(function))
    with suppress(AttributeError):
        cache = kernel._cache
        cache.load_overload = partial(_load_or_discard, cache.load_overload, cache.flush)
    return kernel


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


def subroutine(function: Callable[..., Any]) -> Any:
    """A part of a kernel. Python must never call it: it has no wrapper, which halves compiling."""
    return njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def source_digest(function: Callable[..., Any]) -> str:
    """A hash of the constants that a kernel reaches, and of the files of the code that it does."""
    parts = _ingredients(function, function.__module__.partition(".")[0], set())
    return hashlib.sha256(Path(__file__).read_bytes() + b"\0".join(parts)).hexdigest()


def _ingredients(value: Any, package: str, seen: set[object]) -> Iterator[bytes]:
    value = getattr(value, "py_func", value)
    if isinstance(value, int | float | complex | str | np.generic | np.ndarray):
        yield np.asarray(value).tobytes()
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, package, seen)
    elif isinstance(value, FunctionType | type) and value not in seen:
        seen.add(value)
        if value.__module__.partition(".")[0] == package:
            with suppress(OSError):
                yield Path(inspect.getfile(value)).read_bytes()
            yield from _ingredients(tuple(_references(value)), package, seen)


def _references(value: FunctionType | type) -> Iterator[object]:
    """What a function or a named tuple names, in its code, its defaults and its annotations."""
    yield from inspect.get_annotations(value).values()
    if isinstance(value, FunctionType):
        yield value.__defaults__
        yield from (cell.cell_contents for cell in value.__closure__ or ())
        names = list(_names(value.__code__))
        for found in map(value.__globals__.get, names):
            yield tuple(map(vars(found).get, names)) if isinstance(found, ModuleType) else found


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)
