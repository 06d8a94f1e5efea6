"""The row model of Poisson counts, with the latent log rates integrated out."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.special import gammaln, softmax, wrightomega

from pymc_block.model.augmented.rows import AugmentedRows, Update
from pymc_block.model.rows import Which
from pymc_block.numerics.hermite import LOG_WEIGHTS, NODES
from pymc_block.tables.table import Counts

if TYPE_CHECKING:
    from pymc_block.model.augmented.scan import CodedRows

#: NumPy cannot draw a Poisson count at a higher rate, whose noise would be lost in rounding anyway.
_LARGEST_RATE = 1e18


@dataclass(eq=False)
class CountRows(AugmentedRows):
    """A count has the rate exposure × exp(z), for the normal row z of ``latent``."""

    counts: Counts

    def take(self, rows: Which) -> Self:
        return replace(self, latent=self.latent.take(rows), counts=self.counts.take(rows))

    def observe(self, latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rate = self._rate(latent)
        drawn = rng.poisson(np.nan_to_num(rate).clip(max=_LARGEST_RATE))
        return np.where(self.counts.counted, np.where(np.isnan(rate), np.nan, drawn), latent)

    def coded(self, values: np.ndarray) -> "CodedRows":
        from pymc_block.model.augmented.scan import CodedRows  # loads Numba

        counted, (y, offset) = self.counts.counted, self.counts.evidence(values)
        numbers = np.where(counted, y, values)
        return CodedRows.of(self.partition, numbers, poisson=counted, log_exposure=offset.T)

    def log_constant(self, values: np.ndarray) -> np.ndarray:
        return -gammaln(1 + self.counts.evidence(values)[0])

    def deviations(self, tables: np.ndarray) -> np.ndarray:
        """They are in logarithms, since a few large counts would decide any correlation."""
        mean = self.latent.mean()
        logs = np.log((np.maximum(tables, 0) + 0.5) / (self._rate(mean) + 0.5))
        return np.where(self.counts.counted, logs, tables - mean)

    def expected_entries(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean, variance = self.given_the_rest(values, rng)
        expected = np.where(self.counts.counted, self._rate(mean + variance / 2), mean)
        return np.where(np.isnan(values), expected, values)

    def update(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Update:
        """By quadrature about the mode, as in `numerics.poisson`."""
        counted, (y, offset) = self.counts.counted, self.counts.evidence(values)
        center, spread = np.where(counted, mean, 0.0) + offset, np.where(counted, sd, 1.0)
        w = wrightomega(2 * np.log(spread) + center + spread**2 * y).real
        z = spread * y - w / spread + NODES[:, None, None] / np.sqrt(1 + w)
        logs = y * spread * z - self._exp(center + spread * z) - z**2 / 2
        weights = softmax(logs + LOG_WEIGHTS[:, None, None], axis=0)
        shift = (weights * z).sum(axis=0)
        loss = (1 - (weights * (z - shift) ** 2).sum(axis=0)).clip(0, 1)
        exact = ~counted & ~np.isnan(values)
        return np.where(exact, (values - mean) / sd, shift), np.where(exact, 1.0, loss)

    def _rate(self, latent: np.ndarray) -> np.ndarray:
        return self.counts.exposure * self._exp(latent)

    def _exp(self, x: np.ndarray) -> np.ndarray:
        """It is 1 in the continuous columns, whose values may be of any size."""
        return np.exp(np.where(self.counts.counted, np.minimum(x, 600.0), 0.0))
