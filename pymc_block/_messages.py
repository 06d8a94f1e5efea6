"""Helpers for errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = str(Path(__file__).parent)


def quote(names: Iterable[Any], most: int = 5) -> str:
    """List names for a message: ``'a', 'b' and 3 more``."""
    shown = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    extra = len(shown) - most
    return ", ".join(shown[:most]) + (f" and {extra} more" if extra > 0 else "")


def warn(message: str) -> None:
    """Give a ``UserWarning`` that points at the caller's line, however deep it arises."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Refuse an option that is not one of ``choices``."""
    if not isinstance(value, str | bool | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be one of {quote(choices, len(choices))}, not {value!r}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def check_positive(name: str, value: Any) -> None:
    """Refuse an option that is not one positive, finite number."""
    number = isinstance(value, int | float | np.integer | np.floating)
    if isinstance(value, bool) or not number or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}")
