"""The plug-in means, scales and moments that the default prior and the samplers' starts rest on."""

from dataclasses import dataclass

import numpy as np

from pymc_block._util.types import Kind
from pymc_block.algebra import canonical
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.gaps import observed_A, patterns
from pymc_block.model.blocks.moments import Moments, project
from pymc_block.model.blocks.rows import BlockRows
from pymc_block.model.blocks.shrinkage import Shrinkage, choose_shrinkage
from pymc_block.model.problem import Problem
from pymc_block.model.rows import Terms
from pymc_block.model.tails import NU_GRID

#: For a prior or a start, and for an estimate that is reported.
_MOST_ROUNDS, _MOST_FINAL_ROUNDS = 25, 200


@dataclass(frozen=True)
class PlugIn:
    """Each column's ``mean`` and ``scale``, and the ``moments`` of the standardised rows."""

    mean: np.ndarray
    scale: np.ndarray
    moments: Moments
    converged: bool = True

    @staticmethod
    def of(problem: Problem) -> "PlugIn":
        """The sample moments, or with gaps or Student-t rows their estimates by regularised EM."""
        return _estimate(problem, completes=False)

    @staticmethod
    def of_completed(problem: Problem) -> "PlugIn":
        """`of`, but the means and scales count the missing values too, as the rest of their rows
        predicts them. That takes more rounds, and is right if values are missing at random."""
        return _estimate(problem, completes=True)

    def shrinkage(self, problem: Problem) -> Shrinkage:
        """The prior for the block covariance of the standardised rows."""
        center, partition = problem.structure.prior_center, problem.partition

        if isinstance(center, BlockMatrix):
            unit = np.sqrt(center.to_entries()[0])
            if problem.structure.kind == "covariance":
                unit = partition.sum(self.scale) / partition.sizes
            A, lam = canonical.rescale(center.A, center.lam, 1 / unit, partition.sizes)
            center = BlockMatrix(A, lam, partition)
        return choose_shrinkage(self.moments, center, problem.structure.prior_strength)


def unit_scales(
    squares: np.ndarray, dof: np.ndarray, partition: Partition, kind: Kind
) -> np.ndarray:
    """Deviations (..., n) from sums of squares: each column's, or for a covariance each block's."""
    if kind == "correlation":
        return np.sqrt(squares / dof)
    dof = np.broadcast_to(dof, squares.shape)
    return np.sqrt(partition.sum(squares) / partition.sum(dof))[..., partition.codes]


def _estimate(problem: Problem, *, completes: bool) -> PlugIn:
    values, partition = problem.residuals, problem.partition
    observed, sizes, codes = problem.observed, partition.sizes, partition.codes
    T, weights = len(values), np.ones(len(values))
    rows, kept = T - problem.mean.dof, 1 - problem.mean.dof / observed.sum(axis=0)
    A, lam = np.eye(partition.K), np.ones(partition.K)
    filled, counted, unexplained = values, observed, np.zeros(partition.n)
    for _ in range(_MOST_FINAL_ROUNDS if completes else _MOST_ROUNDS):
        mass, mean = weights @ counted, np.zeros(partition.n)
        if problem.mean.intercept:
            mean = weights @ np.where(counted, filled, 0.0) / mass
        deviations = values - mean
        squares = weights @ np.where(counted, filled - mean, 0.0) ** 2 + unexplained
        scale = unit_scales(squares, mass * kept, partition, problem.structure.kind)
        y0, within, counts = project(deviations / scale, partition)
        if observed.all() and not problem.observation.heavy_tails:
            return PlugIn(mean, scale, Moments(y0.T @ y0, within.sum(axis=0), rows, sizes))

        between = _expected_between(y0, counts, weights, A, lam, sizes)
        # A block whose members are never seen together says nothing of its λ.
        dof = np.maximum(counts - 1, 0).sum(axis=0) * rows / T
        estimate = np.where(dof > 0, weights @ within / np.where(dof > 0, dof, 1), 1.0)
        moments = Moments(between, estimate * rows * (sizes - 1), rows, sizes)
        before = A
        A, lam = choose_shrinkage(moments, None, None).prior.update(moments).typical()
        change = np.abs((A - before) / canonical.outer(np.sqrt(np.diag(A)))).max()
        if problem.observation.heavy_tails:
            terms = BlockRows.from_canonical(partition, A, lam).terms(deviations / scale)
            earlier, weights = weights, _row_weights(terms)
            change = max(change, np.abs(np.log(weights / earlier)).max() / 10)
        if completes and not observed.all():
            expected, variances = _expected_cells(y0, counts, A, lam, sizes)
            earlier, filled = filled, np.where(observed, values, mean + scale * expected[:, codes])
            unexplained = scale**2 * np.where(observed, 0.0, variances[:, codes]).sum(axis=0)
            kept = np.full(partition.n, rows / T)
            # In the first round the missing values have not been filled before.
            moved = np.nan_to_num(np.abs(filled - earlier) / scale, nan=T).mean(axis=0).max()
            change, counted = max(change, moved), np.ones_like(observed)
        if change < 1e-3:
            return PlugIn(mean, scale, moments)
    return PlugIn(mean, scale, moments, converged=False)


def _expected_cells(
    y0: np.ndarray, counts: np.ndarray, A: np.ndarray, lam: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance (T, K) of a missing cell of each block, given the rest of its row."""
    (diagonal, entries), (mean, variance) = (
        canonical.to_entries(A, lam, sizes),
        np.zeros((2, *y0.shape)),
    )
    for count, rows in patterns(counts):
        cross = np.sqrt(count)[:, None] * entries
        slopes = np.linalg.solve(observed_A(A, lam, count / sizes), cross)
        mean[rows], variance[rows] = y0[rows] @ slopes, diagonal - (cross * slopes).sum(axis=0)
    return mean, variance


def _expected_between(
    y0: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    A: np.ndarray,
    lam: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """The expected weighted sum of y₀y₀' for the complete rows, given their observed parts."""
    total = np.zeros_like(A)
    for count, rows in patterns(counts):
        cross = np.sqrt(count / sizes)[:, None] * A
        slopes = np.linalg.solve(observed_A(A, lam, count / sizes), cross)
        expected = np.sqrt(weights[rows, None]) * y0[rows] @ slopes
        total += expected.T @ expected + len(rows) * (A - cross.T @ slopes)
    return (total + total.T) / 2


def _row_weights(terms: Terms) -> np.ndarray:
    """Each row's expected precision under the best-fitting Student-t."""
    weights = terms.fitted_weights(NU_GRID)[0]
    return weights / weights.mean()  # one at the fixed point; imposing that speeds EM up
