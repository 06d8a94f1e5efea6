"""`BlockCorrelation`: a bijection between vectors and block correlation matrices."""

from typing import Self

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block.algebra import canonical
from pymc_block.classical.arguments import read_start
from pymc_block.classical.mle import Estimate
from pymc_block.distributions.ops.correlation_factor import Factor, correlation_factor, free_entries
from pymc_block.distributions.ops.linalg import (
    correlation_to_canonical,
    diagonal,
    floats,
    pick,
    with_diagonal,
)
from pymc_block.distributions.ops.markers import CanonicalToRho
from pymc_block.labels.partition import Partition, PartitionLike, as_partition


class BlockCorrelation(Transform):
    """A bijection between unconstrained vectors and all valid block correlation matrices.

    The constrained value is ``rho``, of shape (..., K, K). The vector has an entry for each pair
    of blocks and for each block of several variables, and the log-Jacobian is with respect to
    those entries of ``rho``.

    M = Λ^(-1/2) A Λ^(-1/2) can be any positive definite matrix, and gives λ_k = n_k / (M_kk +
    n_k − 1). The vector sets the rows of M's Cholesky factor: the logarithm of the diagonal
    entry, and the other entries relative to it.

    Parameters
    ----------
    partition : Partition or labels
        The block of each variable.
    start : Estimate, optional
        A result of `mle`. The zero vector then maps to it instead of to the identity, and each
        coordinate has a posterior SD near one. That leaves any density as it is.

    Examples
    --------
    >>> transform = pb.BlockCorrelation(list("aaabb"))
    >>> vector = transform.forward(np.array([[0.5, 0.1], [0.1, -0.3]]))
    >>> transform.backward(vector).eval().round(6)
    array([[ 0.5,  0.1],
           [ 0.1, -0.3]])
    """

    name = "blockcorr"
    ndim_supp = 2

    def __init__(self, partition: PartitionLike, *, start: Estimate | None = None) -> None:
        blocks = as_partition(partition)
        self._set_up(blocks.sizes, *origin(start, blocks))

    @classmethod
    def _from_arrays(cls, sizes: np.ndarray, rho: np.ndarray, rows: float) -> Self:
        transform = cls.__new__(cls)
        transform._set_up(sizes, rho, rows)
        return transform

    def _set_up(self, sizes: np.ndarray, rho: np.ndarray, rows: float) -> None:
        K = len(sizes)
        A, lam = canonical.from_entries(np.ones(K), np.asarray(rho, dtype=float), sizes)
        self._sizes, self._root = sizes, np.linalg.cholesky(A / canonical.outer(np.sqrt(lam)))
        self._free = free_entries(sizes)
        # A triangle of entries of order one is singular to rounding from K ≈ 50 on.
        self._step = np.where(np.eye(K), 0.5 / np.sqrt(1 + rows / 2), 1 / np.sqrt(K + rows))
        self._step = self._step[self._free]

    def _factor(self, value: TensorLike) -> Factor:
        return correlation_factor(pt.as_tensor(value), self._root, self._step, self._sizes)

    def backward(self, value: TensorLike, *inputs: Variable) -> TensorVariable:
        """``rho`` from a vector."""
        factor = self._factor(value)
        if (self._sizes == 1).any():
            factor = factor._replace(lam=pt.where(self._sizes > 1, factor.lam, 1))
        return CanonicalToRho.of(factor, self._sizes)

    def forward(self, value: TensorLike, *inputs: Variable) -> TensorVariable:
        """The vector from ``rho``."""
        A, lam = correlation_to_canonical(pt.as_tensor(value), self._sizes)
        chol = pt.linalg.cholesky(A)
        scale = floats(np.diag(self._root)) / diagonal(chol)
        G = chol * pt.where(self._sizes > 1, 1 / pt.sqrt(lam), scale)[..., None]
        T = floats(np.linalg.inv(self._root)) @ G
        x = with_diagonal(T / diagonal(T)[..., None], pt.log(diagonal(T)), len(self._sizes))
        return pick(x, self._free) / floats(self._step)

    def log_jac_det(self, value: TensorLike, *inputs: Variable) -> TensorVariable:
        """The log-determinant of the Jacobian of `backward`."""
        _, lam, log_diagonal = self._factor(value)
        sizes, K = self._sizes, len(self._sizes)
        fixed = np.log(self._step).sum() + np.log(2 / sizes[sizes > 1]).sum()
        fixed -= (K - 1) / 2 * np.log(sizes).sum()
        terms = (K + 1) * log_diagonal + floats(sizes > 1) * pt.log(lam)
        return terms.sum(axis=-1) + floats(fixed)


def origin(start: Estimate | None, blocks: Partition) -> tuple[np.ndarray, float]:
    """The ρ that the zero vector maps to, and the number of rows that it rests on."""
    if start is None:
        return np.zeros((blocks.K, blocks.K)), 0.0
    matrix, rows = read_start(start, blocks)
    return canonical.to_correlation(matrix.A, matrix.lam, blocks.sizes)[0], float(rows)
