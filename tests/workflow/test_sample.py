"""`pb.sample`. The models run in NumPy, but for one."""

import importlib
import os
import signal
import threading
import warnings

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.raise_op import Assert
from scipy import stats

import pymc_block as pb
from pymc_block._util import memory
from pymc_block._util.compat import ARVIZ_1, get_group
from pymc_block.engines.base import Sampling
from pymc_block.engines.nuts import any_model
from pymc_block.engines.nuts.recorder import Recorder
from pymc_block.engines.nuts.scale_priors import pulls
from tests.oracles import simulate
from tests.workflow.helpers import SEED

pytestmark = pytest.mark.usefixtures("uncompiled")
QUIET = {"chains": 2, "cores": 1, "random_seed": SEED, "progressbar": False}
SHORT = QUIET | {"draws": 8, "tune": 8, "compute_convergence_checks": False}
RHO, CODES = np.array([[0.6, 0.2], [0.2, 0.4]]), np.array([0, 1, 0, 1, 0])


def assert_mean(draws, expected):
    """Within five Monte Carlo errors, which are small enough to show a fault."""
    draws = draws.reshape(*draws.shape[:2], -1)
    error = az.mcse(xr.Dataset({"x": (("chain", "draw", "entry"), draws)}))["x"].values
    assert (np.abs(draws.mean(axis=(0, 1)) - np.ravel(expected)) < 5 * error).all()
    assert (error < 0.1 * draws.std(axis=(0, 1))).all()


def target_of(model, **initvals):
    """The target, and its start under the model's own names."""
    target = any_model.Target(model, initvals, np.random.default_rng(0), same_coordinates=False)
    variables = {rv.name: rv for rv in model.free_RVs}
    return target, Recorder(target.model, variables, target.shapes, target.start)(target.start)


def group_names(idata):
    return set(idata.children if ARVIZ_1 else idata.groups())


@pytest.fixture(scope="module")
def tiny():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        scale = pm.HalfNormal("scale")
        mu = pm.Normal("mu", pm.Data("prior_mean", [1.0, 2.0], dims="side"), dims="side")
        pm.Deterministic("gap", mu[1] - mu[0])
        pm.Normal("y", mu, scale, observed=np.arange(20.0).reshape(10, 2) % 3)
    return model


def test_a_regression_has_its_closed_form_posterior(rng):
    X = rng.normal([0, 3], size=(30, 2))
    Y = X @ rng.normal(size=(2, 5)) + simulate(RHO, CODES, 30, rng)
    with pm.Model():
        B = pm.Normal("B", 0, 2, shape=(2, 5))
        pb.BlockMvNormal("y", pm.Data("X", X) @ B, rho=RHO, partition=CODES, observed=Y)
        idata = pb.sample(500, **QUIET)
    inverse = np.linalg.inv(np.where(np.eye(5), 1, RHO[CODES][:, CODES]))
    covariance = np.linalg.inv(np.kron(X.T @ X, inverse) + np.eye(10) / 4)
    mean = covariance @ (X.T @ Y @ inverse).ravel()
    draws = idata.posterior["B"].values.reshape(2, 500, 10)
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, np.diag(covariance))
    assert idata.posterior.attrs["coordinates"] == "whitened"
    assert idata.sample_stats["n_steps"].mean() < 8


def test_new_coordinates_leave_a_correlations_posterior_as_it_is(rng):
    Y = simulate(np.array([[0.5]]), np.zeros(3, int), 12, rng)
    with pm.Model():
        rho = pb.BlockCorrelationPrior("rho", [0] * 3)
        pb.BlockMvNormal("y", rho=rho, partition=[0] * 3, observed=Y)
        draws = pb.sample(600, target_accept=0.95, **QUIET).posterior["rho"].values
    grid = np.linspace(-0.499, 0.999, 400)  # the prior is uniform
    logp = [stats.multivariate_normal(cov=r + (1 - r) * np.eye(3)).logpdf(Y).sum() for r in grid]
    weights = np.exp(logp - np.max(logp))
    mean = np.average(grid, weights=weights)
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, np.average((grid - mean) ** 2, weights=weights))


