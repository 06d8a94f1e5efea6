"""The form of every log density that `BlockCorrelationPrior` has, in the Cholesky factor L of A.

Let r_ij = L_ij² + … + L_ii² be the variance of block i's average that the blocks before j leave.
Then z_ij = L_ij / √r_ij is a partial correlation of the C-vine, and 1 − z_ij² = r_i,j+1 / r_ij. So
beta densities of the z and of the variances r_i0 add up to

    Σ_{j ≤ i} weights_ij log r_ij + Σ_{j < i} tilts_ij artanh z_ij + Σ_k powers_k log λ_k.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor import TensorVariable

from pymc_block._util.jit import compiled
from pymc_block.distributions.compat import Tensors
from pymc_block.distributions.ops.kernel_op import Array, GradientOp, KernelOp, PairedOp, Shapes
from pymc_block.distributions.ops.linalg import floats, transpose


def vine_density(
    chol: TensorVariable, lam: TensorVariable, weights: Any, tilts: Any, powers: Any
) -> TensorVariable:
    """The sum above. The coefficients are arrays or tensors, and zero where it has no term."""
    coefficients = [pt.as_tensor(x).astype(chol.dtype) for x in (weights, tilts, powers)]
    fixed = all(isinstance(x, Constant) for x in coefficients)
    if fixed and chol.ndim == coefficients[0].ndim == 2 and lam.ndim == 1:
        return _Vine()(chol, lam, *coefficients)
    return _Vine().plain(chol, lam, *coefficients)[0]


def variances_left(chol: Any, K: int) -> Any:
    """r (..., K, K), with ones above its diagonal, for an array or a tensor."""
    lower = floats(np.tri(K))
    return chol**2 @ lower + (1 - lower)


def to_partials(chol: Any, K: int) -> Any:
    """z (..., K, K), with zeros on and above its diagonal, for an array or a tensor."""
    return chol * floats(np.tri(K, k=-1)) / variances_left(chol, K) ** 0.5


def from_partials(z: TensorVariable) -> TensorVariable:
    """The correlation matrix (..., K, K) whose partial correlations lie below z's diagonal."""
    return _FromPartials()(z) if z.ndim == 2 else _FromPartials().plain(z)[0]


class _FromPartials(KernelOp):
    """LL', for L_ij = z_ij √r_ij and r_i0 = 1."""

    def make_node(self, z: TensorVariable) -> Apply:
        return Apply(self, [z], [z.type()])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return list(args[-1])

    def plain(self, z: TensorVariable) -> Tensors:
        K = z.type.shape[-1]
        z = pt.where(np.tri(K, k=-1, dtype=bool), z, 0)
        shrink = pt.log1p(-(z**2))
        chol = (z + floats(np.eye(K))) * pt.exp((pt.cumsum(shrink, axis=-1) - shrink) / 2)
        return [chol @ transpose(chol)]

    @staticmethod
    @compiled
    def kernel(z: Array) -> Array:
        K = len(z)
        chol, matrix = np.zeros((K, K), z.dtype), np.zeros((K, K), z.dtype)
        for i in range(K):
            left = 1.0
            for j in range(i):
                chol[i, j] = z[i, j] * np.sqrt(left)
                left *= 1 - z[i, j] * z[i, j]
            chol[i, i] = np.sqrt(left)
            for j in range(i + 1):
                for k in range(j + 1):
                    matrix[i, j] += chol[i, k] * chol[j, k]
                matrix[j, i] = matrix[i, j]
        return matrix


class _Vine(PairedOp):
    free = 2

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [pt.scalar(dtype=inputs[0].dtype)])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [()]

    def plain(self, *inputs: TensorVariable) -> Tensors:
        chol, lam, weights, tilts, powers = inputs
        K = tilts.type.shape[-1]
        left = variances_left(chol, K)
        terms = weights * pt.log(left)
        if not isinstance(tilts, Constant) or tilts.data.any():
            terms += tilts * pt.arctanh(to_partials(chol, K))
        return [terms.sum(axis=(-2, -1)) + (powers * pt.log(lam)).sum(axis=-1)]

    @staticmethod
    @compiled
    def kernel(chol: Array, lam: Array, weights: Array, tilts: Array, powers: Array) -> Array:
        total = 0.0
        for i in range(len(powers)):
            left = 0.0
            for j in range(i, -1, -1):
                left += chol[i, j] * chol[i, j]
                if weights[i, j] != 0:
                    total += weights[i, j] * np.log(left)
                if tilts[i, j] != 0:
                    total += tilts[i, j] * np.arctanh(chol[i, j] / np.sqrt(left))
            total += powers[i] * np.log(lam[i])
        result = np.empty((), chol.dtype)
        result[()] = total
        return result


class _VineGradient(GradientOp):
    """artanh z_ij has the slope 1 / √r_ij in L_ij, and −z_ij / 2r_i,j+1 in r_i,j+1."""

    forward, cotangents = _Vine, 1

    @staticmethod
    @compiled
    def kernel(
        chol: Array, lam: Array, weights: Array, tilts: Array, powers: Array, cotangent: Array
    ) -> tuple[Array, Array]:
        K, scale = len(powers), cotangent[()]
        for_chol, for_lam = np.zeros((K, K), chol.dtype), np.zeros(K, chol.dtype)
        left = np.zeros(K + 1, chol.dtype)
        for i in range(K):
            left[i + 1] = 0.0
            for j in range(i, -1, -1):
                left[j] = left[j + 1] + chol[i, j] * chol[i, j]
            for_square = 0.0  # L_ij² is part of every r_im with m ≤ j
            for j in range(i + 1):
                if weights[i, j] != 0:
                    for_square += weights[i, j] / left[j]
                slope = 2 * chol[i, j] * for_square
                if tilts[i, j] != 0:
                    tilt = tilts[i, j] / np.sqrt(left[j])
                    slope += tilt
                    for_square -= tilt * chol[i, j] / (2 * left[j + 1])
                for_chol[i, j] = scale * slope
            for_lam[i] = scale * powers[i] / lam[i]
        return for_chol, for_lam


_Vine.gradient = _VineGradient
