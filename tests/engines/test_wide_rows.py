"""The integral for wide rows against a long average over draws, on rows that both can take."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import pymc_block as pb
from pymc_block.engines import predictive
from pymc_block.engines.factors import engine as factor_engine
from pymc_block.tables import Table
from pymc_block.workflow.stored import Fit
from tests.oracles import simulate
from tests.workflow.helpers import QUIET, RHO

pytestmark = pytest.mark.filterwarnings("ignore:the posterior is unreliable")
CODES = np.repeat(np.arange(4), [25, 1, 12, 2])
T, NEW = 40, 60


@pytest.mark.parametrize("factors", [False, True], ids=["blocks", "factors"])
@pytest.mark.parametrize("nu", [None, 5])
def test_it_matches_a_long_average(factors, nu, monkeypatch):
    rng = np.random.default_rng(0)
    x = simulate(RHO, CODES, T + NEW, rng)
    if factors:
        x += rng.normal(size=(T + NEW, 1)) * rng.normal(0, 0.5, len(CODES))
    if nu:
        x /= np.sqrt(rng.chisquare(nu, (T + NEW, 1)) / nu)
    x = 3 + x * rng.uniform(1, 9, len(CODES))
    x[::2][rng.random(x[::2].shape) < 0.1] = np.nan
    idata = pb.fit(
        x[:T],
        pb.BlockFactors(CODES, 1) if factors else CODES,
        likelihood="studentt" if nu else "normal",
        chains=1,
        tune=200,
        draws=1500 if factors else 8000,
        log_likelihood=False,
        **QUIET,
    )
    each = Fit.read(idata).rows().log_density(x[T:])
    average = logsumexp(each, axis=0) - np.log(len(each))
    ess = 1 / np.exp(2 * (each - logsumexp(each, axis=0))).sum(axis=0)
    for engine in (factor_engine, predictive):
        monkeypatch.setattr(engine, "LEAST_EFFECTIVE", np.inf)
    sure = ess > 50
    error = (pb.log_predictive(idata, x[T:]).to_numpy() - average)[sure]
    # The average errs by about 1 / √ESS. Beyond that the integral may err by 0.25 in a row, and by
    # 0.1 on average, where the density under a single draw errs by more than 1.
    assert sure.sum() > 40 and (abs(error) < 0.25 + 5 / np.sqrt(ess[sure])).all()
    assert abs(error.mean()) < 0.1 and error.std() < (0.2 if factors else 0.08)
    assert (average - each.mean(axis=0))[sure].mean() > 1
    if not factors:  # the integral from the draws alone, which is all that a fit by NUTS has
        fit = Fit.read(idata)
        new = fit.model.with_rows(Table(x[T:], pd.RangeIndex(NEW), None))
        error = (predictive.average_or_integral(fit.rows(), fit.arrays(), new) - average)[sure]
        assert abs(error.mean()) < 0.1 and 0 < error.std() < 0.2
