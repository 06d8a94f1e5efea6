"""Σ = D + BΦB', the covariance of x = Bz + e for z ~ N(0, Φ) and e ~ N(0, D), with D diagonal.

Given x, the scores z have the precision P = Φ⁻¹ + B'D⁻¹B and the mean P⁻¹B'D⁻¹x. Woodbury's (1950)
identity and the determinant lemma then give

    Σ⁻¹ = D⁻¹ − D⁻¹B P⁻¹ B'D⁻¹,    det Σ = det D det Φ det P

A zero in D⁻¹ integrates that variable out.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy import linalg
from scipy.sparse import csr_array

from pymc_block._util.batches import batches
from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.triangular import inverse_root, log_diagonal
from pymc_block.labels.partition import Partition

#: For more cells than this, a weighted indicator costs less than a weighted copy of the rows.
_LARGE = 2**15


class Design(NamedTuple):
    """B = [diag(weights) × indicator, loadings], of shape (n, K + q), which is never built.

    With leading axes on the weights (..., n) and loadings (..., n, q), operands are (..., m, ·).
    """

    blocks: Partition
    weights: np.ndarray
    loadings: np.ndarray

    def scaled(self, scale: np.ndarray) -> "Design":
        """diag(scale) B."""
        return Design(self.blocks, self.weights * scale, self.loadings * scale[..., None])

    def times(self, z: np.ndarray) -> np.ndarray:
        """Bz along the last axis."""
        blocks, _, L = self
        on_blocks = np.take(z, blocks.codes, axis=-1) * self._row_weights
        return on_blocks + z[..., blocks.K :] @ L.swapaxes(-1, -2) if L.size else on_blocks

    def project(self, x: np.ndarray) -> np.ndarray:
        """B'x along the last axis."""
        blocks, w, L = self
        if w.ndim == 1 and x.ndim == 2 and x.size > _LARGE:
            ones = blocks.indicator
            sums = (csr_array((w[ones.indices], ones.indices, ones.indptr), ones.shape) @ x.T).T
        else:
            sums = blocks.sum(x * self._row_weights)
        return np.concatenate([sums, x @ L], axis=-1)

    def gram(self, u: np.ndarray) -> np.ndarray:
        """B' diag(u) B for one B and any u (..., n). Its corner for the blocks is diagonal."""
        blocks, w, L = self
        K, (n, q), k = blocks.K, L.shape, np.arange(blocks.K)
        flat = u.reshape(-1, n)
        # With the variables outermost, `project` needs no transposed copy.
        weighted = np.multiply(flat.T[:, :, None], L[:, None], order="C").reshape(n, -1)
        G = np.zeros((len(flat), K + q, K + q))
        G[:, k, k] = blocks.sum(flat * w * w)
        G[:, K:] = self.project(weighted.T).reshape(len(flat), q, K + q)
        G[:, :K, K:] = G[:, K:, :K].swapaxes(1, 2)
        return G.reshape(*u.shape[:-1], K + q, K + q)

    def diagonal(self, core: np.ndarray) -> np.ndarray:
        """The diagonal (..., n) of B core B'."""
        blocks, w, L = self
        K, k = blocks.K, blocks.codes
        cross = np.einsum("...ij,...ij->...i", core[..., k, K:], L)
        own = np.einsum("...ij,...ij->...i", L @ core[..., K:, K:], L)
        return w * (w * core[..., k, k] + 2 * cross) + own

    def block_totals(self, core: np.ndarray) -> np.ndarray:
        """The sum (K, K) of B core B' over the members of each pair of blocks."""
        blocks, w, L = self
        K = blocks.K
        # The sums of B's rows over each block are [diag(a), b].
        a = np.bincount(blocks.codes, w)
        b = blocks.indicator @ L
        half = a[:, None] * core[:K] + b @ core[K:]
        total = half[:, :K] * a + half[:, K:] @ b.T
        return (total + total.T) / 2

    @property
    def _row_weights(self) -> np.ndarray:
        return self.weights if self.weights.ndim == 1 else self.weights[..., None, :]


