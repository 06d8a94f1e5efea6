"""x'Σ⁻¹x and log det Σ for rows without missing values, from their block sums.

By the paper's Theorem 1, with y₀ = sums / √n_k and y_k'y_k = squares − y₀²,

    x'Σ⁻¹x = y₀'A⁻¹y₀ + Σ_k y_k'y_k / λ_k,    log det Σ = log det A + Σ_k (n_k − 1) log λ_k.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_block._util.jit import compiled, subroutine
from pymc_block.distributions.compat import Tensors
from pymc_block.distributions.ops.grouped import grouped_factors, quadratic_form_by_group
from pymc_block.distributions.ops.kernel_op import Array, GradientOp, PairedOp, Shapes
from pymc_block.distributions.ops.linalg import row_dot
from pymc_block.distributions.ops.markers import factored_matrix
from pymc_block.distributions.ops.quadratic import quadratic_form
from pymc_block.distributions.ops.sums import rotate
from pymc_block.distributions.ops.triangular import LARGE


def terms_of_complete_rows(
    sums: TensorVariable,
    squares: TensorVariable,
    chol: TensorVariable,
    lam: TensorVariable,
    sizes: np.ndarray,
) -> Tensors:
    """The distances and the log-determinant, for the ``sums`` and ``squares`` (..., K)."""
    one_matrix = sums.ndim == chol.ndim == 2 and lam.ndim == 1
    # With many blocks BLAS is quicker, and a given A has a quicker gradient than its factor does.
    if one_matrix and len(sizes) < LARGE and factored_matrix(chol) is None:
        free = [x.astype(chol.dtype) for x in (sums.T, squares.T, chol, lam)]
        return _CompleteRows()(*free, pt.as_tensor(np.array(sizes)))
    return _by_linear_algebra(sums, squares, chol, lam, sizes)


def _by_linear_algebra(
    sums: TensorVariable,
    squares: TensorVariable,
    chol: TensorVariable,
    lam: TensorVariable,
    sizes: np.ndarray,
) -> Tensors:
    if sums.ndim == 2:  # in the kernels' own layout, which keeps the loops contiguous
        y0, within = (v.T for v in rotate(sums.T, squares.T, sizes[:, None]))
    else:
        y0, within = rotate(sums, squares, sizes)
    groups = grouped_factors(chol, y0)
    distance, logdet = quadratic_form_by_group(y0, groups) if groups else quadratic_form(y0, chol)
    contrasts = (sizes - 1).astype(chol.dtype)
    return [distance + row_dot(within, 1 / lam), logdet + row_dot(contrasts, pt.log(lam))]


@subroutine
def _whiten(sums: Array, chol: Array, sizes: Array) -> Array:
    """L⁻¹y₀ (K, T), by forward substitution for all rows at once."""
    K, T = sums.shape
    white = np.empty((K, T), chol.dtype)
    for k in range(K):
        unit = 1 / (np.sqrt(sizes[k]) * chol[k, k])
        for t in range(T):
            white[k, t] = unit * sums[k, t]
        for j in range(k):
            weight = chol[k, j] / chol[k, k]
            for t in range(T):
                white[k, t] -= weight * white[j, t]
    return white


class _CompleteRows(PairedOp):
    """The inputs are the sums and the squares (K, T), A's Cholesky factor L, λ and the sizes."""

    free = 4

    def make_node(self, *inputs: TensorVariable) -> Apply:
        sums = inputs[0]
        distance = pt.tensor(dtype=sums.dtype, shape=sums.type.shape[1:])
        return Apply(self, inputs, [distance, pt.scalar(dtype=sums.dtype)])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [args[-1][0][1:], ()]

    def plain(self, *inputs: TensorVariable) -> Tensors:
        sums, squares, chol, lam, sizes = inputs
        return _by_linear_algebra(sums.T, squares.T, chol, lam, sizes.data)

    @staticmethod
    @compiled
    def kernel(
        sums: Array, squares: Array, chol: Array, lam: Array, sizes: Array
    ) -> tuple[Array, Array]:
        (K, T), white = sums.shape, _whiten(sums, chol, sizes)
        distance, logdet = np.zeros(T, chol.dtype), np.zeros((), chol.dtype)
        for k in range(K):
            precision = 1 / lam[k] if sizes[k] > 1 else 0.0
            share = 1 / sizes[k]
            for t in range(T):
                within = squares[k, t] - share * sums[k, t] * sums[k, t]
                distance[t] += white[k, t] * white[k, t] + precision * within
            logdet[()] += 2 * np.log(chol[k, k]) + (sizes[k] - 1) * np.log(lam[k])
        return distance, logdet


class _CompleteRowsGradient(GradientOp):
    """y₀'A⁻¹y₀ has the slope 2A⁻¹y₀ in y₀, and −2A⁻¹y₀ (L⁻¹y₀)' in L."""

    forward, cotangents = _CompleteRows, 2

    @staticmethod
    @compiled
    def kernel(
        sums: Array,
        squares: Array,
        chol: Array,
        lam: Array,
        sizes: Array,
        for_distance: Array,
        for_logdet: Array,
    ) -> tuple[Array, Array, Array, Array]:
        (K, T), white, dtype = sums.shape, _whiten(sums, chol, sizes), chol.dtype
        for_sums, for_squares = np.empty((K, T), dtype), np.empty((K, T), dtype)
        for_chol, for_lam = np.zeros((K, K), dtype), np.zeros(K, dtype)
        for_y0 = np.empty((K, T), dtype)
        for k in range(K - 1, -1, -1):  # back substitution
            unit = 2 / chol[k, k]
            for t in range(T):
                for_y0[k, t] = unit * for_distance[t] * white[k, t]
            for j in range(k + 1, K):
                weight = chol[j, k] / chol[k, k]
                for t in range(T):
                    for_y0[k, t] -= weight * for_y0[j, t]
            for j in range(k + 1):
                total = 0.0
                for t in range(T):
                    total += for_y0[k, t] * white[j, t]
                for_chol[k, j] = -total
            for_chol[k, k] += unit * for_logdet[()]
        for k in range(K):
            precision = 1 / lam[k] if sizes[k] > 1 else 0.0
            share, total = 1 / sizes[k], 0.0
            root = np.sqrt(share)
            for t in range(T):
                for_within = precision * for_distance[t]
                for_squares[k, t] = for_within
                for_sums[k, t] = root * for_y0[k, t] - 2 * share * sums[k, t] * for_within
                total += for_within * (squares[k, t] - share * sums[k, t] * sums[k, t])
            for_lam[k] = precision * ((sizes[k] - 1) * for_logdet[()] - total)
        return for_sums, for_squares, for_chol, for_lam


_CompleteRows.gradient = _CompleteRowsGradient
