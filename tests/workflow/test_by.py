"""Fits with groups of rows, their contrasts and their predictions."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_block as pb
from pymc_block.engines import predictive
from tests.engines.group_cases import CODES, PARENTS, RHO, SIZES, grouped_rows
from tests.oracles import block_averages, dense_correlation, dense_logpdf, simulate
from tests.workflow.helpers import QUIET, SAMPLE, SEED, load

NAMES = np.array(list("abc"))[CODES]


def fit(x, blocks, **options):
    """One short chain, about which there may well be doubts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pb.BlockWarning)
        return pb.fit(x, blocks, **{"chains": 1, "draws": 200, "tune": 60, **QUIET, **options})


def dense_group(idata, group):
    """Each draw's mean and covariance, by the formulas that the manual gives."""
    draws = {name: x.values[0] for name, x in idata.posterior.sel(group=group).items()}
    for d, rho in enumerate(draws["group_rho"]):
        sigma = draws["sigma"][d] * draws["group_scale"][d][CODES]
        mean = draws["mu"][d] + draws["sigma"][d] * draws["group_shift"][d]
        yield mean, dense_correlation(rho, CODES) * np.outer(sigma, sigma)


@pytest.fixture(scope="module")
def sample():
    x, group = grouped_rows(np.random.default_rng(SEED), gaps=0.1, sizes=3 * SIZES)
    by = pd.DataFrame({"diagnosis": np.array(["ill", "well"])[PARENTS[group]], "subject": group})
    return x, by


@pytest.fixture(scope="module")
def nested(sample):
    return fit(sample[0], NAMES, by=sample[1], draws=120)


def test_a_fit_is_labelled(nested):
    posterior = nested.posterior
    assert posterior["group_rho"].dims == (*SAMPLE, "group", "block", "other_block")
    assert list(posterior["outer_rho"]["outer_group"]) == ["ill", "well"]
    assert posterior.attrs["method"] == "gibbs" and posterior.attrs["pymc_block_format"] == 3
    apart = posterior["group_rho"].values - posterior["outer_rho"].values[:, :, PARENTS]
    np.testing.assert_allclose(posterior["group_rho_sd"], np.sqrt((apart**2).mean(axis=2)))


def test_the_log_likelihood_and_predictions_are_each_groups_own(sample, nested, monkeypatch):
    x, by = sample
    monkeypatch.setattr(predictive, "LEAST_EFFECTIVE", 0)
    for group in (1, 2):
        rows = np.flatnonzero(by["subject"] == group)[:2]
        each = np.array([dense_logpdf(x[rows], *draw) for draw in dense_group(nested, group)])
        np.testing.assert_allclose(nested.log_likelihood["x"].values[0][:, rows], each, rtol=1e-6)
        found = pb.log_predictive(nested, x[rows], by=group)
        np.testing.assert_allclose(found, logsumexp(each, axis=0) - np.log(len(each)), rtol=1e-6)


def test_a_contrast_summarises_the_draws(nested):
    rho = nested.posterior["group_rho"].sel(block="a", other_block="c").values[0]
    draws, table = rho[:, 0] - rho[:, 3], pb.contrast(nested, 0, 3, prob=0.8)
    assert list(map("".join, table.index)) == ["aa", "ab", "ac", "bc", "cc"]
    expected = draws.mean(), *np.quantile(draws, [0.1, 0.9]), (draws > 0).mean()
    found = table.loc[("a", "c"), ["mean", "lower", "upper", "p_positive"]]
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(table["rho_a"] - table["rho_b"], table["mean"])
    np.testing.assert_allclose(table["p_positive"] + table["p_negative"], 1)
    outer = pb.contrast(nested, "ill", "well").loc[("a", "c"), ["rho_a", "rho_b"]]
    np.testing.assert_allclose(outer, [rho[:, :3].mean(), rho[:, 3:].mean()])


def test_the_plot_shows_the_table(nested):
    table, ax = (f(nested, "ill", "well", prob=0.3) for f in (pb.contrast, pb.plot_contrast))
    mesh, frames = ax.collections
    shown = mesh.get_array().reshape(3, 3)
    assert shown[0, 2] == shown[2, 0] == table.loc[("a", "c"), "mean"] and shown.mask[1, 1]
    clear = table.index[table["lower"] * table["upper"] > 0]
    assert len(frames.get_paths()) == sum(1 + (k != other) for k, other in clear)
    plt.close(ax.figure)


def test_a_saved_fit_keeps_it_all(sample, nested, tmp_path):
    nested.to_netcdf(tmp_path / "fit.nc")
    x, by = sample[0][:6], sample[1][:6].assign(subject=lambda f: f["subject"] + 10 * (f.index % 2))
    loaded = load(tmp_path / "fit.nc")
    assert pb.contrast(loaded, "ill", "well").equals(pb.contrast(nested, "ill", "well"))
    pd.testing.assert_series_equal(*(pb.log_predictive(i, x, by=by) for i in (loaded, nested)))


