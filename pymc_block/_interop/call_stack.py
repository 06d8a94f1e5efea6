"""Walk up the call stack.

A warning must point at the user's line however deep it arises, and Python's own option for that,
``skip_file_prefixes``, needs Python 3.12. On a Python without frames the stack looks empty, and a
warning points into this package.
"""

import inspect
from collections.abc import Iterator
from types import FrameType


def callers() -> Iterator[FrameType]:
    """The frame of the function that iterates over this, and then those that called it."""
    frame = inspect.currentframe()
    while frame is not None and (frame := frame.f_back) is not None:
        yield frame


def stack_level(inside: tuple[str, ...]) -> int:
    """The caller's ``stacklevel`` for the nearest file whose path starts with none of these."""
    for level, frame in enumerate(callers()):
        if not frame.f_code.co_filename.startswith(inside):
            return level
    return 1
