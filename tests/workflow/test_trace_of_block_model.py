"""With covariates, groups or ordinal values, the tools read a trace of `block_model` as a fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_block as pb
from pymc_block._util.compat import get_group, make_result
from pymc_block.workflow.stored import Fit
from tests.oracles import simulate
from tests.workflow.helpers import QUIET, RHO, quick_fit

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning"),
]


def as_trace(fit, **changed):
    """Its draws and rows alone, as a sampler would return them."""
    posterior = xr.Dataset(get_group(fit, "posterior").data_vars)
    return make_result(
        {"posterior": posterior, "observed_data": get_group(fit, "observed_data")} | changed
    )


@pytest.mark.parametrize("part", ["covariates", "by", "ordinal", "poisson"])
def test_each_tool_gives_what_it_does_for_a_fit_with_the_same_draws(part, data, labels, rng):
    data = data[:60]
    of_rows = {
        "covariates": {"covariates": pd.DataFrame({"age": rng.normal(size=60)}, data.index)},
        "by": {"by": pd.Series(["women", "men"] * 30, data.index)},
    }.get(part, {})
    options = of_rows or {"likelihood": part}
    if not of_rows:
        data = data.apply(pd.qcut, q=3, labels=False)
    fit = quick_fit(data, labels, draws=20, method="gibbs", **options)
    trace, model = as_trace(fit), pb.block_model(data, labels, **options)
    new, known = data[:3].mask(np.eye(3, 10) > 0), {k: x[:3] for k, x in of_rows.items()}
    group = {"group": "men"} if part == "by" else {}
    tools = [
        lambda x, **k: pb.partial_correlation(x, **group, **k),
        lambda x, **k: pb.covariance(x, **group, **k).to_frame().to_xarray(),
        lambda x, **k: pb.predict(x, new, random_seed=1, **known, **k),
        lambda x, **k: pb.loo(x, progressbar=False, **k).elpd_cell,
        lambda x, **k: pb.latent_blocks(x, **group, **k)["correlation"],
        lambda x, **k: pb.sample_posterior_predictive(x, random_seed=1, **k).posterior_predictive.x,
    ]
    if part == "by":
        tools.append(lambda x, **k: pb.contrast(x, "women", "men", **k).to_xarray())
    if part != "covariates":  # with so few draws, that fit would integrate and the trace average
        tools.append(lambda x, **k: pb.log_predictive(x, new, **known, **k).to_xarray())
    for tool in tools:
        xr.testing.assert_allclose(tool(trace, model=model), tool(fit), atol=1e-8)


def test_a_trace_of_another_model_is_refused(data, labels):
    sex = pd.Series(["women", "men"] * 75, data.index)
    fit = quick_fit(data, labels, by=sex, draws=5)
    with pytest.raises(ValueError, match="differ along 'group'"):
        pb.covariance(as_trace(fit), model=pb.block_model(data, labels, by=sex.str.upper()))
    partial = xr.Dataset({"rho": fit.posterior["rho"]})
    with pb.block_model(data, labels, by=sex), pytest.raises(ValueError, match="no draws of 'A'"):
        pb.covariance(as_trace(fit, posterior=partial))


def test_an_average_that_few_draws_carry_is_doubted(data, labels, rng):
    X = rng.normal(size=(150, 1))
    trace = as_trace(quick_fit(data, labels, covariates=X, draws=20))
    model = pb.block_model(data, labels, covariates=X)
    with pytest.warns(pb.BlockWarning, match="1 of 1 rows is likely too low"):
        pb.log_predictive(trace, 30 * data[:1], covariates=X[:1], model=model)


def test_wide_rows_get_the_integral_that_a_gibbs_fit_does(rng):
    """The trace is read as a fit by NUTS, whose integral rests on the draws alone."""
    codes, X = np.repeat(np.arange(4), [250, 1, 120, 2]), rng.normal(size=(50, 1))
    x = simulate(RHO, codes, 50, rng) * rng.uniform(1, 9, len(codes)) + X
    x[::2][rng.random(x[::2].shape) < 0.05] = np.nan
    fit = pb.fit(x[:40], codes, draws=1000, chains=1, covariates=X[:40], **QUIET)
    trace, model = as_trace(fit), pb.block_model(x[:40], codes, covariates=X[:40])
    found = pb.log_predictive(trace, x[40:], covariates=X[40:], model=model)
    expected = pb.log_predictive(fit, x[40:], covariates=X[40:])
    stored = Fit.read(fit)
    new = stored.describe(stored.read_rows(x[40:]), X[40:])
    shortfall = (expected - stored.rows(new).log_average_density(new.values)).mean()
    # Both integrals are approximate, and differ by a small part of what the average falls short.
    assert abs(found - expected).mean() < shortfall / 5
