"""Building and compiling graphs is most of the suite's time. These settings make it cheaper.

None changes what a graph computes.
"""

import gc
import os
import subprocess
import sysconfig
from functools import cache
from importlib.metadata import distributions
from pathlib import Path

import numpy as np
import pytensor
from pytensor.link.c.cmodule import GCC_compiler
from pytensor.link.c.op import ExternalCOp

HEADERS = ["Python.h", "math.h", "numpy/arrayobject.h", "numpy/npy_math.h", "vector", "algorithm"]


def configure():
    gc.set_threshold(100_000, 20, 20)
    pytensor.config.traceback__limit = 0
    pytensor.config.gcc__cxxflags = "-O0 -g0"
    if pytensor.config.cxx:
        # With the flags for this processor, GCC may refuse the precompiled header.
        GCC_compiler.march_flags = []
        pytensor.config.gcc__cxxflags += f" -include {precompiled_header()}"
    os.environ.setdefault("XLA_FLAGS", xla_flags())
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
    # PyTensor 2 looks for DimShuffle's C file each time that it makes one.
    ExternalCOp.get_path = classmethod(cache(ExternalCOp.get_path.__func__))


def xla_flags():
    flags = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    # The older emitters compile in half the time. Later releases abort on this flag.
    if any(x.version.startswith("0.10.") for x in distributions(name="jaxlib")):
        flags += " --xla_cpu_use_fusion_emitters=false"
    return flags


def precompiled_header():
    """The headers of every C module, which take most of its time. If the compiler cannot use the
    compiled form, it reads them as text."""
    header = Path(pytensor.config.compiledir, "pymc_block_headers.h")
    if not header.exists():
        header.write_text("".join(f"#include <{name}>\n" for name in HEADERS))
        folders = [f"-I{folder}" for folder in (sysconfig.get_path("include"), np.get_include())]
        flags = [*GCC_compiler.compile_args(), "-fno-math-errno", "-fvisibility=hidden", *folders]
        subprocess.run([pytensor.config.cxx, "-x", "c++-header", *flags, header], check=False)
    return header
