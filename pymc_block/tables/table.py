"""Numbers with the names of their rows and columns."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block.tables.coding import Covariates
from pymc_block.tables.ordinal_categories import Categories


class RowData(Protocol):
    def take(self, rows: np.ndarray) -> Self: ...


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

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.values).any())

    @property
    def filled(self) -> np.ndarray:
        """Which rows (T,) have a value. The others carry no information."""
        return ~np.isnan(self.values).all(axis=1)

    @property
    def measured(self) -> np.ndarray:
        """Which columns (n,) are taken as numbers, and not as ordered categories."""
        if self.categories is None:
            return np.ones(self.values.shape[1], dtype=bool)
        return self.categories.counts == 0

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
        )

    def without_empty_rows(self) -> "Table":
        return self if (filled := self.filled).all() else self.take(filled)


def fingerprint(table: Table) -> frozenset[int]:
    """A hash of each row with a value, which does not depend on the order of the columns."""
    bits = np.nan_to_num(table.without_empty_rows().values).view(np.uint64)
    return frozenset(pd.util.hash_array(bits.ravel()).reshape(bits.shape).sum(axis=1).tolist())
