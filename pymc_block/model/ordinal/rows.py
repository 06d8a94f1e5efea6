"""The row model of ordered categories, with the latent values integrated out."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.special import ndtr

from pymc_block.model.augmented.rows import AugmentedRows, Update
from pymc_block.model.augmented.truncation import truncate
from pymc_block.model.rows import Which
from pymc_block.tables.ordinal_categories import Categories

if TYPE_CHECKING:
    from pymc_block.model.augmented.scan import CodedRows


@dataclass(eq=False)
class OrdinalRows(AugmentedRows):
    """The normal rows of ``latent``, cut at ``bounds`` (D, n, most categories + 1).

    Rows hold the categories' numbers.
    """

    bounds: np.ndarray
    categories: Categories

    def __getitem__(self, which: Which) -> Self:
        return replace(self, latent=self.latent[which], bounds=self.bounds[which])

    def coded(self, values: np.ndarray) -> "CodedRows":
        from pymc_block.model.augmented.scan import CodedRows  # loads Numba

        known = self.categories
        numbers = np.where(known.counts > 0, np.nan, values)
        return CodedRows.of(self.partition, numbers, codes=known.codes(values), counts=known.counts)

    def cuts(self, draws: slice) -> tuple[np.ndarray, np.ndarray]:
        """The scan's state passes from draw to draw, so it is measured from each draw's cutpoints.

        They move far, along with the mean, if a covariate lies far from zero.
        """
        bounds = self.bounds[draws]
        finite = np.isfinite(bounds)
        total = np.where(finite, bounds, 0.0).sum(axis=2, keepdims=True)
        origin = total / finite.sum(axis=2, keepdims=True).clip(1)
        return bounds - origin, origin

    def intervals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends (D, T, n) of the latent cells of rows (T, n).

        They are equal for a continuous cell, and infinite for a gap.
        """
        counts, gaps, i = self.categories.counts, np.isnan(values), np.arange(values.shape[1])
        codes = np.where(gaps, 0, self.categories.codes(values).T)
        lower, upper = (np.where(counts > 0, self.bounds[:, i, codes + j], values) for j in (0, 1))
        return np.where(gaps, -np.inf, lower), np.where(gaps, np.inf, upper)

    def observe(self, latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The rows (D, T, n) that these latent rows give."""
        known, ranks = self.categories, np.zeros(latent.shape, dtype=np.intp)
        for cutpoints in np.moveaxis(self.bounds[:, None, :, 1:-1], -1, 0):
            ranks += latent > cutpoints
        return np.where(known.counts > 0, known.padded[np.arange(len(known.counts)), ranks], latent)

    def deviations(self, tables: np.ndarray) -> np.ndarray:
        mean, known = self.latent.mean(), self.categories
        chances = self._probabilities(mean, self.latent.variances())
        return tables - np.where(known.counts > 0, np.nansum(chances * known.padded, axis=-1), mean)

    def update(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Update:
        return truncate(*((end[0] - mean) / sd for end in self.intervals(values)))

    def expected_entries(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The probability (D, T, n, most categories) of each category, in rising order.

        A continuous column has its mean in the first place.
        """
        gaps, known = np.isnan(values), self.categories
        codes, (mean, variance) = known.codes(values).T, self.given_the_rest(values, rng)
        result = self._probabilities(mean, variance)
        result[:, ~gaps] = codes[~gaps][:, None] == np.arange(result.shape[-1])
        result[..., 0] = np.where(known.counts > 0, result[..., 0], np.where(gaps, mean, values))
        return result

    def _probabilities(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Those (D, T, n, most categories) of normal latent cells."""
        z = (self.bounds[:, None] - mean[..., None]) / np.sqrt(variance)[..., None]
        lower, upper = z[..., :-1], z[..., 1:]
        side = np.where(lower > 0, -1.0, 1.0)  # a small probability is precise only in the low tail
        return np.abs(ndtr(side * upper) - ndtr(side * lower))
