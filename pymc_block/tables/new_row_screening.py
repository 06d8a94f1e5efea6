"""Suspected errors in new rows. They may be few, so the fitted rows are their yardstick."""

import numpy as np

from pymc_block.tables import outliers, placeholders
from pymc_block.tables.cells import Finding, replacement
from pymc_block.tables.covariate_screening import code_finding, numeric_covariates
from pymc_block.tables.table import Table


def screen_new_rows(new: Table, fitted: Table | None, ordinal: np.ndarray) -> list[Finding]:
    """Codes for missing values among the values and the covariates of new rows.

    The ``ordinal`` columns (n,) need no check, as a fit refuses a category that it does not know.
    """
    if fitted is None:
        return []
    findings = []
    if (cells := placeholders.foreign_codes(new.values, fitted.values) & ~ordinal).any():
        t, i = np.argwhere(cells)[0]
        message = (
            f"a value of the new rows looks like a code for a missing one: "
            f"{outliers.describe_cell(new, t, i)}{outliers.describe_rest(fitted.values[:, i])} in "
            f"the fit. If so, set it to NaN, as with {replacement(new, cells)}"
        )
        findings.append(Finding(message, True))
    if new.covariates is not None and fitted.covariates is not None:
        numbers = numeric_covariates(new.covariates, new.rows)
        known = numeric_covariates(fitted.covariates, fitted.rows).values
        cells = placeholders.foreign_codes(numbers.values, known)
        for i in np.flatnonzero(cells.any(axis=0)).tolist():
            findings.append(code_finding(numbers, cells, i, known[:, i], new.covariates.coding))
    return findings
