"""Fits of blocks with factors, and all that takes them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import pymc_block as pb
from pymc_block.engines.gibbs.moves.factors import sampler
from tests.oracles import block_averages, dense_logpdf, simulate
from tests.workflow.helpers import QUIET, SAMPLE, load

CODES = np.array([0, 1, 2] * 5 + [3])
NAMES = [f"x{i}" for i in range(16)]
LABELS = pd.Series(np.array(list("abcd"))[CODES], NAMES)
WEIGHTS = np.array([1, 1, 1, -1, 0.7, 1.4, 1, 1, 1, 1.3, -1, 1, 0.6, 1, 1, 1])
ROOT = np.c_[WEIGHTS[:, None] * np.eye(4)[CODES], 0.5 * WEIGHTS, np.resize([0.6, -0.6], 16)]
UNITS = np.geomspace(1e-3, 1e3, 16)
SCALE = (ROOT @ ROOT.T + 0.5 * np.eye(16)) * np.outer(UNITS, UNITS)
pytestmark = pytest.mark.filterwarnings("ignore:.*(effective sample size|R-hat)")


def fit(data, blocks, **options):
    return pb.fit(data, blocks, **{"chains": 1, "tune": 100, "draws": 150, **QUIET, **options})


def rows(rng, T):
    x = rng.normal(size=(T, 16)) @ np.linalg.cholesky(SCALE).T
    return pd.DataFrame(x / np.sqrt(rng.chisquare(6, (T, 1)) / 6) + 5 * UNITS, columns=NAMES)


@pytest.fixture(scope="module")
def data():
    x = rows(rng := np.random.default_rng(0), 300)
    x.iloc[:200, 7] = np.nan
    return x.mask(rng.random(x.shape) < 0.05)


@pytest.fixture(scope="module")
def idata(data):
    return fit(data, pb.BlockFactors(LABELS[::-1]), likelihood="studentt", chains=2, draws=300)


def dense_draws(idata):
    """The mean, the scale matrix and ν of each draw, by the formula in the manual."""
    names = ["sigma", "weights", "loadings", "noise", "cov", "nu"]
    kept = [np.concatenate(idata.constant_data[f"kept_{name}"].values) for name in names]
    for mu, sigma, w, L, noise, Phi, nu in zip(
        np.concatenate(idata.posterior["mu"].values), *kept, strict=True
    ):
        B = np.c_[w[:, None] * np.eye(4)[CODES], L]
        yield mu, (B @ Phi @ B.T + np.diag(noise**2)) * np.outer(sigma, sigma), nu


def test_it_recovers_the_truth_and_shows_reversed_items(idata):
    posterior, sd = idata.posterior, np.sqrt(np.diag(SCALE))
    rho = block_averages(SCALE / np.outer(sd, sd), CODES)
    for name, truth in {"rho": rho, "sigma": sd, "mu": 5 * UNITS, "nu": 6}.items():
        error = abs(posterior[name].mean(SAMPLE) - truth)
        assert (error < 4.5 * posterior[name].std(SAMPLE) + 1e-9).all(), name
    weights = posterior["weights"].mean(SAMPLE).to_series()
    assert list(weights.index[weights < 0]) == ["x3", "x10"]
    assert posterior.attrs["factors"] >= 1 and posterior.attrs["factors_chosen"] == "auto"


def test_each_draw_is_its_dense_matrix(idata, data):
    for d, (mu, scale, nu) in zip(range(3), dense_draws(idata), strict=False):
        sd, draw = np.sqrt(np.diag(scale)), idata.posterior.isel(chain=0, draw=d)
        assert_allclose(draw["sigma"], sd)
        assert_allclose(draw["rho"], block_averages(scale / np.outer(sd, sd), CODES), atol=1e-9)
        expected = dense_logpdf(data.values[195:205], mu, scale, nu)
        assert_allclose(idata.log_likelihood["x"][0, d, 195:205], expected, atol=1e-9)


def test_products_in_single_precision_round_the_log_likelihood_a_little(rng, monkeypatch):
    monkeypatch.setattr(sampler, "_LARGE_PRODUCT", 0)
    x = rows(rng, 100)
    idata = fit(x, pb.BlockFactors(LABELS, 2), likelihood="studentt", draws=20)
    expected = [dense_logpdf(x.values, *draw) for draw in dense_draws(idata)]
    assert 1e-9 < np.abs(idata.log_likelihood["x"].values[0] - expected).max() < 1e-3


def test_the_covariance_is_the_dense_average_for_every_portfolio(idata):
    mu, scale, nu = map(np.array, zip(*dense_draws(idata), strict=True))
    dense = np.tensordot(nu / (nu - 2), scale, 1) / len(nu) + np.cov(mu.T)
    ratios = np.linalg.eigvals(pb.covariance(idata).solve(dense)).real
    assert np.abs(ratios - 1).max() < 0.02


def test_a_saved_fit_predicts_as_the_dense_draws_do(idata, data, tmp_path):
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    loaded, new, seen = load(tmp_path / "fit.nc"), data[250:251], [0, 3, 4]
    draws = list(dense_draws(loaded))
    expected = logsumexp([dense_logpdf(new.values, *draw) for draw in draws]) - np.log(600)
    assert pb.log_predictive(loaded, new.iloc[:, ::-1]).item() == pytest.approx(expected, abs=0.2)
    assert pb.covariance(loaded).to_frame().equals(pb.covariance(idata).to_frame())
    known = (7 * UNITS)[seen]
    drawn = pb.predict(loaded, dict(zip(data.columns[seen], known, strict=True)), random_seed=1)
    means = [
        mu + S[:, seen] @ np.linalg.solve(S[np.ix_(seen, seen)], known - mu[seen])
        for mu, S, _ in draws
    ]
    error = abs(drawn.mean(SAMPLE)[0] - np.mean(means, axis=0))
    assert (error <= 5 / np.sqrt(600) * drawn.std(SAMPLE)[0] + 1e-9).all()
    block = pb.predict(loaded.isel(draw=slice(0, None, 30)), block_means={"b": 9.0})
    assert_allclose(block.values[..., CODES == 1].mean(axis=-1), 9)


def test_the_integral_for_wide_rows_is_close_to_a_long_average(idata, rng):
    new = rows(rng, 40).mask(rng.random((40, 16)) < 0.1)
    few = pb.log_predictive(idata.isel(draw=slice(0, None, 10)), new)  # too few to average
    difference = few - pb.log_predictive(idata, new)
    assert 0 < abs(difference).mean() < 0.25 and abs(difference.mean()) < 0.1


def test_a_pure_block_matrix_and_negated_columns_cost_little(rng):
    codes, signs = np.arange(30) % 3, rng.choice([-1, 1], 30)
    x = simulate(0.2 + 0.3 * np.eye(3), codes, 700, rng)
    cases = [(x, codes), (x, pb.BlockFactors(codes)), (x * signs, pb.BlockFactors(codes))]
    pure, free, negated = (
        pb.log_predictive(fit(y[:400], s), y[400:]).mean() / 30 for y, s in cases
    )
    assert pure - free < 0.005 and abs(negated - free) < 0.001


def test_chains_repeat_whatever_the_cores(rng):
    x, structure = rng.normal(size=(250, 200)), pb.BlockFactors(np.arange(200) % 4, 0)
    one, two = (fit(x, structure, chains=2, tune=2, draws=4, cores=c).posterior for c in (1, 2))
    assert one["rho"].equals(two["rho"]) and one["rho"][0, 0, 0, 0] != one["rho"][1, 0, 0, 0]
    assert one.attrs["factors"] == 0


def test_cross_validation_refits_and_prefers_the_weights(data):
    candidates = {"blocks": LABELS, "factors": pb.BlockFactors(LABELS, 1)}
    options = {"likelihood": "studentt", "chains": 1, "tune": 40, "draws": 40, **QUIET}
    table = pb.compare_partitions(data, candidates, **options).table
    assert list(table.index) == ["factors", "blocks"] and set(table["cv"]) == {"kfold"}
    assert table["elpd_diff"].iloc[1] < -5 * table["dse"].iloc[1]
    assert table["p"].iloc[0] > 0  # the held-out rows score worse than the fitted ones


def test_plots_and_checks_take_it(idata):
    mean = idata.posterior["rho"].mean(SAMPLE).values
    shown = pb.plot_correlation(idata).collections[0].get_array().reshape(4, 4)
    assert_allclose(shown[:3], mean[:3])
    assert len(pb.plot_within(idata).get_yticks()) == 3
    assert pb.plot_check(idata).collections and pb.check_blocks(idata, prob=0.999).empty
    plt.close("all")


@pytest.mark.parametrize(
    "function", [pb.partial_correlation, lambda x: pb.posterior_matrix(x, "log")]
)
def test_what_needs_a_pure_block_matrix_says_so(function, idata):
    with pytest.raises(ValueError, match="needs a pure block matrix"):
        function(idata)


@pytest.mark.parametrize("function", [pb.mle, pb.learn_partition, pb.lr_test])
def test_the_classical_functions_say_so_too(function, data):
    structure = pb.BlockFactors(LABELS)
    arguments = {pb.learn_partition: {"start": structure}, pb.mle: {"blocks": structure}}
    with pytest.raises(TypeError, match="BlockFactors"):
        if function is pb.lr_test:
            function(data.dropna(), [0] * 16, structure)
        else:
            function(data.dropna(), **arguments[function])


@pytest.mark.parametrize(
    "option",
    [
        {"kind": "covariance"},
        {"scales": "fixed"},
        {"prior_center": CODES // 2},
        {"method": "exact"},
        {"method": "nuts"},
    ],
)
def test_an_option_that_cannot_apply_is_named(option, data):
    with pytest.raises(ValueError, match="BlockFactors") as error:
        fit(data, pb.BlockFactors(LABELS), **option)
    assert next(iter(option)) in str(error.value)
