"""Condition a forecast on some of its values, or on the averages of some blocks.

The mean and the matrix change as a normal's do. Given m values at the squared distance d, a
Student-t also gains m degrees of freedom, and its covariance grows by (ν − 2 + d) / (ν − 2 + m).
"""

import numpy as np
from scipy import linalg

from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.tracking.horizon import RISKLESS, Outlook


def given_values(outlook: Outlook, values: np.ndarray) -> Outlook:
    """Given the ``values`` (n,) that are not NaN. Those variables become riskless."""
    (mean, matrix, _), known = outlook, ~np.isnan(values)
    inverse, deviation = matrix.inverse(known)[0], np.where(known, values - mean, 0.0)
    solved = inverse.times(deviation)
    noise = np.where(known, RISKLESS**2, 1.0) * matrix.noise
    # The inverse's core is minus the conditional covariance of the blocks' and factors' terms.
    core = -(inverse.core + inverse.core.T) / 2
    rest = LowRank(noise, matrix.design.scaled(1.0 - known), core)
    mean = np.where(known, values, mean + matrix.times(solved))
    return _rescaled(Outlook(mean, rest, outlook.nu), float(deviation @ solved), int(known.sum()))


def given_averages(outlook: Outlook, which: np.ndarray, averages: np.ndarray) -> Outlook:
    """Given that the blocks ``which`` (m,) have these ``averages`` (m,). The matrix is singular."""
    mean, matrix, _ = outlook
    blocks, weights, loadings = matrix.design
    H = (blocks.codes == which[:, None]) / blocks.sizes[which, None]
    cross = matrix.times(H)
    root = np.linalg.cholesky(cross @ H.T)
    explained = linalg.solve_triangular(root, cross, lower=True)
    white = linalg.solve_triangular(root, averages - H @ mean, lower=True)
    design = Design(blocks, weights, np.hstack([loadings, explained.T]))
    rest = LowRank(matrix.noise, design, linalg.block_diag(matrix.core, -np.eye(len(which))))
    return _rescaled(Outlook(mean + white @ explained, rest, outlook.nu), white @ white, len(which))


def _rescaled(outlook: Outlook, distance: float, count: int) -> Outlook:
    mean, (noise, design, core), nu = outlook
    if nu is None:
        return outlook
    factor = (nu - 2 + distance) / (nu - 2 + count)
    return Outlook(mean, LowRank(factor * noise, design, factor * core), nu + count)
