"""BLAS's ``dgemm`` for Numba kernels, as a symbol in LLVM's table for the whole process.

Numba cannot cache a kernel that calls a function by its address, which differs in each process, and
its own ``np.dot`` copies a tile of a larger matrix. The symbol has this package's name in it, so it
hides no other. If SciPy no longer exports the function, importing this module raises.
"""

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address

llvmlite.binding.add_symbol(
    "pymc_block_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
)
#: It takes the addresses of its 13 arguments.
dgemm = types.ExternalFunction("pymc_block_dgemm", types.void(*[types.uintp] * 13))
