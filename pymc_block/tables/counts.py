"""Check a table of counts, and their exposure."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_block._util.messages import quote
from pymc_block.tables.exposure import read_exposure
from pymc_block.tables.ordinal import read_continuous
from pymc_block.tables.outliers import describe_cell
from pymc_block.tables.table import Counts, Table

#: Beyond this, a count's Poisson noise is below the precision of the sampler's arithmetic.
_LARGEST = 1e9


def read_counts(table: Table, continuous: Any, exposure: Any) -> Table:
    """A sample whose columns, except the ``continuous`` ones, are counts."""
    counted = ~read_continuous(table, continuous)
    table = add_exposure(table, counted, exposure)
    if (zero := counted & (np.fmax.reduce(table.values) == 0)).any():
        raise ValueError(
            f"column {table.name(zero)} has only zeros, so it has no rate or correlation; drop it"
        )
    return table


def add_exposure(table: Table, counted: np.ndarray, exposure: Any) -> Table:
    """Any rows with their exposure, by default 1. It checks the ``counted`` columns (n,)."""
    y = np.where(counted, table.values, np.nan)
    numbers = "name it in continuous= if it holds measurements"
    for bad, problem, advice in (
        (y < 0, "a negative value", f"set a code for a missing value to NaN, or {numbers}"),
        (y % 1 > 0, "a fraction", f"pass the raw counts with their exposure=, or {numbers}"),
        (y > _LARGEST, "a count above a billion", "pass its logarithm, and name it in continuous="),
    ):
        if bad.any():
            raise ValueError(
                f"column {table.name(bad.any(axis=0))} has {problem}, which likelihood='poisson' "
                f"cannot take: {describe_cell(table, *np.argwhere(bad)[0])}; {advice}"
            )
    E = np.ones((len(y), 1)) if exposure is None else read_exposure(table, counted, exposure)
    for bad, problem in (
        (~np.isnan(y) & np.isnan(E), "missing under a count"),
        (counted & ((E < 0) | np.isinf(E)), "negative or infinite"),
        ((y > 0) & (E == 0), "zero under a positive count"),
    ):
        if bad.any():
            raise ValueError(
                f"exposure is {problem} in row {quote(table.rows[bad.any(axis=1)], 3)} of column "
                f"{table.name(bad.any(axis=0), 3)}; pass the effort itself and not its logarithm, "
                "correct it, or make those counts missing"
            )
    return replace(table, counts=Counts(counted, E, exposure is not None))
