"""The steps that move whole blocks: the matrix (A, λ), and the blocks' means."""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.blocks.center_scales import update_center_scales
from pymc_block.engines.gibbs.moves.blocks.state import LOG_LEVEL, Columns, MatrixPrior, State


@subroutine
def update_matrix(
    prior: MatrixPrior, state: State, heavy_tails: bool, rng: np.random.Generator
) -> None:
    """Draw (A, λ) given the filled, weighted rows, and then the scales D of the prior's centre."""
    (K, T), sizes, w = state.sums.shape, prior.sizes, state.weights
    # Given D, the prior is conjugate with the scale DΨD, and with v / D for the average.
    D, v, scale, y0 = np.empty(K), np.empty(K), np.empty((K, K)), np.empty((K, T))
    for k in range(K):
        D[k] = np.exp(state.log_center_scales[k])
        v[k] = prior.direction[k] / D[k]
        for j in range(k + 1):
            scale[k, j] = scale[j, k] = D[k] * prior.scale[k, j] * D[j]
        for t in range(T):
            y0[k, t] = state.sums[k, t] * np.sqrt(w[t] / sizes[k])
    between = _times_transpose(y0, y0)

    # For Student-t rows the prior is that of t (A, λ), for a t that the rows say nothing of. Along
    # that ray its density in log t is t^(−dof / 2) exp(−squares / 2t), Jacobian included.
    shrink = 1.0
    if heavy_tails:
        dof, squares = (K - 1) * (prior.dof + 1) + prior.average_dof, 0.0
        for k in range(K):
            if sizes[k] > 1:
                dof += prior.lam_dof[k]
                squares += prior.lam_scale[k] / state.lam[k]
            for j in range(K):
                squares += scale[k, j] * state.inverse[k, j]
        shrink = rng.chisquare(dof) / squares
        for k in range(K):
            for j in range(K):
                scale[k, j] *= shrink

    _draw_conjugate(prior, state, scale, shrink, v, between, heavy_tails, rng)
    if prior.center_sd > 0:
        update_center_scales(prior, state, scale, v, between, heavy_tails, rng)


@subroutine
def _draw_conjugate(
    prior: MatrixPrior,
    state: State,
    scale: np.ndarray,
    shrink: float,
    v: np.ndarray,
    between: np.ndarray,
    heavy_tails: bool,
    rng: np.random.Generator,
) -> None:
    """`Conjugate.update` and `Conjugate.draw`, with A⁻¹ too. ``shrink`` scales λ's prior."""
    (K, T), sizes, w = state.sums.shape, prior.sizes, state.weights
    root, U, lam = np.empty((K, K)), np.empty((K, K)), np.empty(K)
    logdet = average_scale = drawn = 0.0
    for k in range(K):
        within = shrink * prior.lam_scale[k]
        for t in range(T):
            within += w[t] * state.within[k, t]
        dof = prior.lam_dof[k] + T * (sizes[k] - 1)
        lam[k] = within / rng.chisquare(dof) if sizes[k] > 1 else 1.0
        for j in range(K):
            U[k, j] = rng.standard_normal() if j < k else 0.0
            root[k, j] = between[k, j] + scale[k, j]
            average_scale += v[k] * root[k, j] * v[j]
        U[k, k] = np.sqrt(rng.chisquare(prior.dof + T - (K - 1 - k)))
    _cholesky(root)
    F = _times_transpose(root, _inverse_transpose(U))
    G = _times_transpose(_inverse_transpose(root), U)
    A, inverse, Av = _times_transpose(F, F), _times_transpose(G, G), np.empty(K)
    for k in range(K):
        logdet += 2 * np.log(root[k, k] / U[k, k]) + (sizes[k] - 1) * np.log(lam[k])
        Av[k] = 0.0
        for j in range(K):
            Av[k] += A[k, j] * v[j]
        drawn += v[k] * Av[k]
    wanted = average_scale / rng.chisquare(prior.average_dof + T)

    # That draw left out the level's log-normal prior, which a Metropolis step restores.
    level = (logdet + np.log(wanted / drawn) - prior.logdet) / (2 * len(state.mu))
    if heavy_tails and (state.numbers[LOG_LEVEL] ** 2 - level**2) / 2 < np.log(rng.random()):
        return
    state.numbers[LOG_LEVEL] = level
    for k in range(K):  # the overall average's variance becomes the wanted one
        state.lam[k] = lam[k]
        for j in range(K):
            state.A[k, j] = A[k, j] + (wanted / drawn - 1) / drawn * (Av[k] * Av[j])
            state.inverse[k, j] = inverse[k, j] + (1 / wanted - 1 / drawn) * (v[k] * v[j])


@subroutine
def shift_means(
    columns: Columns, sizes: np.ndarray, state: State, rng: np.random.Generator
) -> None:
    """Lower y₀ by a normal vector: one at a time, the means' common part would hardly move.

    Each μ_i then rises by that vector's entry over θ_i √n_k.
    """
    (K, T), mu, theta, w = state.sums.shape, state.mu, state.theta, state.weights
    total, slope, root, mass = np.empty(K), np.empty(K), np.empty((K, K)), 0.0
    for t in range(T):
        mass += w[t]
    for k in range(K):
        weighted = 0.0
        for t in range(T):
            weighted += w[t] * state.sums[k, t]
        total[k] = weighted / np.sqrt(sizes[k])
    for k in range(K):
        slope[k] = 0.0
        for j in range(K):
            root[k, j] = mass * state.inverse[k, j]
            slope[k] += state.inverse[k, j] * total[j]
        for i in range(columns.ends[k], columns.ends[k + 1]):
            rise = 1 / (theta[i] * np.sqrt(sizes[k]))
            root[k, k] += columns.mean_precision[i] * rise * rise
            slope[k] -= columns.mean_precision[i] * rise * mu[i]
    _cholesky(root)
    for k in range(K):
        for j in range(k):
            slope[k] -= root[k, j] * slope[j]
        slope[k] /= root[k, k]
    for k in range(K - 1, -1, -1):
        slope[k] += rng.standard_normal()
        for j in range(k + 1, K):
            slope[k] -= root[j, k] * slope[j]
        slope[k] /= root[k, k]
        for i in range(columns.ends[k], columns.ends[k + 1]):
            mu[i] += slope[k] / (theta[i] * np.sqrt(sizes[k]))
        for t in range(T):
            state.sums[k, t] -= slope[k] * np.sqrt(sizes[k])


# Numba's own Cholesky factor and inverse would each take seconds to compile.


@subroutine
def _cholesky(M: np.ndarray) -> None:
    for i in range(len(M)):
        for j in range(i + 1):
            rest, a, b = M[i, j], M[i], M[j]
            for k in range(j):
                rest -= a[k] * b[k]
            M[j, i] = 0.0
            M[i, j] = np.sqrt(rest) if i == j else rest / M[j, j]


@subroutine
def _inverse_transpose(L: np.ndarray) -> np.ndarray:
    V = np.empty((len(L), len(L)))
    for j in range(len(L)):
        for i in range(len(L)):
            rest, a, b = 1.0 if i == j else 0.0, L[i, j:], V[j, j:]
            for k in range(i - j):
                rest -= a[k] * b[k]
            V[j, i] = rest / L[i, i]
    return V


@subroutine
def _times_transpose(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    return np.dot(X, Y.T, np.empty((len(X), len(Y))))
