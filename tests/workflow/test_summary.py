"""`summary`, and the checks on the observed scale."""

import html
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_block as pb
from pymc_block.model.latent.sum_reliability import sum_reliability
from pymc_block.tables.ordinal import read_ordinal
from tests.oracles import dense_correlation, simulate
from tests.workflow.helpers import SAMPLE, dense_draws, load, quick_fit

CODES, RHO = np.repeat(np.arange(3), 4), 0.15 + 0.3 * np.eye(3)
MISFILED = np.where(np.arange(12) == 0, 1, CODES)
pytestmark = pytest.mark.filterwarnings("ignore:the posterior is unreliable")


def rows(likelihood, rng, codes=CODES, T=400):
    x = simulate(RHO, codes, T, rng)
    if likelihood == "studentt":
        x /= np.sqrt(rng.chisquare(4, (T, 1)) / 4)
    return np.digitize(x, [-1, 0, 0.8]).astype(float) if likelihood == "ordinal" else x


@pytest.mark.parametrize("factors", [False, True])
def test_the_srmr_and_the_intervals_against_dense_ones(factors, rng):
    x = rows("normal", rng, MISFILED)
    idata = quick_fit(x, pb.BlockFactors(CODES, 1) if factors else CODES, tune=30)
    report, rho = pb.summary(idata, prob=0.8), np.concatenate(idata.posterior["rho"].values)
    C = pb.covariance(idata).to_dense() if factors else dense_correlation(rho.mean(axis=0), CODES)
    residual = np.corrcoef(x.T) - C / np.sqrt(np.outer(np.diag(C), np.diag(C)))
    assert_allclose(report.misfit["srmr"], np.sqrt(np.mean(residual[np.triu_indices(12, 1)] ** 2)))
    pairs = rho[:, *np.triu_indices(3)]
    assert_allclose(report.correlations[["lower", "upper"]].T, np.quantile(pairs, [0.1, 0.9], 0))
    traits = pb.latent_blocks(idata).mean(SAMPLE)
    assert_allclose(report.traits["reliability"], traits["reliability"], atol=0.005)
    between = report.correlations["trait_mean"].dropna()
    assert_allclose(between, traits["correlation"].values[np.triu_indices(3, 1)], atol=0.02)


@pytest.mark.parametrize("likelihood", ["normal", "studentt", "ordinal"])
def test_the_misfit_tells_a_true_model_from_a_misfiled_item(likelihood, rng):
    def misfit(codes):
        dose, x = rng.normal(size=400), rows(likelihood, rng, codes)
        x[rng.random(x.shape) < 0.05] = np.nan
        options = {"covariates": dose, "by": np.arange(400) % 2, "tune": 50, "chains": 1}
        return pb.summary(quick_fit(x, CODES, likelihood=likelihood, **options)).misfit

    true, false = misfit(CODES), misfit(MISFILED)
    assert true["p"] > 0.002 and 0.6 < true["srmr"] / true["expected"] < 1.5
    assert false["p"] < 0.05 and false["srmr"] > 1.4 * false["expected"]


