"""Suspected errors in the covariates, and covariates or groups that were made from the data."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from pymc_block._util.messages import quote
from pymc_block.labels.partition import Partition
from pymc_block.tables import outliers, placeholders
from pymc_block.tables.cells import Finding
from pymc_block.tables.coding import Coding, Covariates
from pymc_block.tables.groups import groups_of
from pymc_block.tables.ordinal_categories import distinct
from pymc_block.tables.profile import Profile
from pymc_block.tables.table import Table

#: A covariate is made of some columns if a monotone function of their mean leaves this share of
#: the variance of its ranks. Rounding or cutting the mean leaves none.
_UNEXPLAINED = 0.003
#: Fewer rows than this may be in the order of a mean by chance.
_LEAST_ROWS = 20
#: The least share of an item's spread that its scale's score leaves.
_LEAST_NOISE = 0.15
#: The standard errors by which the variance of the sum of their residuals must be too small.
_LEAST_T = 4.0


def numeric_covariates(covariates: Covariates, rows: pd.Index) -> Table:
    """The covariates that are numbers, as a table of their own."""
    numeric = [term.levels is None for term in covariates.coding.terms for _ in term.names]
    return Table(covariates.values[:, numeric], rows, covariates.coding.names[numeric])


def screen_covariates(table: Table) -> Iterator[Finding]:
    """Codes for missing values and gross outliers, for a table without empty rows.

    A covariate may well be skewed, or repeat a far value as a design does. So only the customary
    codes count, and only the outliers that heavy tails would not explain.
    """
    if table.covariates is None:
        return
    numbers = numeric_covariates(table.covariates, table.rows)
    if not numbers.values.size:
        return
    profile = Profile.of(numbers)
    cells = placeholders.missing_codes(profile) & placeholders.is_customary(numbers.values)
    for i in np.flatnonzero(cells.any(axis=0)).tolist():
        yield code_finding(
            numbers, cells, i, numbers.values[~cells[:, i], i], table.covariates.coding
        )
    profile = Profile.of(replace(numbers, values=np.where(cells, np.nan, numbers.values)))
    if profile.z.size and (far := outliers.find_outliers(profile, heavy_tails=True)).any():
        yield Finding(
            "a covariate has a value far from all the rest, which then decides its slopes: "
            f"{outliers.describe(profile.table, far, profile.z)}. Correct it or drop the row, or "
            "if it is real, pass the covariate's logarithm or its ranks",
            True,
        )


def code_finding(
    numbers: Table, cells: np.ndarray, i: int, others: np.ndarray, coding: Coding
) -> Finding:
    """Name the codes in covariate i, which a mask (T, p) picks, beside its ``others`` values."""
    rows, name = cells[:, i], numbers.name(np.array([i]))
    codes = distinct(numbers.values[rows, i])
    key = name if coding.named else name.strip("'x")
    return Finding(
        f"covariate {name}{outliers.describe_rest(others)}, is {quote(codes)} in {rows.sum()} of "
        f"the rows ({quote(numbers.rows[rows], 3)}). That looks like a code for a missing value, "
        "but counts as a number. Fill in the real values, or drop those rows, as with "
        f"keep = ~pd.DataFrame(covariates)[{key}].isin({codes}); "
        "data, covariates = data[keep], covariates[keep]",
        True,
    )


def made_of_the_data(
    raw: Profile, residuals: Profile, partition: Partition | None
) -> list[Finding]:
    """A covariate or a grouping that is a scale's score, be it summed, rounded or cut.

    Such a score rises with the mean of its columns without exception, and leaves residuals that
    nearly cancel. A strong cause may do the first, and opposed columns the second.
    """
    table = raw.table
    (T, n), seen = table.values.shape, ~np.isnan(table.values)
    if T < _LEAST_ROWS or n < 2:
        return []
    x = np.nan_to_num(table.values)
    x /= np.abs(x).max() or 1.0  # one unit for all columns, as a score takes them
    blocks = [] if partition is None else [m for m in partition.members if len(m) > 1]
    # A column that is little but the effect of a covariate is no item of a scale.
    noisy = residuals.spread > _LEAST_NOISE * raw.spread
    for (name, score), sign in product(_scores(table, raw.unit_columns), (1.0, -1.0)):
        correlations = raw.unit_columns @ (sign * score)
        order = np.argsort(-correlations)
        order = order[(correlations[order] > 2 / np.sqrt(T)) & noisy[order]]
        sets = [block for block in blocks if np.isin(block, order).all()]
        if len(order) > 1:
            sets.append(order[: _best_count(x[:, order], seen[:, order], sign * score)])
        for columns in sets:
            if _is_score(
                sign * score, x[:, columns], seen[:, columns], _cancel(residuals, columns)
            ):
                message = (
                    f"{name} looks like it was made from the mean or sum of column "
                    f"{table.name(np.sort(columns))}. Adjusting for it takes out what those "
                    "columns share, and lowers their correlations, even below zero; leave it out"
                )
                return [Finding(message, True)]
    return []


def _scores(table: Table, unit_columns: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each covariate and the groups, by name, as centred numbers (T,) of length one."""
    found = {}
    if table.covariates is not None:
        for name, column in table.covariates.decoded().items():
            if isinstance(column, pd.Categorical):
                found[f"covariate {name!r}"] = _level_scores(column.codes, unit_columns)
            else:
                found[f"covariate {name!r}"] = column / (np.abs(column).max() or 1.0)
    if table.groups is not None:
        found["by"] = _level_scores(groups_of(table).codes, unit_columns)
    for name, score in found.items():
        if np.ptp(score) > 0:
            centred = score - score.mean()
            yield name, centred / np.linalg.norm(centred)


