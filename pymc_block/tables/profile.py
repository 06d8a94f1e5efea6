"""Each column's middle and spread, measured so that a few wrong cells do not move them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_block.tables.table import Table

#: The distance from a standard normal's first decile to its last.
_DECILES = 2.563


@dataclass(frozen=True)
class Profile:
    """A table without empty rows, as the checks for data errors see it.

    ``ordered`` (n, T) holds each column's ``counts`` values in ascending order, and then its gaps.
    ``z`` (T, n) is each cell's distance from its column's median in units of ``spread``, and zero
    for a gap.
    """

    table: Table
    ordered: np.ndarray
    counts: np.ndarray
    median: np.ndarray
    spread: np.ndarray
    z: np.ndarray

    @classmethod
    def of(cls, table: Table, least_spread: np.ndarray | float = 0.0) -> Self:
        table = table.without_empty_rows()
        values, gaps = table.values, np.isnan(table.values)
        ordered, counts = values.T.copy(), len(values) - gaps.sum(axis=0)
        ordered.sort(axis=1)
        last, column = np.maximum(counts - 1, 0), np.arange(len(counts))
        tenth = -(-last // 10)
        ranks = (0, tenth, last // 2, last - tenth, last)
        least, low, median, high, most = (ordered[column, rank] for rank in ranks)
        # A column of rare events has equal deciles, and its events are no outliers.
        spread = np.where(high > low, (high - low) / _DECILES, most - least)
        spread = np.maximum(spread, least_spread)
        spread = np.where(spread > 0, spread, 1.0)
        z = values - median
        z /= spread
        z[gaps] = 0.0
        return cls(table, ordered, counts, median, spread, z)

    def without(self, cells: np.ndarray) -> Self:
        """The profile with gaps in the cells of a mask (T, n)."""
        if not cells.any():
            return self
        return self.of(replace(self.table, values=np.where(cells, np.nan, self.table.values)))

    def of_residuals(self, values: np.ndarray) -> Self:
        """The profile of these residuals (T, n), in the cells that this one has.

        Where most values are equal, as for rare events, the residuals' deciles are those of the
        fitted means. Such a column keeps its spread, or its events would pass for outliers.
        """
        values = np.where(np.isnan(self.table.values), np.nan, values)
        tied = 2 * (self.ordered == self.median[:, None]).sum(axis=1) >= self.counts
        return self.of(replace(self.table, values=values), np.where(tied, self.spread, 0.0))

    @cached_property
    def unit_columns(self) -> np.ndarray:
        """The columns as centred rows (n, T) of length one, winsorised at two spreads."""
        u = np.clip(self.z, -2.0, 2.0)
        u -= u.sum(axis=0) / np.maximum(self.counts, 1)
        u[np.isnan(self.table.values)] = 0.0
        u /= np.maximum(np.sqrt(np.einsum("ti,ti->i", u, u)), 1e-9)
        return u.T

    @property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's least and greatest value."""
        return self.ordered[:, 0], self.ordered[np.arange(len(self.counts)), self.counts - 1]
