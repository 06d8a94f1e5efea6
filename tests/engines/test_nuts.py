"""Everything that runs nutpie through `fit`. Each new model structure takes Numba up to half a
minute, so the tests share a few, and the others take their gradients from JAX."""

import os
import signal
import sys
import threading
from math import prod

import arviz as az
import numpy as np
import nutpie
import pytest
from scipy.special import logsumexp

import pymc_block as pb
from pymc_block.engines.nuts import compiled, sampler
from pymc_block.workflow.stored import Fit
from tests.engines.agreement import CASES, assert_agreement, discrepancies, gibbs_against_nuts
from tests.oracles import dense_logpdf, simulate
from tests.workflow.helpers import CODES, QUIET, RHO, SAMPLE, SEED, dense_draws, load

pytestmark = pytest.mark.compiled
NUTS = {"method": "nuts", "chains": 2, "tune": 300, **QUIET}


@pytest.fixture
def through_jax(monkeypatch):
    def compile_logp(model, shapes):
        import jax
        from pymc.sampling.jax import get_jaxified_logp

        logp, ends = get_jaxified_logp(model), np.cumsum(list(map(prod, shapes)))

        @jax.jit
        def both(x):
            def target(x):
                parts = jax.numpy.split(x, ends[:-1])
                return logp([part.reshape(s) for part, s in zip(parts, shapes, strict=True)])

            value, slope = jax.value_and_grad(target)(x)
            return jax.numpy.append(slope, value)

        def logp_and_gradient(x):
            found = np.array(both(x))
            return float(found[-1]), found[:-1]

        return logp_and_gradient

    monkeypatch.setattr(compiled, "compile_logp", compile_logp)


@pytest.fixture(autouse=True)
def no_fallback(request, monkeypatch):
    """The quick route must work on these versions."""
    if "public_route" not in request.node.name:
        monkeypatch.delattr(sampler, "compile_publicly")


@pytest.mark.parametrize("case", list(CASES)[:6])
def test_gibbs_agrees_with_nuts(case, through_jax):
    assert_agreement(*gibbs_against_nuts(case, 1500, SEED), smallest_fault=0.15)


@pytest.mark.parametrize("options", [{"kind": "covariance"}, {"scales": "fixed"}])
def test_nuts_agrees_with_the_exact_posterior(options, data, labels):
    options |= {"prior_center": pb.mle(data[60:], labels), "prior_strength": 20}
    sampled = pb.fit(data[:60], labels, draws=5000, **NUTS, **options)
    exact = pb.fit(data[:60], labels, draws=20000, **QUIET, **options)
    for group in ("posterior", "log_likelihood"):
        for name, expected in getattr(exact, group).items():
            actual, sd = getattr(sampled, group)[name], expected.std(SAMPLE)
            assert actual.dims == expected.dims
            # With an effective 4,000 draws or more, each of these margins is five errors.
            assert (abs(actual.mean(SAMPLE) - expected.mean(SAMPLE)) < 0.08 * sd).all(), name
            assert group != "posterior" or (abs(actual.std(SAMPLE) / sd - 1) < 0.08).all(), name
    assert set(sampled.posterior) == set(exact.posterior)


def test_sampled_scales_repeat_under_a_seed_and_cover(rng):
    hits = []
    for seed in (0, 0, 1, 2, 3):
        codes = np.repeat(np.arange(4), [150, 1, 60, 2])
        sigma, mu = np.random.default_rng(seed).uniform(1, 100, (2, len(codes)))
        x = mu + sigma * simulate(RHO, codes, 60, np.random.default_rng(seed))
        idata = pb.fit(x, codes, draws=1000, **NUTS | {"random_seed": seed + SEED})
        assert idata.posterior.attrs["scales"] == "sampled"
        assert float(idata.sample_stats["n_steps"].mean()) <= 31
        bounds = np.quantile(idata.posterior["sigma"], [0.05, 0.95], axis=(0, 1))
        hits.append((bounds[0] < sigma) & (sigma < bounds[1]))
        # Independent priors on the scales would drag a large block's correlation along the ridge.
        within = idata.posterior["rho"].values[..., 0, 0]
        assert abs(within.mean() - pb.mle(x, codes).rho[0, 0]) < 0.5 * within.std()
        if len(hits) == 1:
            first = within
        assert np.array_equal(first, within) == (seed == 0)
    assert 0.82 < np.mean(hits[1:]) < 0.96


