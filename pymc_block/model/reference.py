"""The means, scales and moments that the default prior and the sampler's coordinates rest on."""

from dataclasses import dataclass

import numpy as np

from pymc_block.algebra import canonical
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.algebra.partition import Partition
from pymc_block.model.gaps import observed_A, patterns, standard_log_density
from pymc_block.model.moments import Moments, project
from pymc_block.model.shrinkage import Shrinkage, choose_shrinkage

_MOST_ROUNDS = 25
_NU = np.geomspace(1, 200, 40)[:, None]


@dataclass(frozen=True)
class Settings:
    """What defines the Gaussian model beside its partition.

    ``prior_center`` is a fixed matrix, a grouping of the blocks, or None for the default.
    """

    kind: str
    center: bool
    prior_center: BlockMatrix | Partition | None = None
    prior_strength: float | None = None


@dataclass(frozen=True)
class Reference:
    """Each column's ``mean`` and ``scale``, and the ``moments`` of the standardised rows."""

    mean: np.ndarray
    scale: np.ndarray
    moments: Moments

    def shrinkage(self, partition: Partition, settings: Settings) -> Shrinkage:
        """The prior for the block covariance of the standardised rows."""
        center = settings.prior_center
        if isinstance(center, BlockMatrix):
            unit = np.sqrt(center.to_entries()[0])
            if settings.kind == "covariance":
                unit = partition.sum(self.scale) / partition.sizes
            A, lam = canonical.rescale(center.A, center.lam, 1 / unit, partition.sizes)
            center = BlockMatrix(A, lam, partition)
        return choose_shrinkage(self.moments, center, settings.prior_strength)


def unit_scales(
    squares: np.ndarray, dof: np.ndarray, partition: Partition, kind: str
) -> np.ndarray:
    """Deviations (..., n) from sums of squares: each column's, or for a covariance each block's."""
    if kind == "correlation":
        return np.sqrt(squares / dof)
    dof = np.broadcast_to(dof, squares.shape)
    return np.sqrt(partition.sum(squares) / partition.sum(dof))[..., partition.codes]


def find_reference(
    values: np.ndarray, partition: Partition, settings: Settings, *, heavy_tails: bool = False
) -> Reference:
    """The sample moments, or with gaps or Student-t rows their estimates by regularised EM."""
    values = values[~np.isnan(values).all(axis=1)]
    observed, sizes = ~np.isnan(values), partition.sizes
    T, weights = len(values), np.ones(len(values))
    rows, kept = T - settings.center, 1 - settings.center / observed.sum(axis=0)
    A, lam = np.eye(partition.K), np.ones(partition.K)
    for _ in range(_MOST_ROUNDS):
        mass, mean = weights @ observed, np.zeros(partition.n)
        if settings.center:
            mean = weights @ np.where(observed, values, 0.0) / mass
        deviations = values - mean
        squares = weights @ np.where(observed, deviations, 0.0) ** 2
        scale = unit_scales(squares, mass * kept, partition, settings.kind)
        y0, within, counts = project(deviations / scale, partition)
        if observed.all() and not heavy_tails:
            return Reference(mean, scale, Moments(y0.T @ y0, within.sum(axis=0), rows, sizes))

        between = _expected_between(y0, counts, weights, A, lam, sizes)
        # A block whose members are never seen together says nothing of its λ.
        dof = np.maximum(counts - 1, 0).sum(axis=0) * rows / T
        estimate = np.where(dof > 0, weights @ within / np.where(dof > 0, dof, 1), 1.0)
        moments = Moments(between, estimate * rows * (sizes - 1), rows, sizes)
        before = A
        A, lam = choose_shrinkage(moments, None, None).prior.update(moments).typical()
        change = np.abs((A - before) / canonical.outer(np.sqrt(np.diag(A)))).max()
        if heavy_tails:
            earlier, weights = weights, _row_weights(y0, within, counts, A, lam, sizes)
            change = max(change, np.abs(np.log(weights / earlier)).max() / 10)
        if change < 1e-3:
            break
    return Reference(mean, scale, moments)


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


def _row_weights(
    y0: np.ndarray,
    within: np.ndarray,
    counts: np.ndarray,
    A: np.ndarray,
    lam: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """Each row's expected precision under the best-fitting Student-t."""
    distance, seen = within @ (1 / lam), counts.sum(axis=1)
    for count, rows in patterns(counts):
        solved = np.linalg.solve(observed_A(A, lam, count / sizes), y0[rows].T)
        distance[rows] += (y0[rows] * solved.T).sum(axis=1)
    nu = _NU[standard_log_density(distance, seen, _NU).sum(axis=1).argmax(), 0]
    weights = (nu + seen) / (nu + distance)
    return weights / weights.mean()  # one at the fixed point; imposing that speeds EM up
