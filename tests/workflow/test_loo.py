"""Leaving out cells, against dense conditionals, ArviZ's PSIS and refits."""

import copy
import pickle
import tracemalloc
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import pymc_block as pb
from pymc_block._util import memory
from pymc_block._util.compat import ARVIZ_1, compare, read_elpd
from pymc_block.engines.factors import selection
from pymc_block.workflow.loo.elpd import ELPD
from pymc_block.workflow.loo.psis import leave_out
from tests.model.dense import dense_cells
from tests.oracles import seeds, simulate, with_gaps
from tests.workflow.helpers import CODES, QUIET, RHO, dense_draws, load, quick_fit

# Chains this short are for identities, which hold whatever the draws are.
pytestmark = [
    pytest.mark.filterwarnings("ignore:the (posterior|result.*) is unreliable"),
    pytest.mark.filterwarnings("ignore:The inplace keyword"),
]


def arviz_psis(log_density):
    """The elpd and k for each row of (m, D)."""
    if ARVIZ_1:
        from arviz_stats.base import array_stats

        log_weights, k = array_stats.psislw(log_density, r_eff=1.0)
    else:
        log_weights, k = az.psislw(-log_density)
    return logsumexp(log_weights + log_density, axis=1), k


def quiet_loo(idata, **options):
    return pb.loo(idata, progressbar=False, **options)


# At these numbers of draws both versions of ArviZ take the same tail.
@given(st.sampled_from([30, 100, 400, 2500]), st.sampled_from([1e-4, 0.3, 2, 30]), seeds)
def test_psis_is_that_of_arviz(draws, spread, seed):
    rng = np.random.default_rng(seed)
    log_density = -((rng.normal(size=(4, 1)) + spread * rng.normal(size=(4, draws))) ** 2) / 2
    log_density = np.maximum(log_density, -500 - np.log1p(-log_density))  # ArviZ needs a range
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        elpd, k = arviz_psis(log_density)
    found = leave_out(log_density.copy())
    assert_allclose(found.elpd, elpd, rtol=1e-7)
    assert_allclose(found.k, k, atol=1e-6, rtol=1e-6)
    assert_allclose(found.lpd, logsumexp(log_density, axis=1) - np.log(draws))


def test_psis_survives_equal_tied_and_vanishing_densities(rng):
    ties = np.where(np.arange(100) < 3, -2.0, -1.0)
    vast = np.append(rng.normal(size=99), -1e5)
    found = leave_out(np.array([np.full(100, -1.0), ties, vast]))
    assert_allclose(found.elpd, [-1, -np.log(np.exp(-ties).mean()), -1e5 + np.log(100)])
    assert found.k.tolist() == [0, np.inf, np.inf]


@pytest.mark.parametrize("likelihood", ["normal", "studentt"])
def test_it_is_the_psis_of_dense_conditionals(data, labels, likelihood, rng):
    data = data[:20].where(~np.isnan(with_gaps(data.values[:20], CODES, rng)))
    idata = quick_fit(data, labels, likelihood=likelihood, draws=30, chains=1)
    dense = np.array([dense_cells(data.values, *draw) for draw in dense_draws(idata, CODES)])
    seen = data.notna().values
    elpd, k = arviz_psis(dense[:, seen].T)
    result = quiet_loo(idata)
    assert_allclose(result.elpd_cell.values[seen], elpd, atol=1e-9)
    assert_allclose(result.pareto_k.values[seen], k, atol=1e-6)
    assert result.elpd_cell.to_pandas().isna().equals(data.isna())
    by_row, p = read_elpd(result)
    sums = np.delete(result.elpd_cell.sum("feature").values, 2)
    assert_allclose([by_row.sum(), result[ELPD]], elpd.sum())
    assert_allclose(result.se, np.sqrt(19) * sums.std())
    assert_allclose(p, (logsumexp(dense[:, seen], axis=0) - np.log(30) - elpd).sum())
    assert result.elpd_cell.equals(quiet_loo(idata, cores=1).elpd_cell)


def test_a_fit_with_factors_uses_its_whole_draws(data, labels, monkeypatch):
    monkeypatch.setattr(selection, "KEPT_FLOATS", 0)
    idata = quick_fit(data[:12], pb.BlockFactors(labels, 1), draws=100, tune=20)
    kept = {name[5:]: x.values for name, x in idata.constant_data.items() if "kept_" in name}
    mu, dense = idata.posterior["mu"].values[:, kept["position"]], []
    for at in np.ndindex(2, 50):
        B = np.hstack([kept["weights"][at][:, None] * np.eye(4)[CODES], kept["loadings"][at]])
        C = B @ kept["cov"][at] @ B.T + np.diag(kept["noise"][at] ** 2)
        P = np.linalg.inv(C * np.outer(kept["sigma"][at], kept["sigma"][at]))
        g = (data.values[:12] - mu[at]) @ P
        dense.append((np.log(np.diag(P) / (2 * np.pi)) - g**2 / np.diag(P)).ravel() / 2)
    result = quiet_loo(idata)
    assert result.n_samples == 100
    # The loadings are kept in single precision.
    assert_allclose(result.elpd_cell.values.ravel(), arviz_psis(np.transpose(dense))[0], atol=1e-4)