def test_a_wide_table_needs_no_correlation_matrix_and_prints_on_one_screen(rng):
    n, codes = 4000, np.arange(4000) % 144
    values = rng.normal(size=(20, n)) + rng.normal(size=(20, 144))[:, codes]
    idata = quick_fit(values, codes, draws=4, covariates=rng.normal(size=20))
    tracemalloc.start()
    report = pb.summary(idata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    lines = repr(report).splitlines()
    assert peak < 8 * n * n and len(lines) <= 45 and max(map(len, lines)) <= 100
    assert (len(report.correlations), len(report.effects)) == (144 * 145 // 2, 144)


@pytest.mark.parametrize(
    ("srmr", "p", "verdict"),
    [(0.03, 0.5, "no more"), (0.06, 0.07, "unclear"), (0.08, 0.01, "small"), (0.09, 0.01, "large")],
)
def test_the_verdict_on_the_misfit(srmr, p, verdict, data, labels):
    report = pb.summary(quick_fit(data, labels))
    report.misfit[["srmr", "expected", "p"]] = srmr, 0.03, p
    assert verdict in re.search("Misfit.*", repr(report)).group()


def test_labels_stay_text(rng):
    names = ["<b>a</b>", "$x$", "two\nlines"]
    report = pb.summary(quick_fit(rows("normal", rng), np.array(names)[CODES]))
    page = report._repr_html_()
    text = html.unescape(re.sub("<[^>]*>", "", page))
    assert "<b>a" not in page and "$x$" not in page
    assert all(name in text and name in repr(report) for name in [*names[:2], r"two\nlines"])


def test_the_reliability_of_an_observed_sum_is_the_correlation_of_parallel_forms(rng):
    loadings, trait = np.array([0.8, 0.5, -0.7, 0.6]), rng.normal(size=(100_000, 1))
    first, second = (
        np.digitize(loadings * trait + np.sqrt(1 - loadings**2) * noise, [0.0, 1.0, 1.5]) ** 2.0
        for noise in rng.normal(size=(2, 100_000, 4))
    )
    found = sum_reliability(
        loadings[None], first, read_ordinal(first, None).categories, pb.Partition([0] * 4)
    )
    signs = np.sign(loadings)
    assert_allclose(found, np.corrcoef(first @ signs, second @ signs)[0, 1], atol=0.012)


def test_poor_chains_are_said_in_the_summary_and_in_each_plot(rng):
    x, by = rows("normal", rng), np.arange(400) % 2
    poor = quick_fit(x, CODES, by=by, draws=10, tune=10)
    assert "UNRELIABLE" in repr(pb.summary(poor, group=1))
    assert not pb.summary(quick_fit(x, CODES, draws=10)).doubts  # exact draws need no chain
    plots = [plot(poor) for plot in (pb.plot_correlation, pb.plot_within, pb.plot_check)]
    plots += [pb.plot_contrast(poor, 0, 1), pb.plot_correlation(pb.latent_blocks(poor))]
    assert all(any("Unreliable chains" in x.get_text() for x in ax.texts) for ax in plots)
    import matplotlib.pyplot as plt

    plt.close("all")


def test_binary_items_are_judged_by_their_answers(rng):
    x = (simulate(RHO, MISFILED, 1500, rng) > rng.uniform(-0.5, 1, 12)).astype(int)
    idata = quick_fit(x, CODES, likelihood="ordinal", tune=50, chains=1)
    assert pb.check_blocks(idata).loc[0, ["variable", "cause"]].tolist() == [0, "block"]
    x[:, 0] = rng.permutation(x[:, 0])
    idata = quick_fit(x, CODES, likelihood="ordinal", tune=50, chains=1)
    noise = pb.check_blocks(idata).query("variable == 0 and check == 'variable'").iloc[0]
    assert_allclose(noise["observed"], np.corrcoef(x.T)[0, 1:4].mean())
    assert noise["cause"] == "weight"


@pytest.mark.parametrize("likelihood", ["normal", "studentt", "ordinal"])
def test_replicated_tables_keep_the_covariates_groups_and_missing_values(likelihood, rng, tmp_path):
    dose, by = rng.normal(size=400), np.arange(400) % 2
    x = rows("studentt" if likelihood == "studentt" else "normal", rng) + (dose + by)[:, None]
    x = np.digitize(x, [-1, 0, 1, 2]) * 2.0 if likelihood == "ordinal" else x
    x[::9, 2] = np.nan
    idata = quick_fit(x, CODES, likelihood=likelihood, covariates=dose, by=by, tune=50)
    pb.sample_posterior_predictive(idata, random_seed=1).to_netcdf(str(tmp_path / "fit.nc"))
    drawn = np.concatenate(load(tmp_path / "fit.nc").posterior_predictive["x"].values)
    assert not hasattr(idata, "posterior_predictive") and (np.isnan(drawn) == np.isnan(x)).all()
    for statistic in (
        lambda x: np.nanmean(x * dose[:, None]),
        lambda x: np.nanmean(x[by == 1]) - np.nanmean(x[by == 0]),
        lambda x: np.nanquantile(abs(x), 0.9) - np.nanmean(abs(x)),
    ):
        each = [statistic(table) for table in drawn]
        assert abs(statistic(x) - np.mean(each)) < 4 * np.std(each)


def test_the_replicated_tables_are_as_many_as_memory_allows(rng, monkeypatch):
    idata = quick_fit(rows("normal", rng), CODES)
    monkeypatch.setattr("pymc_block.workflow.check.predictive.available_bytes", lambda: 10**6)
    assert pb.sample_posterior_predictive(idata).posterior_predictive.sizes["draw"] == 3
    with pytest.raises(ValueError, match="each chain has only 50"):
        pb.sample_posterior_predictive(idata, draws=51)


def test_expected_values_are_dense_conditional_means(rng):
    x = rows("studentt", rng) + 3
    idata = quick_fit(x, CODES, likelihood="studentt", draws=4, tune=10)
    given = np.where(np.arange(12) % 3, x[0], np.nan)
    entries = np.concatenate(pb.predict(idata, given[None], expected=True).values)[:, 0]
    stressed = np.concatenate(pb.predict(idata, block_means={1: -2}, expected=True).values)[:, 0]
    for d, (mu, C, _) in enumerate(dense_draws(idata, CODES)):
        for found, H, known in (
            (entries, np.eye(12)[~np.isnan(given)], given[~np.isnan(given)]),
            (stressed, (CODES == 1)[None] / 4, -2),
        ):
            assert_allclose(found[d], mu + C @ H.T @ np.linalg.solve(H @ C @ H.T, known - H @ mu))


def test_expected_categories_are_conditional_normal_probabilities(rng):
    z = simulate(np.array([[0.6]]), np.zeros(2, int), 2000, rng)
    data = pd.DataFrame({"rare": z[:, 0] > 2, "common": z[:, 1] > 0})
    idata = quick_fit(data, ["a", "a"], likelihood="ordinal", tune=50, draws=200)
    given = pd.DataFrame({"rare": np.nan, "common": [0, 1, np.nan]})
    found = pb.predict(idata, given, expected=True, random_seed=1)
    assert_allclose(found.sum("category"), 1)
    found = np.concatenate(found.sel(feature="rare", category=1).values)
    r = idata.posterior["rho"].values.ravel()
    cuts = idata.posterior["cutpoints"].values.reshape(-1, 2)
    both = [
        stats.multivariate_normal(cov=[[1, x], [x, 1]]).cdf(-c)
        for x, c in zip(r, cuts, strict=True)
    ]
    rare, common = stats.norm.sf(cuts.T)
    error = found[:, :2] - np.column_stack([(rare - both) / (1 - common), both / common])
    assert (abs(error.mean(axis=0)) < 5 * error.std(axis=0) / np.sqrt(len(error) / 2)).all()
    assert_allclose(found[:, 2], rare)
    assert found.min() > 0


def test_a_continuous_column_has_a_mean_beside_the_probabilities(rng):
    x = rows("normal", rng)
    data = pd.DataFrame({"size": x[:, 0] + 5, "seen": x[:, 1] > 0})
    idata = quick_fit(data, ["a", "a"], likelihood="ordinal", continuous="size", tune=30)
    found = pb.predict(idata, expected=True).isel(obs=0)
    assert_allclose(found.sel(feature="size", category="mean"), idata.posterior["mu"][..., 0])
    assert found.isel(chain=0, draw=0).isnull().values.tolist() == [[1, 1, 0], [0, 0, 1]]
