"""Refuse an allocation that cannot succeed, before any work is done."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """The free memory, or the container's limit where that is lower."""
    limits = [psutil.virtual_memory().available]
    for path in map(Path, _CONTAINER_LIMITS):
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no container, or the word "max"
            continue
    return min(limits)


def check_memory(n_floats: float, what: str, way_out: str) -> None:
    """Raise ``MemoryError`` if ``n_floats`` double-precision numbers would not fit."""
    needed, available = 8 * n_floats, available_bytes()
    if needed > available:
        raise MemoryError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available; {way_out}"
        )
