"""Dependence that the model lacks: between successive rows, and exact ties among the columns."""

from typing import NamedTuple

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.labels.partition import Partition
from pymc_block.tables.profile import Profile

#: Below this lag-one autocorrelation, a 90% interval for a correlation still covers about 85%.
_LEAST_AUTOCORRELATION = 0.37
#: The standard errors by which it must differ from zero, and the most lags that are summed.
_LEAST_T, _MOST_LAGS = 4.0, 50
#: A sum of columns is constant if its SD is this share of that for independent ones. It
#: allows for values that were rounded to a tenth of their SD.
_CONSTANT = 0.04
#: Weighted sums are tried up to this many columns, as they cost n³.
_MOST_WEIGHTED = 300


class Autocorrelation(NamedTuple):
    """Of the ``columns`` (n,) in a mask.

    ``factor`` is how much too narrow an interval for a correlation is, and rows that are ``step``
    apart are nearly independent.
    """

    columns: np.ndarray
    lag_one: float
    factor: float
    step: int


def autocorrelation(
    profile: Profile, partition: Partition | None, groups: np.ndarray | None
) -> Autocorrelation | None:
    """That of all columns, or else of some blocks, between rows with the same code in ``groups``.

    With the autocorrelations r_k, a sample correlation's variance is 1 + 2 Σ r_k² times that for
    independent rows (Bartlett, 1935).
    """
    u, seen = profile.unit_columns.T, ~np.isnan(profile.table.values)
    if groups is not None:
        order = np.argsort(groups, kind="stable")
        u, seen, groups = u[order], seen[order], groups[order]
    complete = groups is None and seen.all()

    def products(lag: int, columns: np.ndarray | slice) -> np.ndarray:
        """Terms (T − lag, m) whose sum is each column's autocorrelation."""
        terms = u[lag:, columns] * u[:-lag, columns]
        if complete:
            return terms
        pairs = seen[lag:, columns] & seen[:-lag, columns]
        if groups is not None:
            pairs &= (groups[lag:] == groups[:-lag])[:, None]
        return terms * pairs * (profile.counts[columns] / (pairs.sum(axis=0) + lag))

    def stands_out(terms: np.ndarray) -> np.ndarray:
        error = np.sqrt((terms**2).sum(axis=0))
        return np.abs(terms.sum(axis=0)) > np.maximum(_LEAST_AUTOCORRELATION, _LEAST_T * error)

    first = products(1, slice(None))
    columns = np.full(u.shape[1], stands_out(first.mean(axis=1)))
    if not columns.any() and partition is not None:
        columns = stands_out(partition.sum(first) / partition.sizes)[partition.codes]
    if not columns.any():
        return None
    if abs(first[:, columns].sum()) < _LEAST_AUTOCORRELATION * columns.sum():  # of both signs
        columns &= first.sum(axis=0) > 0
    r = []
    for lag in range(1, min(_MOST_LAGS, len(u) // 4) + 1):
        r.append(float(products(lag, columns).sum() / columns.sum()))
        if lag > 1 and np.abs(r[-2:]).max() < 0.1:
            break
    step = 2 + int(np.flatnonzero(np.abs(r) > 0.2).max(initial=0))
    return Autocorrelation(columns, r[0], float(np.sqrt(1 + 2 * np.dot(r, r))), step)


def is_sorted(profile: Profile, skip: np.ndarray) -> bool:
    """Whether the rows are in the order of a column, and so in none of time."""
    steps = np.diff(profile.table.values[:, ~skip], axis=0)
    return bool(((steps < 0).any(axis=0) != (steps > 0).any(axis=0)).any())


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
