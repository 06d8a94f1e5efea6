"""Memory limits and Ctrl-C."""

import _thread
import time
from contextlib import suppress

import pytest

from pymc_block._interop.interrupts import interruptible
from pymc_block._util import memory as _memory


@pytest.mark.parametrize(
    "files",
    [
        {
            "memory.max": "9000",
            "memory.current": "7000",
            "memory.stat": "anon 1\ninactive_file 500",
        },
        {
            "memory/memory.limit_in_bytes": "9000",
            "memory/memory.usage_in_bytes": "6500",
        },
    ],
)
def test_a_containers_free_memory_is_its_limit_less_its_use(files, tmp_path, monkeypatch):
    monkeypatch.setattr(_memory, "CGROUP", tmp_path)
    (tmp_path / "memory").mkdir()
    (tmp_path / "memory.max").write_text("max\n")
    assert _memory.available_bytes() > 10**6
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    assert _memory.available_bytes() == 2500


@pytest.mark.parametrize("then", ["returns", "fails", "goes on"])
def test_a_swallowed_interrupt_comes_back(then):
    steps = 0
    with pytest.raises(KeyboardInterrupt), interruptible():
        with suppress(KeyboardInterrupt):
            _thread.interrupt_main()
            time.sleep(0.01)
        if then == "fails":
            raise RuntimeError("unrelated")
        while then == "goes on" and (steps := steps + 1) < 3000:
            time.sleep(0.01)
    assert steps < 3000


def test_other_errors_pass_through():
    with pytest.raises(RuntimeError), interruptible():
        raise RuntimeError
