"""Ordinal values with plain blocks: stretch a block's latent scale, and the matrix along."""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.blocks.density import matrix_log_prior
from pymc_block.engines.gibbs.moves.blocks.state import BlockPrior, BlockVariables
from pymc_block.engines.gibbs.moves.ordinal.state import Answers, Coefficients, LatentValues
from pymc_block.engines.gibbs.moves.ordinal.stretch import (
    coefficient_totals,
    stretch_log_density,
    stretch_prior,
    stretch_variable,
)
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import RandomStream

#: Metropolis steps for each block.
_STEPS = 4


@compiled
def stretch_blocks(
    rows: ConditionalRows,
    answers: Answers,
    latent: LatentValues,
    free: Coefficients,
    prior: BlockPrior,
    variables: BlockVariables,
    stream: RandomStream,
    blocks: np.ndarray,
) -> None:
    """Stretch each of these ``blocks``, whose variables must all be ordinal."""
    rng = stream.generator
    K, n, lam, inverse = len(prior.sizes), len(rows.theta), rows.lam[0], rows.inverse[0]
    logdet = prior.logdet + 2 * n * variables.log_level[0]
    current = matrix_log_prior(prior, variables, lam, inverse, logdet)
    for k in blocks:
        first, last = rows.ends[k], rows.ends[k + 1]
        totals = coefficient_totals(free, first, last)
        rest = stretch_prior(rows, answers, latent, free, totals, first, last)
        # The Jacobian counts A's row, its diagonal entry twice, and λ twice.
        power = K + (3 if last - first > 1 else 1)
        width = 1.5 / np.sqrt(rest.power + power + prior.lam_dof[k])
        s = 1.0
        for _ in range(_STEPS):
            step = width * rng.standard_normal()
            factor, rise = np.exp(step), 2 * prior.sizes[k] * step
            _multiply(variables.A, inverse, lam, k, last - first, factor)
            proposed = matrix_log_prior(prior, variables, lam, inverse, logdet + rise)
            gain = stretch_log_density(rest, s * factor) - stretch_log_density(rest, s)
            if gain + proposed - current + power * step > -rng.standard_exponential():
                s *= factor
                current = proposed
                logdet += rise
            else:
                _multiply(variables.A, inverse, lam, k, last - first, 1 / factor)
        for i in range(first, last):
            stretch_variable(rows, answers, latent, free, totals, i, s)
        for t in range(len(rows.weights)):
            rows.sums[k, t] *= s
    variables.log_level[0] = (logdet - prior.logdet) / (2 * n)


@subroutine
def _multiply(
    A: np.ndarray, inverse: np.ndarray, lam: np.ndarray, k: int, size: int, factor: float
) -> None:
    if size > 1:
        lam[k] *= factor * factor
    for j in range(len(lam)):
        A[k, j] *= factor
        A[j, k] *= factor
        inverse[k, j] /= factor
        inverse[j, k] /= factor
