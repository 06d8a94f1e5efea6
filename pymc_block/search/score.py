"""The score of a partition: a conjugate log marginal likelihood plus a log prior.

The average of all variables is the same under every partition, so the score conditions on it.
What is left of y₀ is K − 1 contrasts, regressed on that average. Their residual covariance is
inverse-Wishart, centred on "the block sums are independent, but for adding up to zero", and each
λ is inverse-gamma. With S the residual block sums and D their diagonal prior scale, the blocks
interact only through log det(D + S S'), which a move changes by a matrix of low rank.

For T rows and a prior weight of w rows, the two conjugate integrals leave

    block k:   ½ log g_k − ½ (T (n_k − 1) + 1) log(g_k + y_k'y_k),  for the prior guess g_k of λ_k
    together:  −(T/2) (Σ log D_k − log Σ D_k) − ½ (w + K + T) (log det(D + S S') − log det D)

The first bracket is the log determinant of the prior scale on the contrasts, that of D given that
the sums add up to zero. All else depends only on a block's size (`SearchData.by_size`) or on K
(`by_count`).
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_block._util.jit import compiled

#: The prior's weight in rows is whichever of these gives a partition the highest score.
WEIGHTS = 2.0 ** np.arange(11)
#: The log prior of K falls by this much for each block, besides the penalty on correlations.
BLOCK_COST = 2.0

# The columns of a group's sufficient statistics. All but the last add up over its members.
COUNT, SQUARES, VARIANCE, SLOPE, NORM = range(5)


class SearchData(NamedTuple):
    """The data as the search sees them. Nothing here depends on the partition."""

    #: (n, min(T, n)): each variable, less its regression on the average of all.
    residuals: np.ndarray
    #: (n, 5): one, the sum of squares, a positive residual variance, the coordinate along the
    #: average, and the residual sum of squares.
    stats: np.ndarray
    #: (n + 1,): the terms of the score that depend only on the size of a block.
    by_size: np.ndarray
    #: (n,): the block of a coarser partition, whose boundaries no block may cross.
    parent: np.ndarray
    #: The degrees of freedom of a column.
    rows: float
    #: The log prior of K falls by this much for each of the K (K − 1)/2 pairs of blocks.
    penalty: float

    @property
    def n(self) -> int:
        return len(self.residuals)


class Candidate(NamedTuple):
    """Codes (n,) that use each of 0 to K − 1, their score, and the weight that attains it."""

    codes: np.ndarray
    score: float
    weight: float

    @property
    def K(self) -> int:
        return int(self.codes.max()) + 1


def prepare(
    z: np.ndarray, rows: int, penalty: float, parent: np.ndarray | None = None
) -> SearchData:
    """Reduce standardised columns z (T, n), each with ``rows`` degrees of freedom."""
    n = z.shape[1]
    if len(z) > n:  # only inner products matter, and the triangular factor keeps them
        z = np.asarray(np.linalg.qr(z, mode="r"))
    squares = np.einsum("ti,ti->i", z, z)
    total = z.sum(axis=1)
    cancels = total @ total <= 1e-20 * squares.sum()
    direction = np.zeros_like(total) if cancels else total / np.linalg.norm(total)
    slope = direction @ z
    residuals = np.ascontiguousarray(z.T - np.outer(slope, direction))
    norm = np.einsum("it,it->i", residuals, residuals)
    stats = np.column_stack([np.ones(n), squares, (norm + 1e-6 * squares) / rows, slope, norm])

    size = np.arange(n + 1.0)
    dof = rows * np.maximum(size - 1, 0)
    by_size = gammaln((dof + 1) / 2) - gammaln(0.5) - dof / 2 * np.log(np.pi)
    by_size += rows / 2 * np.log(np.maximum(size, 1)) + gammaln(size + 1)
    parent = np.zeros(n, dtype=np.intp) if parent is None else np.array(parent, dtype=np.intp)
    return SearchData(residuals, stats, by_size, parent, float(rows), float(penalty))


@compiled
def is_singular(count: float, squares: float, slope: float, norm: float) -> bool:
    """Whether a block's members are copies or cancel out, with a margin for rounding."""
    between = (norm + slope * slope) / count
    return count > 1 and min(squares - between, between) <= 1e-11 * squares


