"""Helpers for errors and warnings."""

import contextlib
import copy
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, cast, get_args

import numpy as np

from pymc_block._interop.call_stack import stack_level

_INSIDE = (str(Path(__file__).parents[1]), contextlib.__file__)


class BlockWarning(UserWarning):
    """A doubt about the input or a result. It names what is in doubt, and says what to do."""


class _Log(NamedTuple):
    messages: list[str]
    silent: bool


_log: ContextVar[_Log | None] = ContextVar("warnings", default=None)


def quote(names: Iterable[Any], most: int = 5) -> str:
    """List names for a message: ``'a', 'b' and 3 more``."""
    shown = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    extra = len(shown) - most
    return ", ".join(shown[:most]) + (f" and {extra} more" if extra > 0 else "")


def warn(message: str, *, through: tuple[str, ...] = ()) -> None:
    """Give a `BlockWarning` that points at the caller's line, however deep it arises.

    ``through`` has the directories of any other libraries that stand between the two.
    """
    if (log := _log.get()) is not None:
        if message in log.messages:
            return
        log.messages.append(message)
        if log.silent:
            return
    warnings.warn(message, BlockWarning, stacklevel=stack_level(_INSIDE + through))


@contextmanager
def warning_once(*, silent: bool = False) -> Iterator[list[str]]:
    """Give each warning once within a public call, and yield the list of them.

    It also works as a decorator. A call within another shares the outer one's list, unless it is
    ``silent``: then its warnings are only listed.
    """
    outer = _log.get()
    log = _Log([], silent) if outer is None or silent else outer
    token = _log.set(log)
    try:
        yield log.messages
    finally:
        _log.reset(token)


def check_choice(name: str, value: object, choices: Any) -> None:
    """Refuse an option that is not one of ``choices``, a tuple or a ``Literal``."""
    choices = get_args(choices) or choices
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be one of {quote(choices, len(choices))}, not {value!r}")


def read_seed(random_seed: object) -> np.random.Generator:
    """The generator for a ``random_seed`` argument, which may be any that ``pm.sample`` takes."""
    if isinstance(random_seed, np.random.SeedSequence):
        random_seed = copy.deepcopy(random_seed)  # spawning would change the caller's
    if not isinstance(random_seed, bool | np.random.RandomState):
        with contextlib.suppress(TypeError, ValueError):
            return np.random.default_rng(cast("Any", random_seed))
    raise ValueError(
        "random_seed must be a whole number of at least 0, a list of such numbers, or a NumPy "
        f"Generator, BitGenerator or SeedSequence, not {random_seed!r}"
    )


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_positive(name: str, value: object) -> None:
    """Refuse an option that is not one positive, finite number."""
    number = value if isinstance(value, int | float | np.integer | np.floating) else np.nan
    if isinstance(value, bool) or not 0 < number < np.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")


def check_probability(prob: object) -> None:
    """Refuse a ``prob`` that is not strictly between 0 and 1."""
    if not isinstance(prob, float | np.floating) or not 0 < prob < 1:
        raise ValueError(f"prob must be a number between 0 and 1, such as 0.9, not {prob!r}")