def test_refusals(sample, nested):
    x, by = sample
    with pytest.raises(ValueError, match="by does not combine with BlockFactors"):
        pb.fit(x, pb.BlockFactors(NAMES, 1), by=by)
    with pytest.raises(ValueError, match="method='exact' cannot fit by"):
        pb.fit(x, NAMES, by=by, method="exact")
    with pytest.raises(ValueError, match="column 6 is constant within each group"):
        fit(np.column_stack([x, by["subject"]]), [*NAMES, "d"], by=by)
    with pytest.raises(ValueError, match="needs a fit with groups"):
        pb.contrast(fit(np.nan_to_num(x), NAMES, draws=5), 0, 1)
    with pytest.raises(ValueError, match="no group 'sick'"):
        pb.contrast(nested, "sick", "well")
    with pytest.raises(ValueError, match="the same group"):
        pb.contrast(nested, "ill", "ill")
    with pytest.raises(ValueError, match="cut or reordered along 'group'"):
        pb.contrast(nested.sel(group=[1, 0, 2, 3, 4, 5]), 0, 1)


def test_a_planted_difference_is_found_and_variances_alone_make_none(rng):
    changed = RHO + np.diag([-0.4, 0, 0])
    x = np.concatenate([simulate(rho, CODES, 1500, rng) for rho in (RHO, changed, RHO)])
    x[3000:] = x[3000:] * np.array([5, 1, 0.2])[CODES] + 30
    idata = fit(x, NAMES, by=np.arange(4500) // 1500)
    planted, none = pb.contrast(idata, 0, 1), pb.contrast(idata, 0, 2)
    assert (abs(planted["mean"] - [0.4, 0, 0, 0, 0]) < 4.5 * planted["sd"]).all()
    assert (abs(none["mean"]) < 4.5 * none["sd"]).all() and none["sd"].max() < 0.05
    assert (
        idata.posterior["sigma"].std(SAMPLE) < 0.03 * idata.posterior["sigma"].mean(SAMPLE)
    ).all()
    np.testing.assert_allclose(idata.posterior["mu"].mean(SAMPLE), x.mean(axis=0), atol=0.05)
    scale = idata.posterior["group_scale"].mean(SAMPLE).values
    np.testing.assert_allclose(scale[2] / scale[0], [5, 1, 0.2], rtol=0.12)


def test_an_outer_contrast_rests_on_the_subjects_and_not_on_the_rows(rng):
    rhos = [RHO * rng.uniform(0.3, 1.4) for _ in range(24)]
    x, subject = (
        np.concatenate([simulate(r, CODES, 300, rng) for r in rhos]),
        np.arange(7200) // 300,
    )
    idata = fit(x, NAMES, by=np.column_stack([subject % 2, subject]), log_likelihood=False)
    own = np.array([block_averages(np.corrcoef(x[subject == g].T), CODES) for g in range(24)])
    of_t_test = np.sqrt((own[::2].var(axis=0, ddof=1) + own[1::2].var(axis=0, ddof=1)) / 12)
    ratios = pb.contrast(idata, 0, 1)["sd"] / of_t_test[[0, 0, 0, 1, 2], [0, 1, 2, 2, 2]]
    assert 0.8 < ratios.mean() < 1.35 and ratios.min() > 0.7


def test_a_new_group_is_like_the_fitted_ones(rng, monkeypatch):
    """Its rows are more spread out than any one group's, and the integral matches the average."""
    x, group = grouped_rows(rng, sizes=[20] * 60)
    idata = fit(x, NAMES, by=group, draws=500, log_likelihood=False)
    rows = pb.predict(idata, by="new", n_rows=2, random_seed=SEED).values[0]
    assert stats.ks_2samp(rows[:, 0, 1], x[:, 1]).statistic < 0.13
    assert stats.spearmanr(rows[:, 0].ravel() - 3, rows[:, 1].ravel() - 3).statistic > 0.05
    scores = []
    for least in (0, np.inf):
        monkeypatch.setattr(predictive, "LEAST_EFFECTIVE", least)
        scores.append([pb.log_predictive(idata, x[group == 0], by=by) for by in (0, "new")])
    assert np.median(np.abs(np.subtract(*scores)), axis=1).max() < 0.3


def test_cross_validation_holds_out_whole_groups(sample):
    x, by = sample
    options = {"by": by, "cv": "kfold", "chains": 1, "draws": 30, "tune": 30, **QUIET}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pb.BlockWarning)
        found = pb.compare_partitions(x, {"own": NAMES}, folds=by["subject"] % 3 == 0, **options)
    assert np.isfinite(found.table.filter(like="elpd").to_numpy()).all()


@pytest.mark.parametrize(
    ("blocks", "options"),
    [
        ([0] * 6, {}),
        (range(6), {"likelihood": "studentt"}),
        (NAMES, {"kind": "covariance", "center": False}),
        (NAMES, {"scales": "fixed", "prior_center": [0, 1, 1, 1, 0, 1], "prior_strength": 9}),
    ],
)
def test_every_option_gives_valid_matrices(sample, blocks, options):
    idata = fit(sample[0], list(blocks), by=sample[1], draws=5, tune=10, **options)
    codes = pd.factorize(np.array(blocks), sort=True)[0]
    for rho in idata.posterior["group_rho"].values[0, -1]:
        np.linalg.cholesky(dense_correlation(rho, codes))
    assert np.isfinite(pb.log_predictive(idata, sample[0][:3])).all()