@compiled
def block_terms(
    count: float, squares: float, variances: float, slope: float, norm: float, rows: float
) -> tuple[float, float]:
    """λ's share of the score for a block with these statistics, and the variance of its sum."""
    variance = (max(norm, 0.0) + variances) / rows
    if count < 2:
        return 0.0, variance
    within = max(squares - (norm + slope * slope) / count, 0.0)
    guess = variances / count
    term = 0.5 * math.log(guess) - 0.5 * (rows * (count - 1) + 1) * math.log(guess + within)
    if is_singular(count, squares, slope, norm):
        # No model can be fitted to such a block. A finite cost, above any possible gain,
        # lets the search walk out of a start that has one.
        term -= 100.0 * rows * count
    return term, variance


def by_count(data: SearchData, weights: Sequence[float] | np.ndarray, most: int) -> np.ndarray:
    """The terms that depend only on K, for K = 1 to ``most``, in a row for each weight."""
    return _by_count(data.n, data.rows, data.penalty, tuple(weights), most)


@lru_cache(256)
def _by_count(
    n: int, rows: float, penalty: float, weights: tuple[float, ...], most: int
) -> np.ndarray:
    K = np.arange(1, most + 1)
    dof = np.add.outer(weights, K)
    per_contrast = gammaln((dof + rows) / 2) - gammaln(dof / 2) - rows / 2 * np.log(np.pi)
    # A contrast's slope and variance centre their own priors, so each pays what BIC would charge.
    per_contrast -= np.log(rows + 1) + BLOCK_COST + penalty * (K - 1)
    per_contrast[..., 0] = 0.0
    # Given K, all lists of sizes are equally likely: Π n_k! over the Lah number L(n, K).
    lah = gammaln(n) - gammaln(K) - gammaln(n - K + 1) + gammaln(n + 1) - gammaln(K + 1)
    return np.cumsum(per_contrast, axis=-1) - lah - rows / 2 * np.log(n)


@compiled
def _add_rows(rows: np.ndarray, codes: np.ndarray, totals: np.ndarray) -> None:
    """With few variables, building a sparse indicator would take most of the search's time."""
    for i in range(len(codes)):
        for j in range(rows.shape[1]):
            totals[codes[i], j] += rows[i, j]


def add_up(data: SearchData, codes: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The residual sums and the statistics of ``width`` blocks, of which some may be empty."""
    sums, stats = np.zeros((width, data.residuals.shape[1])), np.zeros((width, NORM + 1))
    _add_rows(data.residuals, codes, sums)
    _add_rows(data.stats, codes, stats)
    stats[:, NORM] = np.einsum("kt,kt->k", sums, sums)
    return sums, stats


def terms_of_blocks(stats: np.ndarray, rows: float) -> np.ndarray:
    """The two results (2, K) of `block_terms`, for each row of ``stats``."""
    return np.array([block_terms(*stat) for stat in np.insert(stats, 5, rows, axis=1).tolist()]).T


def evaluate(data: SearchData, codes: np.ndarray, weights: np.ndarray = WEIGHTS) -> Candidate:
    """Score a partition afresh. Gaps in the numbering of its blocks are closed."""
    used, codes = np.unique(codes, return_inverse=True)
    K, rows = len(used), data.rows
    sums, stats = add_up(data, codes, K)
    terms, variances = terms_of_blocks(stats, rows)
    shared = terms.sum() + data.by_size[np.bincount(codes)].sum()
    shared += rows / 2 * (np.log(variances.sum()) - np.log(variances).sum())
    scaled = sums / np.sqrt(variances)[:, None]
    gram = scaled @ scaled.T if scaled.shape[1] > K else scaled.T @ scaled
    logdets = np.log1p(np.linalg.eigvalsh(gram) / weights[:, None]).sum(axis=1)
    scores = by_count(data, weights, K)[:, -1] - rows / 2 * (K - 1) * np.log(weights)
    scores -= (weights + K + rows) / 2 * logdets
    best = np.argmax(scores)
    return Candidate(codes, float(shared + scores[best]), float(weights[best]))


def singular_blocks(data: SearchData, candidate: Candidate) -> np.ndarray:
    """A mask (K,) of the blocks to which no model can be fitted."""
    stats = add_up(data, candidate.codes, candidate.K)[1]
    return np.array([is_singular(*row) for row in stats[:, [COUNT, SQUARES, SLOPE, NORM]]])
