"""How far the observed correlations lie from the model's, as one number."""

import numpy as np
import pandas as pd

from pymc_block.workflow.check.correlations import (
    correlate,
    correlation_strips,
    implied_strip,
    normal_rows,
    overlaps,
)
from pymc_block.workflow.check.replicates import Replicates
from pymc_block.workflow.result import DiffersByRow, Result

#: Replicates are compared in about this many pairs: those of some variables with all.
_MOST_PAIRS = 2**17
#: A pair that shares fewer rows than this has no correlation to speak of.
_FEWEST_ROWS = 4


def find_misfit(fit: Result) -> pd.Series:
    """The SRMR, the value that the model expects of it, and the posterior predictive p.

    The SRMR is the root mean square, over the pairs of distinct variables, of the sample
    correlation less its posterior mean. A fit absorbs as much of the sampling variance as its
    posterior has, so the SRMR of a true model is expected to hold only the rest.
    """
    tables, n = Replicates.of(fit, "the misfit"), fit.partition.n
    seen, size = tables.seen, min(n, 1 + _MOST_PAIRS // n)
    part = np.sort(np.random.default_rng(0).choice(n, size, replace=False))
    pairs = overlaps(seen, part) >= _FEWEST_ROWS
    if not pairs.any():
        return pd.Series(np.nan, ["srmr", "expected", "p"], name="misfit")
    found = tables.simulate(lambda x: correlate(x, seen, part)[:, pairs])
    within, between = found.within.mean(), max(found.between.mean(), 0.0)
    if (square := _exact_square(fit)) is None:
        simulation_error = within / tables.count + between / len(tables.draws)
        square = np.mean((found.observed - found.expected) ** 2) - simulation_error
    srmr, expected = np.sqrt(np.maximum([square, within - between], 0.0))
    return pd.Series({"srmr": srmr, "expected": expected, "p": found.p}, name="misfit")


def _exact_square(fit: Result) -> float | None:
    """SRMR² over all pairs, if one matrix gives the correlations of all the observed rows."""
    if fit.augmented or fit.require_rows("the misfit").groups is not None:
        return None
    try:
        x, seen = normal_rows(fit)
    except DiffersByRow:
        return None
    C = fit.covariance() if fit.kind is None else None
    rho, codes = fit.values("rho").mean(axis=0), fit.partition.codes
    total, count = 0.0, 0
    for part, r, overlap in correlation_strips(x, seen):
        r -= rho[codes[part]][:, codes] if C is None else implied_strip(C, part)
        r[overlap < _FEWEST_ROWS] = 0.0
        total += float(np.vdot(r, r))
        count += int(np.count_nonzero(overlap >= _FEWEST_ROWS))
    return total / count
