"""`pb.sample` chooses the coordinates of latent block variables, and starts nested priors."""

import arviz as az
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import special, stats

import pymc_block as pb
import pymc_block.dims as pbd
from pymc_block.engines.nuts.any_model import Target
from pymc_block.engines.nuts.points import evaluate
from tests.distributions.helpers import MARGIN, chain_error
from tests.oracles import dense_correlation, simulate
from tests.workflow.helpers import QUIET

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES, RHO = np.arange(6) // 3, np.array([[0.5, 0.2], [0.2, 0.4]])
#: The data say much about the first block's effects, and little about the second's.
NOISE = np.repeat([0.05, 5.0], 3)


def test_strong_and_weak_data_in_one_model_give_the_exact_posterior(rng):
    y = simulate(RHO, CODES, 15, rng) + NOISE * rng.normal(size=(15, 6))
    with pm.Model():
        tau = pm.LogNormal("tau", 0, 0.7, shape=2)
        z = pb.BlockMvNormal("z", rho=RHO, sigma=tau[CODES], partition=CODES, shape=y.shape)
        pm.Normal("y", z, NOISE, observed=y)
        idata = pb.sample(500, chains=2, **QUIET)
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 2.5, 56)] * 2), axis=-1).reshape(-1, 2)
    logp = stats.norm(0, 0.7).logpdf(grid).sum(axis=1)
    for i, sd in enumerate(np.exp(grid)[:, CODES]):
        cov = dense_correlation(RHO, CODES) * np.outer(sd, sd) + np.diag(NOISE**2)
        logp[i] -= (15 * np.linalg.slogdet(cov)[1] + np.sum(y.T * np.linalg.solve(cov, y.T))) / 2
    draws = np.log(idata.posterior["tau"].values.reshape(-1, 2))
    for power in (1, 2):
        error = (draws**power).mean(axis=0) - special.softmax(logp) @ grid**power
        assert (abs(error) < MARGIN * chain_error(draws**power)).all()
    assert float(az.ess(idata, var_names=["tau"])["tau"].min()) > 150


@pytest.mark.parametrize("named", [False, True])
def test_each_variable_is_centred_as_far_as_its_data_say(named, rng):
    y = simulate(RHO, CODES, 15, rng) + NOISE * rng.normal(size=(15, 6))
    with pm.Model(coords={"t": range(15), "i": range(6)}) as model:
        shared = {"partition": CODES, "noncentered": True}
        if named:
            shared |= {"rho": pmd.as_xtensor(RHO, dims=("k", "l")), "sigma": pmd.HalfNormal("tau")}
            z = pbd.BlockMvNormal("z", core_dims="i", dims=("i", "t"), **shared).values.T
        else:
            z = pb.BlockMvNormal("z", rho=RHO, sigma=pm.HalfNormal("tau"), shape=y.shape, **shared)
        pm.Normal("y", z, NOISE, observed=y)
    target, before = Target(model, {}, rng, same_coordinates=False), dict(model.rvs_to_transforms)
    assert target.centre_latent_variables(rng) and model.rvs_to_transforms == before
    transform = target.model.rvs_to_transforms[model["z"]]
    shares = getattr(transform, "transform", transform).shares
    assert shares.sigma[:3].max() < 0.1 and shares.sigma[3:].min() > 0.7
    start = evaluate(target.model, target.shapes, target.start, z)
    assert np.abs(start - y)[:, :3].max() < 6 * NOISE[0]


def test_every_level_of_a_nested_prior_starts_at_its_estimate(rng):
    fine = np.array([0, 0, 1, 2, 2, 2])
    x = simulate(RHO, CODES, 500, rng)
    with pm.Model() as model:
        coarse = pb.BlockCorrelationPrior("coarse", CODES)
        rho = pb.BlockCorrelationPrior("rho", fine, center=coarse, strength=100)
        pb.BlockMvNormal("x", rho=rho, partition=fine, observed=x)
    target = Target(model, {}, rng, same_coordinates=False)
    start = evaluate(target.model, target.shapes, target.start, coarse)
    np.testing.assert_allclose(start, pb.mle(x, CODES, center=False).rho, atol=0.01)