def test_student_t_with_gaps(rng, tmp_path):
    x = simulate(RHO, CODES, 600, rng) / np.sqrt(rng.chisquare(4, (600, 1)) / 4)
    # Missing at random: given what is observed, but not completely. Dropping rows would be biased.
    x[x[:, 1] > 0.3, 3] = x[:100, CODES == 2] = x[7] = np.nan
    idata = pb.fit(x, CODES, likelihood="studentt", draws=1000, **NUTS)
    posterior = idata.posterior
    assert posterior.attrs["method"] == "nuts"
    for name, truth in {"rho": RHO, "nu": 4, "mu": 0, "sigma": 1}.items():
        error = abs(posterior[name].mean(SAMPLE) - truth)
        assert (error < 4.5 * posterior[name].std(SAMPLE) + 1e-9).all(), name
    assert np.isfinite(az.summary(idata, round_to="none").to_numpy(dtype=float)).all()
    assert np.max(az.loo(idata, pointwise=True).pareto_k.values) < 0.7

    idata.isel(draw=slice(30)).to_netcdf(str(tmp_path / "fit.nc"))
    loaded = load(tmp_path / "fit.nc")
    each = [dense_logpdf(x[5:9], *draw) for draw in dense_draws(loaded, CODES)]
    np.testing.assert_allclose(loaded.log_likelihood["x"][0, :, 5:9], each[:30], atol=1e-8)
    expected = logsumexp(each, axis=0) - np.log(60)
    np.testing.assert_allclose(pb.log_predictive(loaded, x[5:9]), expected, atol=1e-9)
    assert np.isfinite(pb.predict(loaded, x[5:9], random_seed=1)).all()


def test_bad_chains_say_so(data, labels):
    with pytest.warns(UserWarning, match="unreliable: NUTS ended with .*effective sample size"):
        idata = pb.fit(data, labels, **NUTS | {"draws": 10, "kind": "covariance"})
    assert idata.posterior.attrs["doubts"]


def test_psis_agrees_with_exact_loo_under_a_fixed_prior(rng):
    x, center = simulate(RHO, CODES, 150, rng), pb.BlockMatrix(1.0, 1.0, [0] * 10)
    options = {"kind": "covariance", "prior_center": center, "prior_strength": 2}
    sampled = pb.compare_partitions(x, {"true": CODES}, draws=5000, **NUTS, **options)
    exact = pb.compare_partitions(x, {"true": CODES}, **QUIET, **options)
    assert [sampled.table["cv"].item(), exact.table["cv"].item()] == ["psis", "loo"]
    assert sampled.table["reliable"].item() and "true" in sampled.fits
    for column in ("elpd", "se", "p"):
        assert sampled.table[column].item() == pytest.approx(exact.table[column].item(), abs=0.5)


def test_a_bad_pareto_k_leads_to_refits(rng, monkeypatch):
    monkeypatch.setattr("pymc_block.workflow.compare.partitions.COSTLY_FOLDS", 3)
    codes = np.repeat(np.arange(4), [150, 1, 60, 2])
    x = simulate(RHO, codes, 20, rng)
    # The least effective sample size is about a fifth of the draws, so 100 is far below it.
    result = pb.compare_partitions(x, {"true": codes}, draws=1500, **NUTS)
    assert result.table["cv"].item() == "kfold" and result.table["reliable"].item()
    exact = pb.compare_partitions(x, {"true": codes}, folds=3, **QUIET)
    assert result.table["elpd"].item() == pytest.approx(exact.table["elpd"].item(), rel=0.03)


def test_wide_rows_are_scored_as_by_the_exact_posterior(rng, through_jax):
    codes, options = np.repeat(np.arange(4), [700, 1, 300, 2]), {"kind": "covariance"}
    x = simulate(RHO, codes, 40, rng)
    sampled = pb.fit(x[:30], codes, draws=500, **options, **NUTS)
    truth = pb.log_predictive(pb.fit(x[:30], codes, draws=10, **options, **QUIET), x[30:])
    assert (Fit.read(sampled).rows().log_average_density(x[30:]) - truth).mean() < -3
    np.testing.assert_allclose(pb.log_predictive(sampled, x[30:]), truth, atol=1)


def test_another_target_accept_means_nuts(data, labels, through_jax):
    options = {"scales": "sampled", "target_accept": 0.9, "chains": 2, **QUIET}
    assert pb.fit(data, labels, **options).posterior.attrs["method"] == "nuts"


@pytest.mark.parametrize("door", ["fit", "compare"])
def test_ctrl_c_stops_it(door, data, labels, monkeypatch):
    started = nutpie.sample

    def interrupted(*args, **kwargs):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        return started(*args, **kwargs)

    monkeypatch.setattr(nutpie, "sample", interrupted)
    options = NUTS | {"kind": "covariance", "tune": 200_000}
    with pytest.raises(KeyboardInterrupt):
        if door == "fit":
            pb.fit(data, labels, **options)
        else:
            pb.compare_partitions(data, {"a": labels}, **options)


def test_the_public_route_takes_over_when_a_private_part_is_gone(rng, monkeypatch):
    x, options = rng.normal(size=(30, 2)), {"kind": "covariance", "center": False, "draws": 2000}
    monkeypatch.setitem(sys.modules, "pymc_block.engines.nuts.compiled", None)
    fits = (pb.fit(x, [0, 0], **options, **more) for more in (NUTS, QUIET))
    assert_agreement(*discrepancies(*fits), smallest_fault=0.2)
