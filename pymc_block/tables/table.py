"""Numbers with the names of their rows and columns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_block._messages import quote


@dataclass(frozen=True)
class Table:
    """Numbers (T, n) in a fresh row-major float array with NaN for gaps, and their names."""

    values: np.ndarray
    rows: pd.Index
    columns: pd.Index | None

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.values).any())

    def name(self, which: np.ndarray) -> str:
        """Name the columns picked by a mask, for a message."""
        return quote(np.flatnonzero(which) if self.columns is None else self.columns[which])

    def take(self, rows: np.ndarray) -> "Table":
        return Table(self.values[rows], self.rows[rows], self.columns)


def fingerprint(table: Table) -> frozenset[int]:
    """A hash of each row that does not depend on the order of the columns."""
    bits = np.nan_to_num(table.values).view(np.uint64)
    return frozenset(pd.util.hash_array(bits.ravel()).reshape(bits.shape).sum(axis=1).tolist())
