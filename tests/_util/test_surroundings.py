"""What the package leaves in the process and on disk: thread limits and cached kernels."""

import importlib
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numba
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_block as pb
from pymc_block._util import memory
from pymc_block._util.jit import compiled
from pymc_block._util.threads import one_blas_thread


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


def test_blas_gets_its_threads_back_when_the_first_thread_leaves_first():
    original = threadpool_limits(limits=None)
    with ThreadPoolExecutor(1) as pool:  # a thread that has ended no longer controls the limit
        pool.submit(threadpool_limits, 2, "blas").result()
    before, stacks = blas_threads(), (ExitStack(), ExitStack())
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for pool, stack in zip((first, second), stacks, strict=True):
            pool.submit(stack.enter_context, one_blas_thread()).result()
        during = first.submit(blas_threads).result()
        for pool, stack in zip((first, second), stacks, strict=True):
            pool.submit(stack.close).result()
    after = blas_threads()
    with original:
        assert during == {1} and after == before


def test_a_comparison_refuses_blocks_that_would_not_fit(rng, monkeypatch):
    """Their matrix alone would take 8 MB."""
    monkeypatch.setattr(memory, "available_bytes", lambda: 5 * 10**6)
    with pytest.raises(MemoryError, match="1,000 blocks"):
        pb.compare_partitions(rng.normal(size=(12, 2000)), [np.arange(2000) // 2], folds=2)


def test_a_cached_kernel_follows_what_it_uses_and_nothing_else(tmp_path, monkeypatch):
    jit = "from pymc_block._util.jit import compiled, subroutine\n"
    files = {
        "far/constants.py": "RATE = 2.0\nUNUSED = 1\n",
        "far/part.py": f"{jit}from kernels.far.constants import RATE\n"
        "@subroutine\ndef part(x):\n    return RATE * x\n",
        "near/kernel.py": f"{jit}from kernels.far.part import part\n"
        "@compiled\ndef kernel(x):\n    return part(x)\n",
        "near/neighbour.py": "",
    }
    for name, text in files.items():
        (path := tmp_path / "kernels" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def after_editing(name, old, new):
        """The kernel's value in a fresh import, and whether it came from the cache."""
        path = tmp_path / "kernels" / name
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, (0, path.stat().st_mtime + 1))
        try:
            kernel = importlib.import_module("kernels.near.kernel").kernel
            return kernel(1.0), bool(kernel.stats.cache_hits)
        finally:
            for module in [x for x in sys.modules if x.partition(".")[0] == "kernels"]:
                del sys.modules[module]

    assert after_editing("near/neighbour.py", "", "") == (2, False)
    assert after_editing("far/constants.py", "2.0", "3.0") == (3, False)
    assert after_editing("far/part.py", "*", "+") == (4, False)
    assert after_editing("far/constants.py", "UNUSED = 1", "UNUSED = 2") == (4, True)
    assert after_editing("near/neighbour.py", "", "X = 1") == (4, True)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_file_is_replaced(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def double(x):
        return 2 * x

    def value_and_whether_cached():
        kernel = compiled(double)
        return kernel(1.5), bool(kernel.stats.cache_hits)

    assert value_and_whether_cached() == (3, False)
    [path] = tmp_path.rglob(f"*.{suffix}")
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], bytes(len(whole)), whole[::-1]):
        path.write_bytes(damaged)
        assert value_and_whether_cached() == (3, False)
        assert value_and_whether_cached() == (3, True)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used", "prefix"),
    [
        ("0::/job/step", "", "memory.max", "memory.current", ""),
        (
            "4:memory:/job/step",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
        ),
    ],
)
@pytest.mark.parametrize("tightest", ["job", "job/step"])
def test_the_tightest_group_counts_and_its_page_cache_is_free(
    line, folder, limit, used, prefix, tightest, tmp_path, monkeypatch
):
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup", raising=False)
    (tmp_path / "cgroup").write_text(f"1:cpu:/\n{line}\n")
    for name in ("", "job", "job/step"):
        (group := tmp_path / folder / name).mkdir(exist_ok=True)
        (group / limit).write_text("9000\n" if name == tightest else "50000\n")
        (group / used).write_text("7000\n")
        (group / "memory.stat").write_text(f"{prefix}inactive_file 500\n{prefix}active_file 4000\n")
    assert memory.available_bytes() == 6500


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="no limit on the address space")
def test_a_limit_on_the_address_space_counts():
    process = psutil.Process()
    soft, hard = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 3 * 10**8, hard))
    try:
        with pytest.raises(MemoryError, match=r"0\.4 GB of memory, and 0\.3 GB is available"):
            memory.check_memory(5e7, "this", "do less")
    finally:
        process.rlimit(psutil.RLIMIT_AS, (soft, hard))
