"""PyMC's own tools, given a fit and ``block_model(idata)``."""

from pathlib import Path

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_block as pb
from pymc_block._util.compat import get_group
from tests.oracles import dense_correlation, dense_logpdf, with_gaps
from tests.workflow.helpers import CODES, QUIET, load, quick_fit

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore:the posterior is unreliable"),
]
SAVED = Path(__file__).parent / "saved"


def dense_rows(idata, **changed):
    """For each draw: each row's mean (T, n), each row's scale matrix (T, n, n), and ν."""
    posterior, constants = get_group(idata, "posterior"), get_group(idata, "constant_data")
    fixed = {name: x.values for name, x in constants.items()}
    codes, T = fixed["block_index"], idata.observed_data.sizes["obs"]
    for chain, draw in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        x = fixed | {name: x.values[chain, draw] for name, x in posterior.items()} | changed
        mean = np.zeros((T, len(codes))) + x.get("mu", 0.0)
        rho, sd = [x["rho"]] * T, [x["sigma"]] * T
        if "beta" in x:
            mean += x["covariates"] @ x["beta"]
        if (group := x.get("group_index")) is not None:
            rho, sd = x["group_rho"][group], x["sigma"] * x["group_scale"][group][:, codes]
            mean += x["sigma"] * x["group_shift"][group] if "mu" in x else 0.0
        cov = [dense_correlation(r, codes) * np.outer(s, s) for r, s in zip(rho, sd, strict=True)]
        yield mean, np.array(cov), x.get("nu")


def assert_dense_log_likelihood(idata, model, rows=None, **changed):
    rows = idata.observed_data["x"].values if rows is None else rows
    found = pm.compute_log_likelihood(
        idata, model=model, extend_inferencedata=False, progressbar=False
    )
    expected = [
        [dense_logpdf(x[None], m, c, nu)[0] for x, m, c in zip(rows, mean, cov, strict=True)]
        for mean, cov, nu in dense_rows(idata, **changed)
    ]
    assert_allclose(np.concatenate(found["x"].values), expected, atol=1e-8)


def assert_dense_draws(idata, model, trace=None, **changed):
    """Whitened by the dense matrix, the rows have the right lengths, mean and correlations."""
    trace = idata if trace is None else trace
    drawn = pm.sample_posterior_predictive(trace, model=model, **QUIET).posterior_predictive["x"]
    assert drawn.dims[2:] == ("obs", "feature")
    white, uniform, n = [], [], drawn.sizes["feature"]
    expected = dense_rows(idata, **changed)
    for x, (mean, cov, nu) in zip(np.concatenate(drawn.values), expected, strict=True):
        z = np.linalg.solve(np.linalg.cholesky(cov), (x - mean)[..., None])[..., 0]
        length = (z**2).mean(axis=1)
        uniform.extend(stats.chi2.cdf(n * length, n) if nu is None else stats.f.cdf(length, n, nu))
        white.extend(z / np.sqrt(length)[:, None])
    assert stats.kstest(uniform, "uniform").pvalue > 1e-6
    z, error = np.array(white), len(white) ** -0.5
    assert abs(z.mean(axis=0)).max() < 5 * error
    assert abs(z.T @ z / len(z) - np.eye(n)).max() < 5 * np.sqrt(2) * error


def far_from_the_prior(idata):
    """The prior is centred on the data too, so give each draw scales that it would never draw."""
    sigma = idata.posterior["sigma"].values
    sigma *= 10.0 * np.arange(1, sigma.shape[1] + 1)[:, None]
    return idata


@pytest.fixture(scope="module")
def idata(data, labels):
    return far_from_the_prior(quick_fit(data, labels, draws=4))


