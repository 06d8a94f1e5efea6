"""The Gibbs engine. test_nuts.py compares it with NUTS."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import pymc_block as pb
from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs import engine
from pymc_block.engines.gibbs.moves.blocks import sampler
from pymc_block.workflow.stored import Fit
from tests.engines.agreement import MANY, assert_agreement, discrepancies, fixed_center, problem
from tests.oracles import block_sizes, dense_logpdf, random_rho, seeds, shuffled_codes, simulate
from tests.workflow.helpers import CODES, QUIET, RHO, SAMPLE, dense_draws, load

GIBBS = {"method": "gibbs", "chains": 2, "tune": 200, **QUIET}


@pytest.fixture(scope="module")
def gappy(data):
    return data.mask(np.random.default_rng(0).random(data.shape) < 0.1)


@pytest.fixture(scope="module")
def idata(gappy, labels):
    return pb.fit(gappy, labels, likelihood="studentt", chains=2, **QUIET)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({}, {"scales": "fixed", "prior_strength": 1}),
        ({}, {"kind": "covariance", "prior_center": CODES // 2, "prior_strength": 1}),
        ({"center": False}, {"scales": "fixed", "center": False, "prior_center": fixed_center()}),
        (MANY, {"kind": "covariance", "prior_strength": 1}),
        (MANY | {"center": False}, {"scales": "fixed", "center": False, "prior_strength": 1}),
    ],
)
def test_it_agrees_with_the_exact_posterior(data, options, rng):
    """These priors are conjugate. test_center_scales.py has those whose centre has free scales."""
    x, codes = problem(rng, **data), data.get("codes", CODES)
    options = options | GIBBS | {"draws": 5000, "log_likelihood": False}
    fits = (pb.fit(x, codes, **options | {"method": method}) for method in ("gibbs", "exact"))
    assert_agreement(*discrepancies(*fits), smallest_fault=0.1)


def test_the_measure_of_agreement_sees_another_prior(rng):
    x, options = problem(rng), GIBBS | {"draws": 5000, "log_likelihood": False}
    fits = (pb.fit(x, CODES, prior_strength=s, **options) for s in (10, 20))
    with pytest.raises(AssertionError):
        assert_agreement(*discrepancies(*fits), smallest_fault=0.1)


def test_it_recovers_the_truth_from_heavy_tails_and_informative_gaps(rng):
    x = simulate(RHO, CODES, 1000, rng) / np.sqrt(rng.chisquare(4, (1000, 1)) / 4)
    x[x[:, 1] > 0.3, 3] = x[:100, CODES == 2] = x[:950, 6] = np.nan
    posterior = pb.fit(x, CODES, likelihood="studentt", **GIBBS).posterior
    for name, truth in {"rho": RHO, "nu": 4, "mu": 0, "sigma": 1}.items():
        error = abs(posterior[name].mean(SAMPLE) - truth)
        assert (error < 4.5 * posterior[name].std(SAMPLE) + 1e-9).all(), name


def test_it_is_the_default_for_real_data_and_serves_arviz(idata):
    assert idata.posterior.attrs["method"] == "gibbs" and not idata.posterior.attrs["doubts"]
    assert not idata.sample_stats["diverging"].any()
    assert np.isfinite(az.ess(idata, var_names=["rho"])["rho"]).all()


@pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")
@settings(max_examples=12)
@given(block_sizes, seeds, st.sampled_from(["correlation", "covariance"]), st.booleans())
def test_the_stored_log_likelihood_is_the_dense_one(sizes, seed, kind, heavy):
    rng = np.random.default_rng(seed)
    codes = shuffled_codes(sizes, rng)
    x = simulate(random_rho(codes, rng), codes, 14, rng) * 10.0 ** (codes - 2)
    x[5:][rng.random(x[5:].shape) < 0.3] = np.nan
    options = {"kind": kind, "likelihood": "studentt" if heavy else "normal", "draws": 1}
    idata = pb.fit(x, codes, **GIBBS | options | {"tune": 5})
    expected = [dense_logpdf(x, *draw) for draw in dense_draws(idata, codes)]
    np.testing.assert_allclose(idata.log_likelihood["x"][:, 0], expected, atol=1e-8)


def test_chains_differ_and_repeat_whatever_the_cores(gappy, labels):
    options = GIBBS | {"chains": 3, "draws": 600, "log_likelihood": False}
    one, three = (pb.fit(gappy, labels, cores=c, **options).posterior["rho"] for c in (1, 3))
    other = pb.fit(gappy, labels, **options | {"random_seed": 987}).posterior["rho"]
    assert one.equals(three) and not one.equals(other)
    assert len(np.unique(one[:, 0, 0, 0])) == 3


def test_units_change_no_draw_beyond_rounding(gappy, labels):
    units, options = np.geomspace(1e-8, 1e8, 10), GIBBS | {"likelihood": "studentt"}
    with pytest.warns(pb.BlockWarning, match="too few draws"):
        plain, scaled = (
            pb.fit(x, labels, **options | {"tune": 1, "draws": 2}).posterior
            for x in (gappy, gappy * units)
        )
    np.testing.assert_allclose(scaled["rho"], plain["rho"], atol=1e-5)
    np.testing.assert_allclose(scaled["sigma"], plain["sigma"] * units, rtol=1e-5)


def test_poor_chains_say_so_and_the_fit_keeps_it(gappy, labels):
    with pytest.warns(pb.BlockWarning, match="unreliable: .*effective sample size") as caught:
        attrs = pb.fit(gappy, labels, draws=10, **GIBBS).posterior.attrs
    assert attrs["doubts"] and attrs["warnings"] == str(caught[0].message) and len(caught) == 1


def test_progress_is_shown(gappy, labels, capsys):
    pb.fit(gappy, labels, chains=2, random_seed=1)
    assert "Sampling" in capsys.readouterr().err


def test_ctrl_c_stops_the_chains(gappy, labels, idata, monkeypatch):
    start, threads = sampler.start_nu, []

    def interrupted(*args):
        threads.append(threading.current_thread())
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        return start(*args)

    monkeypatch.setattr(sampler, "start_nu", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pb.fit(gappy, labels, **GIBBS | {"tune": 10**7, "cores": 1})
    threads[0].join(60)
    assert len(threads) == 1 and not threads[0].is_alive()


def test_a_kernel_compiles_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise PermissionError

    def double(x):
        return 2 * x

    for locator in vars(numba.core.caching).values():
        if isinstance(locator, type) and "ensure_cache_path" in vars(locator):
            monkeypatch.setattr(locator, "ensure_cache_path", refuse)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(double, cache=True)
    assert compiled(double)(4) == 8


def test_a_new_process_loads_no_pytensor_and_compiles_nothing(idata):
    script = """