def test_it_starts_at_the_estimates_unless_told_otherwise(rng):
    X = rng.normal(size=(200, 2))
    Y = 100 * simulate(RHO, CODES, 200, rng) + 1e3 * X @ rng.normal(size=(2, 5)) + 1e4
    with pm.Model() as model:
        rho, sigma = pb.BlockCorrelationPrior("rho", CODES), pm.HalfNormal("sigma", shape=5)
        mu = pm.Flat("a", shape=5) + X @ pm.Flat("B", shape=(2, 5))
        pb.BlockMvNormal("y", mu, rho=rho, sigma=sigma, partition=CODES, observed=Y)
    design, before = np.column_stack([X, np.ones(200)]), dict(model.rvs_to_transforms)
    residuals = Y - design @ np.linalg.lstsq(design, Y)[0]
    target, start = target_of(model)
    np.testing.assert_allclose(start["sigma"], residuals.std(axis=0))
    np.testing.assert_allclose(start["rho"][0, 1], np.corrcoef(residuals.T)[::2, 1::2].mean(), 0.02)
    assert np.abs(target.start[:3]).max() < 1e-8 and model.rvs_to_transforms == before
    np.testing.assert_allclose(target_of(model, sigma=np.full(5, 7.0))[1]["sigma"], 7)


def test_shared_parameters_start_from_the_most_rows_in_any_coordinates(rng):
    Y = simulate(RHO, CODES, 50, rng)
    with pm.Model() as model:
        sigma = pm.Dirichlet("sigma", np.ones(5))
        for name, rows in [("many", Y), ("one", Y[0])]:
            pb.BlockMvNormal(name, rho=RHO, sigma=sigma, partition=CODES, observed=rows)
    sd = np.sqrt((Y**2).mean(axis=0))
    np.testing.assert_allclose(target_of(model)[1]["sigma"], sd / sd.sum())


def test_a_model_with_named_dimensions(rng):
    import pymc.dims as pmd

    import pymc_block.dims as pbd

    Y = xr.DataArray(3 * simulate(RHO, CODES, 80, rng).T, dims=("item", "day"))
    with pm.Model(coords={"item": list("vwxyz"), "day": range(80)}) as model:
        rho = pbd.BlockCorrelationPrior("rho", np.array(["a", "b"])[CODES], core_dims=("k", "j"))
        sigma = pmd.HalfNormal("sigma", 5, dims="item")
        pmd.Deterministic("variance", sigma**2)
        shared = {"partition": np.array(["a", "b"])[CODES], "core_dims": "item", "observed": Y}
        pbd.BlockMvNormal("y", rho=rho, sigma=sigma, dims=("item", "day"), **shared)
    np.testing.assert_allclose(target_of(model)[1]["sigma"], np.sqrt((Y**2).mean("day")))
    posterior = pb.sample(model=model, **SHORT).posterior
    assert posterior["rho"].sel(k="a", j="b").shape == (2, 8)
    xr.testing.assert_allclose(posterior["variance"], posterior["sigma"] ** 2)


def test_a_priors_labels_and_a_factor_model(rng):
    labels, Y = np.array(["oil", "banks"])[CODES], simulate(RHO, CODES, 80, rng)
    with pm.Model():
        rho = pb.BlockCorrelationPrior("rho", labels)
        parts = {"weights": 1, "noise": pm.HalfNormal("noise", shape=5), "cov": rho + np.eye(2)}
        pb.BlockFactorMvNormal("y", partition=labels, observed=Y, **parts)
        posterior = pb.sample(**SHORT).posterior
    assert posterior["rho"].sel(rho_dim_0="oil", rho_dim_1="banks").shape == (2, 8)


