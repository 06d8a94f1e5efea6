"""The score of the Gaussian block model, row by row (proposition 1)."""

from dataclasses import dataclass

import numpy as np

from pymc_block._util.memory import check_memory
from pymc_block._util.types import CovariatesLike, TableLike
from pymc_block.algebra import canonical
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.algebra.rotation import project
from pymc_block.classical.mle import Estimate, remove_slopes
from pymc_block.labels import labelled
from pymc_block.labels.partition import Partition
from pymc_block.tables import read_new_rows, require_complete


@dataclass(frozen=True, repr=False, eq=False)
class Score:
    """What `score` returns: derivatives of each row's log density ℓ. The paper's are of −2ℓ.

    The λ and the within-covariance that a one-variable block lacks have a zero derivative.

    Attributes
    ----------
    A : ndarray, shape (T, K, K)
        With respect to each entry of A on its own: −M/2 in the paper's terms.
    lam : ndarray, shape (T, K)
        With respect to λ_k.
    variance : ndarray, shape (T, K)
        With respect to σ_k², with the covariances fixed.
    covariance : ndarray, shape (T, K, K)
        With respect to σ_kl = σ_lk as one parameter, with the variances fixed. For a correlation
        matrix this is the score of ρ.
    partition : Partition
        Its ``labels`` name the block axes.
    """

    A: np.ndarray
    lam: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray
    partition: Partition

    def __repr__(self) -> str:
        return f"Score of {len(self.A)} rows (A, lam, variance, covariance) on {self.partition!r}"


def score(
    at: Estimate | BlockMatrix,
    data: TableLike,
    *,
    mu: labelled.Operand | None = None,
    covariates: CovariatesLike | None = None,
) -> Score:
    """The score of each row, for (A, λ) and for the variances and covariances.

    Parameters
    ----------
    at : Estimate or BlockMatrix
        Where to differentiate: an estimate's ``matrix``, with its means and scales held fixed,
        or any positive definite covariance.
    data : table, shape (T, n)
        Any rows, with no missing value. One that is entirely empty has a score of zero.
    mu : float or vector of shape (n,), optional
        The mean, if it is not the estimate's, or for a matrix not zero.
    covariates : DataFrame, Series or array, optional
        Those of the rows, if the estimate has any.

    Returns
    -------
    Score

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(50, 6))
    >>> scores = pb.score(pb.mle(data, list("aaabbb"), kind="covariance"), data)
    >>> scores.covariance.shape, np.allclose(scores.covariance.sum(axis=0), 0)
    ((50, 2, 2), True)
    """
    if not isinstance(at, Estimate | BlockMatrix):
        raise TypeError(f"score takes a result of mle or a BlockMatrix first, not {type(at)}")
    matrix = at.matrix if isinstance(at, Estimate) else at
    matrix.require_positive_definite("the score")
    blocks, sizes = matrix.partition, matrix.partition.sizes
    table = read_new_rows(data, blocks.n, blocks.variables)
    require_complete(table, "score", "drop those rows")
    z = standardise(at, remove_slopes(at, table, covariates), mu)
    check_memory(3 * len(z) * blocks.K**2, "the scores", "pass the rows in smaller batches")

    (y0, squares, _), precision = project(z, blocks), matrix.inv().A
    # −2ℓ = log det A + y₀'A⁻¹y₀ + Σ ((n_k − 1) log λ_k + y_k'y_k / λ_k), and the entries enter
    # by a_kk = σ_k² + (n_k − 1) σ_kk, a_kl = √(n_k n_l) σ_kl and λ_k = σ_k² − σ_kk.
    dA = (canonical.outer(y0 @ precision) - precision) / 2
    dlam = (squares / matrix.lam - (sizes - 1)) / (2 * matrix.lam)
    dA[~table.filled] = dlam[~table.filled] = 0.0
    covariance, k = dA * (2 * canonical.outer(np.sqrt(sizes))), np.arange(blocks.K)
    covariance[:, k, k] = (sizes - 1) * canonical.diagonal(dA) - dlam
    return Score(dA, dlam, canonical.diagonal(dA) + dlam, covariance, blocks)


def standardise(
    at: Estimate | BlockMatrix, values: np.ndarray, mu: labelled.Operand | None = None
) -> np.ndarray:
    """Rows (T, n) in the partition's order, shifted and scaled to the units of the matrix."""
    if mu is None:
        mu = at.mu if isinstance(at, Estimate) else 0.0
    z = values - labelled.by_variable(mu, "mu", at.partition)
    return z / at.sigma if isinstance(at, Estimate) and at.kind == "correlation" else z
