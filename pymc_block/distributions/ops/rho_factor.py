"""From correlations ρ to the Cholesky factor of A and λ (the paper's section 3), and back.

With few blocks, kernels compile much sooner than the graphs' small Ops and their calls of LAPACK.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_block._util.jit import compiled, subroutine
from pymc_block.distributions.compat import Tensors
from pymc_block.distributions.ops.kernel_op import Array, GradientOp, KernelOp, PairedOp, Shapes
from pymc_block.distributions.ops.linalg import (
    correlation_to_canonical,
    fill_singles,
    floats,
    spoilt_unless_symmetric,
    transpose,
    with_diagonal,
)
from pymc_block.distributions.ops.triangular import LARGE

#: That of `linalg.is_symmetric`.
_TOLERANCE = float(np.sqrt(np.finfo(float).eps))


def rho_factor(rho: TensorVariable, sizes: np.ndarray) -> Tensors:
    """The factor has NaN if A is not positive definite, and λ is NaN if ρ is not symmetric."""
    op, constant = _RhoFactor(), pt.as_tensor(np.array(sizes))
    if rho.type.shape == (len(sizes),) * 2 and len(sizes) < LARGE and rho.dtype == "float64":
        return op(rho, constant)
    return op.plain(rho, constant)


def correlations(chol: TensorVariable, lam: TensorVariable, sizes: np.ndarray) -> TensorVariable:
    """The inverse of `rho_factor`. Only the plain graph has one-variable blocks."""
    op, constant = _Correlations(), pt.as_tensor(np.array(sizes))
    if chol.ndim == 2 and len(sizes) < LARGE and (sizes > 1).all():
        return op(chol, lam, constant)
    return op.plain(chol, lam, constant)[0]


class _Correlations(KernelOp):
    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [inputs[0].type()])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [args[-1][0]]

    def plain(self, chol: TensorVariable, lam: TensorVariable, sizes: TensorVariable) -> Tensors:
        L = chol / floats(np.sqrt(sizes.data))[:, None]
        means = L @ transpose(L)
        return [with_diagonal(means, fill_singles(1 - lam, means, sizes.data), len(sizes.data))]

    @staticmethod
    @compiled
    def kernel(chol: Array, lam: Array, sizes: Array) -> Array:
        K = len(sizes)
        rho = np.zeros((K, K), chol.dtype)
        for i in range(K):
            for j in range(i):
                total = 0.0
                for k in range(j + 1):
                    total += chol[i, k] * chol[j, k]
                rho[i, j] = rho[j, i] = total / np.sqrt(sizes[i] * sizes[j])
            rho[i, i] = 1 - lam[i]
        return rho


@subroutine
def _cholesky(rho: Array, sizes: Array) -> Array:
    K = len(sizes)
    chol = np.zeros((K, K))
    for i in range(K):
        for j in range(i + 1):
            if j < i:
                rest = rho[i, j] * np.sqrt(sizes[i] * sizes[j])
            else:
                rest = 1 + (sizes[i] - 1) * rho[i, i] if sizes[i] > 1 else 1.0
            for k in range(j):
                rest -= chol[i, k] * chol[j, k]
            if j < i:
                chol[i, j] = rest / chol[j, j]
            else:
                chol[i, i] = np.sqrt(rest) if rest > 0 else np.nan
    return chol


class _RhoFactor(PairedOp):
    free = 1

    def make_node(self, rho: TensorVariable, sizes: TensorVariable) -> Apply:
        lam = pt.tensor(dtype=rho.dtype, shape=sizes.type.shape)
        return Apply(self, [rho, sizes], [rho.type(), lam])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return list(args[-1])

    def plain(self, rho: TensorVariable, sizes: TensorVariable) -> Tensors:
        A, lam = correlation_to_canonical(rho, sizes.data)
        return [pt.linalg.cholesky(A), spoilt_unless_symmetric(A, lam)]

    @staticmethod
    @compiled
    def kernel(rho: Array, sizes: Array) -> tuple[Array, Array]:
        K, symmetric = len(sizes), True
        lam, scale = np.zeros(K), np.zeros(K)
        for i in range(K):
            within = rho[i, i] if sizes[i] > 1 else 0.0
            lam[i] = 1 - within
            scale[i] = np.sqrt(abs(1 + (sizes[i] - 1) * within) / sizes[i])
            for j in range(i):
                symmetric &= abs(rho[i, j] - rho[j, i]) <= _TOLERANCE * scale[i] * scale[j]
        if not symmetric:
            lam.fill(np.nan)
        return _cholesky(rho, sizes), lam


class _RhoFactorGradient(GradientOp):
    """The factorisation's steps in reverse (Smith, 1995). ρ_ij and ρ_ji share their slope."""

    forward, cotangents = _RhoFactor, 2

    def plain(self, *inputs: TensorVariable) -> Tensors:
        (lower,) = super().plain(*inputs)
        return [(lower + lower.T) / 2]

    @staticmethod
    @compiled
    def kernel(rho: Array, sizes: Array, cotangent: Array, for_lam: Array) -> Array:
        K, chol = len(sizes), _cholesky(rho, sizes)
        for_chol, for_rho = cotangent.copy(), np.zeros((K, K))
        for i in range(K - 1, -1, -1):
            for j in range(i, -1, -1):
                if j == i:
                    slope = for_chol[i, i] / (2 * chol[i, i])
                    for_rho[i, i] = (sizes[i] - 1) * slope - for_lam[i] if sizes[i] > 1 else 0.0
                else:
                    slope = for_chol[i, j] / chol[j, j]
                    for_chol[j, j] -= slope * chol[i, j]
                    for_rho[i, j] = for_rho[j, i] = slope * np.sqrt(sizes[i] * sizes[j]) / 2
                for k in range(j):
                    for_chol[i, k] -= slope * chol[j, k]
                    for_chol[j, k] -= slope * chol[i, k]
        return for_rho


_RhoFactor.gradient = _RhoFactorGradient
