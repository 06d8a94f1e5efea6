"""The sufficient statistics of the Gaussian block model (the paper's section 4)."""

from dataclasses import dataclass

import numpy as np

from pymc_block.algebra.canonical import PLACEHOLDER
from pymc_block.algebra.partition import Partition


@dataclass(frozen=True)
class Moments:
    """Sums over rows of y₀y₀' (K, K) and of y_k'y_k (K,), and their degrees of freedom."""

    between: np.ndarray
    within: np.ndarray
    rows: float
    sizes: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, partition: Partition, rows: float) -> "Moments":
        """The moments of complete rows z (T, n) about zero."""
        y0, within, _ = project(z, partition)
        return cls(y0.T @ y0, within.sum(axis=0), rows, partition.sizes)

    @property
    def A(self) -> np.ndarray:
        """Theorem 3's estimate of A."""
        return self.between / self.rows

    @property
    def lam(self) -> np.ndarray:
        """Theorem 3's estimate of λ."""
        dof = self.rows * np.maximum(self.sizes - 1, 1)
        return np.where(self.sizes > 1, self.within / dof, PLACEHOLDER)


def project(z: np.ndarray, partition: Partition) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Reduce rows (..., n) to y₀, y_k'y_k and the counts of observed values, each (..., K).

    A row with gaps is rotated as a block vector with smaller blocks.
    """
    observed = ~np.isnan(z)
    counts = partition.sum(observed)
    means = partition.sum(np.where(observed, z, 0.0)) / np.maximum(counts, 1)
    residuals = np.where(observed, z - means[..., partition.codes], 0.0)
    return means * np.sqrt(counts), partition.sum(residuals**2), counts