@pytest.fixture(scope="module")
def covariates(data):
    dose = np.random.default_rng(0).normal(2, 1, len(data))
    return pd.DataFrame({"dose": dose, "sex": ["f", "m"] * (len(data) // 2)}, data.index)


def test_it_is_a_plain_model_of_the_fits_variables(idata):
    model = pb.block_model(data=idata)
    assert type(model) is pm.Model
    assert [rv.name for rv in model.basic_RVs] == ["rho", "sigma", "mu", "x"]


def test_a_thinned_fit_and_a_copy(idata):
    thinned = idata.sel(draw=slice(None, None, 2))
    for model in (pb.block_model(idata).copy(), pb.block_model(thinned)):
        assert_dense_log_likelihood(thinned, model)
        assert_dense_draws(thinned, model)
    draws = az.thin(idata, factor=2) if hasattr(az, "thin") else thinned.posterior.drop_attrs()
    assert_dense_draws(thinned, cloudpickle.loads(cloudpickle.dumps(model)), draws)
    with pytest.raises(TypeError, match="build the model from the whole fit"):
        pb.block_model(draws)


def test_student_t_rows_about_zero_with_missing_values(data, labels, rng):
    rows = data[:60].copy()
    rows[:6] = with_gaps(rows.values[:6], CODES, rng)
    options = {"likelihood": "studentt", "kind": "covariance", "center": False}
    idata = far_from_the_prior(quick_fit(rows, labels, draws=2, tune=5, **options))
    idata.posterior["nu"].values[...] = [[2, 3], [4, 30]]
    model = pb.block_model(idata)
    assert_dense_log_likelihood(idata, model)
    assert_dense_draws(idata, model)


@pytest.mark.parametrize("pymc", [5, 6])
@pytest.mark.parametrize("kind", ["exact", "gibbs", "nuts", "covariates", "groups"])
def test_a_saved_fit(kind, pymc):
    (path,) = SAVED.glob(f"*-pymc{pymc}-{kind}.nc")
    idata = load(path).isel(draw=slice(2))
    model = pb.block_model(idata)
    if pymc == 5:
        assert_dense_log_likelihood(idata, model)
    else:
        assert_dense_draws(idata, model)


def test_an_intervention_goes_by_name(idata):
    blocks, names = (idata.posterior[dim].values for dim in ("block", "feature"))
    rho = pd.DataFrame(np.diag([0.1, 0.3, 0.5, 0.7]), blocks, blocks)
    mu = pd.Series(100.0 * np.arange(10), names)
    model = pm.do(pb.block_model(idata), {"rho": rho.iloc[::-1, ::-1], "mu": mu[::-1]})
    assert_dense_log_likelihood(idata, model, rho=rho.values, mu=mu.values)
    assert_dense_draws(idata, model, rho=rho.values, mu=mu.values)


def test_new_rows_go_by_name(idata, data, rng):
    new, model = data[:7] + 1, pb.block_model(idata)
    new[:] = with_gaps(new.values, CODES, rng)
    model.set_dim("obs", len(new), new.index)
    model = pm.observe(model, {"x": new.iloc[:, ::-1]})
    assert_dense_log_likelihood(idata.isel(obs=slice(7)), model, new.values)


def test_names_that_a_fit_holds_as_text_still_match(data):
    rows = data[:30].set_axis(pd.MultiIndex.from_product([["a", "b"], range(5)]), axis=1)
    idata = quick_fit(rows, CODES, draws=2)
    assert_dense_log_likelihood(idata, pm.observe(pb.block_model(idata), {"x": rows.iloc[:, ::-1]}))


def test_covariates_and_groups_are_data(data, labels, covariates):
    by = pd.Series(np.repeat(["u", "v", "w"], 50), data.index)
    rows = data + 50 * covariates[["dose"]].values + 30 * (by == "v").values[:, None]
    idata = quick_fit(rows, labels, covariates=covariates, by=by, draws=2, tune=5)
    idata.posterior["group_scale"].values[..., 2, :] *= 5
    model = pb.block_model(idata)
    assert_dense_log_likelihood(idata, model)
    new = {"covariates": np.full((150, 2), 9.0), "group_index": np.arange(150) % 3}
    pm.set_data(new, model)
    assert_dense_draws(idata, model, **new)
    assert idata.constant_data["covariates"].max() < 9

    pm.set_data({name: x[:4] for name, x in new.items()}, model, coords={"obs": list("abcd")})
    drawn = pm.sample_posterior_predictive(idata, model=model, predictions=True, **QUIET)
    assert drawn.predictions["x"].shape == (2, 2, 4, 10)


def test_extending_a_fit_leaves_it_whole(data, labels, covariates):
    idata = quick_fit(data, labels, covariates=covariates, draws=2)
    before = get_group(idata, "constant_data").copy(deep=True)
    expected = pb.log_predictive(idata, data[:3], covariates=covariates)
    with pb.block_model(idata):
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, **QUIET)
    xr.testing.assert_equal(get_group(idata, "constant_data"), before)
    assert_allclose(pb.log_predictive(idata, data[:3], covariates=covariates), expected)


def test_an_empty_row_without_covariates_is_drawn_at_their_average(data, labels, covariates):
    rows, X = data.copy(), covariates[["dose"]].copy()
    rows.iloc[3] = X.iloc[3] = np.nan
    idata = quick_fit(rows, labels, covariates=X, draws=2)
    with pytest.warns(pb.BlockWarning, match="2020-01-04.*average covariates"):
        model = pb.block_model(idata)
    assert_dense_draws(idata, model, covariates=X.fillna(X.mean()).values)
    assert_dense_log_likelihood(idata, model, covariates=X.fillna(X.mean()).values)


@pytest.mark.parametrize("call", [pm.sample, pm.sample_prior_predictive, pb.sample])
def test_it_has_no_prior(call, idata):
    with pytest.raises(ValueError, match=r"no prior.*block_model\(data, blocks\)"):
        call(model=pb.block_model(idata))


def test_its_prior_has_no_density(idata):
    with pytest.raises(ValueError, match="no prior"):
        pm.stats.compute_log_prior(idata, model=pb.block_model(idata), progressbar=False)


@pytest.mark.parametrize("option", ["blocks", "partition", "kind"])
def test_an_option_beside_a_fit_is_refused_even_at_its_default(option, idata, labels):
    with pytest.raises(TypeError, match=f"leave out '{option}'"):
        pb.block_model(idata, **{option: "correlation" if option == "kind" else labels})
    with pytest.raises(TypeError, match="leave out 'blocks'"):
        pb.block_model(idata, labels)


@pytest.mark.parametrize("name", ["format2-pymc6-factors.nc", "format3-pymc5-ordinal.nc"])
def test_other_kinds_are_sent_to_predict(name):
    with pytest.raises(ValueError, match=r"use pymc_block\.predict\(idata\)"):
        pb.block_model(load(SAVED / name))
