"""Results follow the draws that a fit holds, and fits of different rows are independent."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_block as pb
from pymc_block._util.compat import get_group, make_result
from pymc_block.engines.factors import selection
from pymc_block.engines.gibbs.predictive import Marginal
from pymc_block.engines.seeding import stream_for
from pymc_block.workflow.stored import Fit
from tests.oracles import simulate
from tests.workflow.helpers import CODES, QUIET, RHO, SAMPLE, quick_fit

pytestmark = pytest.mark.filterwarnings("ignore:the posterior is unreliable")
FACTORS = pb.BlockFactors(CODES, 1)


def with_posterior(idata, posterior):
    constants = get_group(idata, "constant_data")
    return make_result({"posterior": posterior, "constant_data": constants})


def dense_covariances(idata):
    """Each kept draw's matrix (chain, draw, n, n)."""
    names = ["sigma", "weights", "loadings", "noise", "cov"]
    sigma, w, L, noise, Phi = (idata.constant_data[f"kept_{name}"].values for name in names)
    B = np.concatenate([w[..., None] * np.eye(4)[CODES], L], axis=-1)
    C = B @ Phi @ B.swapaxes(-1, -2) + noise[..., None] ** 2 * np.eye(10)
    return C * sigma[..., None] * sigma[..., None, :]


@pytest.fixture(scope="module")
def factors(data):
    return quick_fit(data.values[:40], FACTORS, tune=20, draws=20)


@pytest.mark.parametrize("method", ["exact", "gibbs"])
def test_fits_of_different_rows_are_independent_under_one_seed(method, data):
    options = {"kind": "covariance", "method": method, "prior_strength": 1, "draws": 500}
    first, again, second = (
        quick_fit(rows, CODES, **options).posterior["rho"].values[..., 0, 0].ravel()
        for rows in (data[:75], data[:75], data[75:])
    )
    assert np.array_equal(first, again)
    assert abs(np.corrcoef(first, second)[0, 1]) < 5 / np.sqrt(len(first))


def test_the_stream_ignores_units_and_the_order_of_columns(data):
    tables = data.values, 3 + 1e5 * data.values[:, ::-1], data.values[1:]
    same, moved, other = (stream_for(x, np.random.default_rng(1)).random() for x in tables)
    assert same == moved != other


@pytest.mark.parametrize("renumber", [False, True])
def test_the_covariance_with_factors_follows_a_selection(factors, renumber):
    posterior = get_group(factors, "posterior").isel(chain=[1], draw=slice(5, 12))
    if renumber:
        posterior = posterior.assign_coords(chain=[0], draw=np.arange(7))
    expected = dense_covariances(factors)[1, 5:12].mean(axis=0)
    expected += np.cov(posterior["mu"].values[0].T, bias=True)
    actual = pb.covariance(with_posterior(factors, posterior)).to_dense()
    assert_allclose(actual, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("blocks", [CODES, FACTORS], ids=["blocks", "factors"])
def test_the_integral_for_wide_rows_follows_a_selection(blocks, data):
    """With so few draws every row gets the integral. One chain is moved, as a stuck one may be."""
    idata = quick_fit(data.values[:100], blocks, method="gibbs", tune=20, draws=40)
    posterior, new = get_group(idata, "posterior").isel(chain=[1]), data.values[100:110]
    alone = with_posterior(idata, posterior)
    moved = with_posterior(idata, posterior.assign(mu=posterior["mu"] + 50))
    assert_allclose(pb.log_predictive(moved, new + 50), pb.log_predictive(alone, new))
    average = Fit.read(alone).rows().log_average_density(new)
    assert abs(pb.log_predictive(alone, new) - average).mean() < 0.3


def test_the_whole_fit_gives_the_stored_summary(data):
    for kind in ("correlation", "covariance"):
        posterior = Fit.read(quick_fit(data, CODES, method="gibbs", kind=kind)).arrays()
        stored = Marginal.restore(posterior.summaries)
        draws = {name: posterior.flat(name) for name in posterior.draws}
        for name, x in stored.following(draws, posterior.partition).summaries().items():
            assert_allclose(x, posterior.summaries[name], rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("dim", SAMPLE)
@pytest.mark.parametrize("renumber", [False, True])
def test_joined_fits_with_factors_warn_and_vary(factors, data, dim, renumber):
    other = quick_fit(data.values[:40], FACTORS, tune=20, draws=20, random_seed=987)
    joined = xr.concat([get_group(x, "posterior") for x in (factors, other)], dim)
    if renumber:
        joined = joined.assign_coords({dim: np.arange(joined.sizes[dim])})
    idata = with_posterior(factors, joined)
    with pytest.warns(pb.BlockWarning, match="loadings of 40 of its 80 draws"):
        pb.predict(idata, random_seed=1)
        index = Fit.read(idata).rows().index
    assert (np.bincount(index) == 2).all()


def test_a_fit_that_kept_only_some_loadings_can_be_cut_quietly(rng, monkeypatch):
    monkeypatch.setattr(selection, "KEPT_FLOATS", 0)
    monkeypatch.setattr(selection, "LEAST_KEPT", 8)
    idata = pb.fit(simulate(RHO, CODES, 40, rng), FACTORS, chains=2, tune=5, draws=12, **QUIET)
    cut = with_posterior(idata, get_group(idata, "posterior").isel(chain=[1], draw=[1, 3, 11]))
    assert list(Fit.read(cut).rows().index) == [4, 5, 7]
