"""What a fit keeps of each draw. Loadings rotate from draw to draw and are large, so only some.

In a draw, the cells less ``mu`` over ``sigma`` have the scale matrix of ``weights``, noise,
loadings and Φ, and Φ has a unit diagonal.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.factors.density import log_prior, row_log_densities
from pymc_block.engines.gibbs.moves.factors.state import (
    ConditionalScores,
    FactorSettings,
    FactorVariables,
    LoadingsFit,
    RowScores,
    ScoreCovariance,
)
from pymc_block.engines.gibbs.state import Clock
from pymc_block.numerics.cholesky import dot
from pymc_block.numerics.rows import ConditionalRows


class Reporting(NamedTuple):
    """How the variables, in block order, are reported. Each array but the last is (n,)."""

    #: Each one's place in the table, and the sign of its weight at the start.
    order: np.ndarray
    signs: np.ndarray
    #: For a column whose scale the data do not identify, 1 over its unit. Otherwise 0.
    unitless: np.ndarray
    #: For each draw, its place among the kept ones, or −1.
    slots: np.ndarray


class FactorDraws(NamedTuple):
    """One chain's draws, in its units. ``rho`` has the diagonal's ones in each block's mean."""

    rho: np.ndarray
    sigma: np.ndarray
    weights: np.ndarray
    mu: np.ndarray
    nu: np.ndarray
    strength: np.ndarray
    log_likelihood: np.ndarray
    log_prior: np.ndarray


class KeptDraws(NamedTuple):
    """The rest of some draws. The ``smooth`` ones have the weights and loadings integrated out
    given the scores: their means, with their variance added to the noise. They are not
    standardised."""

    kept_noise: np.ndarray
    kept_loadings: np.ndarray
    kept_cov: np.ndarray
    smooth_noise: np.ndarray
    smooth_weights: np.ndarray
    smooth_loadings: np.ndarray
    smooth_cov: np.ndarray


class Standardisation(NamedTuple):
    """The last stored draw's SDs (n,), and a sign (K + q,) for each score."""

    sd: np.ndarray
    side: np.ndarray


@compiled
def record_factors(
    rows: ConditionalRows,
    settings: FactorSettings,
    variables: FactorVariables,
    scores: RowScores,
    core: ScoreCovariance,
    found: ConditionalScores,
    reporting: Reporting,
    standard: Standardisation,
    out: FactorDraws,
    clock: Clock,
) -> None:
    """A block's g and its weights may change sign together, so they keep the start's side."""
    (sd, side), draw = standard, clock.draws[0]
    (n, q), K, Phi = variables.L.shape, len(rows.sums), core.Phi
    common = _common_variances(variables.w, variables.L, Phi, settings.codes)
    averages, noise = np.zeros((K, K + q)), np.zeros(K)
    for k in range(K):
        size, agreement = rows.ends[k + 1] - rows.ends[k], 0.0
        for i in range(rows.ends[k], rows.ends[k + 1]):
            d = 1 / (rows.theta[i] * rows.theta[i])
            sd[i] = np.sqrt(common[i] + d)
            share = 1 / (size * sd[i])
            agreement += share * variables.w[i] * reporting.signs[i]
            noise[k] += share * share * d
            averages[k, k] += share * variables.w[i]
            for j in range(q):
                averages[k, K + j] += share * variables.L[i, j]
        side[k] = -1.0 if agreement < 0 else 1.0
    rho = np.dot(np.dot(averages, Phi), averages.T)
    for k in range(K):
        rho[k, k] += noise[k]
        for j in range(k + 1):
            out.rho[draw, k, j] = out.rho[draw, j, k] = rho[k, j]

    for i in range(n):
        k, place = settings.codes[i], reporting.order[i]
        out.sigma[draw, place] = sd[i] * np.sqrt(scores.level[0])
        out.weights[draw, place] = variables.w[i] * side[k] * np.sqrt(Phi[k, k]) / sd[i]
        if settings.means:
            out.mu[draw, place] = rows.mean[0, i]
    out.nu[draw] = scores.nu[0]
    out.strength[draw] = core.strength[0]
    out.log_prior[draw] = log_prior(rows, settings, variables, scores, core)
    row_log_densities(settings, scores, found, out.log_likelihood[draw])


@compiled
def record_kept(
    rows: ConditionalRows,
    settings: FactorSettings,
    variables: FactorVariables,
    fit: LoadingsFit,
    scores: RowScores,
    core: ScoreCovariance,
    reporting: Reporting,
    standard: Standardisation,
    out: KeptDraws,
    clock: Clock,
) -> None:
    """After `record_factors`, store the rest of the draw if it is one that a fit keeps whole."""
    slot = reporting.slots[clock.draws[0]]
    if slot < 0:
        return
    (sd, side), codes, Phi, level = standard, settings.codes, core.Phi, scores.level[0]
    (n, q), m = variables.L.shape, len(Phi)
    unit = np.empty(m)
    for a in range(m):
        unit[a] = side[a] * np.sqrt(Phi[a, a])
    for a in range(m):
        for b in range(m):
            out.kept_cov[slot, a, b] = Phi[a, b] / (unit[a] * unit[b])
            out.smooth_cov[slot, a, b] = level * Phi[a, b] * side[a] * side[b]
    mean_L = np.dot(fit.mean_rotated, fit.back)
    error_w, error_L = np.empty(n), np.empty((n, q))
    for i in range(n):
        error_w[i] = variables.w[i] - fit.mean_w[i]
        for j in range(q):
            error_L[i, j] = variables.L[i, j] - mean_L[i, j]
    errors = _common_variances(error_w, error_L, Phi, codes)
    for i in range(n):
        place, d = reporting.order[i], 1 / (rows.theta[i] * rows.theta[i])
        # A scale that the data do not identify wanders, and must not enter the average.
        scale = reporting.unitless[i] / sd[i] if reporting.unitless[i] > 0 else 1.0
        out.kept_noise[slot, place] = np.sqrt(d) / sd[i]
        out.smooth_noise[slot, place] = level * (d + errors[i]) * scale * scale
        out.smooth_weights[slot, place] = fit.mean_w[i] * side[codes[i]] * scale
        for j in range(q):
            out.kept_loadings[slot, place, j] = variables.L[i, j] * unit[m - q + j] / sd[i]
            out.smooth_loadings[slot, place, j] = mean_L[i, j] * scale


@subroutine
def _common_variances(
    w: np.ndarray, L: np.ndarray, Phi: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """The diagonal (n,) of BΦB', as `Design.diagonal` gives it."""
    n, q = L.shape
    K = len(Phi) - q
    of_factors = np.empty((q, q))
    for j in range(q):
        for a in range(q):
            of_factors[j, a] = Phi[K + j, K + a]
    product, result = np.dot(L, of_factors), np.empty(n)
    for i in range(n):
        row = Phi[codes[i]]
        with_block = w[i] * (w[i] * row[codes[i]] + 2 * dot(L[i], row[K:], q))
        result[i] = with_block + dot(L[i], product[i], q)
    return result
