"""What each row's observed cells say of its scores, as `algebra.lowrank.Conditional` finds it.

With the prior mean a, the scores have the precision P = Φ⁻¹ + B'D⁻¹B and the mean P⁻¹c, where
c = Φ⁻¹a + B'D⁻¹(x − μ).
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.factors.state import (
    ConditionalScores,
    FactorSettings,
    FactorVariables,
    Operand,
    RowScores,
    ScoreCovariance,
    prior_means,
)
from pymc_block.numerics.cholesky import (
    assign,
    cholesky,
    invert_lower,
    log_diagonal,
    submatrix,
)
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import RandomStream


@compiled
def condition_scores(
    rows: ConditionalRows,
    operand: Operand,
    settings: FactorSettings,
    variables: FactorVariables,
    scores: RowScores,
    core: ScoreCovariance,
    found: ConditionalScores,
    stream: RandomStream,
) -> None:
    """Find them as if the rows were complete, with their missing cells at μ."""
    rng = stream.generator
    n, (T, m) = len(rows.theta), found.mean.shape
    everyone = np.empty(n, np.intp)
    logdet = 2 * log_diagonal(core.root)
    for i in range(n):
        everyone[i] = i
        logdet -= 2 * np.log(rows.theta[i])
    assign(found.precision, core.precision)
    add_information(found.precision, 1.0, everyone, rows.theta, settings.codes, variables)
    root = submatrix(found.precision, m, m)
    cholesky(root)
    logdet += 2 * log_diagonal(root)
    assign(found.whitener, invert_lower(root))

    center = prior_means(scores)
    assign(found.linear, np.dot(core.precision, center))
    noise = np.empty((T, m))
    for t in range(T):
        found.logdet[t] = logdet
        found.distance[t] = 0.0
        for a in range(m):
            noise[t, a] = rng.standard_normal()
    _add_products(center, found.linear, 1.0, found.distance)
    _project(rows, operand, variables, found.linear, found.distance)
    white = np.dot(found.whitener, found.linear)
    _add_products(white, white, -1.0, found.distance)
    assign(found.mean, np.dot(white.T, found.whitener))
    assign(found.error, np.dot(noise, found.whitener))


@subroutine
def add_information(
    P: np.ndarray,
    sign: float,
    members: np.ndarray,
    theta: np.ndarray,
    codes: np.ndarray,
    variables: FactorVariables,
) -> None:
    """Add ±B'D⁻¹B over some variables to the lower triangle of P."""
    q = variables.L.shape[1]
    K = len(P) - q
    scaled, cross = np.empty((len(members), q)), np.zeros((K, q))
    for row in range(len(members)):
        i = members[row]
        k, scale = codes[i], theta[i]
        w = scale * variables.w[i]
        P[k, k] += sign * w * w
        for j in range(q):
            scaled[row, j] = scale * variables.L[i, j]
            cross[k, j] += w * scale * variables.L[i, j]
    gram = np.dot(scaled.T, scaled)
    for j in range(q):
        for a in range(K + j + 1):
            P[K + j, a] += sign * (cross[a, j] if a < K else gram[j, a - K])


@subroutine
def _add_products(x: np.ndarray, y: np.ndarray, sign: float, out: np.ndarray) -> None:
    """Add ± the inner product of each pair of columns."""
    for a in range(len(x)):
        for t in range(len(out)):
            out[t] += sign * x[a, t] * y[a, t]


@subroutine
def _project(
    rows: ConditionalRows,
    operand: Operand,
    variables: FactorVariables,
    linear: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add B'D⁻¹(x − μ) to ``linear`` (K + q, T), and (x − μ)'D⁻¹(x − μ) to ``squares`` (T,)."""
    K, (n, q), T = len(rows.sums), variables.L.shape, len(squares)
    scaled, of_means = np.empty((n, q), operand.cells.dtype), np.zeros(q)
    for k in range(K):
        for i in range(rows.ends[k], rows.ends[k + 1]):
            mean, precision, w = rows.mean[0, i], rows.theta[i] * rows.theta[i], variables.w[i]
            for g in range(rows.missing_ends[i], rows.missing_ends[i + 1]):
                rows.cells[i, rows.missing[g]] = mean
            for t in range(T):
                x = rows.cells[i, t] - mean
                linear[k, t] += precision * w * x
                squares[t] += precision * x * x
            for j in range(q):
                scaled[i, j] = precision * variables.L[i, j]
                of_means[j] += precision * variables.L[i, j] * mean
    on_factors = np.dot(operand.cells.T, scaled)
    for j in range(q):
        for t in range(T):
            linear[K + j, t] += on_factors[t, j] - of_means[j]
