"""Read the limits at which a table's values are censored."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote, warn
from pymc_block.labels.labelled import to_pandas
from pymc_block.labels.names import match_names
from pymc_block.tables.table import Table

#: A value this near a limit, as a share of it or of the column's range, is the rounded limit.
_ROUNDING = 1e-6
#: An extreme value that fills this share of a column, and at least so many rows, looks censored.
_TIED_SHARE, _TIED_ROWS = 0.05, 5


def add_limits(table: Table, censored: Any) -> Table:
    """The sample with its lower and upper limits."""
    if not isinstance(censored, tuple | list) or len(censored) != 2:
        raise ValueError(
            "censored takes a pair (lower, upper), such as (0, None) for values that are known "
            f"only to be at most zero, but this {type(censored).__name__} is none"
        )
    lower, upper = (_read_limit(table, *x) for x in zip(censored, ("lower", "upper"), strict=True))
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    if (reverse := lower >= upper).any():
        raise ValueError(
            f"the lower limit of column {table.name(reverse)} is not below its upper limit; pass "
            "censored=(lower, upper)"
        )
    lower, upper = _meet_values(table, lower, -1), _meet_values(table, upper, 1)
    inside, seen = (lower < table.values) & (table.values < upper), ~np.isnan(table.values)
    if (always := seen.any(axis=0) & ~inside.any(axis=0)).any():
        raise ValueError(
            f"column {table.name(always)} is censored in every row, so it has no mean or scale; "
            "drop it, or check its limits"
        )
    if np.isinf(lower).all() and np.isinf(upper).all():
        return table
    return replace(table, limits=np.array([lower, upper]))


def _meet_values(table: Table, limits: np.ndarray, side: int) -> np.ndarray:
    """The lower (``side`` −1) or upper (1) limits (n,), moved to values that rounding left inside.

    It warns of a column whose values pile up further inside its limit.
    """
    x, limits = side * table.values, side * limits
    extreme = np.fmax.reduce(x)
    inside = np.isfinite(limits) & (extreme < limits)
    size = np.fmax(np.abs(limits), extreme - np.fmin.reduce(x))
    rounded = inside & (limits - extreme <= _ROUNDING * size)
    least = np.maximum(_TIED_SHARE * (~np.isnan(x)).sum(axis=0), _TIED_ROWS)
    if (piled := inside & ~rounded & ((x == extreme).sum(axis=0) >= least)).any():
        i = piled.argmax()
        warn(
            f"no value of column {table.name(piled)} reaches its limit, so none is taken as "
            f"censored, yet many equal {side * extreme[i]:.8g} where the limit is "
            f"{side * limits[i]:.8g}; if those are censored, pass that value as the limit"
        )
    return side * np.where(rounded, extreme, limits)


def _read_limit(table: Table, limit: Any, name: str) -> np.ndarray:
    """One for each column (n,), with NaN for none."""
    n = table.values.shape[1]
    limit = to_pandas(limit)
    try:
        numbers = np.array(pd.Series(np.ravel(limit), dtype=object).astype("Float64").astype(float))
    except (TypeError, ValueError):
        raise ValueError(f"the {name} limit must be None or numbers, not {limit!r}") from None
    if isinstance(limit, pd.Series):
        columns = pd.RangeIndex(n) if table.columns is None else table.columns
        found = match_names(limit.index, columns)
        # Names that the data lack are harmless, unless one may be a column's, misspelt.
        if (found < 0).any() and len(unknown := limit.index.delete(found[found >= 0])):
            raise ValueError(
                f"the {name} limit names {quote(unknown)}, which is not a column, and has none for "
                f"column {table.name(found < 0)}; correct the names, or give those columns None"
            )
        return np.append(numbers, np.nan)[found]
    if np.ndim(limit) and np.shape(limit) != (n,):
        raise ValueError(
            f"the {name} limit has the shape {np.shape(limit)}, and the data have {n} columns; "
            "pass None, a number, or one for each column"
        )
    return np.broadcast_to(numbers, n)