@pytest.mark.filterwarnings("ignore:the fit took its scales")
@pytest.mark.parametrize("path", sorted(Path(__file__).with_name("saved").glob("*pymc5*.nc")))
def test_a_saved_fit_serves_or_has_too_few_draws(path):
    loaded = load(path)
    if loaded.posterior.sizes["chain"] * loaded.posterior.sizes["draw"] < 30:
        with pytest.raises(ValueError, match="at least 30 draws"):
            quiet_loo(loaded)
    else:
        assert np.isfinite(quiet_loo(loaded)[ELPD])


def test_fixed_scales_cost_what_it_says(rng):
    values = simulate(np.array([[0.3, 0.1], [0.1, 0.3]]), codes := np.arange(60) % 2, 60, rng)
    with pytest.warns(pb.BlockWarning, match=r"about \d+ too high .*scales='sampled'"):
        fixed = quiet_loo(quick_fit(values, codes, draws=500, scales="fixed"))
    sampled = quiet_loo(quick_fit(values, codes, draws=500, scales="sampled"))
    assert sampled.scale_optimism == 0 and "too high" in str(fixed)
    # Each of 58 scales costs about one. The sampled ones also have a prior, which gains a little.
    assert_allclose(fixed.scale_optimism, 58, rtol=0.3)
    assert_allclose(fixed[ELPD] - sampled[ELPD], fixed.scale_optimism, rtol=0.3)
    # The default draws hold the scales' error, so leaving a cell out takes it out of those too.
    default = quiet_loo(quick_fit(values, codes, draws=500))
    assert default.scale_optimism == 0
    assert_allclose(fixed[ELPD] - default[ELPD], 58, rtol=0.3)


def test_it_names_an_outlier(data, labels):
    data = data[:15].copy()
    data.iloc[7, 3] += 40
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pb.BlockWarning)
        idata = quick_fit(data, labels, scales="sampled", draws=500)
    with pytest.warns(pb.BlockWarning, match="Pareto k is above 0.67 for .*2020-01-08.*'r'"):
        result = quiet_loo(idata)
    assert result.unreliable.iloc[0][["obs", "feature"]].tolist() == [data.index[7], "r"]
    assert result.warning and ".unreliable lists" in repr(result)


@pytest.fixture(scope="module")
def wide():
    """Rows whose density underflows, and their comparison."""
    codes = np.tile([0, 2], 300)
    values = 9 * simulate(RHO, codes, 30, np.random.default_rng(0))
    candidates = {"one": 0 * codes, "true": codes, "copy": 5 - codes}
    options = {"cv": "cell", "scales": "fixed", "draws": 100, "chains": 1, **QUIET}
    with pytest.warns(pb.BlockWarning, match="took their scales from all rows"):
        return pb.compare_partitions(values, candidates, **options)


def test_a_comparison_by_cell_is_that_of_arviz_even_for_wide_rows(wide):
    elpd = {name: wide.elpd[name] for name in ("one", "true")}
    before = {name: read_elpd(x)[0].values.copy() for name, x in elpd.items()}
    assert before["true"].max() < -800
    table, ours = compare(elpd), wide.table
    assert ours.index.tolist() == ["true", "copy", "one"] and (ours["cv"] == "cell").all()
    assert table["weight"]["true"] > 0.9
    for found in (table.rename(columns={ELPD: "elpd"}), ours):
        difference = before["true"] - before["one"]
        assert_allclose(found["dse"]["one"], np.sqrt(30) * difference.std())
        assert_allclose(abs(found["elpd_diff"]["one"]), difference.sum())
        assert_allclose(found["elpd"]["one"], before["one"].sum())
        assert_allclose(found["se"]["one"], np.sqrt(30) * before["one"].std())
    for same in (elpd, copy.deepcopy(elpd), pickle.loads(pickle.dumps(elpd))):
        assert all(np.array_equal(read_elpd(same[name])[0], before[name]) for name in elpd)
        assert str(same["one"]) == str(elpd["one"])
    with pytest.warns(pb.BlockWarning, match="took its scales"):
        assert quiet_loo(wide.fits["one"]).elpd_cell.equals(elpd["one"].elpd_cell)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_cells_never_meet_rows_or_other_cells(wide):
    fit, cells = wide.fits["one"], wide.elpd["true"]
    narrow = quiet_loo(quick_fit(fit.observed_data["x"].values[:, :4], [0] * 4))
    for rival in (az.loo(fit, pointwise=True), fit, narrow):
        for pair in ({"a": cells, "b": rival}, {"b": rival, "a": cells}):
            with pytest.raises(ValueError) as caught:
                az.compare(pair)
            message = f"{caught.value} {caught.value.__cause__}"
            assert any(x in message for x in ("whole rows", "loo_cell", "different cells"))


