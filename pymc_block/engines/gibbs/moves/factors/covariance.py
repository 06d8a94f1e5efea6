"""Draw Φ, the covariance of the scores, and its prior's parameters (`model.factors.prior`)."""

from math import lgamma

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.factors.shrinkage import draw_rate
from pymc_block.engines.gibbs.moves.factors.state import (
    FactorSettings,
    LoadingsFit,
    RowScores,
    ScoreCovariance,
)
from pymc_block.model.factors import prior as fp
from pymc_block.numerics.cholesky import (
    assign,
    cholesky,
    dot,
    draw_normal,
    invert_lower,
    log_diagonal,
    submatrix,
)
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import RandomStream
from pymc_block.numerics.wishart import draw_inverse_wishart


@compiled
def draw_score_covariance(
    rows: ConditionalRows,
    settings: FactorSettings,
    fit: LoadingsFit,
    scores: RowScores,
    core: ScoreCovariance,
    stream: RandomStream,
) -> None:
    """Draw the hidden factors, a stretch of each g_k, and then Ω, Γ and Φ_f, which make Φ.

    It must follow `draw_variables`, whose ``fit`` is the stretch's likelihood.
    """
    rng = stream.generator
    K, p, T = len(core.psi), len(core.kappa), len(rows.weights)
    z = _with_hidden(scores.z, rows.weights, core.whitener, rng)
    _stretch(fit, scores, core, z, rng)
    g, f = z[:K], z[K:]

    # The regression of g on f, whose slopes Γ are shrunk as by a ridge.
    ff = np.dot(f, f.T)
    ridge = submatrix(ff, p, p)
    for j in range(p):
        ridge[j, j] += 1 / core.kappa[j]
        ff[j, j] += fp.FACTOR_STRENGTH
    cholesky(ridge)
    shrunk = invert_lower(ridge)
    explained = np.dot(np.dot(g, f.T), shrunk.T)
    scatter, fitted = np.dot(g, g.T), np.dot(explained, explained.T)
    for k in range(K):
        for j in range(K):
            scatter[k, j] -= fitted[k, j]

    root = _draw_strength(settings, core, scatter, T, rng)
    residual, white = draw_inverse_wishart(root, K + 1 + core.strength[0] + T, rng)
    links = np.dot(white, explained)
    for k in range(K):
        for j in range(p):
            links[k, j] += rng.standard_normal()
    links = np.dot(links, shrunk)
    cholesky(ff)
    factors, white_factors = draw_inverse_wishart(ff, p + 1 + fp.FACTOR_STRENGTH + T, rng)
    for k in range(K):
        for j in range(K + p):
            core.whitener[k, j] = white[k, j] if j < K else -links[k, j - K]
    for j in range(p):
        for a in range(p):
            core.whitener[K + j, K + a] = white_factors[j, a]
    _assemble(core, residual, np.dot(np.dot(residual, links), factors), factors)
    _draw_hyperparameters(core, rng)


