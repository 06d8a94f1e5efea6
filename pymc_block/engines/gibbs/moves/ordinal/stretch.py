"""Stretch a variable's latent values about its mean, with all that is measured on their scale.

The answers cannot tell, so only the priors and the Jacobian decide on the factor s (Liu and
Sabatti, 2000). Given the latent values that scale hardly moves, yet it says how far the variable's
coefficients are shrunk. The structure's own scale must follow, so the moves are in `joint`.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.ordinal.state import Answers, Coefficients, LatentValues
from pymc_block.numerics.rows import ConditionalRows


class StretchPrior(NamedTuple):
    """It has the log density ``power`` log s − ``slope`` (s − 1) − ``curvature`` (s − 1)² / 2."""

    power: float
    slope: float
    curvature: float


@subroutine
def stretch_prior(
    rows: ConditionalRows,
    answers: Answers,
    latent: LatentValues,
    free: Coefficients,
    totals: np.ndarray,
    first: int,
    last: int,
) -> StretchPrior:
    """What their cutpoints and coefficients say of log s, for the variables ``first`` to ``last``.

    They are of one block, whose coefficients have these ``totals`` (m,).
    """
    power = slope = curvature = 0.0
    for i in range(first, last):
        power += len(totals) + answers.counts[i] - 1
        origin, precision = answers.origin[i] + rows.mean[0, i], answers.spread[i] ** -2.0
        for j in range(1, answers.counts[i]):
            distance = latent.bounds[i, j] - origin
            slope += precision * distance * latent.bounds[i, j]
            curvature += precision * distance * distance
    for a in range(len(totals)):
        moving = 0.0
        for i in range(first, last):
            whole = free.values[i, a] + free.center[i, a]
            slope += whole * (free.own[i, a] * free.values[i, a] + free.shared[i, a] * totals[a])
            curvature += whole * whole * free.own[i, a]
            moving += whole
        curvature += moving * moving * free.shared[first, a]
    return StretchPrior(power, slope, curvature)


@subroutine
def stretch_log_density(prior: StretchPrior, s: float) -> float:
    return prior.power * np.log(s) - (s - 1) * (prior.slope + prior.curvature * (s - 1) / 2)


@subroutine
def coefficient_totals(free: Coefficients, first: int, last: int) -> np.ndarray:
    """The sums (m,) of the variables ``first`` to ``last``."""
    totals = np.zeros(free.values.shape[1])
    for i in range(first, last):
        for a in range(len(totals)):
            totals[a] += free.values[i, a]
    return totals


@subroutine
def stretch_variable(
    rows: ConditionalRows,
    answers: Answers,
    latent: LatentValues,
    free: Coefficients,
    totals: np.ndarray,
    i: int,
    s: float,
) -> None:
    """Apply s to variable i's cells, values, bounds and coefficients, and so to the ``totals``."""
    mean = rows.mean[0, i]
    origin = answers.origin[i] + mean
    for a in range(len(totals)):
        change = (s - 1) * (free.values[i, a] + free.center[i, a])
        free.values[i, a] += change
        totals[a] += change
    for j in range(1, answers.counts[i]):
        latent.bounds[i, j] = origin + s * (latent.bounds[i, j] - origin)
    for t in range(len(rows.weights)):
        rows.cells[i, t] = mean + s * (rows.cells[i, t] - mean)
        latent.values[i, t] = origin + s * (latent.values[i, t] - origin)
