"""Draw the missing values of grouped rows."""

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.numerics.rows import ConditionalRows, block_terms, missing_rows
from pymc_block.numerics.stream import RandomStream


@compiled
def draw_missing(rows: ConditionalRows, stream: RandomStream) -> None:
    """Draw a row's missing values in a block together: white noise, and then its average."""
    rng = stream.generator
    (K, T), x, ends = rows.sums.shape, rows.cells, rows.missing_ends
    for k in range(K):
        members = range(rows.ends[k], rows.ends[k + 1])
        if ends[members.stop] == ends[members.start]:
            continue
        own, coupling, pull = block_terms(rows, k)
        sums, count, offset = rows.sums[k], np.zeros(T), np.zeros(T)
        for i in members:
            for t in missing_rows(rows, i):
                sums[t] -= rows.theta[i] * (x[i, t] - rows.mean[rows.group[t], i])
                x[i, t] = rng.standard_normal() / np.sqrt(own[t] * rows.weights[t])
                count[t] += 1
                offset[t] -= x[i, t]
        for t in range(T):
            if count[t] > 0:
                precision = own[t] + count[t] * coupling[t]
                average = rng.standard_normal() / np.sqrt(rows.weights[t] * count[t] * precision)
                average -= (pull[t] + coupling[t] * sums[t]) / precision
                offset[t] = offset[t] / count[t] + average
                sums[t] += count[t] * average
        for i in members:
            for t in missing_rows(rows, i):
                x[i, t] = rows.mean[rows.group[t], i] + (x[i, t] + offset[t]) / rows.theta[i]
