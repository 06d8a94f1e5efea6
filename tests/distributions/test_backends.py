"""Compiled graphs. A fall-back to Numba's object mode warns, and so fails these tests."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_block as pb
from tests.distributions.helpers import assert_moments, assert_near
from tests.oracles import dense_correlation, random_rho, simulate, with_gaps
from tests.workflow.helpers import SEED

pytestmark = pytest.mark.compiled
CODES = np.array([1, 0, 2, 0, 2])
RHO = np.array([[0.5, 0.2, 0.1], [0.2, 1, 0.1], [0.1, 0.1, -0.3]])
MODES = {"C": pytensor.compile.mode.Mode("cvm", "fast_run"), "Numba": "NUMBA", "JAX": "JAX"}
backends = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)


@backends
def test_logp_and_gradient_agree(mode, rng):
    large = np.repeat(np.arange(48), 2)
    chol, sigma = pt.tensor(shape=(48, 48)), pt.tensor(shape=(96,))
    normal = pb.BlockMvNormal.dist(chol=chol, lam=0.5, sigma=sigma, partition=large)
    rho = pt.tensor(shape=(3, 3))
    student = pb.BlockMvStudentT.dist(4.0, sigma[:5], rho=rho, partition=CODES)
    logp = pm.logp(normal, rng.normal(size=(50, 96))).sum()
    logp += pm.logp(student, with_gaps(rng.normal(size=(9, 5)), CODES, rng)).sum()
    factors = pb.BlockFactorMvStudentT.dist(
        4.0,
        sigma[:5],
        weights=sigma[5:10],
        noise=sigma[10:15],
        loadings=chol[5:10, :2],
        chol=chol[:5, :5] * np.tri(5),
        partition=CODES,
    )
    logp += pm.logp(factors, with_gaps(rng.normal(size=(9, 5)), CODES, rng)).sum()
    inputs = [chol, sigma, rho]
    outputs = [logp, *pytensor.grad(logp, inputs)]
    point = np.linalg.cholesky(random_rho(np.arange(48), rng)), rng.uniform(1, 2, 96), RHO
    expected = pytensor.function(inputs, outputs, mode="FAST_COMPILE")(*point)
    for a, b in zip(pm.compile(inputs, outputs, mode=mode)(*point), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-9)


@backends
def test_means_and_groups_agree(mode, rng):
    """A regression, any other mean, and a matrix for each group from its logarithm."""
    B, gamma = inputs = [pt.tensor(shape=(2, 5)), pt.tensor(shape=(2, 3, 3))]
    X, y, group = rng.normal(size=(9, 2)), rng.normal(size=(9, 5)), rng.integers(2, size=9)
    rho = pb.correlation_from_log(gamma, CODES)[group]
    logp = 0
    gappy = with_gaps(y, CODES, rng)
    unbalanced = np.where(np.isnan(gappy).all(axis=1, keepdims=True), np.nan, X)
    for mu, rows in [(unbalanced @ B, gappy), (pt.tanh(X @ B), y)]:
        logp += pm.logp(pb.BlockMvNormal.dist(mu, rho=rho, partition=CODES), rows).sum()
    outputs = [logp, *pytensor.grad(logp, inputs)]
    point = rng.normal(size=(2, 5)), rng.normal(0, 0.3, (2, 3, 3))
    expected = pytensor.function(inputs, outputs, mode="FAST_COMPILE")(*point)
    for a, b in zip(pm.compile(inputs, outputs, mode=mode)(*point), expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-9, equal_nan=False)


def test_nested_priors_related_rows_and_low_rank_agree_in_jax(rng):
    """They add no kernel of their own, so the graphs above stand for them in C and Numba."""
    x, lags = rng.normal(size=(4, 5)), abs(np.arange(4)[:, None] - np.arange(4))
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model() as model:
        coarse, strength = pb.BlockCorrelationPrior("coarse", CODES // 2), pm.HalfNormal("strength")
        rho = pb.BlockCorrelationPrior("rho", CODES, center=coarse, strength=strength)
        loadings = pm.Normal("loadings", shape=(5, 2))
        mu = pb.BlockFactorMvNormal("mu", loadings=loadings, noise=1, noncentered=True)
        rowcov = pm.Uniform("r") ** lags
        pb.BlockMatrixNormal("x", mu, rowcov=rowcov, rho=rho, partition=CODES, observed=x)
        point = {name: rng.normal(0, 0.3, x.shape) for name, x in model.initial_point().items()}
        outputs = [model.logp(), model.dlogp()]
    found = (model.compile_fn(outputs, mode=mode)(point) for mode in ("JAX", "FAST_COMPILE"))
    for a, b in zip(*found, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("blocks", [CODES, pb.BlockFactors(CODES, 1)], ids=["blocks", "factors"])
def test_jax_differentiates_through_gaps(blocks, rng):
    """NumPyro and BlackJAX take the gradient from JAX, not from PyTensor."""
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    model = pb.block_model(with_gaps(simulate(RHO, CODES, 30, rng), CODES, rng), blocks)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        point = model.initial_point()
    logp = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))
    x = [point[value.name] for value in model.value_vars]
    steps = [1e-6 * rng.normal(size=part.shape) for part in x]
    up, down = (logp([a + sign * b for a, b in zip(x, steps, strict=True)])[0] for sign in (1, -1))
    along = sum((slope * step).sum() for slope, step in zip(logp(x)[1], steps, strict=True))
    assert float(along) == pytest.approx(float(up - down) / 2, rel=1e-5)


@backends
@pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")
def test_draws_agree(mode):
    shared = {"rho": RHO, "partition": CODES, "size": 50_000}
    variables = [pb.BlockMvNormal.dist(**shared), pb.BlockMvStudentT.dist(20.0, **shared)]
    normal, student = pm.draw(variables, random_seed=SEED, mode=mode)
    assert_moments(normal, dense_correlation(RHO, CODES))
    assert_moments(student, dense_correlation(RHO, CODES), 20.0)


@pytest.fixture(scope="module")
def problem():
    rows = simulate(RHO, CODES, 300, np.random.default_rng(1))
    with pm.Model() as model:
        rho = pb.BlockCorrelationPrior("rho", CODES)
        pb.BlockMvNormal("x", rho=rho, partition=CODES, observed=rows)
    return model, pb.mle(rows, CODES, center=False).rho


@pytest.mark.parametrize("sampler", ["pymc", "nutpie", "numpyro"])
@pytest.mark.filterwarnings("ignore:There are not enough devices")  # NumPyro's chains take turns
def test_samplers(problem, sampler):
    model, expected = problem
    options = {"nuts_sampler": sampler, "chains": 2, "random_seed": SEED, "progressbar": False}
    if sampler == "pymc":
        options |= {"cores": 2, "mp_ctx": "spawn", "compile_kwargs": {"mode": "NUMBA"}}
    idata = pm.sample(400, tune=300, model=model, **options)
    draws = idata.posterior["rho"].values.reshape(-1, 3, 3)
    assert_near(draws, expected, 0.4)
    assert draws.std(axis=0).max() < 0.07
    assert np.isfinite(az.summary(idata, round_to="none").to_numpy(dtype=float)).all()
    assert (az.summary(idata)["ess_bulk"].astype(float) > 100).all()
    pm.compute_log_likelihood(
        idata, model=model, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    assert np.max(az.loo(idata, pointwise=True).pareto_k.values) < 0.7


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.filterwarnings("ignore:`find_MAP` will")
def test_find_map_and_advi(problem):
    model, expected = problem
    found = pm.find_MAP(model=model, progressbar=False)
    np.testing.assert_allclose(found["rho"], expected, atol=0.04)
    optimizer = pm.adam(learning_rate=0.03)
    approximation = pm.fit(
        600, model=model, obj_optimizer=optimizer, progressbar=False, random_seed=SEED
    )
    draws = approximation.sample(100, random_seed=SEED).posterior["rho"]
    np.testing.assert_allclose(draws.mean(["chain", "draw"]), expected, atol=0.08)