def test_it_returns_what_pm_sample_does(tiny):
    options = SHORT | {"model": tiny, "discard_tuned_samples": False}
    ours, theirs = pb.sample(**options), pm.sample(nuts_sampler="pymc", **options)
    assert type(ours) is type(theirs) and group_names(ours) == group_names(theirs)
    for name in ("observed_data", "constant_data"):
        xr.testing.assert_equal(get_group(ours, name), get_group(theirs, name))
    for name in ("posterior", "warmup_posterior"):
        xr.testing.assert_equal(*(0 * get_group(x, name) for x in (ours, theirs)))
    usual = {"lp", "diverging", "energy", "tree_depth", "n_steps", "acceptance_rate", "step_size"}
    assert usual <= set(ours.sample_stats) & set(theirs.sample_stats)
    last = get_group(ours, "posterior").isel(chain=1, draw=-1)
    point = {"mu": last["mu"].values, "scale_log__": np.log(last["scale"].values)}
    assert ours.sample_stats["lp"].values[1, -1] == pytest.approx(tiny.compile_logp()(point))


def test_seeds_repeat_on_any_number_of_cores(tiny):
    changes = [{}, {"cores": 2}, {"random_seed": SEED + 1}]
    a, b, c = (pb.sample(model=tiny, **SHORT | x).posterior["mu"].values for x in changes)
    assert np.array_equal(a, b) and not np.allclose(a, c) and not np.allclose(a[0], a[1])


def test_its_options_are_honoured_and_poor_chains_named(tiny, tmp_path):
    options = SHORT | {"var_names": ["mu", "scale"], "nuts": {"max_treedepth": 1}}
    options |= {"idata_kwargs": {"log_likelihood": True, "include_transformed": True}}
    with pytest.warns(pb.BlockWarning, match="unreliable: NUTS ended with .*effective sample"):
        idata = pb.sample(model=tiny, **options | {"compute_convergence_checks": True})
    assert "gap" not in idata.posterior and idata.posterior.attrs["doubts"]
    assert idata.sample_stats["tree_depth"].max() == 1
    assert idata.log_likelihood["y"].shape == (2, 8, 10, 2)
    logs = (idata.unconstrained_posterior if ARVIZ_1 else idata.posterior)["scale_log__"]
    np.testing.assert_allclose(np.exp(logs), idata.posterior["scale"])
    idata.to_netcdf(str(tmp_path / "trace.nc"))


@pytest.mark.parametrize(
    "options",
    [
        {"nuts_sampler": "numpyro"},
        {"step": "a step"},
        {"return_inferencedata": False},
        {"initvals": [{}, {}]},
        {"nuts": {"step_scale": 0.1}},
        {"compile_kwargs": {"mode": "JAX"}},
    ],
)
def test_what_only_pm_sample_can_do_goes_to_it(options, tiny, monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda **given: given)
    with pytest.warns(pb.BlockWarning, match=f"{next(iter(options))}.*pm.sample takes over"):
        given = pb.sample(7, model=tiny, **options)
    assert given == {"draws": 7, "progressbar": True, "model": tiny, **options}


class Opaque(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0].copy()


def test_so_do_models_that_nuts_cannot_sample(monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda **given: "theirs")
    with pm.Model(), pytest.warns(pb.BlockWarning, match="discrete 'count', so pm.sample"):
        pm.Poisson("count", 3)
        assert pb.sample() == "theirs"
    with pm.Model(), pytest.warns(pb.BlockWarning, match="no gradient, so pm.sample"):
        pm.Normal("y", Opaque()(pm.Normal("x")), observed=0.0)
        assert pb.sample(progressbar=False) == "theirs"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_names": ["y"]}, "var_names has 'y'"),
        ({"target_accept": 0.9, "nuts": {"target_accept": 0.9}}, "twice"),
        ({"target_accept": 1.0}, "below 1"),
        ({"draws": 0}, "draws must be"),
        ({"random_seed": -1}, "random_seed"),
        ({"initvals": {"scale": -1.0}}, "not finite at the start"),
        ({"draws": 10**12}, "GB of memory"),
    ],
)
def test_bad_input_is_refused(options, message, tiny):
    with pytest.raises((ValueError, MemoryError, pm.exceptions.SamplingError), match=message):
        pb.sample(model=tiny, **QUIET | options)


