"""Stretch the latent scale of a block of ordinal variables, with all that is measured on it.

The answers cannot tell, so only the priors and the Jacobian decide (Liu and Sabatti, 2000). Given
the latent values that scale hardly moves, yet it says how far the block's slopes are shrunk.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.blocks.density import matrix_log_prior
from pymc_block.engines.gibbs.moves.blocks.state import LOG_LEVEL, MatrixPrior, State
from pymc_block.model.chain import StretchPrior

#: Metropolis steps for each block.
_STEPS = 4


@compiled
def stretch_matrix(
    prior: MatrixPrior, state: State, rest: StretchPrior, rng: np.random.Generator
) -> np.ndarray:
    """Draw a factor (K,) for each block's SD, and apply it to A and λ."""
    K, n = len(prior.sizes), len(state.mu)
    factors = np.ones(K)
    logdet = prior.logdet + 2 * n * state.numbers[LOG_LEVEL]
    current = matrix_log_prior(prior, state, logdet, False)
    for k in np.flatnonzero(rest.free):
        # The Jacobian counts A's row, its diagonal entry twice, and λ twice.
        power = rest.power[k] + K + (3 if prior.sizes[k] > 1 else 1)
        width = 1.5 / np.sqrt(power + prior.lam_dof[k])
        for _ in range(_STEPS):
            step = width * rng.standard_normal()
            old = factors[k]
            new = old * np.exp(step)
            _multiply(state, k, new / old)
            proposed = matrix_log_prior(prior, state, logdet + 2 * prior.sizes[k] * step, False)
            gain = proposed - current + power * step
            gain -= (new - old) * (rest.slope[k] + rest.curvature[k] * (new + old - 2) / 2)
            if gain > -rng.standard_exponential():
                factors[k] = new
                current = proposed
                logdet += 2 * prior.sizes[k] * step
            else:
                _multiply(state, k, old / new)
    state.numbers[LOG_LEVEL] = (logdet - prior.logdet) / (2 * n)
    return factors


@subroutine
def _multiply(state: State, k: int | np.integer, factor: float) -> None:
    state.lam[k] *= factor * factor
    for j in range(len(state.lam)):
        state.A[k, j] *= factor
        state.A[j, k] *= factor
        state.inverse[k, j] /= factor
        state.inverse[j, k] /= factor
