"""Numbers with the names of their rows and columns."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block.tables.coding import Covariates
from pymc_block.tables.ordinal_categories import Categories

#: No rate that is ever met gives a count at this exposure, whose logarithm is still finite.
_NO_EXPOSURE = 1e-60


class RowData(Protocol):
    def take(self, rows: np.ndarray) -> Self: ...


@dataclass(frozen=True)
class Counts:
    """The ``counted`` columns (n,), their ``exposure`` (T, 1 or n), and whether it was given."""

    counted: np.ndarray
    exposure: np.ndarray
    given: bool

    def take(self, rows: np.ndarray | slice) -> Self:
        return replace(self, exposure=self.exposure[rows])

    def evidence(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The counts and log exposures (T, n). Other cells are zeros that had no exposure."""
        known = self.counted & ~np.isnan(values)
        exposure = np.where(known & (self.exposure > 0), self.exposure, _NO_EXPOSURE)
        return np.where(known, values, 0.0), np.log(exposure)


@dataclass(frozen=True)
class Table:
    """Numbers (T, n) in a fresh row-major float array with NaN for gaps, and their names."""

    values: np.ndarray
    rows: pd.Index
    columns: pd.Index | None
    #: The columns as they came, if they had several levels.
    levels: pd.MultiIndex | None = None
    #: What else is known of each row.
    covariates: Covariates | None = None
    groups: RowData | None = None
    #: Whether covariates have been regressed out of the values.
    adjusted: bool = False
    #: The columns' categories, if they were read as ordinal.
    categories: Categories | None = None
    #: Whether the rows came with an index. Otherwise ``rows`` only counts them.
    indexed: bool = True
    #: What is known of its counts, and the limits (2, n) at which its values are censored.
    counts: Counts | None = None
    limits: np.ndarray | None = None

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.values).any())

    @property
    def filled(self) -> np.ndarray:
        """Which rows (T,) have a value. The others carry no information."""
        return ~np.isnan(self.values).all(axis=1)

    @property
    def augmented(self) -> bool:
        """Whether latent values lie behind it: it has categories, counts or limits."""
        return any(x is not None for x in (self.categories, self.counts, self.limits))

    @property
    def censored(self) -> np.ndarray:
        """Which cells (T, n) lie at or beyond a limit."""
        lower, upper = (-np.inf, np.inf) if self.limits is None else self.limits
        return (self.values <= lower) | (self.values >= upper)

    @property
    def measured(self) -> np.ndarray:
        """Which columns (n,) are plain numbers, and not categories, counts or partly censored."""
        if self.categories is not None:
            return self.categories.counts == 0
        if self.counts is not None:
            return ~self.counts.counted
        return (
            np.ones(self.values.shape[1], dtype=bool)
            if self.limits is None
            else ~self.censored.any(axis=0)
        )

    def as_numbers(self) -> "Table":
        """With counts as log rates, and censored values at their limits."""
        values = self.values if self.limits is None else self.values.clip(*self.limits)
        if (counts := self.counts) is not None:
            y, offset = counts.evidence(values)
            typical = (y.sum(axis=0) + 0.5) / np.exp(offset).sum(axis=0)
            # Half a count is added at the typical rate, so that a zero's exposure adds no pattern.
            logs = np.log((y + 0.5) / (np.exp(offset) + 0.5 / typical))
            values = np.where(counts.counted & ~np.isnan(values), logs, values)
        return replace(self, values=values)

    @property
    def keys(self) -> pd.Index:
        """What selects each column of the user's frame."""
        if self.levels is not None:
            return self.levels
        return pd.RangeIndex(self.values.shape[1]) if self.columns is None else self.columns

    def name(self, which: np.ndarray, most: int = 5) -> str:
        """Name the columns picked by a mask or by their positions, for a message."""
        names = np.arange(self.values.shape[1]) if self.columns is None else self.columns
        return quote(names[which], most)

    def take(self, rows: np.ndarray) -> "Table":
        return replace(
            self,
            values=self.values[rows],
            rows=self.rows[rows],
            covariates=self.covariates and self.covariates.take(rows),
            groups=self.groups and self.groups.take(rows),
            counts=self.counts and self.counts.take(rows),
        )

    def without_empty_rows(self) -> "Table":
        return self if (filled := self.filled).all() else self.take(filled)


def fingerprint(table: Table) -> frozenset[int]:
    """A hash of each row with a value, which does not depend on the order of the columns."""
    bits = np.nan_to_num(table.without_empty_rows().values).view(np.uint64)
    return frozenset(pd.util.hash_array(bits.ravel()).reshape(bits.shape).sum(axis=1).tolist())
