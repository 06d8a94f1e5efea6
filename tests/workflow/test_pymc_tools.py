"""PyMC's own tools, given a fit and a `block_model` that was built from data, as released."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_block as pb
from pymc_block._util.compat import get_group
from tests.oracles import dense_logpdf, with_gaps
from tests.workflow.helpers import CODES, dense_draws, quick_fit

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore:the posterior is unreliable"),
    pytest.mark.filterwarnings("ignore:a model that was built from data takes a fit only"),
    pytest.mark.filterwarnings("ignore:these draws are from the prior"),
    pytest.mark.filterwarnings("ignore:The following trace variables were implicitly frozen"),
]
OPTIONS = [{}, {"likelihood": "studentt", "kind": "covariance", "center": False}]


def replicate(idata, model):
    found = pm.sample_posterior_predictive(idata, model=model, random_seed=1, progressbar=False)
    return np.concatenate(found.posterior_predictive["x"].values)


def log_likelihood(idata, model):
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    return np.concatenate(idata.log_likelihood["x"].values)


@pytest.mark.parametrize("options", OPTIONS)
def test_replicates_have_each_draws_own_matrix(options, data, labels):
    idata = quick_fit(data, labels, draws=3, **options)
    # The prior is centred on the data too, so give the draws a matrix that it would never draw.
    idata.posterior["sigma"].values[...] *= 100
    rows = replicate(idata, pb.block_model(data, labels, **options))
    for x, (mu, cov, nu) in zip(rows, dense_draws(idata, CODES), strict=True):
        white = np.linalg.solve(np.linalg.cholesky(cov), (x - mu).T)
        if nu:
            white *= np.sqrt(10 / (white**2).sum(axis=0))
            assert 0.3 < np.median(abs(x - mu) / np.sqrt(np.diag(cov))) < 1.3
        assert abs(white @ white.T / 150 - np.eye(10)).max() < 0.7


@pytest.mark.parametrize("options", OPTIONS)
def test_the_log_likelihood_of_new_rows_is_the_dense_one(options, data, labels, rng):
    idata = quick_fit(data[:100], labels, draws=2, log_likelihood=False, **options)
    new = data[100:].copy()
    new[:6] = with_gaps(new.values[:6], CODES, rng)
    model = pb.block_model(new, labels, **options)
    expected = [dense_logpdf(new.values, *draw) for draw in dense_draws(idata, CODES)]
    assert_allclose(log_likelihood(idata, model), expected, atol=1e-9)
    assert "cov" in [rv.name for rv in model.free_RVs]


def test_both_take_covariates(data, labels, rng):
    X = pd.DataFrame({"dose": rng.normal(2, 1, len(data))}, data.index)
    rows = data + X.values * 50 * np.eye(10)[9]
    idata = quick_fit(rows, labels, covariates=X, draws=2, log_likelihood=False)
    model = pb.block_model(rows, labels, covariates=X, pool=False)
    slopes = np.concatenate(idata.posterior["beta"].values)
    expected = [
        dense_logpdf(rows.values - X.values @ beta, *draw)
        for beta, draw in zip(slopes, dense_draws(idata, CODES), strict=True)
    ]
    assert_allclose(log_likelihood(idata, model), expected)
    assert (replicate(idata, model) - rows.values).std(axis=(0, 1)).max() < 30


def test_a_model_that_does_not_match_the_fit_warns(data, labels):
    idata = quick_fit(data, labels, draws=2)
    with pb.block_model(data, labels) as extended:
        pm.Normal("extra")
    for model, reason in [
        (pb.block_model(data.iloc[:, ::-1], labels), "differ along 'feature'"),
        (pb.block_model(data, labels, center=False), "different options"),
        (extended, "variables were added"),
    ]:
        with pytest.warns(pb.BlockWarning, match=reason):
            replicate(idata, model)
    with pytest.warns(pb.BlockWarning, match="only for the rows"), pytest.raises(KeyError):
        pm.stats.compute_log_prior(idata, model=pb.block_model(data, labels), progressbar=False)


@pytest.mark.filterwarnings("ignore:The effect of Potentials")
def test_a_fit_with_factors_is_sent_to_predict(data, labels):
    blocks = pb.BlockFactors(labels, 1)
    idata = quick_fit(data, blocks, tune=1, draws=2)
    with pytest.warns(pb.BlockWarning, match="with factors.*use pymc_block.predict"):
        replicate(idata, pb.block_model(data, blocks))


def test_it_points_to_the_model_of_the_fit_and_needs_no_attrs(data, labels):
    idata = quick_fit(data, labels, draws=2, log_likelihood=False)
    model = pb.block_model(data, labels)
    idata.posterior["sigma"].values[...] *= 100
    idata.posterior.attrs = {}  # as after az.thin
    for call in (replicate, log_likelihood):
        with pytest.warns(pb.BlockWarning, match=r"model=pymc_block\.block_model\(idata\)") as said:
            call(idata, model)
        assert {warning.filename for warning in said} == {__file__}
    assert replicate(idata, model).std() > 50 * data.values.std()


def test_a_copy_warns_that_it_draws_from_the_prior(data, labels):
    idata, model = quick_fit(data, labels, draws=2), pb.block_model(data, labels)
    for copy in (model.copy(), pm.do(model, {"mu": np.zeros(10)}), pm.observe(model, {"x": data})):
        with pytest.warns(pb.BlockWarning, match=r"from the prior.*block_model\(idata\)"):
            replicate(idata, copy)


def test_a_trace_of_the_model_itself_gets_no_warning(data, labels):
    model = pb.block_model(data, labels)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.BlockWarning)
        prior = pm.sample_prior_predictive(2, model=model, random_seed=1)
        for each in (model, model.copy()):
            assert replicate(get_group(prior, "prior"), each).shape == (2, *data.shape)
