"""The distribution of the sum of the next h rows.

Row j ahead has the covariance Σ∞ + φ^(j − 1) (Σ₁ − Σ∞), where Σ₁ is the next row's and Σ∞ comes
from the filter's slowest averages. That is how a GARCH(1, 1) forecast returns to its long-run
level. The rows are uncorrelated, so their covariances add up.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.tracking.filter import Ahead

#: φ, and the rise α of the next variance for each unit of surprise in a square. A GARCH of daily
#: returns has an α near 0.1. The rest stands for the error in today's level, which lasts too.
PERSISTENCE, REACTION = 0.99, 0.15
#: Errors of estimation are the same in every row, so they do not average out. In simulations, sums
#: of ten rows varied more than their rows' forecasts by about this share.
ESTIMATION_ERROR = 0.05
#: A constant series has this share of its block's SD, so that the matrix has an inverse.
RISKLESS = 1e-10


class Outlook(NamedTuple):
    """A normal vector, or with ``nu`` a Student-t, by its ``mean`` (n,) and ``covariance``."""

    mean: np.ndarray
    covariance: LowRank
    nu: float | None


def sum_of_rows(ahead: Ahead, horizon: int) -> Outlook:
    """The sum of the next rows, from the forecast of the first."""
    margin, structure = ahead.margin, ahead.structure
    matrix, nu = structure.matrix.scaled(ahead.spread), ahead.nu
    if horizon > 1:
        of_today = (1 - PERSISTENCE**horizon) / (1 - PERSISTENCE)
        long_run = structure.long_run().scaled(ahead.spread * margin.long_run / margin.scale)
        wider = 1 + ESTIMATION_ERROR * (1 - 1 / horizon)
        matrix = _add(matrix, wider * of_today, long_run, wider * (horizon - of_today))
        nu = nu and _tails(nu, horizon)
    noise = np.where(margin.riskless, horizon * (RISKLESS * margin.scale) ** 2, matrix.noise)
    return Outlook(horizon * margin.mean, matrix._replace(noise=noise), nu)


def _add(first: LowRank, a: float, second: LowRank, b: float) -> LowRank:
    """a × first + b × second. The second's columns for the blocks become loadings."""
    (blocks, weights, loadings), added = first.design, second.design.times(np.eye(len(second.core)))
    design = Design(blocks, weights, np.hstack([loadings, added.T]))
    core = linalg.block_diag(a * first.core, b * second.core)
    return LowRank(a * first.noise + b * second.noise, design, core)


def _tails(nu: float, horizon: int) -> float:
    """The degrees of freedom of the Student-t with the sum's kurtosis.

    One row has the excess kurtosis κ = 6 / (ν − 4), of which the sum keeps κ / h. But a large row
    raises the later variances: squares k rows apart have the covariance (κ + 2) α φ^(k − 1). Each
    pair of rows adds six times that to the sum's fourth cumulant.
    """
    kurtosis, lags = 6 / max(nu - 4, 1.0), np.arange(1, min(horizon, 10_000))
    clustering = (horizon - lags) @ PERSISTENCE ** (lags - 1.0) * REACTION * (kurtosis + 2)
    return float(4 + 6 / (kurtosis / horizon + 6 * clustering / horizon**2))
