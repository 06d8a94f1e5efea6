"""``noncentered=True`` changes the sampler's coordinates, and nothing else."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_block as pb
from tests.distributions.helpers import MARGIN, assert_close, chain_error, sample_with_jax
from tests.oracles import dense_correlation, dense_logpdf, random_rho, simulate

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES = np.array([2, 0, 1, 0, 2, 2])


@pytest.mark.parametrize("nu", [None, 4.0])
def test_the_density_is_that_of_the_variable_times_a_numerical_jacobian(nu, rng):
    mu, scales = rng.normal(size=6), rng.uniform(0.5, 2, 6)
    with pm.Model() as model:
        rho, tau = pb.BlockCorrelationPrior("rho", CODES), pm.HalfNormal("tau")
        own = {"mu": mu, "rho": rho, "sigma": tau * scales, "partition": CODES, "shape": (2, 6)}
        make, tails = (pb.BlockMvStudentT, [nu]) if nu else (pb.BlockMvNormal, [])
        x = make("x", *tails, noncentered=True, **own)
    outputs = model.replace_rvs_by_values([x, rho, tau])
    outputs += [model.logp(x, jacobian=j, sum=False)[0] for j in (False, True)]
    function = model.compile_fn(outputs, inputs=model.value_vars)
    start, name = model.initial_point(), "x_noncentered__"
    assert_close(function(start)[0], np.tile(mu, (2, 1)))

    point = {key: rng.normal(size=value.shape) for key, value in start.items()}
    rows, rho_now, tau_now, alone, joint = function(point)
    cov = dense_correlation(rho_now, CODES) * np.outer(scales, scales) * tau_now**2
    assert_close(alone, dense_logpdf(rows, mu, cov, nu))
    # The map is linear, so a whole step gives the Jacobian exactly.
    jacobian = np.array([function(point | {name: point[name] + h})[0][0] for h in np.eye(6)])
    assert_close(joint - alone, np.full(2, np.linalg.slogdet(jacobian - rows[0])[1]))
    assert_close(joint, dense_logpdf(point[name], 0, np.eye(6), nu))


def test_forward_undoes_backward_with_batched_parameters(rng):
    rho, z = np.array([random_rho(CODES, rng) for _ in "ab"]), rng.normal(size=(3, 2, 6))
    with pm.Model() as model:
        own = {"rho": rho, "sigma": [[1.0], [3.0]], "partition": CODES, "size": (3, 2)}
        x = pb.BlockMvNormal("x", 1.0, noncentered=True, **own)
    transform = model.rvs_to_transforms[x]
    rows = transform.backward(pt.as_tensor(z), *x.owner.inputs)
    assert_close(transform.forward(rows, *x.owner.inputs).eval(), z)
    assert_close(
        model.logp(sum=False)[0].eval({model.value_vars[0]: z})[:, 1],
        dense_logpdf(z[:, 1], 0, np.eye(6)),
    )


def test_the_draws_stay_the_same(rng):
    own = {"rho": random_rho(CODES, rng), "partition": CODES}
    with pm.Model():
        pair = [pb.BlockMvNormal(f"x{flag}", noncentered=flag, **own) for flag in (False, True)]
    np.testing.assert_array_equal(*(pm.draw(x, random_seed=1) for x in pair))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": np.ones((2, 6))}, "an observed one is not sampled"),
        ({"default_transform": None}, "only one of the two"),
        ({"noncentered": "no"}, "noncentered must be one of"),
    ],
)
def test_wrong_arguments(options, message):
    own = {"noncentered": True, **options}
    with pm.Model(), pytest.raises(ValueError, match=message):
        pb.BlockMvNormal("x", rho=np.zeros((3, 3)), partition=CODES, **own)


def effects_model(seen, noise, *flags):
    """40 effects in 4 blocks with an unknown scale: one copy for each way of sampling them."""
    codes, rho = np.arange(40) // 10, 0.1 + 0.4 * np.eye(4)
    rng = np.random.default_rng(0)
    rows = 0.3 * simulate(rho, codes, 1, rng) + noise * rng.normal(size=(seen, 40))
    with pm.Model() as model:
        for flag in flags:
            own = {"sigma": pm.HalfNormal(f"tau_{flag}"), "rho": rho, "partition": codes}
            effect = pb.BlockMvNormal(f"effect_{flag}", noncentered=flag, **own)
            pm.Normal(f"y_{flag}", effect, noise, observed=rows)
    return model


def test_weakly_informed_effects_mix():
    idata = sample_with_jax(effects_model(3, 3.0, True), draws=2000, tune=500, target_accept=0.9)
    assert float(az.ess(idata, var_names=["tau_True"])["tau_True"]) > 300
    assert idata.sample_stats["diverging"].sum() <= 5


def test_with_strong_data_both_forms_give_one_posterior():
    idata = sample_with_jax(effects_model(20, 0.5, False, True), draws=2000, tune=500)
    for name in ("tau", "effect"):
        pair = [idata.posterior[f"{name}_{flag}"].values[0] for flag in (False, True)]
        for first, second in (pair, [(x - x.mean(axis=0)) ** 2 for x in pair]):
            error = np.hypot(chain_error(first), chain_error(second))
            assert (abs(first.mean(axis=0) - second.mean(axis=0)) < MARGIN * error).all()
            assert (error < 0.15 * first.std(axis=0)).all()
