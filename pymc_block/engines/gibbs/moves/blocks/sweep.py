"""The sweep for a pure block matrix under `DefaultPrior`, in O(nT + K²T + K³) whatever the gaps.

Gaps are filled and Student-t rows get weights, given which (A, λ) is conjugate.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.blocks.density import log_density, row_distances
from pymc_block.engines.gibbs.moves.blocks.matrix import shift_means, update_matrix
from pymc_block.engines.gibbs.moves.blocks.state import LOG_LEVEL, NU, Columns, MatrixPrior, State
from pymc_block.engines.gibbs.moves.blocks.variables import add_up, update_variables
from pymc_block.engines.gibbs.moves.tails import draw_tails


@compiled
def run_sweeps(
    columns: Columns,
    prior: MatrixPrior,
    state: State,
    means: bool,
    scales: bool,
    heavy_tails: bool,
    order: np.ndarray,
    out: tuple[np.ndarray, ...],
    first: int,
    last: int,
    rng: np.random.Generator,
) -> None:
    """Make the draws ``first`` to ``last``, and store those whose number is not negative.

    ``out`` takes A, λ, 1 / θ, μ, ν and the log density. ``order`` holds each variable's place among
    the user's columns.
    """
    A, lam, scale, mu, nu, lp = out
    for draw in range(first, last):
        if heavy_tails:
            _update_weights(prior.sizes, state, rng)
        if means:
            shift_means(columns, prior.sizes, state, rng)
        if means or scales or len(state.fills) > 0:
            if draw % 16 == 0:
                add_up(columns, state)
            update_variables(columns, state, means, scales, rng)
        update_matrix(prior, state, heavy_tails, rng)
        if draw < 0:
            continue
        nu[draw] = state.numbers[NU]
        lp[draw] = log_density(columns, prior, state, heavy_tails)
        for k in range(len(state.lam)):
            lam[draw, k] = state.lam[k]
            for j in range(len(state.lam)):
                A[draw, k, j] = state.A[k, j]
        for i in range(len(order)):
            scale[draw, order[i]] = 1 / state.theta[i]
            if means:
                mu[draw, order[i]] = state.mu[i]


@subroutine
def _update_weights(sizes: np.ndarray, state: State, rng: np.random.Generator) -> None:
    K, numbers, distance = len(sizes), state.numbers, row_distances(sizes, state)
    numbers[NU], shift = draw_tails(
        distance, float(len(state.mu)), numbers[NU], numbers[LOG_LEVEL], state.weights, rng
    )
    numbers[LOG_LEVEL] += shift / 2
    factor = np.exp(shift)
    for k in range(K):
        state.lam[k] *= factor
        for j in range(K):
            state.A[k, j] *= factor
            state.inverse[k, j] /= factor
