"""The sweep for a pure block matrix under `DefaultPrior`, in O(nT + K²T + K³).

Missing values are filled and Student-t rows get weights, given which (A, λ) is conjugate. The sweep
is so cheap that one kernel makes many, and stores them.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.blocks.density import log_density
from pymc_block.engines.gibbs.moves.blocks.matrix import draw_matrix
from pymc_block.engines.gibbs.moves.blocks.means import shift_block_means
from pymc_block.engines.gibbs.moves.blocks.state import BlockDraws, BlockPrior, BlockVariables
from pymc_block.engines.gibbs.moves.blocks.variables import draw_variables
from pymc_block.engines.gibbs.moves.tails import TailEvidence, draw_tails, row_lengths
from pymc_block.engines.gibbs.state import Clock
from pymc_block.numerics.cholesky import assign
from pymc_block.numerics.rows import ConditionalRows, add_up, distances
from pymc_block.numerics.stream import RandomStream

#: The draws after which the running block sums are computed afresh, to shed rounding errors.
_REFRESH = 16


@compiled
def sweep_blocks(
    rows: ConditionalRows,
    prior: BlockPrior,
    variables: BlockVariables,
    out: BlockDraws,
    clock: Clock,
    stream: RandomStream,
    means: bool,
    scales: bool,
    stored: bool,
) -> None:
    """Draw the matrix, the missing values and the tails, and if asked the means and the scales.

    If ``stored``, it makes all of the clock's draws, and stores those after the warm-up.
    """
    rng = stream.generator
    first, last = (clock.draws[0], clock.draws[1]) if stored else (-1, 0)
    for draw in range(first, last):
        if prior.heavy_tails:
            _draw_weights(rows, variables, rng)
        if means:
            shift_block_means(rows, prior, rng)
        if means or scales or len(rows.missing) > 0:
            if draw % _REFRESH == 0:
                add_up(rows)
            draw_variables(rows, prior, variables.A, means, scales, rng)
        draw_matrix(rows, prior, variables, rng)
        if draw < 0:
            continue
        assign(out.A[draw], variables.A)
        out.nu[draw] = variables.nu[0]
        out.lp[draw] = log_density(rows, prior, variables)
        for k in range(len(variables.A)):
            out.lam[draw, k] = rows.lam[0, k]
        for i in range(len(out.order)):
            out.sigma[draw, out.order[i]] = 1 / rows.theta[i]
            if means:
                out.mu[draw, out.order[i]] = rows.mean[0, i]


@subroutine
def _draw_weights(
    rows: ConditionalRows, variables: BlockVariables, rng: np.random.Generator
) -> None:
    """The log level is standard normal, and rises by half of the shift."""
    evidence = TailEvidence(distances(rows), row_lengths(rows), variables.log_level[0] / 2, 0.25)
    shift = draw_tails(evidence, variables.nu, rows.weights, rng)
    variables.log_level[0] += shift / 2
    factor = np.exp(shift)
    for k in range(len(variables.A)):
        rows.lam[0, k] *= factor
        for j in range(len(variables.A)):
            variables.A[k, j] *= factor
            rows.inverse[0, k, j] /= factor