@pytest.mark.parametrize("place", ["potential", "observed"])
def test_a_random_log_density_goes_to_pm_sample(place, rng, monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda **given: given)
    with pm.Model(), pytest.warns(pb.BlockWarning, match="random, as with minibatches"):
        mu, batch = pm.Normal("mu"), pm.Minibatch(rng.normal(size=20), batch_size=5)
        if place == "potential":
            pm.Potential("y", 4 * pm.logp(pm.Normal.dist(mu), batch))
        else:
            pm.Normal("y", mu, observed=batch, total_size=20)
        assert pb.sample(**SHORT)["nuts_sampler"] == "pymc"  # nutpie would raise


def test_so_does_a_model_that_redefines_its_log_density(monkeypatch):
    class Tempered(pm.Model):
        def logp(self, *args, **kwargs):
            return super().logp(*args, **kwargs) / 2

    monkeypatch.setattr(pm, "sample", lambda **given: "theirs")
    with Tempered(), pytest.warns(pb.BlockWarning, match="Tempered has a logp method"):
        pm.Normal("x")
        assert pb.sample(**SHORT) == "theirs"


def test_the_components_of_a_mixture_are_not_random():
    with pm.Model() as model:
        pm.Mixture("x", [0.5, 0.5], [pm.Normal.dist(-1), pm.Normal.dist(1)])
    assert target_of(model)[0].logp(np.zeros(1))[0] == pytest.approx(stats.norm.logpdf(1))


@pytest.mark.skipif(not hasattr(pm, "FrozenModel"), reason="this PyMC cannot freeze a model")
def test_a_frozen_model_gives_the_right_results_and_stays_as_it_was(rng):
    from pymc.model.transform import freeze_model

    Y, blocks = simulate(np.array([[0.5]]), np.zeros(3, int), 40, rng), [0] * 3
    with pm.Model() as model:
        rho = pb.BlockCorrelationPrior("rho", blocks)
        pb.BlockMvNormal("y", rho=rho, partition=blocks, observed=pm.Data("Y", Y))
    used, fresh = freeze_model(model), freeze_model(model)
    point = {model.value_vars[0].name: np.array([0.3])}
    expected = used.compile_logp()(point)
    target_of(fresh)
    assert fresh.compile_logp()(point) == pytest.approx(expected)
    with used:
        idata = pb.sample(idata_kwargs={"log_likelihood": True}, **SHORT)
        scores = pb.log_predictive(idata, Y)
    rho = idata.posterior["rho"].values.ravel()
    dense = np.array(
        [stats.multivariate_normal(cov=r + (1 - r) * np.eye(3)).logpdf(Y) for r in rho]
    )
    np.testing.assert_allclose(idata.log_likelihood["y"].values.reshape(16, 40), dense)
    np.testing.assert_allclose(scores, np.log(np.exp(dense).mean(axis=0)))
    # The prior is uniform, and the sampler's coordinate is linear in log((1 + 2ρ) / (1 − ρ)).
    logp = dense.sum(axis=1) + np.log((1 + 2 * rho) * (1 - rho))
    assert np.ptp(idata.sample_stats["lp"].values.ravel() - logp) < 1e-8 < np.ptp(logp)


@pytest.mark.parametrize(
    "prior",
    [
        lambda top: pm.Uniform("sigma", 0, top, shape=5),
        lambda top: pm.Truncated("sigma", pm.Exponential.dist(2), 0, top, shape=5),
    ],
)
def test_a_bound_may_depend_on_a_flat_prior(prior, rng):
    Y = 3 * simulate(RHO, CODES, 30, rng)
    with pm.Model() as model:
        sigma = prior(pm.HalfFlat("top"))
        pb.BlockMvNormal("y", rho=RHO, sigma=sigma, partition=CODES, observed=Y)
    start = target_of(model, top=10.0)[1]
    np.testing.assert_allclose(start["sigma"], np.sqrt((Y**2).mean(axis=0)))
    assert (target_of(model)[1]["sigma"] < 1).all()  # the estimates lie beyond the bound


