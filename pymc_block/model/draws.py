"""Draws of the model's parameters, and the density of rows under each."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_block._batches import batches
from pymc_block.algebra import canonical, rotation
from pymc_block.algebra.partition import Partition
from pymc_block.model.gaps import observed_A, patterns, standard_log_density


def invert_lower(L: np.ndarray) -> np.ndarray:
    """The inverses of lower triangular matrices (D, K, K), which it may overwrite."""
    if L.shape[-1] < 16:  # the loop below would cost more than the zeros
        return np.linalg.inv(L)
    for matrix in L:
        matrix[:] = lapack.dtrtri(matrix.T, overwrite_c=True)[0].T
    return L


def noise(F: np.ndarray, lam: np.ndarray, blocks: Partition, white: np.ndarray) -> np.ndarray:
    """Turn white rows (D, T, n) into rows with the block covariances (FF', λ), one per draw."""
    y0, deviations = rotation.split(white, blocks)
    deviations *= np.sqrt(lam)[:, None, blocks.codes]
    return deviations + rotation.spread(y0 @ np.swapaxes(F, 1, 2), blocks)


@dataclass(frozen=True)
class Draws:
    """D draws of ρ (D, K, K), σ and μ (D, n), and for Student-t rows ν (D,)."""

    partition: Partition
    rho: np.ndarray
    sigma: np.ndarray
    mu: np.ndarray
    nu: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rho)

    def __getitem__(self, which: slice | np.ndarray) -> "Draws":
        nu = None if self.nu is None else self.nu[which]
        return Draws(self.partition, self.rho[which], self.sigma[which], self.mu[which], nu)

    def canonical(self) -> tuple[np.ndarray, np.ndarray]:
        """(A, λ) of each draw's correlation matrix."""
        return canonical.from_entries(np.ones(self.partition.K), self.rho, self.partition.sizes)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """The log density (D, T) of the observed part of each row, under each draw."""
        blocks, center = self.partition, self.mu.mean(axis=0)
        observed = ~np.isnan(values)
        x = np.where(observed, values - center, 0.0)
        counts, gaps = blocks.sum(observed), not observed.all()
        groups = list(patterns(counts))
        # Per block, the data's side of the products that give each draw's sums and squares.
        sides = [
            np.vstack([x[:, i].T ** 2, x[:, i].T, *[observed[:, i].T] * gaps])
            for i in blocks.members
        ]
        result = np.empty((len(self), len(values)))
        for batch in batches(len(self), (blocks.K * (len(values) + blocks.K) + blocks.n) // 2 + 1):
            part = self[batch]
            A, lam = part.canonical()
            y0, squares = _block_sums(sides, blocks, part.mu - center, part.sigma, lam)
            y0 /= np.sqrt(np.maximum(counts, 1)).T
            distance = squares - np.einsum("dkt,dkt,dk->dt", y0, y0, 1 / lam)
            logdet = np.log(lam) @ (counts - 1).T
            logs = 2 * np.log(part.sigma)
            logdet += logs @ observed.T if gaps else logs.sum(axis=1, keepdims=True)
            for count, rows in groups:
                W = invert_lower(np.linalg.cholesky(observed_A(A, lam, count / blocks.sizes)))
                white = W @ (y0[..., rows] if gaps else y0)
                distance[:, rows] += np.einsum("dkt,dkt->dt", white, white)
                logdet[:, rows] -= 2 * np.log(canonical.diagonal(W)).sum(axis=1, keepdims=True)
            nu = None if part.nu is None else part.nu[:, None]
            result[batch] = standard_log_density(distance, counts.sum(axis=1), nu) - logdet / 2
        result[:, ~observed.any(axis=1)] = 0.0
        return result


def _block_sums(
    sides: list[np.ndarray], blocks: Partition, mu: np.ndarray, sigma: np.ndarray, lam: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For z = (x − μ) / σ: its block sums (D, K, T), and the sum of z² / λ (D, T)."""
    D, T = len(mu), sides[0].shape[1]
    sums, squares = np.empty((D, blocks.K, T)), np.zeros((D, T))
    for k, (side, i) in enumerate(zip(sides, blocks.members, strict=True)):
        m, w, size = mu[:, i], 1 / sigma[:, i], len(i)
        u, seen = w**2 / lam[:, [k]], side[2 * size :]
        sums[:, k] = w @ side[size : 2 * size]
        squares += np.hstack([u, -2 * m * u]) @ side[: 2 * size]
        sums[:, k] -= m * w @ seen if len(seen) else (m * w).sum(axis=1, keepdims=True)
        squares += m**2 * u @ seen if len(seen) else (m**2 * u).sum(axis=1, keepdims=True)
    return sums, squares
