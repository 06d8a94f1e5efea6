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
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from pytensor.graph.rewriting import basic as rewriting
from pytensor.graph.utils import Scratchpad
from pytensor.link.c.cmodule import GCC_compiler
from pytensor.link.c.op import ExternalCOp
from pytensor.tensor.variable import TensorConstantSignature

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
    spare_pytensor_repeated_work()
    spare_numba_unused_code()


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


def spare_pytensor_repeated_work():
    """Shortcuts to the same results, in the steps that PyTensor takes for each node of a graph."""
    # PyTensor 2 reads and parses DimShuffle's C file each time that it makes one.
    load_c_code, parsed = ExternalCOp.load_c_code, {}

    def load_c_code_once(op, files):
        key = type(op), *files
        if key not in parsed:
            load_c_code(op, files)
            parsed[key] = op.func_codes, op.code_sections
        op.func_codes, op.code_sections = (x.copy() for x in parsed[key])

    ExternalCOp.load_c_code = load_c_code_once

    # Each pass of each rewriting orders the base classes of every Op anew.
    if hasattr(rewriting, "_compose_mro"):
        compose_mro = cache(rewriting._compose_mro)
        rewriting._compose_mro = lambda kind, tracked: compose_mro(kind, frozenset(tracked))

    # This method only calls its parent's. It is there for mypy.
    if "__getattribute__" in vars(Scratchpad):
        del Scratchpad.__getattribute__

    # Comparing or hashing a constant builds a masked array, which only NaN needs.
    with_mask = TensorConstantSignature.no_nan.fget

    def no_nan(signature):
        if not hasattr(signature, "has_nan"):
            signature.has_nan = np.isnan(signature[1]).any()
        return with_mask(signature) if signature.has_nan else signature[1]

    TensorConstantSignature.no_nan = property(no_nan)


def spare_numba_unused_code():
    """Numba optimises each function and makes machine code of it, and then does both again within
    each caller. A graph nests its functions five or more deep, and only the outermost code runs.

    So an inner function gets no machine code of its own. If PyTensor wrote it, it is optimised only
    as a part of the whole graph. The package's kernels are optimised as ever, since benchmarks may
    find them in the cache.
    """
    optimize = JITCodeLibrary._optimize_final_module
    finalize = JITCodeLibrary._finalize_final_module

    def optimize_unless_in_a_graph(library):
        names = inner_functions(library)
        if not names or names[0].startswith(("_ZN5numba", "_ZN10pymc_block")):
            optimize(library)

    def finalize_without_code(library):
        if inner_functions(library):
            # Callers link the module that is kept here. Another takes its place for the machine
            # code, with nothing but the variables in which Numba stores environments.
            library._finalize_dynamic_globals()
            library._finalized = True
            kept = library._get_module_for_linking()
            names = [x.name for x in kept.global_variables if x.name.startswith("_ZN08NumbaEnv")]
            lines = [str(library.codegen._create_empty_module(library.name))]
            lines += [f'@"{name}" = common global i8* null' for name in names]
            library._final_module = llvm.parse_assembly("\n".join(lines))
        finalize(library)

    JITCodeLibrary._optimize_final_module = optimize_unless_in_a_graph
    JITCodeLibrary._finalize_final_module = finalize_without_code


def inner_functions(library):
    """The symbols that a Numba library exports, or none if one is a wrapper for Python or C."""
    names = [x.name for x in library.get_defined_functions() if x.linkage == llvm.Linkage.external]
    is_inner = all(x.startswith("_ZN") and not x.startswith("_ZN7cpython") for x in names)
    return names if is_inner else []