def test_a_seed_sequence_is_a_seed(tiny):
    seeds = (SEED, np.random.SeedSequence(SEED))
    a, b = (pb.sample(model=tiny, **SHORT | {"random_seed": x}).posterior["mu"] for x in seeds)
    assert a.equals(b)


@pytest.mark.filterwarnings("ignore:pb.sample cannot honour")
@pytest.mark.parametrize("sampler", [None, "pymc"])
def test_the_densities_need_no_variable_in_var_names(sampler):
    y = np.array([0.5, 2.0, -1.0])
    with pm.Model(coords={"side": ["left", "right"]}):
        mu, scale = pm.Normal("mu", dims="side"), pm.HalfNormal("scale", initval=2.0)
        pm.Normal("y", pm.Deterministic("total", mu.sum()), scale, observed=y)
        asked = {"log_likelihood": True, "log_prior": ["scale"], "include_transformed": True}
        options = {"var_names": ["total", "scale"], "idata_kwargs": asked, "nuts_sampler": sampler}
        idata = pb.sample(discard_tuned_samples=False, **SHORT | options)
    for group in (idata.posterior, idata.warmup_posterior):
        assert "mu" not in group and "side" not in group.dims
    total, scale = (idata.posterior[name].values for name in ("total", "scale"))
    expected = stats.norm(total[..., None], scale[..., None]).logpdf(y)
    np.testing.assert_allclose(idata.log_likelihood["y"], expected)
    np.testing.assert_allclose(idata.log_prior["scale"], stats.halfnorm.logpdf(scale))


def test_no_error_after_the_sampling_loses_the_draws(monkeypatch):
    def fail(*args, **kwargs):
        raise MemoryError("no room")

    module = importlib.import_module("pymc_block.workflow.sample")
    for owner, name in [
        (pm, "compute_log_likelihood"),
        (module, "chain_doubts"),
        (module, "pulls"),
    ]:
        monkeypatch.setattr(owner, name, fail)
    with pm.Model(), pytest.warns(pb.BlockWarning, match="the draws are kept") as caught:
        x = pm.Normal("x")
        pm.Normal("y", x, observed=1.0)
        pm.Deterministic("twice", 2 * x)
        pm.Deterministic("fragile", Assert("x has left its start")(x, pt.eq(x, 0)))
        options = {"var_names": ["twice", "fragile"], "idata_kwargs": {"log_likelihood": True}}
        idata = pb.sample(8, tune=8, **QUIET | options)
    causes = [str(x.message).partition("could not ")[2] for x in caught]
    assert causes[0] == "record 'fragile': AssertionError: x has left its start"
    assert [cause.endswith("MemoryError: no room") for cause in causes[1:]] == [True] * 3
    np.testing.assert_allclose(idata.posterior["twice"], 2 * idata.posterior["x"])
    assert idata.posterior["x"].std() > 0


@pytest.mark.parametrize(
    ("idata_kwargs", "message"),
    [
        ({"log_likelihood": ["mu"]}, "has 'mu', but the model's observed variables are 'y'"),
        ({"coords": {"side": list("abc")}}, "conflicting sizes for dimension 'side'"),
        ({"log_likelihood": True}, "GB of memory"),
    ],
)
def test_what_cannot_be_recorded_is_refused_before_the_sampling(
    idata_kwargs, message, tiny, monkeypatch
):
    monkeypatch.delattr(nutpie, "sample")
    monkeypatch.setattr(memory, "available_bytes", lambda: 8 * 2000 * 20)  # the likelihood's size
    with pytest.raises((ValueError, MemoryError), match=message):
        pb.sample(model=tiny, idata_kwargs=idata_kwargs, **QUIET)


def test_a_funnel_says_so():
    with pm.Model(), pytest.warns(pb.BlockWarning) as caught:
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 2)), shape=9)
        idata = pb.sample(20, tune=20, **QUIET)
    assert idata.posterior.attrs["coordinates"] == "plain"
    assert "funnel, so whitening cannot help, and plain NUTS" in str(caught[0].message)