@pytest.fixture(scope="module")
def cells_of(data, labels):
    def score(table, blocks=labels):
        blocks = blocks.to_numpy() if isinstance(table, np.ndarray) else blocks
        return quiet_loo(quick_fit(table, blocks, kind="covariance"))

    return score


@pytest.mark.parametrize("method", ["BB-pseudo-BMA", None])
def test_the_bayesian_bootstrap_gets_the_rows_as_they_are(method, wide):
    elpd = {name: wide.elpd[name] for name in ("one", "true")}
    with az.rc_context({"stats.ic_compare_method": "stacking" if method else "bb-pseudo-bma"}):
        table = az.compare(elpd, method=method, **{"round_to": "none"} if ARVIZ_1 else {"seed": 1})
    for name, x in elpd.items():
        # The SD of a sum under Dirichlet weights. ArviZ's 1,000 of them give it to 2.3%.
        expected = 30 * read_elpd(x)[0].values.std() / np.sqrt(31)
        assert_allclose(table["se"][name], expected, rtol=0.1)


@pytest.mark.parametrize("form", ["frame", "array", "earlier release"])
def test_arviz_pairs_rows_in_any_order(form, data, cells_of, rng):
    data = data.mask(rng.random(data.shape) < 0.02)
    order = rng.permutation(len(data))
    if form == "array":
        shuffled = cells_of(data.to_numpy()[order])
    else:
        shuffled = cells_of(data.iloc[order, ::-1])
    if form == "earlier release":
        del (vars(shuffled) if ARVIZ_1 else shuffled)["row_digests"]
    one, before = cells_of(data, [0] * 10), read_elpd(shuffled)[0].copy()
    difference = before.values - read_elpd(one)[0].values[order]
    for pair in ({"one": one, "four": shuffled}, {"four": shuffled, "one": one}):
        assert_allclose(compare(pair)["dse"].max(), np.sqrt(len(data)) * difference.std())
    assert read_elpd(shuffled)[0].identical(before)


def test_a_comparison_of_other_values_gives_a_warning(data, cells_of):
    pair = {"left": cells_of(data.iloc[:, :8]), "right": cells_of(data.iloc[:, 2:])}
    with pytest.warns(pb.BlockWarning, match="rows of 'right' do not have the values"):
        compare(pair)


def test_a_wide_ordinal_fit_is_refused_if_it_would_not_fit(rng, monkeypatch):
    answers = (rng.normal(size=(64, 60)) + rng.normal(size=(64, 1)) > 0).astype(int)
    idata = quick_fit(answers, np.arange(60) % 2, likelihood="ordinal", draws=200, tune=10)
    monkeypatch.setattr(memory, "available_bytes", lambda: 8 * 400 * answers.size)
    with pytest.raises(MemoryError, match=r"60 columns under 400 draws.*None, None, 10"):
        quiet_loo(idata)
    assert quiet_loo(idata.sel(draw=slice(None, None, 10))).n_samples == 40


def test_it_never_holds_draws_times_cells(rng):
    idata = quick_fit(rng.normal(size=(600, 100)), [0] * 100, kind="covariance", draws=200)
    quiet_loo(idata.isel(obs=[0]))
    tracemalloc.start()
    quiet_loo(idata, cores=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 400 * 600 * 100 / 3


def test_bad_input(data, labels):
    idata = quick_fit(data, labels, draws=10)
    with pytest.raises(ValueError, match="at least 30 draws, and there are 20"):
        pb.loo(idata)
    with pytest.raises(ValueError, match="cores must be"):
        pb.loo(idata, cores=0)
    with pytest.raises(ValueError, match="leave var_name out"):
        pb.loo(idata, var_name="y")
    for candidate, options, message in [
        (labels, {"folds": 3}, "takes no folds"),
        (labels, {"draws": 2}, "at least 30 draws"),
        (pb.learn_partition, {}, "cannot relearn a partition without each cell"),
    ]:
        with pytest.raises(ValueError, match=message):
            pb.compare_partitions(data, {"a": candidate}, cv="cell", **options)
