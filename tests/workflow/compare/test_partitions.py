from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import arviz as az
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_block as pb
from pymc_block._util.compat import read_elpd
from tests.oracles import block_sizes, random_rho, seeds, shuffled_codes, simulate
from tests.workflow.helpers import CODES, QUIET, RHO, quick_fit

CANDIDATES = {"one": 0 * CODES, "halves": CODES // 2, "true": CODES}
compare = partial(pb.compare_partitions, **QUIET)


def pointwise(result, name):
    return read_elpd(result.elpd[name])[0].values


def refits(x, blocks, folds, **options):
    scores = np.empty(len(x))
    for fold in np.unique(folds):
        idata = quick_fit(x[folds != fold], blocks, draws=1, chains=1, **options)
        scores[folds == fold] = pb.log_predictive(idata, x[folds == fold])
    return scores


@settings(max_examples=12)
@given(block_sizes, seeds, st.sampled_from(["correlation", "covariance"]), st.booleans())
def test_exact_loo_equals_refits(sizes, seed, kind, center):
    rng = np.random.default_rng(seed)
    codes = shuffled_codes([2, *sizes], rng)
    x = 3 * center + simulate(random_rho(codes, rng), codes, int(rng.integers(5, 14)), rng)
    result = compare(x, {"p": codes}, kind=kind, center=center)
    expected = refits(x, codes, np.arange(len(x)), kind=kind, center=center)
    np.testing.assert_allclose(pointwise(result, "p"), expected, rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("ignore:one cell is an outlier")
@pytest.mark.parametrize("trouble", ["outlier", "near copies", "coarser centre"])
def test_exact_loo_equals_refits_in_hard_cases(trouble, data):
    x, options = data.to_numpy()[:20].copy(), {}
    if trouble == "outlier":
        x[3, 0] = 1e8
    elif trouble == "near copies":
        x[:, 9] = x[:, 8] + 1e-5 * x[:, 9]
    else:
        options["prior_center"] = CODES // 2
    actual = pointwise(compare(x, CANDIDATES, **options), "true")
    np.testing.assert_allclose(actual, refits(x, CODES, np.arange(20), **options), rtol=1e-9)


def test_folds_of_the_users_choice(data):
    months = pd.Series(data.index.month, data.index)
    result = compare(data, CANDIDATES, folds=months[::-1])
    assert set(result.table["cv"]) == {"kfold"}
    expected = refits(data.values, CODES, months.values)
    np.testing.assert_allclose(pointwise(result, "true"), expected, rtol=0, atol=1e-8)


def test_many_rows_are_capped_at_300_folds_unless_loo_is_asked_for(rng):
    x = simulate(RHO, CODES, 650, rng)
    auto, capped, loo = (compare(x, {"p": CODES}, **k) for k in ({}, {"folds": 300}, {"cv": "loo"}))
    pd.testing.assert_frame_equal(auto.table, capped.table)
    assert [auto.table["cv"].item(), loo.table["cv"].item()] == ["kfold", "loo"]


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("folds", [None, 10])
def test_the_table_agrees_with_arviz_and_the_mle(folds, data):
    result = compare(data, CANDIDATES, folds=folds)
    table, theirs = result.table, az.compare(result.elpd)
    columns = "rank elpd se p elpd_diff dse weight bic K cv pareto_k reliable"
    assert list(table) == columns.split() and list(table.index) == list(theirs.index)
    assert table.index[0] == "true" and table["reliable"].all() and (table["elpd_diff"] <= 0).all()
    np.testing.assert_allclose(table["elpd_diff"], -abs(theirs["elpd_diff"]), rtol=0.25)
    np.testing.assert_allclose(table["dse"], theirs["dse"].astype(float), rtol=0.06)
    np.testing.assert_allclose(table["weight"], theirs["weight"].astype(float), atol=0.02)
    assert table.loc["halves", "bic"] == pytest.approx(pb.mle(data, CODES // 2).bic)
    assert table.loc["true", "p"] == pytest.approx(pb.mle(data, CODES).n_params, rel=0.35)
    assert "true" in repr(result) and "<table" in result._repr_html_()


@pytest.mark.parametrize("truth", [1, 3, 6, 12])
def test_the_true_partition_ranks_first_or_ties(truth, rng):
    nested = {K: np.arange(240) // (240 // K) for K in (1, 3, 6, 12)}
    loading = rng.uniform(0.3, 0.6, truth)
    x = simulate(np.outer(loading, loading) + 0.1 * np.eye(truth), nested[truth], 60, rng)
    row = compare(x * 1e3, nested).table.loc[truth]
    assert -row["elpd_diff"] <= 2 * row["dse"] and np.isfinite(row["weight"])


def test_relabelled_copies_tie_and_units_change_no_difference(data):
    table = compare(data, CANDIDATES | {"copy": 9 - CODES}).table
    assert table.loc["copy", "elpd"] == table.loc["true", "elpd"]
    alone = compare(data, {"copy": 9 - CODES}).table
    assert alone["elpd"].item() == pytest.approx(table.loc["true", "elpd"], abs=1e-8)
    rescaled = compare(data.assign(q=data["q"] * 1e6), CANDIDATES | {"copy": 9 - CODES}).table
    np.testing.assert_allclose(rescaled["elpd_diff"], table["elpd_diff"], atol=1e-8)


def test_without_an_mle_the_bic_is_missing(data):
    table = compare(data[:6], {"each": np.arange(10), "one": 0 * CODES}).table
    assert np.isnan(table.loc["each", "bic"]) and np.isfinite(table["elpd"]).all()


@pytest.mark.parametrize("backend", ["threads", "processes", "dask"])
def test_results_do_not_depend_on_the_executor(backend, data):
    if backend == "dask":
        from dask.distributed import Client

        # Without a port, the scheduler wants 8787 even with no dashboard, and warns if it is taken.
        address = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        pool = Client(n_workers=1, threads_per_worker=2, set_as_default=False, **address)
    elif backend == "processes":
        pool = ProcessPoolExecutor(1, get_context("spawn"))
    else:
        pool = ThreadPoolExecutor(3)
    with pool:
        executor = pool.get_executor() if backend == "dask" else pool
        spread = compare(data, CANDIDATES, executor=executor)
    pd.testing.assert_frame_equal(spread.table, compare(data, CANDIDATES).table, check_exact=True)


def test_psis_marks_what_it_cannot_be_trusted_with(rng):
    codes = np.arange(60) // 2
    with pytest.warns(
        UserWarning, match=r"Pareto k is above.*cv='kfold'.*scales come from all rows"
    ):
        result = compare(
            rng.normal(size=(40, 60)), {"p": codes}, cv="psis", scales="fixed", draws=200
        )
    assert not result.table["reliable"].item() and result.table["pareto_k"].item() > 0.7


def test_a_learner_sees_only_the_training_rows(data):
    seen = []

    def learner(rows, center):
        seen.append((set(rows.index), center))
        return CODES

    result = compare(data, {"learned": learner, "given": CODES}, center=False)
    np.testing.assert_allclose(pointwise(result, "learned"), pointwise(result, "given"))
    held_out = [set(data.index) - rows for rows, _ in seen]
    assert held_out == [set()] + [set(data.index[i::5]) for i in range(5)]
    assert not any(center for _, center in seen)


def test_learn_partition_as_a_candidate_and_its_result_on_the_same_rows(data):
    learned = pb.learn_partition(data[:100], **QUIET)
    with pytest.warns(UserWarning, match="learned from 100 of these rows"):
        table = compare(data, {"honest": pb.learn_partition, "leaky": learned.partition}).table
    assert table["reliable"].to_dict() == {"honest": True, "leaky": False}
    assert compare(data[100:], {"fresh rows": learned}).table["reliable"].item()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"partitions": CODES}, TypeError, "for a single one"),
        ({"partitions": {"short": CODES[1:]}}, ValueError, "partition 'short': there are 9 labels"),
        ({"partitions": {"p": pb.learn_partition}, "cv": "psis"}, ValueError, "cannot relearn"),
        ({"cv": "loo", "folds": 3}, ValueError, "takes no folds"),
        ({"folds": 151}, ValueError, "only 150 rows"),
        ({"folds": [0, 1]}, ValueError, "each of the 150 rows"),
        ({"folds": [0] * 150}, ValueError, "one fold"),
        ({"folds": [0] * 149 + [1]}, ValueError, "too few rows"),
        ({"folds": [None] + [0, 1] * 74 + [1]}, ValueError, "has no fold"),
        ({"executor": 4}, TypeError, "concurrent.futures"),
    ],
)
def test_wrong_arguments(options, error, message, data):
    with pytest.raises(error, match=message):
        compare(data, **{"partitions": CANDIDATES, **options})


def test_a_column_that_varies_in_one_row_is_named(data):
    with pytest.raises(ValueError, match=r"column 'q' is constant or empty once row .*2020-01-03"):
        compare(data.assign(q=np.arange(150) == 2), CANDIDATES)


@pytest.mark.parametrize("gaps", [False, True])
def test_empty_rows_change_neither_the_method_nor_the_numbers(gaps, data):
    clean = data.mask(np.eye(150, 10, dtype=bool) & gaps)
    padded = clean.reindex(clean.index.union(clean.index[::50] + pd.Timedelta("1h")))
    tables = [compare(x, {"true": CODES}, chains=2).table for x in (clean, padded)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-8)
    first, second = (pb.fit(x, CODES, chains=2, **QUIET) for x in (clean, padded))
    assert first.posterior["rho"].equals(second.posterior["rho"])
    assert second.log_likelihood["x"].sizes["obs"] == 153


@pytest.mark.filterwarnings("ignore:.*effective sample size")  # a score needs few draws
def test_baselines_show_whether_the_blocks_help(rng):
    codes, options = np.arange(30) // 5, {"baseline": True, "draws": 40, "chains": 1, "tune": 30}
    x = simulate(0.1 + 0.4 * np.eye(6), codes, 80, rng)
    table = compare(x, {"true": codes, "one block": codes % 2}, **options).table
    assert table["K"].to_dict() == {
        "true": 6,
        "one block": 2,
        "one block (baseline)": 1,
        "factors only": 1,
        "no structure": 30,
    }
    assert table.index[0] == "true"
    alone = compare(x, {"each": np.arange(30)}, folds=5).table["elpd"].item()
    assert table.loc["no structure", "elpd"] == pytest.approx(alone)
    wide = compare(x[:30], {"true": codes}, kind="covariance", method="exact", **options).table
    assert set(wide.index) == {"true", "one block", "factors only"}


def test_an_impossible_method_is_refused_before_a_learner_runs(data):
    def learner(rows):
        raise AssertionError

    with pytest.raises(ValueError, match="no exact posterior"):
        compare(data, {"learned": learner}, method="exact", likelihood="studentt")