def test_ctrl_c_stops_it(tiny, monkeypatch):
    started = nutpie.sample

    def interrupted(*args, **kwargs):
        if kwargs["tune"] == 100_000:
            threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        return started(*args, **kwargs)

    monkeypatch.setattr(nutpie, "sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pb.sample(model=tiny, tune=100_000, **QUIET)


def test_the_pull_of_the_scales_priors_is_the_shift_of_a_refit(rng):
    codes = np.zeros(60, dtype=int)
    Y = simulate(np.array([[0.5]]), codes, 100, rng)

    def sample(center):
        with pm.Model() as model, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pb.BlockWarning)
            sigma = pm.LogNormal("sigma", center, 1, shape=60)
            rho = pb.BlockCorrelationPrior("rho", codes)
            pb.BlockMvNormal("y", rho=rho, sigma=sigma, partition=codes, observed=Y)
            draws = pb.sample(300, tune=100, **QUIET).posterior["rho"].values
        return model, draws, [str(x.message) for x in caught if "priors" in str(x.message)]

    _, neutral, silence = sample(np.log(Y.std(axis=0)))
    _, pulled, (message,) = sample(-1.0)
    assert not silence and "60 independent priors of 'sigma' together lower" in message
    assert "BlockScalePrior" in message
    stated = float(message.split("about ")[1].split()[0])
    # The response goes with the variance, which grows on the way to the refit; the warning knows
    # only that at its start. Both sides have Monte Carlo errors near 0.1.
    growth = (1 + neutral.var() / pulled.var()) / 2
    shift = (neutral.mean() - pulled.mean()) / pulled.std()
    assert stated == pytest.approx(shift / growth, abs=0.45)


def test_scales_that_share_a_prior_have_no_pull(rng):
    with pm.Model() as model:
        A, lam = pb.BlockCovariancePrior("cov", CODES)
        sigma, Y = pb.BlockScalePrior("sigma", CODES), simulate(RHO, CODES, 30, rng)
        pb.BlockMvNormal("y", A=A, lam=lam, sigma=sigma, partition=CODES, observed=Y)
    target, _ = target_of(model)
    points = target.start + 0.1 * rng.normal(size=(100, len(target.start)))
    assert not list(pulls(target.model, target.shapes, points))


def test_it_compiles_only_where_the_sampling_repays_that(tiny, monkeypatch):
    compiled = []
    monkeypatch.setattr(any_model.Target, "compile", lambda self, show: compiled.append(self))
    quick = {"model": tiny, "tune": 10, "compute_convergence_checks": False, "progressbar": False}
    with pytensor.config.change_flags(mode="Mode"):
        assert not pb.sample(10, **quick).posterior.attrs["compiled"] and not compiled
        pb.sample(10, compile_kwargs={"mode": "NUMBA"}, **quick)
    (target,) = compiled
    for cores in (1, 8):
        target.compile_if_it_repays(Sampling(500, 2, cores=cores), False, whitened=True)
        assert len(compiled) == 1
    target.compile_if_it_repays(Sampling(10**6, 4), False, whitened=True)
    assert len(compiled) == 2


def test_the_compiled_logp_is_the_models_own(monkeypatch):
    with pm.Model() as model:
        x = pm.Normal("x", pm.Data("center", np.ones((2, 3))))
        pm.Normal("y", 0, x[0, 1], observed=0.5)
    target, _ = target_of(model)
    interpreted, point = target.logp, np.arange(1.0, 7)
    monkeypatch.delattr(any_model, "ordinary_logp")  # the quick route must work on these versions
    target.compile()
    for logp in (interpreted, target.logp):
        value, slope = logp(point)
        assert value == pytest.approx(
            stats.norm(1).logpdf(point).sum() + stats.norm(0, 2).logpdf(0.5)
        )
        np.testing.assert_allclose(slope, 1 - point + (point == 2) * (0.25 / 8 - 1 / 2))
        assert logp(-point)[0] == -np.inf
