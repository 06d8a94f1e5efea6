"""Between a chain's rows and their residuals, in one pass and with no temporary copy."""

import numpy as np

from pymc_block._util.jit import compiled


@compiled
def exchange(
    cells: np.ndarray,
    x: np.ndarray,
    values: np.ndarray,
    mu: np.ndarray,
    order: np.ndarray,
    ends: np.ndarray,
    w: np.ndarray,
    L: np.ndarray,
    z: np.ndarray,
    opening: bool,
) -> None:
    """If ``opening``, set the cells to x − Bz. Otherwise set x from them, and values to x + μ.

    The scores z are (K + q, T). The rows are (n, T), and only the cells are in block order.
    """
    K, T = len(ends) - 1, z.shape[1]
    common = np.empty(T)
    for k in range(K):
        for place in range(ends[k], ends[k + 1]):
            i = order[place]
            cell, row, whole, weight, mean = cells[place], x[i], values[i], w[i], mu[i]
            for t in range(T):
                common[t] = weight * z[k, t]
            for j in range(L.shape[1]):
                loading, score = L[i, j], z[K + j]
                for t in range(T):
                    common[t] += loading * score[t]
            if opening:
                for t in range(T):
                    cell[t] = row[t] - common[t]
            else:
                for t in range(T):
                    row[t] = cell[t] + common[t]
                    whole[t] = row[t] + mean
