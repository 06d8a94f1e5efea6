"""Integrate the missing cells out of the scores' conditional, and draw them given the scores.

A row's missing cells have the rows U of D^(−1/2) B. Without them its scores' precision P falls by
U'U, while c in `conditional` stays.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.factors.conditional import add_information
from pymc_block.engines.gibbs.moves.factors.state import (
    ConditionalScores,
    FactorSettings,
    FactorVariables,
    RowScores,
    whole_scores,
)
from pymc_block.numerics.cholesky import (
    cholesky,
    dot,
    log_diagonal,
    solve_lower,
    solve_transposed,
    submatrix,
)
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import RandomStream

#: A row corrects the complete rows' result if it lacks fewer values than this share of the number
#: of scores. Otherwise a factorisation of its own costs less.
_FEW = 0.5


@compiled
def integrate_missing(
    rows: ConditionalRows,
    settings: FactorSettings,
    variables: FactorVariables,
    found: ConditionalScores,
    stream: RandomStream,
) -> None:
    """Correct what `condition_scores` found, for the rows that have missing values."""
    rng = stream.generator
    T, m = found.mean.shape
    covariance, complete = np.dot(found.whitener.T, found.whitener), log_diagonal(found.whitener)
    log_theta = np.empty(len(rows.theta))
    for i in range(len(log_theta)):
        log_theta[i] = np.log(rows.theta[i])
    for t in range(T):
        lacking = settings.lacking[settings.lacking_ends[t] : settings.lacking_ends[t + 1]]
        for i in lacking:
            found.logdet[t] += 2 * log_theta[i]
        if len(lacking) >= _FEW * m:
            root = submatrix(found.precision, m, m)
            add_information(root, -1.0, lacking, rows.theta, settings.codes, variables)
            cholesky(root)
            found.logdet[t] += 2 * (log_diagonal(root) + complete)
            _solve_row(found, t, root, rng)
        elif len(lacking) > 0:
            _correct_row(found, t, lacking, covariance, rows.theta, settings.codes, variables, rng)


@subroutine
def _solve_row(
    found: ConditionalScores, t: int, root: np.ndarray, rng: np.random.Generator
) -> None:
    """Start row t afresh, from the ``root`` of its own precision."""
    mean, error = found.mean[t], found.error[t]
    for a in range(len(root)):
        found.distance[t] += mean[a] * found.linear[a, t]
        mean[a] = found.linear[a, t]
        error[a] = rng.standard_normal()
    solve_lower(root, mean)
    found.distance[t] -= dot(mean, mean, len(root))
    solve_transposed(root, mean)
    solve_transposed(root, error)


@subroutine
def _correct_row(
    found: ConditionalScores,
    t: int,
    lacking: np.ndarray,
    covariance: np.ndarray,
    theta: np.ndarray,
    codes: np.ndarray,
    variables: FactorVariables,
    rng: np.random.Generator,
) -> None:
    """By Woodbury's identity, the ``covariance`` C rises by V'(I − VU')⁻¹V, for V = UC."""
    count, m, q = len(lacking), len(covariance), variables.L.shape[1]
    K = m - q
    w, L = np.empty(count), np.empty((count, q))
    for a in range(count):
        w[a] = theta[lacking[a]] * variables.w[lacking[a]]
        for j in range(q):
            L[a, j] = theta[lacking[a]] * variables.L[lacking[a], j]
    V, mean = np.dot(L, covariance[K:]), found.mean[t]
    root, shift, error = np.empty((count, count)), np.empty(count), np.empty(count)
    for a in range(count):
        k = codes[lacking[a]]
        for j in range(m):
            V[a, j] += w[a] * covariance[k, j]
        for b in range(a + 1):
            root[a, b] = -V[a, codes[lacking[b]]] * w[b] - dot(V[a, K:], L[b], q)
        root[a, a] += 1
        shift[a] = w[a] * mean[k] + dot(L[a], mean[K:], q)
        error[a] = rng.standard_normal()
    cholesky(root)
    solve_lower(root, shift)
    found.distance[t] -= dot(shift, shift, count)
    found.logdet[t] += 2 * log_diagonal(root)
    solve_transposed(root, shift)
    solve_transposed(root, error)
    for a in range(count):
        for j in range(m):
            mean[j] += shift[a] * V[a, j]
            found.error[t, j] += error[a] * V[a, j]


@compiled
def fill_missing(
    rows: ConditionalRows,
    settings: FactorSettings,
    variables: FactorVariables,
    scores: RowScores,
    stream: RandomStream,
) -> None:
    """Draw the missing cells given the scores."""
    rng = stream.generator
    whole, K, q = whole_scores(scores), len(rows.sums), variables.L.shape[1]
    f = np.empty(q)
    for t in range(len(rows.weights)):
        for j in range(q):
            f[j] = whole[K + j, t]
        sd = 1 / np.sqrt(rows.weights[t])
        for i in settings.lacking[settings.lacking_ends[t] : settings.lacking_ends[t + 1]]:
            common = variables.w[i] * whole[settings.codes[i], t] + dot(variables.L[i], f, q)
            rows.cells[i, t] = rows.mean[0, i] + common + sd / rows.theta[i] * rng.standard_normal()
