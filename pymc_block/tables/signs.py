"""Columns that move against their block, as a questionnaire's reverse-worded items do.

In a block model all pairs of a block have one correlation, which may well be negative. Reversed
columns show otherwise: as two camps, each positive within and negative with the other.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_block.labels.partition import Partition


class Signs(NamedTuple):
    """A mask (n,) of reversed columns, and the blocks' mean correlation with those turned."""

    against: np.ndarray
    coherence: float


def find_signs(u: np.ndarray, partition: Partition) -> Signs:
    """Look at `Profile.unit_columns` in each block of three or more. A pair may well oppose."""
    against, total, count = np.zeros(partition.n, dtype=bool), 0.0, 0
    for members in (members for members in partition.members if len(members) > 2):
        block = u[members]
        against[members] = turned = _reversed(block)
        total += len(members) * _mean_correlation(np.where(turned, -1.0, 1.0) @ block, len(members))
        count += len(members)
    return Signs(against, total / count if count else -np.inf)


def reversed_in_groups(u: np.ndarray, partition: Partition, codes: np.ndarray) -> np.ndarray:
    """A mask (G, n) of the columns that oppose their block in one group, and follow it in the rest.

    ``codes`` (T,) are the rows' groups. A reversed column opposes about as strongly as it would
    have followed, and most of its block does not.
    """
    x = u.T - pd.DataFrame(u.T).groupby(codes).transform("mean").to_numpy()
    products = x * (partition.sum(x)[:, partition.codes] - x)
    groups = sparse.csr_array((np.ones(len(x)), (codes, np.arange(len(x)))))
    rows, sums, squares = groups.sum(axis=1)[:, None], groups @ products, groups @ products**2
    other_sums, other_squares = sums.sum(axis=0) - sums, squares.sum(axis=0) - squares
    # The largest of so many standard normals is near the root of twice their logarithm.
    least = 1.5 + np.sqrt(2 * np.log(sums.size))
    clear = (sums < -least * np.sqrt(squares)) & (other_sums > least * np.sqrt(abs(other_squares)))
    found = clear & (-sums * (len(x) - rows) > 0.5 * other_sums * rows)
    return found & (2 * partition.sum(1.0 * found) < partition.sizes)[:, partition.codes]


def _reversed(u: np.ndarray) -> np.ndarray:
    (m, T), none = u.shape, np.zeros(len(u), dtype=bool)
    with_the_rest = u @ u.sum(axis=0) - 1
    if with_the_rest.min() >= 0:
        return none
    loadings = u @ u[with_the_rest.argmin()]
    for _ in range(12):  # power iteration, for the signs of the first principal axis
        loadings = u @ (loadings @ u)
        loadings /= max(np.linalg.norm(loadings), 1e-300)
    camp = loadings > 0
    if (2 * camp.sum(), camp[0]) < (m, True):  # the larger camp, or the first column's, is right
        camp = ~camp
    size, total = int(camp.sum()), camp @ u
    if size == m or (within := _mean_correlation(total, size)) < 0.1:
        return none
    # The camps were chosen to agree, so they must beat the largest eigenvalue of pure noise, which
    # is near (1 + √(m/T))². Rows that are calm or volatile together count as fewer.
    rows = min(T, 1 / (((u**2).mean(axis=0)) ** 2).sum() * (1 + 2 / m))
    if (((2.0 * camp - 1) @ u) ** 2).sum() / m < (1 + (np.sqrt(m) + 1) / np.sqrt(rows)) ** 2:
        return none
    products = u[~camp] * total
    cross = products.sum(axis=1) / size
    t = products.sum(axis=1) / np.maximum(np.sqrt((products**2).sum(axis=1)), 1e-300)
    none[~camp] = (t < -3.5) & (cross < -0.15)
    if not (count := int(none.sum())):
        return none
    # A camp that agrees much more with itself than it opposes the other is a block of its own.
    others = _mean_correlation(~camp @ u, m - size) if m - size > 1 else within
    opposed = others > -0.1 and -cross.mean() >= 0.5 * np.sqrt(within * max(others, 0.0))
    # A few mild contrarians in a large block, such as gold mines among materials, change little.
    matters = count >= m / 25 or -cross[none[~camp]].mean() >= max(0.3, 0.75 * within)
    return none & (opposed and matters)


def _mean_correlation(total: np.ndarray, m: int) -> float:
    """Of m unit vectors with this sum."""
    return float(total @ total - m) / (m * (m - 1))
