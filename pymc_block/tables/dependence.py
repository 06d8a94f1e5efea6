"""Exact ties among the columns, and pairs of blocks whose dependence no row shows."""

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.labels.partition import Partition
from pymc_block.tables.profile import Profile

#: A sum of columns is constant if its SD is this share of that for independent ones. It
#: allows for values that were rounded to a tenth of their SD.
_CONSTANT = 0.04
#: Weighted sums are tried up to this many columns, as they cost n³.
_MOST_WEIGHTED = 300


def constant_sum(profile: Profile, partition: Partition | None) -> np.ndarray:
    """A mask (n,) of the columns with one sum in every row: all, those of some blocks, or none."""
    x, n = profile.table.values, len(profile.counts)
    if n < 3 or len(x) < 8:
        return np.zeros(n, dtype=bool)
    if profile.counts.min() < len(x):
        # A row's mean may have been taken before its gaps arose, or over the values that it has.
        complete = ~np.isnan(x).any(axis=1)
        x = x[complete] if complete.sum() >= max(8, len(x) / 10) else np.nan_to_num(x)
    x = x - x.mean(axis=0)
    x /= np.abs(x).max() or 1.0  # keeps the squares within range
    squares = np.einsum("ti,ti->i", x, x)
    if (x.sum(axis=1) ** 2).sum() < _CONSTANT**2 * squares.sum() or _has_weighted_sum(x, squares):
        return np.ones(n, dtype=bool)
    if partition is None:
        return np.zeros(n, dtype=bool)
    sums = (partition.sum(x) ** 2).sum(axis=0)
    return (sums < _CONSTANT**2 * partition.sum(squares))[partition.codes]


def _has_weighted_sum(x: np.ndarray, squares: np.ndarray) -> bool:
    """Whether positive weights make the sum constant, as when the columns were scaled afterwards.

    One step of inverse iteration from equal weights finds them.
    """
    T, n = x.shape
    if n > min(_MOST_WEIGHTED, T // 2 - 8) or not squares.all():
        return False
    z = x / np.sqrt(squares)
    R = z.T @ z
    weights = np.linalg.solve(R + 1e-8 * np.eye(n), np.ones(n))
    even = weights.min() > 1e-3 * weights.max()
    return bool(even and weights @ R @ weights < (_CONSTANT / 4) ** 2 * (weights @ weights))


def never_together(values: np.ndarray, partition: Partition) -> np.ndarray:
    """The pairs (m, 2) of blocks that no row observes together.

    A block is paired with itself if it has several members, and no row has two of them.
    """
    if not (gaps := np.isnan(values)).any():
        return np.empty((0, 2), dtype=int)
    counts = partition.sum(1.0 - gaps)
    known = counts.any(axis=0)
    alone = np.flatnonzero(known & (counts.max(axis=0) < 2) & (partition.sizes > 1))
    found, partial = [np.column_stack([alone, alone])], np.flatnonzero(known & ~counts.all(axis=0))
    present = (counts[:, partial] > 0).astype(np.float32)
    for part in batches(len(partial), len(partial) + 1):
        first, second = np.nonzero(present[:, part].T @ present == 0)
        pairs = np.column_stack([partial[part][first], partial[second]])
        found.append(pairs[pairs[:, 0] < pairs[:, 1]])
    return np.concatenate(found)
