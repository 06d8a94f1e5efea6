"""The chain's log density, which a fit keeps as ``lp``."""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.blocks.state import LOG_LEVEL, NU, Columns, MatrixPrior, State
from pymc_block.engines.gibbs.moves.tails import tails_log_density


@subroutine
def log_density(columns: Columns, prior: MatrixPrior, state: State, heavy_tails: bool) -> float:
    """That of the filled rows, A, λ, log D, μ, log θ and log ν, up to a constant."""
    (K, T), n = state.sums.shape, len(state.mu)
    level, distance = state.numbers[LOG_LEVEL], row_distances(prior.sizes, state)
    logdet = prior.logdet + 2 * n * level
    result = matrix_log_prior(prior, state, logdet, heavy_tails) - T * logdet / 2
    if heavy_tails:
        result += tails_log_density(distance, float(n), state.numbers[NU], 0.0, level)
    else:
        for t in range(T):
            result -= distance[t] / 2
    for k in range(K):
        total = squares = 0.0
        for i in range(columns.ends[k], columns.ends[k + 1]):
            log_theta = np.log(state.theta[i])
            total += log_theta
            squares += log_theta * log_theta
            result -= columns.mean_precision[i] * state.mu[i] * state.mu[i] / 2
        result += T * total - (squares - total * total / prior.sizes[k]) / 2
    return result


@subroutine
def row_distances(sizes: np.ndarray, state: State) -> np.ndarray:
    """The squared Mahalanobis distance (T,) of each filled row."""
    K, T = state.sums.shape
    distance = np.empty(T)
    for t in range(T):
        distance[t] = 0.0
    for k in range(K):
        own, squares, s = 1 / state.lam[k], state.within[k], state.sums[k]
        for t in range(T):
            distance[t] += own * squares[t]
        for j in range(k + 1):
            weight = (1 if j == k else 2) * state.inverse[k, j] / np.sqrt(sizes[k] * sizes[j])
            other = state.sums[j]
            for t in range(T):
                distance[t] += weight * s[t] * other[t]
    return distance


@subroutine
def matrix_log_prior(prior: MatrixPrior, state: State, logdet: float, heavy_tails: bool) -> float:
    """The log prior of (A, λ) and log D, but for the level's. ``logdet`` is the whole matrix's."""
    K, log_D = len(prior.sizes), state.log_center_scales
    D, dof = np.empty(K), (K - 1) * (prior.dof + 1) + prior.average_dof
    result = squares = average = 0.0
    for k in range(K):
        D[k] = np.exp(log_D[k])
        if prior.center_sd > 0:
            result += log_D[k] * (prior.dof - log_D[k] / (2 * prior.center_sd**2))
        if prior.sizes[k] > 1:
            log_lam = np.log(state.lam[k])
            logdet -= (prior.sizes[k] - 1) * log_lam
            result -= (prior.lam_dof[k] / 2 + 1) * log_lam
            squares += prior.lam_scale[k] / state.lam[k]
            dof += prior.lam_dof[k]
    for k in range(K):
        for j in range(K):
            both = D[k] * D[j]
            squares += both * prior.scale[k, j] * state.inverse[k, j]
            average += prior.direction[k] * state.A[k, j] * prior.direction[j] / both
    lacking = prior.dof - (K - 1) - prior.average_dof
    result += lacking / 2 * np.log(average) - (prior.dof + K + 1) / 2 * logdet
    # For Student-t rows, `update_matrix`'s t is integrated out.
    return result - (dof * np.log(squares) if heavy_tails else squares) / 2
