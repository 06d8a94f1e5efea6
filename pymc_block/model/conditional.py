"""Rows drawn given some of their entries, or given the averages of some blocks.

Both use Matheron's rule: draw a whole row, then move it by the regression on what is known.
"""

import numpy as np

from pymc_block.algebra import canonical
from pymc_block.model.draws import Draws, noise
from pymc_block.model.gaps import observed_A, patterns
from pymc_block.model.moments import project


def given_entries(draws: Draws, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows (D, T, n) that equal ``values`` (T, n) wherever those are not NaN."""
    blocks, observed = draws.partition, ~np.isnan(values)
    A, lam = draws.canonical()
    mu, sigma = draws.mu[:, None], draws.sigma[:, None]
    free = _free_rows(draws, len(values), rng)
    y0, within, counts = project((values - mu) / sigma, blocks)
    free_y0 = project(np.where(observed, free, np.nan), blocks)[0]
    distance, slopes = (within / lam[:, None]).sum(axis=-1), np.empty((2, *y0.shape))
    for count, rows in patterns(counts[0]):
        precision = np.linalg.inv(observed_A(A, lam, count / blocks.sizes))
        distance[:, rows] += (y0[:, rows] @ precision * y0[:, rows]).sum(axis=-1)
        # A missing entry has covariance ρ_kl with each of the observed entries of block l.
        onto = precision @ (np.sqrt(count)[:, None] * draws.rho)
        slopes[:, :, rows] = y0[:, rows] @ onto, free_y0[:, rows] @ onto
    mean, explained = slopes[..., blocks.codes]
    z = mean + (free - explained) * _tails(draws, distance, observed.sum(axis=1), rng)
    return np.where(observed, values, mu + sigma * z)


def given_averages(
    draws: Draws, which: np.ndarray, averages: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Rows (D, T, n) in which the blocks ``which`` (m,) have these ``averages`` (T, m)."""
    blocks, lam = draws.partition, draws.canonical()[1]
    weights = draws.sigma / blocks.sizes[blocks.codes]
    shared = canonical.to_entries(*draws.canonical(), blocks.sizes)[1]
    own = np.where(blocks.sizes > 1, lam, 0.0)[:, blocks.codes] * weights
    # The covariance (D, m, n) of each known average with each standardised variable.
    cross = (blocks.sum(weights)[..., None] * shared)[:, which][..., blocks.codes]
    cross += own[:, None] * (blocks.codes == which[:, None])
    precision = np.linalg.inv(blocks.sum(cross * weights[:, None])[..., which])
    free = _free_rows(draws, len(averages), rng)
    known = averages - (blocks.sum(draws.mu) / blocks.sizes)[:, None, which]
    explained = blocks.sum(free * weights[:, None])[..., which] @ precision @ cross
    distance = (known @ precision * known).sum(axis=-1)
    z = known @ precision @ cross + (free - explained) * _tails(draws, distance, len(which), rng)
    return draws.mu[:, None] + draws.sigma[:, None] * z


def _free_rows(draws: Draws, T: int, rng: np.random.Generator) -> np.ndarray:
    (A, lam), blocks = draws.canonical(), draws.partition
    return noise(np.linalg.cholesky(A), lam, blocks, rng.standard_normal((len(A), T, blocks.n)))


def _tails(
    draws: Draws, distance: np.ndarray, count: np.ndarray | int, rng: np.random.Generator
) -> np.ndarray | float:
    """The scale of each Student-t row, given ``count`` values at this squared distance."""
    if draws.nu is None:
        return 1.0
    nu = draws.nu[:, None]
    return np.sqrt((nu + distance) / rng.chisquare(nu + count, distance.shape))[..., None]
