"""Numba's compiler, with the options that every kernel of the package uses."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numpy as np
from numba import njit, typeof
from numba.extending import is_jitted

from pymc_block._interop.numba_cache import guard_cache

#: A compiled function is called as its source is, so that mypy checks the calls.
Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise; infinities and NaN must keep their meaning.
#
# So a loop that both sums and writes to an array needs an index that cannot be negative: one that
# counts from zero, or an unsigned one. Otherwise LLVM checks for overlap beyond the array's end,
# and picks the vectorised or the plain sum by where the arrays lie in memory. One seed then gives
# several results.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "nogil": True,
    "no_cfunc_wrapper": True,
}


def compiled(function: Kernel) -> Kernel:
    """Compile on first use, and keep the code on disk if there is anywhere to write it."""
    try:
        kernel = njit(function, cache=True, **_OPTIONS)
    except RuntimeError:
        return njit(function, **_OPTIONS)
    if guard_cache(kernel, partial(source_digest, function)):
        return kernel
    return njit(function, **_OPTIONS)


def subroutine(function: Kernel) -> Kernel:
    """A part of a kernel. Python must never call it: it has no wrapper, which halves compiling."""
    return njit(function, no_cpython_wrapper=True, **_OPTIONS)


def with_arguments(function: Callable[..., Any], *arguments: object) -> Callable[[], Any]:
    """`partial`. For a kernel it finds the machine code once, which saves most of a call's cost."""
    if is_jitted(function):
        function = function.compile(tuple(map(typeof, arguments)))  # type: ignore[attr-defined]
    return partial(function, *arguments)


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