@subroutine
def _with_hidden(
    scores: np.ndarray, weights: np.ndarray, whitener: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The scores times the root of their weight, above a draw of the hidden factors given them."""
    (m, T), size = scores.shape, len(whitener)
    z = np.zeros((size, T))
    for a in range(m):
        for t in range(T):
            z[a, t] = scores[a, t] * np.sqrt(weights[t])
    columns = np.empty((size - m, size))
    for j in range(size - m):
        for a in range(size):
            columns[j, a] = whitener[a, m + j]
    root, pulls = np.dot(columns, columns.T), np.dot(np.dot(columns, whitener), z)
    cholesky(root)
    hidden = np.empty(size - m)
    for t in range(T):
        for j in range(size - m):
            hidden[j] = -pulls[j, t]
        draw_normal(root, hidden, rng)
        for j in range(size - m):
            z[m + j, t] = hidden[j]
    return z


@subroutine
def _stretch(
    fit: LoadingsFit,
    scores: RowScores,
    core: ScoreCovariance,
    z: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Multiply each g_k, its slopes and √ψ_k by a factor α. Γ and Ω are drawn afresh after it.

    Where the members say little about g_k, it and its variance would hold each other still. The
    likelihood is normal in α. The priors that change, with the Jacobian, give α^power times
    exp(−prior α² / 2). Metropolis's rule deals with the power.
    """
    covariates = len(scores.design)
    power = 2 * fp.BLOCK_SHAPE - 1 + covariates
    for k in range(len(core.psi)):
        slopes = scores.slopes[k]
        prior = dot(slopes, slopes, covariates) / (scores.slope_sd * scores.slope_sd)
        precision = fit.curvature[k] + prior + 2 * core.rate[0] * core.psi[k]
        alpha = fit.slope[k] / precision + rng.standard_normal() / np.sqrt(precision)
        if alpha > 0 and power * np.log(alpha) > -rng.standard_exponential():
            core.psi[k] *= alpha * alpha
            for a in range(covariates):
                slopes[a] *= alpha
            for t in range(z.shape[1]):
                z[k, t] *= alpha
                scores.z[k, t] *= alpha


@subroutine
def _draw_strength(
    settings: FactorSettings,
    core: ScoreCovariance,
    scatter: np.ndarray,
    T: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """A Metropolis step for s. It returns a root of the scale of Ω's posterior."""
    old, root = _strength_density(core.strength[0], settings.typical_strength, core.psi, scatter, T)
    if not settings.fixed_strength:
        proposal = core.strength[0] * np.exp(rng.standard_normal() * min(1.5, 10 / len(scatter)))
        new, other = _strength_density(proposal, settings.typical_strength, core.psi, scatter, T)
        if new - old > -rng.standard_exponential():
            core.strength[0] = proposal
            return other
    return root


@subroutine
def _strength_density(
    s: float, typical: float, psi: np.ndarray, scatter: np.ndarray, T: int
) -> tuple[float, np.ndarray]:
    """The log density of log s with Ω and Γ integrated out, and that root."""
    K = len(psi)
    root, dof = submatrix(scatter, K, K), K + 1 + s
    standard = np.log(s / typical) / fp.STRENGTH_SD
    result = -standard * standard / 2
    for k in range(K):
        root[k, k] += s * psi[k]
        result += lgamma((dof - k + T) / 2) - lgamma((dof - k) / 2) + dof / 2 * np.log(s * psi[k])
    cholesky(root)
    return result - (dof + T) * log_diagonal(root), root


@subroutine
def _assemble(
    core: ScoreCovariance, residual: np.ndarray, linked: np.ndarray, factors: np.ndarray
) -> None:
    """Φ, from the roots of Ω and Φ_f, and Γ times the second."""
    K, m = len(residual), len(core.Phi)
    both = np.zeros((m, len(core.whitener)))
    assign(both, residual)
    for a in range(m):
        for j in range(len(factors)):
            both[a, K + j] = linked[a, j] if a < K else factors[a - K, j]
    assign(core.Phi, np.dot(both, both.T))
    assign(core.root, core.Phi)
    cholesky(core.root)
    white = invert_lower(core.root)
    assign(core.precision, np.dot(white.T, white))


@subroutine
def _draw_hyperparameters(core: ScoreCovariance, rng: np.random.Generator) -> None:
    """κ, ψ's rate and ψ. They depend on each Γ_j'Ω⁻¹Γ_j, and on the diagonal of Ω⁻¹."""
    K, s = len(core.psi), core.strength[0]
    squares, total = np.zeros(len(core.whitener)), 0.0
    for k in range(K):
        total += core.psi[k]
        for j in range(len(squares)):
            squares[j] += core.whitener[k, j] * core.whitener[k, j]
    for j in range(len(core.kappa)):
        scale = fp.LINK_SCALE + squares[K + j] / 2
        core.kappa[j] = scale / rng.standard_gamma(fp.FACTOR_SHAPE + K / 2)
    core.rate[0] = draw_rate(total, K, fp.BLOCK_SHAPE, fp.BLOCK_RATE, rng)
    for k in range(K):
        shape = fp.BLOCK_SHAPE + (K + 1 + s) / 2
        core.psi[k] = rng.standard_gamma(shape) / (core.rate[0] + s * squares[k] / 2)
