"""The chain's log density, which a fit keeps as ``lp``."""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.blocks.state import BlockPrior, BlockVariables
from pymc_block.engines.gibbs.moves.tails import row_lengths, tails_log_density
from pymc_block.numerics.rows import ConditionalRows, distances


@subroutine
def log_density(rows: ConditionalRows, prior: BlockPrior, variables: BlockVariables) -> float:
    """That of the filled rows, A, λ, log D, μ, log θ and log ν, up to a constant."""
    (n, T), log_level, distance = rows.cells.shape, variables.log_level[0], distances(rows)
    logdet = prior.logdet + 2 * n * log_level
    result = matrix_log_prior(prior, variables, rows.lam[0], rows.inverse[0], logdet)
    result -= T * logdet / 2
    if prior.heavy_tails:
        result += tails_log_density(distance, row_lengths(rows), variables.nu[0], 0.0)
        result -= log_level * log_level / 2
    else:
        for t in range(T):
            result -= distance[t] / 2
    for k in range(len(prior.sizes)):
        total = squares = 0.0
        for i in range(rows.ends[k], rows.ends[k + 1]):
            log_theta = np.log(rows.theta[i])
            total += log_theta
            squares += log_theta * log_theta
            result -= prior.mean_precision[i] * rows.mean[0, i] * rows.mean[0, i] / 2
        result += T * total - (squares - total * total / prior.sizes[k]) / 2
    return result


@subroutine
def prior_along_ray(
    prior: BlockPrior, log_D: np.ndarray, lam: np.ndarray, inverse: np.ndarray
) -> tuple[float, float]:
    """The prior of t (A, λ) has the density t^(−dof / 2) exp(−squares / 2t) in log t, Jacobian
    included. These are its dof and its squares."""
    K = len(prior.sizes)
    dof = (K - 1) * (prior.dof + 1) + prior.average_dof
    D, squares = np.empty(K), 0.0
    for k in range(K):
        D[k] = np.exp(log_D[k])
        if prior.sizes[k] > 1:
            dof += prior.lam_dof[k]
            squares += prior.lam_scale[k] / lam[k]
    for k in range(K):
        for j in range(K):
            squares += D[k] * D[j] * prior.scale[k, j] * inverse[k, j]
    return dof, squares


@subroutine
def matrix_log_prior(
    prior: BlockPrior,
    variables: BlockVariables,
    lam: np.ndarray,
    inverse: np.ndarray,
    logdet: float,
) -> float:
    """The log prior of (A, λ) and log D, but for the level's. ``logdet`` is the whole matrix's."""
    K, log_D = len(prior.sizes), variables.log_center_scales
    direction = np.empty(K)
    result = average = 0.0
    for k in range(K):
        direction[k] = prior.direction[k] * np.exp(-log_D[k])
        if prior.center_sd > 0:
            result += log_D[k] * (prior.dof - log_D[k] / (2 * prior.center_sd * prior.center_sd))
        if prior.sizes[k] > 1:
            log_lam = np.log(lam[k])
            logdet -= (prior.sizes[k] - 1) * log_lam
            result -= (prior.lam_dof[k] / 2 + 1) * log_lam
    for k in range(K):
        for j in range(K):
            average += direction[k] * variables.A[k, j] * direction[j]
    lacking = prior.dof - (K - 1) - prior.average_dof
    result += lacking / 2 * np.log(average) - (prior.dof + K + 1) / 2 * logdet
    dof, squares = prior_along_ray(prior, log_D, lam, inverse)
    # For Student-t rows, t is integrated out.
    return result - (dof * np.log(squares) if prior.heavy_tails else squares) / 2
