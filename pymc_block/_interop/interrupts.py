"""Make Ctrl-C stop work that runs in other libraries.

Numba's and nutpie's callbacks swallow ``KeyboardInterrupt``, so Python's handler of SIGINT is
replaced for the length of a call. A handler that the program has set itself is left alone.
"""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def interruptible() -> Iterator[None]:
    """Once Ctrl-C is pressed, this block ends soon, and with ``KeyboardInterrupt``.

    A compiler's callbacks swallow that exception, and some libraries turn it into another. So it
    is raised again each second, and in place of whatever else the block ends with.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    ended, pressed = threading.Event(), False

    def insist() -> None:
        while not ended.wait(1.0):
            _thread.interrupt_main()

    def hear(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        if not pressed:
            pressed = True
            threading.Thread(target=insist, daemon=True).start()
        if not ended.is_set():
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, hear)
    try:
        yield
    except Exception:
        if not pressed:
            raise
    finally:
        ended.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt
