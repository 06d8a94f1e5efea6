"""The distributions among PyMC's tools for models."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy.special import logsumexp

import pymc_block as pb
from tests.distributions.helpers import assert_mean
from tests.oracles import dense_correlation, dense_logpdf, with_gaps

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES = np.array([1, 0, 2, 0, 2])
RHO = np.array([[0.5, 0.2, 0.1], [0.2, 1, 0.1], [0.1, 0.1, -0.3]])
C = dense_correlation(RHO, CODES)
both = pytest.mark.parametrize("nu", [None, 5.0])


def add(name, nu, **params):
    if nu:
        return pb.BlockMvStudentT(name, nu, partition=CODES, **params)
    return pb.BlockMvNormal(name, partition=CODES, **params)


@both
def test_set_data_leaves_nothing_stale(nu, rng):
    with pm.Model() as model:
        data, mu = pm.Data("data", rng.normal(size=(4, 5))), pm.Normal("mu", shape=5)
        x = add("x", nu, mu=mu, rho=RHO, observed=data)
    logp = model.compile_logp(x, sum=False)
    for T in (4, 9, 1):
        pm.set_data({"data": (rows := rng.normal(size=(T, 5)))}, model=model)
        np.testing.assert_allclose(logp({"mu": np.ones(5)})[0], dense_logpdf(rows, 1, C, nu))
        assert pm.draw(x).shape == (T, 5)
    rows[0, 0] = np.nan
    with pytest.raises((ValueError, NotImplementedError), match=r"(?i)missing|nan"):
        pm.set_data({"data": rows}, model=model)
        logp({"mu": np.ones(5)})


@both
def test_observe_and_do(nu, rng):
    with pm.Model() as model:
        add("x", nu, rho=pb.BlockCorrelationPrior("rho", CODES), shape=(6, 5))
    for rows in (rng.normal(size=(6, 5)), with_gaps(rng.normal(size=(6, 5)), CODES, rng)):
        fixed = pm.do(pm.observe(model, {"x": rows}), {"rho": RHO})
        np.testing.assert_allclose(
            fixed.logp(sum=False)[0].eval(), dense_logpdf(rows, 0, C, nu), atol=1e-12
        )
    draws = pm.draw(pm.do(model, {"rho": RHO})["x"], draws=1000, random_seed=rng).reshape(-1, 5)
    # Whatever the tails, two signs agree as Sheppard's formula says.
    assert_mean(np.sign(draws[:, :, None] * draws[:, None]), np.arcsin(C.clip(-1, 1)) / (np.pi / 2))


@both
def test_mixture_components(nu, rng):
    rows, make = rng.normal(size=(7, 5)), pb.BlockMvStudentT.dist if nu else pb.BlockMvNormal.dist
    shared = {"partition": CODES} | ({"nu": nu} if nu else {})
    terms = [
        np.log(0.3) + dense_logpdf(rows, 0, C, nu),
        np.log(0.7) + dense_logpdf(rows, 1, np.eye(5), nu),
    ]
    listed = [make(mu=0, rho=RHO, **shared), make(mu=1, rho=0 * RHO, **shared)]
    batched = make(mu=np.array([[0.0], [1.0]]), rho=np.array([RHO, 0 * RHO]), **shared)
    for components in (listed, batched):
        with pm.Model() as model:
            x = pm.Mixture("x", [0.3, 0.7], components, observed=rows)
        np.testing.assert_allclose(model.logp(sum=False)[0].eval(), logsumexp(terms, axis=0))
        assert_mean(pm.draw(x, draws=300, random_seed=rng).mean(axis=-1).ravel(), 0.7)


def test_two_partitions_share_a_model_with_pymcs_own_priors(rng):
    first, second = rng.normal(size=(8, 5)), rng.normal(size=(3, 4))
    with pm.Model() as model:
        add("x", None, rho=pb.BlockCorrelationPrior("rho", CODES, center=RHO), observed=first)
        chol = pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        lam = pm.Gamma("lam", 2, 2, shape=2)
        pb.BlockMvNormal("y", chol=chol, lam=lam, partition=list("abab"), observed=second)
    point = model.initial_point()
    x, y = model.compile_logp(model.observed_RVs, sum=False)(point)
    np.testing.assert_allclose(x, dense_logpdf(first, 0, C))
    np.testing.assert_allclose(y, dense_logpdf(second, 0, np.eye(4)))


@pytest.mark.parametrize("likelihood", ["normal", "studentt"])
def test_predictive_sampling_graphviz_and_copies(likelihood, rng):
    rows = with_gaps(rng.normal(size=(30, 5)), CODES, rng)
    with pb.block_model(rows, CODES, likelihood=likelihood) as model:
        prior = pm.sample_prior_predictive(20, random_seed=1)
        posterior = prior.prior.to_dataset() if hasattr(prior.prior, "to_dataset") else prior.prior
        replicates = pm.sample_posterior_predictive(posterior, progressbar=False, random_seed=1)
    for group in (prior.prior_predictive, replicates.posterior_predictive):
        assert group["x"].shape == (1, 20, 30, 5) and np.isfinite(group["x"]).all()
    np.testing.assert_array_equal(prior.observed_data["x"], rows)
    assert "BlockMv" in pm.model_to_graphviz(model).source and "BlockMv" in model.str_repr()
    point = model.initial_point()
    for copy in (freeze_dims_and_data(model), cloudpickle.loads(cloudpickle.dumps(model))):
        assert copy.compile_logp()(point) == pytest.approx(model.compile_logp()(point))


@pytest.mark.parametrize("gaps", [False, True])
def test_a_float32_model_stays_float32(gaps, rng):
    rows = rng.normal(size=(30, 5))
    rows = with_gaps(rows, CODES, rng) if gaps else rows
    results = []
    for dtype in ("float64", "float32"):
        with pytensor.config.change_flags(floatX=dtype):
            with pb.block_model(rows, CODES, likelihood="studentt") as model:
                add("y", None, rho=pb.BlockCorrelationPrior("r", CODES, center=RHO), observed=rows)
                A, lam = pb.BlockCovariancePrior("c", CODES)
                sigma = pb.BlockScalePrior("s", CODES)
                add("z", 4.0, A=A, lam=lam, sigma=sigma, observed=rows)
            own = [model[name] for name in ("x", "y", "z", "r", "cov")]
            outputs = [*model.logp(own, sum=False), model.dlogp(), *model.deterministics, *own]
            assert [x.dtype for x in outputs] == [dtype] * len(outputs)
            assert pm.draw(model["z"]).dtype == dtype
            results.append(model.compile_logp()(model.initial_point()))
    assert results[1] == pytest.approx(results[0], rel=1e-4)