import sys, numpy as np, pymc_block as pb
x = np.random.default_rng(0).normal(size=(80, 5))
x[0, 0] = np.nan
pb.fit(x, list("aabbc"), kind="covariance", center=False, random_seed=1)
from pymc_block.engines.gibbs.moves.blocks import sweep_blocks
from pymc_block.numerics.stream import stream_of
for kernel in (sweep_blocks, stream_of):
    assert not kernel.stats.cache_misses and len(kernel.stats.cache_hits) == 1
assert not any(name.startswith("pytensor") for name in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_saved_fit_predicts_as_the_dense_average_does(idata, gappy, tmp_path):
    idata.isel(draw=slice(200)).to_netcdf(str(tmp_path / "fit.nc"))
    loaded, new = load(tmp_path / "fit.nc"), gappy[:2]
    each = [dense_logpdf(new.values, *draw) for draw in dense_draws(loaded, CODES)]
    expected = logsumexp(each, axis=0) - np.log(400)
    np.testing.assert_allclose(pb.log_predictive(loaded, new), expected, atol=1e-9)
    assert np.isfinite(pb.predict(loaded, new, random_seed=1)).all()


def test_wide_rows_get_the_integral_where_an_average_errs_low(rng):
    codes = np.repeat(np.arange(4), [700, 1, 300, 2])
    x = simulate(RHO, codes, 40, rng)
    sampled, exact = (
        pb.fit(x[:30], codes, kind="covariance", **GIBBS | {"method": method})
        for method in ("gibbs", "exact")
    )
    truth = pb.log_predictive(exact, x[30:])
    average = engine.Gibbs().rows(Fit.read(sampled).arrays())
    assert (average.log_average_density(x[30:]) - truth).mean() < -3
    np.testing.assert_allclose(pb.log_predictive(sampled, x[30:]), truth, atol=1)


def test_comparisons_agree_between_psis_folds_and_executors(gappy, labels):
    candidates, options = {"one": 0 * CODES, "true": labels}, {"chains": 2, **QUIET}
    psis = pb.compare_partitions(gappy, candidates, **options)
    folds = pb.compare_partitions(gappy, candidates, folds=5, **options).table
    assert list(psis.table["cv"]) == ["psis"] * 2 and set(psis.fits) == set(candidates)
    assert list(psis.table.index) == list(folds.index) == ["true", "one"]
    # Five folds train on fewer rows, which costs about p / 8, with a deviation of √(p / 4).
    np.testing.assert_allclose(folds["elpd"], psis.table["elpd"] - psis.table["p"] / 8, atol=13)
    with ThreadPoolExecutor(2) as pool:
        spread = pb.compare_partitions(gappy, candidates, folds=5, executor=pool, **options)
    pd.testing.assert_frame_equal(spread.table, folds, check_exact=True)