class LowRank(NamedTuple):
    """Σ = diag(noise) + B core B'. Leading axes hold draws, which `at` picks from."""

    noise: np.ndarray
    design: Design
    core: np.ndarray

    @staticmethod
    def stack(draws: Iterable["LowRank"]) -> "LowRank":
        """Matrices with the same blocks, along a new first axis."""
        noise, designs, cores = zip(*draws, strict=True)
        blocks, w, L = zip(*designs, strict=True)
        design = Design(blocks[0], np.array(w), np.array(L))
        return LowRank(np.array(noise), design, np.array(cores))

    def at(self, index: int | slice | tuple[int, ...] | np.ndarray) -> "LowRank":
        """Index the leading axes."""
        noise, (blocks, w, L), core = self
        return LowRank(noise[index], Design(blocks, w[index], L[index]), core[index])

    def scaled(self, scale: np.ndarray) -> "LowRank":
        """diag(scale) Σ diag(scale)."""
        return LowRank(self.noise * scale**2, self.design.scaled(scale), self.core)

    def variances(self) -> np.ndarray:
        """The diagonal (..., n)."""
        return self.noise + self.design.diagonal(self.core)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Σx along the last axis, for one matrix."""
        return x * self.noise + self.design.times(self.design.project(x) @ self.core)

    def inverse(self, observed: np.ndarray | bool = True) -> tuple["LowRank", float]:
        """The inverse and log determinant of the ``observed`` (n,) part, with zeros elsewhere.

        Only Σ need be positive definite, not its core C. With G = B'D⁻¹B = RR', the eigenvalues of
        D⁻¹Σ are ones and those of I + R'CR, and P⁻¹ is (I + CG)⁻¹C.
        """
        precision = observed / self.noise
        G = self.design.gram(precision)
        size = np.sqrt(np.where(np.diag(G) > 0, np.diag(G), 1.0))  # takes the units out
        units = np.outer(size, size)
        G, C = G / units, self.core * units
        eye = np.eye(len(G))
        values, vectors = linalg.eigh(G)
        R = vectors * np.sqrt(values.clip(0))
        try:
            root = np.linalg.cholesky(eye + R.T @ C @ R)
        except LinAlgError:
            raise LinAlgError("the matrix is not positive definite") from None
        logdet = (np.log(self.noise) * observed).sum() + 2 * log_diagonal(root)
        inner = np.linalg.solve(eye + C @ G, C) / units
        return LowRank(precision, self.design.scaled(precision), -inner), float(logdet)


class Scores(NamedTuple):
    """For each row, the ``mean`` (T, K + q) of z and a draw of its ``error`` about that.

    The ``distance`` x'Σ⁻¹x and the ``logdet`` of Σ, (T,) each, are those of the observed part.
    """

    mean: np.ndarray
    error: np.ndarray
    distance: np.ndarray
    logdet: np.ndarray


class Conditional:
    """What rows say about their scores z, under one matrix with a positive definite core.

    Only the variables that are ``observed`` (n,) count, and ``extra`` is added to P. Rows with
    gaps of their own go to `scores` and `variances` with their `Gaps`.

    Attributes
    ----------
    precision : ndarray, shape (n,)
        D⁻¹, and zero for a variable that is not observed.
    prior : ndarray, shape (K + q, K + q)
        Φ⁻¹.
    logdet : float
        That of the observed part of Σ.
    """

    def __init__(
        self, matrix: LowRank, observed: np.ndarray | bool = True, extra: np.ndarray | float = 0.0
    ) -> None:
        self.design = matrix.design
        self.precision = observed / matrix.noise
        self._log_noise = np.log(matrix.noise) * observed
        prior_root = inverse_root(matrix.core)
        self.prior = prior_root.T @ prior_root
        self._base = self.prior + extra
        self._root = inverse_root(self._base + self.design.gram(self.precision))
        logdets = -2 * (log_diagonal(prior_root) + log_diagonal(self._root))
        self.logdet = float(self._log_noise.sum() + logdets)

    def covariance(self) -> np.ndarray:
        """P⁻¹, the covariance of z given a row."""
        return self._root.T @ self._root

    def scores(self, x: np.ndarray, gaps: Gaps, white: np.ndarray | None = None) -> Scores:
        """Condition on zero-mean rows x (T, n), whose gaps may hold anything and are set to zero.

        ``white`` (T, K + q) is the standard normal noise that becomes the ``error``.
        """
        (T, n), root = x.shape, self._root
        x[gaps.cells] = 0.0
        c = self.design.scaled(self.precision).project(x)
        white = np.zeros_like(c) if white is None else white
        logdet = self.logdet - np.bincount(gaps.cells[0], self._log_noise[gaps.cells[1]], T)
        both = np.stack([c @ root.T, white], axis=1)
        for rows, U, W, R in self._corrections(gaps):
            # I + U'(W + R')⁻¹U is a square root of the covariance I + U'W⁻¹U.
            systems = np.stack([W, W + R.swapaxes(1, 2)], axis=1)
            sides = (both[rows] @ U.swapaxes(1, 2))[..., None]
            both[rows] += np.linalg.solve(systems, sides)[..., 0] @ U
            logdet[rows] += 2 * log_diagonal(R)
        both = (both.reshape(2 * T, len(root)) @ root).reshape(both.shape)
        for rows, P, which in self._precisions(gaps):
            R = np.linalg.cholesky(P)[which]
            sides = np.concatenate([c[rows, :, None], R @ white[rows, :, None]], axis=2)
            both[rows] = np.linalg.solve(P[which], sides).swapaxes(1, 2)
            logdet[rows] += 2 * (log_diagonal(R) + log_diagonal(root))

        distance = -np.einsum("tj,tj->t", c, both[:, 0])
        for part in batches(n, 64 * T + 1):  # pieces that stay in the cache
            distance += x[:, part] ** 2 @ self.precision[part]
        return Scores(both[:, 0], both[:, 1], distance.clip(0), logdet)

    def variances(self, design: Design, gaps: Gaps) -> np.ndarray:
        """The variances (T, r) of Hz given each row, for a ``design`` H of r rows."""
        spread = design.times(self._root)
        result = np.tile((spread**2).sum(axis=0), (len(gaps.length), 1))
        for rows, U, _, R in self._corrections(gaps):
            for b in batches(len(rows), U.shape[1] * design.blocks.n):
                result[rows[b]] += ((np.linalg.solve(R[b], U[b]) @ spread) ** 2).sum(axis=1)
        for rows, P, which in self._precisions(gaps):
            result[rows] = design.diagonal(np.linalg.inv(P))[which]
        return result

    def covariances(self, gaps: Gaps) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of the rows that have gaps, and the covariance of z given each."""
        for rows, U, _, R in self._corrections(gaps):
            for b in batches(len(rows), self._root.size):
                extra = np.linalg.solve(R[b], U[b]) @ self._root
                yield rows[b], self.covariance() + extra.swapaxes(1, 2) @ extra
        for rows, P, which in self._precisions(gaps):
            yield rows, np.linalg.inv(P)[which]

    def _corrections(self, gaps: Gaps) -> Iterator[tuple[np.ndarray, ...]]:
        """Batches of rows with few gaps, and their U, W and R.

        For v = root⁻ᵀz a complete row's precision is I. With gaps it is I − U'U, where U has the
        gaps' rows of D^(−1/2) B root', and its inverse is I + U'W⁻¹U for W = I − UU' = RR'.
        """
        if gaps.few:
            whitened = self.design.times(self._root) * np.sqrt(self.precision)
            padded = np.vstack([whitened.T, np.zeros(len(whitened))])
        for rows, columns in gaps.few:
            U = padded[columns]
            W = np.eye(columns.shape[1]) - U @ U.swapaxes(1, 2)
            yield rows, U, W, np.linalg.cholesky(W)

    def _precisions(self, gaps: Gaps) -> Iterator[tuple[np.ndarray, ...]]:
        """Batches of rows with many gaps, the P of each pattern, and which pattern each row has."""
        for rows, patterns, which in gaps.many:
            yield rows, self._base + self.design.gram(patterns * self.precision), which
