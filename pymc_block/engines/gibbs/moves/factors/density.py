"""The log density of a chain's point, which a fit keeps as ``lp``."""

from math import lgamma

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.factors.state import (
    ConditionalScores,
    FactorSettings,
    FactorVariables,
    RowScores,
    ScoreCovariance,
)
from pymc_block.model.blocks.shrinkage import NU_RATE, NU_SHAPE
from pymc_block.model.factors import prior as fp
from pymc_block.numerics.rows import ConditionalRows


@subroutine
def row_log_densities(
    settings: FactorSettings, scores: RowScores, found: ConditionalScores, out: np.ndarray
) -> None:
    """Write `Terms.log_density` of the observed cells (T,), with the scores integrated out."""
    nu, level = scores.nu[0], scores.level[0]
    constant = 0.0
    for t in range(len(out)):
        n, distance = settings.length[t], max(found.distance[t], 0.0) / level
        if not settings.heavy_tails:
            out[t] = -(distance + n * np.log(2 * np.pi) + found.logdet[t]) / 2
            continue
        if t == 0 or n != settings.length[t - 1]:
            constant = lgamma((nu + n) / 2) - lgamma(nu / 2) - n / 2 * np.log(np.pi * nu * level)
        out[t] = constant - (found.logdet[t] + (nu + n) * np.log1p(distance / nu)) / 2


@subroutine
def log_prior(
    rows: ConditionalRows,
    settings: FactorSettings,
    variables: FactorVariables,
    scores: RowScores,
    core: ScoreCovariance,
) -> float:
    """The density that `model.factors.prior` writes out, up to a constant.

    The rates b, b' and b" are integrated out. The level, ν, a and s enter by their logarithms.
    """
    result = _of_variables(rows.theta, settings, variables) + _of_core(settings, core)
    for i in range(len(rows.theta)):
        result -= settings.mean_precision[i] * rows.mean[0, i] * rows.mean[0, i] / 2
    if settings.heavy_tails:
        standard = np.log(scores.level[0]) / fp.LEVEL_SD
        result += NU_SHAPE * np.log(scores.nu[0]) - NU_RATE * scores.nu[0] - standard * standard / 2
    return result


@subroutine
def _of_variables(theta: np.ndarray, settings: FactorSettings, variables: FactorVariables) -> float:
    (n, q), K, a = variables.L.shape, len(variables.spread), variables.shape[0]
    result = n * (a * np.log(a) - lgamma(a))
    precision, of_blocks = np.empty(q), np.empty(K)
    for j in range(q):
        precision[j] = 1 / variables.tau[j]
        result += (fp.FACTOR_SHAPE + 1 + n / 2) * np.log(precision[j])
        result -= settings.loading_scale * precision[j]
    inverse_spreads = 0.0
    for k in range(K):
        of_blocks[k] = a * np.log(variables.delta[k]) - np.log(variables.spread[k]) / 2
        result -= (fp.SPREAD_SHAPE + 1) * np.log(variables.spread[k])
        inverse_spreads += 1 / variables.spread[k]
    result -= (1 + fp.SPREAD_SHAPE * K) * np.log(fp.SPREAD_RATE + inverse_spreads)
    for i in range(n):
        k, local = settings.codes[i], variables.local[i]
        size, spread = abs(variables.w[i]), variables.spread[k]
        result += np.log1p(np.exp(-2 * size / spread)) - (size - 1) * (size - 1) / (2 * spread)
        squares = 0.0
        for j in range(q):
            squares += variables.L[i, j] * variables.L[i, j] * precision[j]
        result -= (fp.LOCAL_SHAPE + 1 + q / 2) * np.log(local)
        result -= (fp.LOCAL_SHAPE + squares / 2) / local
        result += 2 * (a + 1) * np.log(theta[i]) - a * variables.delta[k] * theta[i] * theta[i]
        result += of_blocks[k]
    return result + _gamma_with_free_rate(variables.delta)


@subroutine
def _of_core(settings: FactorSettings, core: ScoreCovariance) -> float:
    K, p, s = len(core.psi), len(core.kappa), core.strength[0]
    standard = np.log(s / settings.typical_strength) / fp.STRENGTH_SD
    result = _gamma_with_free_rate(core.psi) - standard * standard / 2
    for k in range(K):  # Ω is inverse-Wishart, and each Γ_j normal given it
        dof = K + 1 + s
        result += dof / 2 * np.log(s * core.psi[k] / 2) - lgamma((dof - k) / 2)
        result += (dof + K + 1 + p) * np.log(core.whitener[k, k])
        for j in range(K + p):
            weight = s * core.psi[j] if j < K else 1 / core.kappa[j - K]
            result -= weight * core.whitener[k, j] * core.whitener[k, j] / 2
    for j in range(p):  # κ is inverse gamma, and Φ_f inverse-Wishart
        result -= (fp.FACTOR_SHAPE + 1 + K / 2) * np.log(core.kappa[j])
        result -= fp.LINK_SCALE / core.kappa[j]
        row = core.whitener[K + j, K:]
        result += (2 * p + 2 + fp.FACTOR_STRENGTH) * np.log(row[j])
        for a in range(p):
            result -= fp.FACTOR_STRENGTH * row[a] * row[a] / 2
    return result


@subroutine
def _gamma_with_free_rate(x: np.ndarray) -> float:
    """δ or ψ: gamma values whose common rate is exponential, and integrated out."""
    logs = total = 0.0
    for k in range(len(x)):
        logs += np.log(x[k])
        total += x[k]
    power = 1 + fp.BLOCK_SHAPE * len(x)
    return (fp.BLOCK_SHAPE - 1) * logs - power * np.log(fp.BLOCK_RATE + total)