def _level_scores(codes: np.ndarray, unit_columns: np.ndarray) -> np.ndarray:
    """Each row's level (T,) as a number: the level's mean on the columns that it explains best."""
    means = pd.DataFrame(unit_columns.T).groupby(codes).transform("mean").to_numpy()
    best = means[:, np.einsum("ti,ti->i", means, means).argmax()]
    return means @ np.maximum(best @ means, 0.0) ** 2


def _best_count(x: np.ndarray, seen: np.ndarray, score: np.ndarray) -> int:
    """How many of the first columns, two or more, have the sum that best follows the score."""
    centred = x - seen * x.sum(axis=0) / seen.sum(axis=0)
    sums = np.cumsum(centred, axis=1)[:, 1:]
    fits = score @ sums / np.maximum(np.linalg.norm(sums, axis=0), 1e-300)
    return int(fits.argmax()) + 2


def _cancel(residuals: Profile, columns: np.ndarray) -> bool:
    """Whether the sum of these residuals varies clearly less than if they were independent."""
    u = residuals.unit_columns[columns]
    ratio = (u.sum(axis=0) ** 2).sum() / len(u)
    return bool(ratio < min(0.9, np.exp(-_LEAST_T * np.sqrt(2 / u.shape[1] * (1 - 1 / len(u))))))


def _is_score(score: np.ndarray, x: np.ndarray, seen: np.ndarray, cancel: bool) -> bool:
    """Whether the score rises with the mean of the columns, in the rows that have them all.

    Their residuals must ``cancel``, unless the score cuts the mean into a few large classes.
    """
    rows = seen.all(axis=1)
    if rows.sum() < _LEAST_ROWS:
        rows = seen.any(axis=1)
    means = (x[rows].sum(axis=1) / seen[rows].sum(axis=1)).round(12)
    _, codes, sizes = np.unique(score[rows], return_inverse=True, return_counts=True)
    if len(sizes) < 2 or np.ptp(means) == 0:
        return False
    ranks = (np.cumsum(sizes) - sizes / 2)[codes]
    ordered = ranks[np.lexsort((ranks, means))]
    unexplained = np.var(ordered - isotonic_regression(ordered).x) / ordered.var()
    # Cutting a bell-shaped mean into k classes leaves over 1.2 / k² of its variance within them.
    # Classes that leave less have been moved apart, by a cause.
    within = np.var(means - (np.bincount(codes, means) / sizes)[codes]) / means.var()
    cut = within > 1.2 / len(sizes) ** 2
    if cancel:
        return bool(unexplained < _UNEXPLAINED and (cut or len(sizes) > 2))
    large = len(means) >= 100 and np.sort(sizes)[-2] >= _LEAST_ROWS
    return bool(unexplained < 1e-12 and cut and large)
