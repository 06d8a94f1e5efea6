"""The moves of the rows' scores, and of what is drawn with them integrated out."""

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs.moves.factors.state import (
    ConditionalScores,
    FactorSettings,
    FactorVariables,
    RowScores,
    ScoreCovariance,
    prior_means,
    whole_scores,
)
from pymc_block.engines.gibbs.moves.tails import TailEvidence, draw_tails
from pymc_block.model.factors.prior import LEVEL_SD
from pymc_block.numerics.cholesky import dot
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import RandomStream

#: The variables in one matrix product, whose result stays in the cache.
_TILE = 128


@compiled
def draw_weights(
    rows: ConditionalRows,
    settings: FactorSettings,
    scores: RowScores,
    found: ConditionalScores,
    stream: RandomStream,
) -> None:
    """ν, the level and the weights of Student-t rows. The scores must be drawn next."""
    rng = stream.generator
    distance, precision = np.empty(len(rows.weights)), 1 / (LEVEL_SD * LEVEL_SD)
    for t in range(len(distance)):
        distance[t] = max(found.distance[t], 0.0) / scores.level[0]
    slope = precision * np.log(scores.level[0])
    evidence = TailEvidence(distance, settings.length, slope, precision)
    scores.level[0] *= np.exp(draw_tails(evidence, scores.nu, rows.weights, rng))
    for t in range(len(distance)):
        rows.weights[t] /= scores.level[0]


@compiled
def draw_scores(
    rows: ConditionalRows, scores: RowScores, found: ConditionalScores, correlation: float
) -> None:
    """Draw z, with this ``correlation`` with its predecessor about their mean (Adler, 1981)."""
    center, fresh = prior_means(scores), np.sqrt(1 - correlation * correlation)
    for t in range(len(rows.weights)):
        sd = fresh / np.sqrt(rows.weights[t])
        for a in range(len(center)):
            mean = found.mean[t, a] - center[a, t]
            scores.z[a, t] = mean + correlation * (scores.z[a, t] - mean) + sd * found.error[t, a]


@compiled
def shift_means(
    rows: ConditionalRows,
    settings: FactorSettings,
    variables: FactorVariables,
    scores: RowScores,
    core: ScoreCovariance,
    stream: RandomStream,
) -> None:
    """Move μ along the span of B, and z the other way. Given z, that part would hardly move.

    The proposal is exact for a flat prior, so the true one alone decides on it.
    """
    rng = stream.generator
    (m, T), (n, q), mean = scores.z.shape, variables.L.shape, rows.mean[0]
    mass = 0.0
    for t in range(T):
        mass += rows.weights[t]
    noise, shift = np.empty(m), np.empty(m)
    for a in range(m):
        noise[a] = rng.standard_normal() / np.sqrt(mass)
        shift[a] = dot(scores.z[a], rows.weights, T) / mass + dot(core.root[a], noise, a + 1)
    rise, of_factors, gain = np.empty(n), shift[m - q :], 0.0
    for i in range(n):
        rise[i] = variables.w[i] * shift[settings.codes[i]] + dot(variables.L[i], of_factors, q)
        gain -= settings.mean_precision[i] * rise[i] * (mean[i] + rise[i] / 2)
    if gain > -rng.standard_exponential():
        for i in range(n):
            mean[i] += rise[i]
        for a in range(m):
            for t in range(T):
                scores.z[a, t] -= shift[a]


@compiled
def add_common_part(
    rows: ConditionalRows,
    settings: FactorSettings,
    variables: FactorVariables,
    scores: RowScores,
    sign: float,
) -> None:
    """Add ±Bz to the cells. Without it they are independent, as other parts' moves take them."""
    whole, (K, T), n = whole_scores(scores), rows.sums.shape, len(rows.theta)
    for first in range(0, n, _TILE):
        common = np.dot(variables.L[first : first + _TILE], whole[K:])
        for row in range(len(common)):
            cells, g = rows.cells[first + row], whole[settings.codes[first + row]]
            w = variables.w[first + row]
            for t in range(T):
                cells[t] += sign * (w * g[t] + common[row, t])
