"""Covariates with factors: move the slopes against the scores, and draw the scores' own slopes Γ.

A variable's whole slopes are its own plus BΓ.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.factors.state import (
    FactorSettings,
    FactorVariables,
    RowScores,
    ScoreCovariance,
)
from pymc_block.engines.gibbs.moves.slopes.shift import Common, Tilt, draw_shift, find_tilt
from pymc_block.engines.gibbs.moves.slopes.state import Directions, SlopeDraws, Slopes
from pymc_block.engines.gibbs.state import Clock
from pymc_block.model.regression.prior import SlopePrior
from pymc_block.numerics.cholesky import assign, cholesky, dot, solve_lower, solve_transposed
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import RandomStream


def start_score_slopes(scores: RowScores, slopes: Slopes, prior: SlopePrior) -> list[object]:
    """At zero. Slopes that are not pooled need no Γ."""
    if not prior.score_width:
        return []
    zeros = np.zeros((len(scores.z), len(slopes.design)))
    return [scores._replace(slopes=zeros, design=slopes.design, slope_sd=prior.score_width)]


@compiled
def shift_factor_slopes(
    rows: ConditionalRows,
    slopes: Slopes,
    directions: Directions,
    variables: FactorVariables,
    scores: RowScores,
    core: ScoreCovariance,
    stream: RandomStream,
) -> None:
    """`draw_shift`, and then Γ with the whole slopes fixed and with the whole scores fixed.

    That interweaves two parametrisations (Yu and Meng, 2011).
    """
    rng = stream.generator
    K, (m, p) = len(rows.sums), scores.slopes.shape
    precision = np.zeros((1, m, m))
    assign(precision[0], core.precision)
    tilt = find_tilt(rows, variables.w, slopes.unit)
    common = Common(scores.z, precision, rows.weights, rows.group, variables.w, variables.L)
    draw_shift(rows.ends, common, tilt, slopes, directions, rng)
    for k in range(K):
        for i in range(rows.ends[k], rows.ends[k + 1]):
            e = tilt.e[i]
            for t in range(len(rows.weights)):
                rows.cells[i, t] += e * tilt.rise[k, t]
    if p == 0:
        return

    # To `draw_shift`, Γ is the scores of p rows, each of which has one covariate to itself.
    precision, identity, ones = np.zeros((1, m, m)), np.zeros((p, p)), np.empty(p)
    for a in range(m):
        precision[0, a, a] = 1 / (scores.slope_sd * scores.slope_sd)
    for j in range(p):
        identity[j, j] = ones[j] = 1.0
    common = Common(scores.slopes, precision, ones, rows.group, variables.w, variables.L)
    untilted = Tilt(tilt.e, np.zeros((K, p)), np.zeros((K, p)), np.zeros((K, p)))
    each = Directions(identity, identity, np.zeros((p, K)))
    draw_shift(rows.ends, common, untilted, slopes, each, rng)
    _regress_scores(rows.weights, scores, core.root, rng)


@subroutine
def _regress_scores(
    weights: np.ndarray, scores: RowScores, root: np.ndarray, rng: np.random.Generator
) -> None:
    """Draw Γ given the whole scores, whose covariance has this ``root``.

    The proposal is exact for a flat prior, so the wide one alone decides on it.
    """
    (m, p), T = scores.slopes.shape, len(weights)
    weighted, noise = np.empty((p, T)), np.empty((m, p))
    for j in range(p):
        for t in range(T):
            weighted[j, t] = weights[t] * scores.design[j, t]
        for a in range(m):
            noise[a, j] = rng.standard_normal()
    gram, step = np.dot(weighted, scores.design.T), np.dot(scores.z, weighted.T)
    errors, energy = np.dot(root, noise), 0.0
    cholesky(gram)
    for a in range(m):
        solve_lower(gram, step[a])
        for j in range(p):
            step[a, j] += errors[a, j]
        solve_transposed(gram, step[a])
        energy += dot(step[a], step[a], p) / 2 + dot(step[a], scores.slopes[a], p)
    if energy < scores.slope_sd * scores.slope_sd * rng.standard_exponential():
        for a in range(m):
            for j in range(p):
                scores.slopes[a, j] += step[a, j]
                for t in range(T):
                    scores.z[a, t] -= step[a, j] * scores.design[j, t]


@compiled
def record_score_slopes(
    settings: FactorSettings,
    variables: FactorVariables,
    scores: RowScores,
    out: SlopeDraws,
    clock: Clock,
) -> None:
    """Add BΓ to the stored ``beta``."""
    (n, q), (m, p), beta = variables.L.shape, scores.slopes.shape, out.beta[clock.draws[0]]
    if p == 0:
        return
    Gamma = np.dot(out.basis, scores.slopes.T)
    for a in range(p):
        of_factors = Gamma[a, m - q :]
        for i in range(n):
            slope = variables.w[i] * Gamma[a, settings.codes[i]] + dot(
                variables.L[i], of_factors, q
            )
            beta[a, out.order[i]] += out.unit[i] * slope
