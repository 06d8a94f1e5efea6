"""Products and inverses of triangular matrices that skip the zeros.

With many blocks these are most of a gradient's cost, and PyTensor has only dense products.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block._interop.blas import dgemm
from pymc_block._util.jit import compiled, subroutine
from pymc_block.distributions.compat import Tensors
from pymc_block.distributions.ops.kernel_op import Array, KernelOp, Shapes
from pymc_block.distributions.ops.linalg import invert_lower

#: Where a matrix may be other than zero. Transposing changes the sign.
LOWER, FULL, UPPER = -1, 0, 1
_TILE = 16
#: With fewer blocks, dense products are as quick.
LARGE = 48


def product(
    A: TensorLike, B: TensorLike, a: int = FULL, b: int = FULL, out: int = FULL
) -> TensorVariable:
    """The ``out`` part of AB, where A and B have zeros outside their parts ``a`` and ``b``."""
    A, B = pt.as_tensor(A), pt.as_tensor(B)
    op = _Product(a, b, out)
    return op(A, B) if _is_large(A, B) else op.plain(A, B)[0]


def inverse(chol: TensorVariable) -> TensorVariable:
    """The inverse of a lower triangular matrix."""
    return _Inverse()(chol) if _is_large(chol) else invert_lower(chol)


def _is_large(*matrices: TensorVariable) -> bool:
    known = [size for M in matrices for size in M.type.shape if size is not None]
    plain = all(M.ndim == 2 and M.dtype == "float64" for M in matrices)
    return plain and min(known, default=0) >= LARGE


@subroutine
def _multiply(A: Array, B: Array, C: Array, sign: float, ints: Array, floats: Array) -> None:
    """C = sign · AB, for views with one contiguous axis. ``ints`` and ``floats`` are scratch."""
    # BLAS is column-major, so it is asked for C' = B'A'.
    for position, strides in enumerate((B.strides, A.strides)):
        by_rows = strides[1] == 8
        ints[position] = ord("N") if by_rows else ord("T")
        ints[5 + position] = strides[0 if by_rows else 1] // 8
    ints[2], ints[3], ints[4], ints[7] = C.shape[1], C.shape[0], A.shape[1], C.strides[0] // 8
    floats[0], floats[1] = sign, 0.0
    b_is, a_is, n, m, k = _at(ints, 0), _at(ints, 1), _at(ints, 2), _at(ints, 3), _at(ints, 4)
    ldb, lda, ldc = _at(ints, 5), _at(ints, 6), _at(ints, 7)
    a, b, c = _at(A, 0), _at(B, 0), _at(C, 0)
    dgemm(b_is, a_is, n, m, k, _at(floats, 0), b, ldb, a, lda, _at(floats, 1), c, ldc)


@subroutine
def _at(array: Array, offset: int) -> np.uintp:
    return array.ctypes.data + np.uintp(offset * array.itemsize)


@subroutine
def _for_blas(M: Array) -> Array:
    """M, or a copy of it if BLAS cannot read its strides."""
    rows, columns = M.strides
    by_rows = columns == 8 and rows >= 8 * M.shape[1]
    by_columns = rows == 8 and columns >= 8 * max(M.shape[0], 2)
    return M if by_rows or by_columns else M.copy()


class _Product(KernelOp):
    def make_node(self, A: TensorVariable, B: TensorVariable) -> Apply:
        return Apply(
            self, [A, B], [pt.tensor(dtype=A.dtype, shape=(A.type.shape[0], B.type.shape[1]))]
        )

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [(args[-1][0][0], args[-1][1][1])]

    def plain(self, A: TensorVariable, B: TensorVariable) -> list[TensorVariable]:
        return [self._masked(A @ B)]

    def _masked(self, M: TensorVariable) -> TensorVariable:
        a, b, out = self.options
        if out == FULL or a == b == out:
            return M
        lower = np.tri(M.type.shape[-1], dtype=M.dtype)
        return M * (lower if out == LOWER else lower.T)

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        (A, B), (a, b, out) = inputs, self.options
        G = self._masked(pt.specify_shape(cotangents[0], outputs[0].type.shape))
        return [product(G, B.T, out, -b, a), product(A.T, G, -a, out, b)]

    @staticmethod
    @compiled
    def kernel(A: Array, B: Array, a: int, b: int, out: int) -> Array:
        left, right = _for_blas(A), _for_blas(B)
        if left.strides[1] == 8 and right.strides[1] != 8:
            right = right.copy()  # BLAS is slower on this layout than the copy is
        (m, inner), n = A.shape, B.shape[1]
        if inner != B.shape[0]:
            raise ValueError("the shapes of the matrices do not match")
        C, ints, floats = np.zeros((m, n)), np.empty(8, np.int32), np.empty(2)
        height, width = _TILE if a or out else m, _TILE if b else n
        for i in range(0, m, max(height, 1)):
            i_end = min(i + height, m)
            for j_tile in range(0, n, max(width, 1)):
                j = max(j_tile, i if out == UPPER else 0)
                j_end = min(j_tile + width, i_end if out == LOWER else n, n)
                k = max(i if a == UPPER else 0, j if b == LOWER else 0)
                k_end = min(i_end if a == LOWER else inner, j_end if b == UPPER else inner)
                if j < j_end and k < k_end:
                    tiles = left[i:i_end, k:k_end], right[k:k_end, j:j_end], C[i:i_end, j:j_end]
                    _multiply(tiles[0], tiles[1], tiles[2], 1.0, ints, floats)
            for row in range(i, i_end if out else i):
                C[row, row + 1 if out == LOWER else i : i_end if out == LOWER else row] = 0.0
        return C


class _Inverse(KernelOp):
    def make_node(self, chol: TensorVariable) -> Apply:
        return Apply(self, [chol], [chol.type()])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [args[-1][0]]

    def plain(self, chol: TensorVariable) -> list[TensorVariable]:
        return [invert_lower(chol)]

    @staticmethod
    @compiled
    def kernel(chol: Array) -> Array:
        L, K, step = _for_blas(chol), len(chol), _TILE
        X, strip = np.zeros((K, K)), np.empty((step, K))
        ints, floats = np.empty(8, np.int32), np.empty(2)
        for i in range(0, K, step):
            end = min(i + step, K)
            for row in range(i, end):
                X[row, row] = 1 / L[row, row]
                for column in range(i, row):
                    total = 0.0
                    for k in range(column, row):
                        total += L[row, k] * X[k, column]
                    X[row, column] = -total * X[row, row]
            if i:
                _multiply(L[i:end, :i], X[:i, :i], strip[: end - i, :i], 1.0, ints, floats)
                _multiply(X[i:end, i:end], strip[: end - i, :i], X[i:end, :i], -1.0, ints, floats)
        return X
