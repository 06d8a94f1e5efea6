"""Draw the matrix (A, λ) given the filled, weighted rows, as `Conjugate` does in NumPy."""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.blocks.center_scales import draw_center_scales
from pymc_block.engines.gibbs.moves.blocks.density import prior_along_ray
from pymc_block.engines.gibbs.moves.blocks.state import BlockPrior, BlockVariables
from pymc_block.numerics.cholesky import assign, cholesky, dot, log_diagonal
from pymc_block.numerics.rows import ConditionalRows, moments
from pymc_block.numerics.wishart import draw_inverse_wishart


@subroutine
def draw_matrix(
    rows: ConditionalRows, prior: BlockPrior, variables: BlockVariables, rng: np.random.Generator
) -> None:
    """Draw (A, λ), and then the scales D of the prior's centre."""
    (n, T), K, log_D = rows.cells.shape, len(prior.sizes), variables.log_center_scales
    between, within = moments(rows, np.intp(0))
    # For Student-t rows the prior is that of t (A, λ), for a t of which the rows say nothing.
    shrink = 1.0
    if prior.heavy_tails:
        dof, squares = prior_along_ray(prior, log_D, rows.lam[0], rows.inverse[0])
        shrink = rng.chisquare(dof) / squares
    scale, direction = _given_center_scales(prior, log_D, shrink)
    lam, logdet_within = _draw_within(prior, shrink, within, T, rng)
    A, inverse, logdet_between = _draw_between(prior, scale, direction, between, T, rng)

    # That draw left out the level's log-normal prior, which a Metropolis step restores.
    old, new = variables.log_level[0], (logdet_within + logdet_between - prior.logdet) / (2 * n)
    if not prior.heavy_tails or (old * old - new * new) / 2 > -rng.standard_exponential():
        variables.log_level[0] = new
        assign(variables.A, A)
        assign(rows.inverse[0], inverse)
        for k in range(K):
            rows.lam[0, k] = lam[k]
    if prior.center_sd > 0:
        draw_center_scales(prior, variables, rows.inverse[0], scale, direction, between, T, n, rng)


@subroutine
def _given_center_scales(
    prior: BlockPrior, log_D: np.ndarray, shrink: float
) -> tuple[np.ndarray, np.ndarray]:
    """Given D, the prior is conjugate with the scale DΨD, and the direction v / D."""
    K = len(log_D)
    D, direction, scale = np.empty(K), np.empty(K), np.empty((K, K))
    for k in range(K):
        D[k] = np.exp(log_D[k])
        direction[k] = prior.direction[k] / D[k]
        for j in range(k + 1):
            scale[k, j] = scale[j, k] = shrink * D[k] * prior.scale[k, j] * D[j]
    return scale, direction


@subroutine
def _draw_within(
    prior: BlockPrior, shrink: float, within: np.ndarray, T: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """λ, and its part of the whole matrix's log determinant."""
    lam, logdet = np.empty(len(within)), 0.0
    for k in range(len(within)):
        contrasts = prior.sizes[k] - 1
        lam[k] = 1.0
        if contrasts > 0:
            dof = prior.lam_dof[k] + T * contrasts
            lam[k] = (shrink * prior.lam_scale[k] + within[k]) / rng.chisquare(dof)
            logdet += contrasts * np.log(lam[k])
    return lam, logdet


@subroutine
def _draw_between(
    prior: BlockPrior,
    scale: np.ndarray,
    v: np.ndarray,
    between: np.ndarray,
    T: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """A, its inverse and its log determinant.

    An inverse-Wishart draw is stretched along the overall average v, until that has the variance
    which its own degrees of freedom give it.
    """
    K = len(v)
    root, average_scale = np.empty((K, K)), 0.0
    for k in range(K):
        for j in range(K):
            root[k, j] = between[k, j] + scale[k, j]
            average_scale += v[k] * root[k, j] * v[j]
    cholesky(root)
    factor, whitener = draw_inverse_wishart(root, prior.dof + T, rng)
    A, inverse = np.dot(factor, factor.T), np.dot(whitener.T, whitener)
    Av = np.empty(K)
    for k in range(K):
        Av[k] = dot(A[k], v, K)
    drawn = dot(v, Av, K)
    wanted = average_scale / rng.chisquare(prior.average_dof + T)
    for k in range(K):
        for j in range(K):
            A[k, j] += (wanted / drawn - 1) / drawn * (Av[k] * Av[j])
            inverse[k, j] += (1 / wanted - 1 / drawn) * (v[k] * v[j])
    return A, inverse, 2 * log_diagonal(factor) + np.log(wanted / drawn)
