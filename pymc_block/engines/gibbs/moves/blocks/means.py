"""Move the means of whole blocks. One at a time, their common part would hardly move."""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.blocks.state import BlockPrior
from pymc_block.numerics.cholesky import cholesky, dot, draw_normal
from pymc_block.numerics.rows import ConditionalRows


@subroutine
def shift_block_means(rows: ConditionalRows, prior: BlockPrior, rng: np.random.Generator) -> None:
    """Lower y₀ by a normal vector. Each μ_i then rises by that vector's entry over θ_i √n_k."""
    (K, T), mean, inverse = rows.sums.shape, rows.mean[0], rows.inverse[0]
    total, step, precision = np.empty(K), np.empty(K), np.empty((K, K))
    mass = 0.0
    for t in range(T):
        mass += rows.weights[t]
    for k in range(K):
        total[k] = dot(rows.weights, rows.sums[k], T) / np.sqrt(prior.sizes[k])
    for k in range(K):
        step[k] = dot(inverse[k], total, K)
        for j in range(K):
            precision[k, j] = mass * inverse[k, j]
        prior_precision = prior_gradient = 0.0
        for i in range(rows.ends[k], rows.ends[k + 1]):
            rise = 1 / (rows.theta[i] * np.sqrt(prior.sizes[k]))
            prior_precision += prior.mean_precision[i] * rise * rise
            prior_gradient -= prior.mean_precision[i] * rise * mean[i]
        precision[k, k] += prior_precision
        step[k] += prior_gradient
    cholesky(precision)
    draw_normal(precision, step, rng)
    for k in range(K):
        each = step[k] / np.sqrt(prior.sizes[k])
        for i in range(rows.ends[k], rows.ends[k + 1]):
            mean[i] += each / rows.theta[i]
        for t in range(T):
            rows.sums[k, t] -= each * prior.sizes[k]
