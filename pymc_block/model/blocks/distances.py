"""The terms of many rows under many draws of a block model, as a few matrix products.

Each class prepares the data's side of those products once, and is then called on batches of draws.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from pymc_block.algebra.canonical import outer
from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.precision import Precision
from pymc_block.model.rows import Terms
from pymc_block.model.shifted import Linear


class FreeScales:
    """For any draws and any gaps. With z = (x − μ) / σ, both Z'z and Σ z² / λ are linear in x, in
    x² and in the marks of the gaps."""

    def __init__(self, x: np.ndarray, blocks: Partition) -> None:
        gaps, order = np.isnan(x), blocks.indicator.indices
        self.blocks, self.order, self.length = blocks, order, (~gaps).sum(axis=1)
        self.x = np.ascontiguousarray(np.where(gaps, 0.0, x).T[order])
        self.squares = self.x**2
        self.gappy = np.flatnonzero(gaps.any(axis=0)[order])
        self.gaps = np.ascontiguousarray(gaps.T[order[self.gappy]], dtype=float)
        missing = blocks.sum(gaps).astype(np.intp)
        rows = np.lexsort(missing.T)
        self.rows = rows[missing[rows].any(axis=1)]
        self.missing = np.ascontiguousarray(missing[self.rows])
        self.floats_per_draw = blocks.K * (len(x) + blocks.K) + blocks.n

    def __call__(
        self, precision: Precision, mu: np.ndarray, sigma: np.ndarray, shift: Linear | None = None
    ) -> Terms:
        blocks, (M, lam, logdet), gappy = self.blocks, precision, self.gappy
        # Each new array (D, n) costs as much as a product with it, so some are reused.
        w, mu = np.take(sigma, self.order, axis=1), np.take(mu, self.order, axis=1)
        work = np.log(w)
        logdet = (logdet + 2 * work.sum(axis=1))[:, None]
        if gappy.size:
            logdet = logdet - 2 * work[:, gappy] @ self.gaps
        np.reciprocal(w, out=w)
        u = np.repeat(1 / lam, blocks.sizes, axis=1)
        u *= w
        u *= w
        distance = u @ self.squares
        if mu.any():
            slope = np.multiply(u, mu, out=work)
            distance += np.einsum("di,di->d", slope, mu)[:, None] - 2 * (slope @ self.x)
        offset = np.multiply(mu, w, out=work)
        sums, ends = np.empty((len(w), blocks.K, self.x.shape[1])), blocks.indicator.indptr
        gap_ends = np.searchsorted(gappy, ends)
        for k in range(blocks.K):
            members, some = slice(*ends[k : k + 2]), slice(*gap_ends[k : k + 2])
            part = w[:, members] @ self.x[members]
            if some.stop > some.start:
                part += offset[:, gappy[some]] @ self.gaps[some]
            np.subtract(part, offset[:, members].sum(axis=1, keepdims=True), out=sums[:, k])
        if shift is not None:
            self._subtract(shift, mu, w, u, distance, sums)
        pull = M @ sums
        distance += np.einsum("dkt,dkt->dt", sums, pull)
        if gappy.size:
            from pymc_block.model.blocks.gap_kernel import (
                remove_gaps,  # complete rows need no Numba
            )

            distance -= (u[:, gappy] * mu[:, gappy] ** 2) @ self.gaps
            M, lam = np.ascontiguousarray(M), np.ascontiguousarray(lam)
            remove_gaps(M, lam, pull, self.missing, self.rows, distance, logdet)
        return Terms(distance, logdet, self.length)

    def _subtract(
        self,
        shift: Linear,
        mu: np.ndarray,
        w: np.ndarray,
        u: np.ndarray,
        squares: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        """Take s = Xβ from the rows, in their Σ u (x − μ)² (D, T) and Σ w (x − μ) (D, K, T).

        The first changes by Σ u s (s + 2μ − 2x). Both sums run over all cells, less the gaps.
        """
        X, beta = shift.design, np.take(shift.coefficients, self.order, axis=-1)
        (D, p, n), T = beta.shape, len(X)
        weighted = beta * u[:, None]
        change = weighted @ beta.swapaxes(1, 2) @ X.T + 2 * weighted @ mu[..., None]
        change -= 2 * (weighted.reshape(D * p, n) @ self.x).reshape(D, p, T)
        squares += np.einsum("dpt,tp->dt", change, X)
        starts = self.blocks.indicator.indptr[:-1]
        scaled = np.multiply(beta, w[:, None], out=weighted)
        sums -= np.add.reduceat(scaled, starts, axis=-1).swapaxes(1, 2) @ X.T
        if self.gappy.size:
            i, t, by_row, by_block = self._cells
            s = np.einsum("dpc,cp->dc", np.take(beta, i, axis=-1), X[t])
            squares -= (u[:, i] * s * (s + 2 * mu[:, i])) @ by_row
            sums += ((w[:, i] * s) @ by_block).reshape(sums.shape)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, csr_array, csr_array]:
        """Each gap's variable and row, and matrices that sum gaps by row, and by block and row."""
        which, t = np.nonzero(self.gaps)
        i, T, each = self.gappy[which], self.x.shape[1], np.arange(len(t))
        k, ones = self.blocks.codes[self.order[i]], np.ones(len(t))
        by_row = csr_array((ones, (each, t)), (len(t), T))
        return i, t, by_row, csr_array((ones, (each, k * T + t)), (len(t), self.blocks.K * T))


class TiedScales:
    """For complete rows, and draws whose σ are ``unit`` times a factor for each block.

    The block sums s of x / unit then serve every draw, and the distance (x − μ)'P(x − μ) is linear
    in the products s_k s_l, in each block's sum of squares, and in x.
    """

    def __init__(self, x: np.ndarray, blocks: Partition, unit: np.ndarray) -> None:
        self.blocks, self.unit, self.pairs = blocks, unit, np.tril_indices(blocks.K)
        x = x / unit
        sums = blocks.sum(x).T
        products = sums[self.pairs[0]] * sums[self.pairs[1]]
        products[self.pairs[0] != self.pairs[1]] *= 2
        self.features = np.vstack([products, blocks.sum(x**2).T, -2 * x.T, np.ones(len(x))])
        self.floats_per_draw = (len(x) + 4 * len(self.features)) // 2

    def __call__(self, precision: Precision, mu: np.ndarray, sigma: np.ndarray) -> Terms:
        blocks, (M, lam, logdet) = self.blocks, precision
        factor = blocks.sum(self.unit / sigma) / blocks.sizes
        scaled, mu = (
            Precision(M * outer(factor), lam / factor**2, logdet),
            (mu / self.unit)[:, None],
        )
        slope = scaled.times(mu, blocks.sum(mu), blocks.codes)[:, 0]
        constant = (slope * mu[:, 0]).sum(axis=1, keepdims=True)
        weights = np.hstack([scaled.M[:, *self.pairs], 1 / scaled.lam, slope, constant])
        logdet = logdet + 2 * np.log(sigma).sum(axis=1)
        return Terms(weights @ self.features, logdet[:, None], blocks.n)
