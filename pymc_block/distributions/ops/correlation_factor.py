"""From `BlockCorrelation`'s vector to the canonical form, with all that a density asks of it.

The vector times ``step`` fills a lower triangle x. With X = diag(exp(x_kk)) (I + x below the
diagonal), G = root X is the Cholesky factor of M = Λ^(-1/2) A Λ^(-1/2), and λ_k = n_k / (M_kk +
n_k − 1) gives each variable the variance one. With few blocks, two kernels compile and run much
sooner than the many small Ops of the graph and its gradient.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_block._util.jit import compiled, subroutine
from pymc_block.distributions.compat import Tensors
from pymc_block.distributions.ops.kernel_op import Array, GradientOp, PairedOp, Shapes
from pymc_block.distributions.ops.linalg import diagonal, fill, floats, with_diagonal
from pymc_block.distributions.ops.triangular import LARGE, LOWER, product


class Factor(NamedTuple):
    """A's Cholesky factor, λ, and the logarithm of the factor's diagonal."""

    chol: TensorVariable
    lam: TensorVariable
    log_diagonal: TensorVariable


def free_entries(sizes: Array) -> Array:
    """The places (K, K) in the triangle that the vector fills, row by row."""
    return np.tri(len(sizes), k=-1, dtype=bool) | np.diag(sizes > 1)


def correlation_factor(vector: TensorVariable, root: Array, step: Array, sizes: Array) -> Factor:
    """For a one-variable block this λ is no eigenvalue, but scales its variance to one."""
    op, inputs = _Factor(), [pt.as_tensor(x) for x in (floats(root), floats(step), np.array(sizes))]
    if vector.ndim == 1 and len(sizes) < LARGE and vector.dtype == inputs[0].dtype:
        return Factor(*op(vector, *inputs))
    return Factor(*op.plain(vector, *inputs))


@subroutine
def _fill(vector: Array, root: Array, step: Array, sizes: Array, X: Array, G: Array) -> None:
    """Put X and G in zeroed matrices."""
    K, first = len(sizes), 0
    for i in range(K):
        X[i, i] = np.exp(vector[first + i] * step[first + i]) if sizes[i] > 1 else 1.0
        for j in range(i):
            X[i, j] = X[i, i] * vector[first + j] * step[first + j]
        for k in range(i + 1):
            for j in range(k + 1):
                G[i, j] += root[i, k] * X[k, j]
        first += i + (sizes[i] > 1)


class _Factor(PairedOp):
    free = 1

    def make_node(self, vector: TensorVariable, *constants: TensorVariable) -> Apply:
        root = constants[0]
        vectors = [pt.tensor(dtype=root.dtype, shape=root.type.shape[:1]) for _ in range(2)]
        return Apply(self, [vector, *constants], [root.type(), *vectors])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [args[-1][1], *[args[-1][3]] * 2]

    def plain(self, vector: TensorVariable, *constants: TensorVariable) -> Tensors:
        root, step, sizes = (x.data for x in constants)
        K, x = len(sizes), fill(vector * step, free_entries(sizes))
        G = with_diagonal(x, pt.ones(K, dtype=x.dtype), K) * pt.exp(diagonal(x))[..., None]
        if not np.array_equal(root, np.eye(K)):
            G = product(root, G, LOWER, LOWER, LOWER)
        squares = (G**2).sum(axis=-1)
        lam = floats(sizes) / (squares + floats(sizes - 1))
        log_diagonal = diagonal(x) + np.log(np.diag(root)) + pt.log(lam) / 2
        return [G * pt.sqrt(lam)[..., None], lam, log_diagonal]

    @staticmethod
    @compiled
    def kernel(vector: Array, root: Array, step: Array, sizes: Array) -> tuple[Array, ...]:
        if len(vector) != len(step):
            raise ValueError("the vector does not have one entry for each free correlation")
        K, dtype = len(sizes), root.dtype
        X, chol = np.zeros((K, K), dtype), np.zeros((K, K), dtype)
        lam, log_diagonal = np.zeros(K, dtype), np.zeros(K, dtype)
        _fill(vector, root, step, sizes, X, chol)
        for i in range(K):
            squares = 0.0
            for j in range(i + 1):
                squares += chol[i, j] * chol[i, j]
            lam[i] = sizes[i] / (squares + (sizes[i] - 1))
            for j in range(i + 1):
                chol[i, j] *= np.sqrt(lam[i])
            log_diagonal[i] = np.log(chol[i, i])
        return chol, lam, log_diagonal


class _FactorGradient(GradientOp):
    """The chain rule through λ_i, M_ii = Σ_j G_ij², G and X in turn."""

    forward, cotangents = _Factor, 3

    @staticmethod
    @compiled
    def kernel(
        vector: Array,
        root: Array,
        step: Array,
        sizes: Array,
        for_chol: Array,
        for_lam: Array,
        for_log_diagonal: Array,
    ) -> Array:
        if len(vector) != len(step):
            raise ValueError("the vector does not have one entry for each free correlation")
        K, dtype, first = len(sizes), root.dtype, 0
        X, G, for_X = np.zeros((K, K), dtype), np.zeros((K, K), dtype), np.zeros((K, K), dtype)
        _fill(vector, root, step, sizes, X, G)
        for i in range(K):
            squares = along = 0.0
            for j in range(i + 1):
                squares += G[i, j] * G[i, j]
                along += G[i, j] * for_chol[i, j]
            lam = sizes[i] / (squares + (sizes[i] - 1))
            total = for_lam[i] + (along * np.sqrt(lam) + for_log_diagonal[i]) / (2 * lam)
            for_squares = -total * lam * lam / sizes[i]
            for j in range(i + 1):
                for_G = for_chol[i, j] * np.sqrt(lam) + 2 * G[i, j] * for_squares
                for k in range(j, i + 1):
                    for_X[k, j] += root[i, k] * for_G
        slope = np.zeros(len(step), dtype)
        for i in range(K):
            total = for_log_diagonal[i] + for_X[i, i] * X[i, i]
            for j in range(i):
                slope[first + j] = for_X[i, j] * X[i, i] * step[first + j]
                total += for_X[i, j] * X[i, j]
            if sizes[i] > 1:
                slope[first + i] = total * step[first + i]
            first += i + (sizes[i] > 1)
        return slope


_Factor.gradient = _FactorGradient
