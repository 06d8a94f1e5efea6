"""The row model of censored values, with what lies beyond the limits integrated out."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from pymc_block.model.augmented.rows import AugmentedRows, Update
from pymc_block.model.augmented.truncation import truncate

if TYPE_CHECKING:
    from pymc_block.model.augmented.scan import CodedRows


@dataclass(eq=False)
class CensoredRows(AugmentedRows):
    """The normal rows of ``latent``, which are seen only between the ``limits`` (2, n)."""

    limits: np.ndarray

    def observe(self, latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return latent.clip(*self.limits)

    def coded(self, values: np.ndarray) -> "CodedRows":
        """The limits cut each variable into three intervals. The fourth code is for any value."""
        from pymc_block.model.augmented.scan import CodedRows  # loads Numba

        below, above = values <= self.limits[0], values >= self.limits[1]
        codes = np.select([below, above], [0, 2], 3).astype(np.uint16)
        exact, counts = np.where(below | above, np.nan, values), np.full(len(below.T), 3, np.intp)
        return CodedRows.of(self.partition, exact, codes=codes.T, counts=counts)

    def cuts(self, draws: slice) -> tuple[np.ndarray, np.ndarray]:
        lowest, origin = super().cuts(draws)
        return np.concatenate([lowest, origin + self.limits.T, -lowest], axis=-1), origin

    def deviations(self, tables: np.ndarray) -> np.ndarray:
        return tables.clip(*self.limits) - self._mean(self.latent.mean(), self.latent.variances())

    def expected_entries(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.where(np.isnan(values), self._mean(*self.given_the_rest(values, rng)), values)

    def update(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Update:
        (lower, upper), seen = self.limits, values.clip(*self.limits)
        low, high = np.where(values > lower, seen, -np.inf), np.where(values < upper, seen, np.inf)
        return truncate((low - mean) / sd, (high - mean) / sd)

    def _mean(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """That of a normal value which is moved to any limit that it passes."""
        sd = np.sqrt(variance)

        def excess(z: np.ndarray) -> np.ndarray:
            """The mean of the part of a standard normal value that lies above z."""
            z = np.minimum(z, 40.0)
            return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * ndtr(-z)

        lower, upper = ((limit - mean) / sd for limit in self.limits)
        return (mean + sd * (excess(-lower) - excess(upper))).clip(*self.limits)
