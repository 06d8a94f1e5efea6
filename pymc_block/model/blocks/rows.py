"""The row model whose scale matrix is diag(σ) C(ρ) diag(σ), for a block correlation matrix C."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_block._util.batches import WORKSPACE, batches
from pymc_block.algebra import canonical, rotation
from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.distances import FreeScales, TiedScales
from pymc_block.model.blocks.gaps import observed_A, patterns
from pymc_block.model.blocks.moments import project
from pymc_block.model.blocks.precision import Precision
from pymc_block.model.rows import Prepared, RowModel, Shift, Terms
from pymc_block.model.shifted import Linear

#: With fewer draws, the products of all pairs of block sums are not worth building.
_LEAST_TIED = 32


def colour(F: np.ndarray, lam: np.ndarray, blocks: Partition, white: np.ndarray) -> np.ndarray:
    """Turn white rows (D, T, n) into rows with the block covariances (FF', λ), one per draw."""
    y0, deviations = rotation.split(white, blocks)
    deviations *= np.sqrt(lam)[:, None, blocks.codes]
    deviations += rotation.spread(y0 @ np.swapaxes(F, 1, 2), blocks)
    return deviations


@dataclass(frozen=True, eq=False)
class BlockRows(RowModel):
    """D draws of ρ (D, K, K), σ and μ (D, n), and for Student-t rows ν (D,)."""

    partition: Partition
    rho: np.ndarray
    sigma: np.ndarray
    mu: np.ndarray
    nu: np.ndarray | None

    @classmethod
    def from_correlation(
        cls,
        partition: Partition,
        rho: np.ndarray,
        sigma: np.ndarray,
        mu: np.ndarray | None = None,
        nu: np.ndarray | None = None,
    ) -> Self:
        """By default the mean is zero and the rows are normal."""
        return cls(
            partition, rho, sigma, np.broadcast_to(0.0, sigma.shape) if mu is None else mu, nu
        )

    @classmethod
    def from_canonical(cls, partition: Partition, A: np.ndarray, lam: np.ndarray) -> Self:
        """A single draw: normal rows about zero, with the block covariance A (K, K) and λ (K,)."""
        rho, sd = canonical.to_correlation(A, lam, partition.sizes)
        return cls.from_correlation(partition, rho[None], sd[None, partition.codes])

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        nu = None if self.nu is None else self.nu[which]
        return replace(self, rho=self.rho[which], sigma=self.sigma[which], mu=self.mu[which], nu=nu)

    def canonical(self) -> tuple[np.ndarray, np.ndarray]:
        """(A, λ) of each draw's correlation matrix."""
        return canonical.from_entries(np.ones(self.partition.K), self.rho, self.partition.sizes)

    def precision(self) -> Precision:
        """The inverse of each draw's correlation matrix."""
        return Precision.of(*self.canonical(), self.partition.sizes)

    def inverse(self) -> LowRank:
        M, lam, _ = self.precision()
        w = 1 / self.sigma
        design = Design(self.partition, w, np.zeros((*w.shape, 0)))
        return LowRank(w**2 / np.take(lam, self.partition.codes, axis=1), design, M)

    def terms(self, values: np.ndarray) -> Terms:
        return self.prepare(values)[0](slice(None))

    def prepare(self, values: np.ndarray) -> Prepared:
        blocks, center = self.partition, self.mu.mean(axis=0)
        small = len(values) * blocks.K**2 <= 32 * WORKSPACE
        rows: TiedScales | FreeScales
        if small and len(self) >= _LEAST_TIED and not np.isnan(values).any() and self._is_tied():
            rows = TiedScales(values - center, blocks, self.sigma[0])
        else:
            rows = FreeScales(values - center, blocks)

        def terms(batch: slice) -> Terms:
            part = self[batch]
            return rows(part.precision(), part.mu - center, part.sigma)

        return terms, rows.floats_per_draw

    def prepare_shifted(self, values: np.ndarray, shift: Shift) -> Prepared:
        if not isinstance(shift, Linear):
            return super().prepare_shifted(values, shift)
        center, slopes = self.mu.mean(axis=0), shift.coefficients.mean(axis=0)
        rows = FreeScales(values - center - shift.design @ slopes, self.partition)

        def terms(batch: slice) -> Terms:
            part, rest = self[batch], Linear(shift.design, shift.coefficients[batch] - slopes)
            return rows(part.precision(), part.mu - center, part.sigma, rest)

        each = len(slopes) * (len(values) + self.partition.n + np.isnan(values).sum())
        return terms, rows.floats_per_draw + int(each)

    def noise(self, T: int, rng: np.random.Generator) -> np.ndarray:
        (A, lam), blocks = self.canonical(), self.partition
        white = rng.standard_normal((len(self), T, blocks.n))
        return self.sigma[:, None] * colour(np.linalg.cholesky(A), lam, blocks, white)

    def variances(self) -> np.ndarray:
        return self.sigma[:, None] ** 2

    def times(self, x: np.ndarray) -> np.ndarray:
        (A, lam), blocks, sigma = self.canonical(), self.partition, self.sigma[:, None]
        y0, deviations = rotation.split(sigma * x, blocks)
        return sigma * (rotation.spread(y0 @ A, blocks) + lam[:, None, blocks.codes] * deviations)

    def regress(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        (A, lam), blocks, sigma = self.canonical(), self.partition, self.sigma[:, None]
        y0, _, counts = project(np.where(observed, x / sigma, np.nan), blocks)
        for count, rows in patterns(counts[0]):
            # A missing entry has covariance ρ_kl with each of the observed entries of block l.
            cross = np.sqrt(count)[:, None] * self.rho
            y0[:, rows] @= np.linalg.solve(observed_A(A, lam, count / blocks.sizes), cross)
        return sigma * y0[..., blocks.codes]

    def solve(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Σ⁻¹x for the observed part of rows x (D, T, n), with zeros in the gaps.

        That is the whole Σ⁻¹ times the row, once its gaps hold their conditional means.
        """
        blocks, sigma = self.partition, self.sigma[:, None]
        z = (x if observed.all() else np.where(observed, x, self.regress(x, observed))) / sigma
        return self.precision().times(z, blocks.sum(z), blocks.codes) / sigma

    def _is_tied(self) -> bool:
        """Whether the scales within each block keep their proportions in all draws."""
        blocks = self.partition
        first = blocks.indicator.indices[blocks.indicator.indptr[:-1]][blocks.codes]
        ratios = (self.sigma[batch] / self.sigma[0] for batch in batches(len(self), 4 * blocks.n))
        return all((np.abs(x / x[:, first] - 1) < 1e-14).all() for x in ratios)
