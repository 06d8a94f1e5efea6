"""Each ``.dist`` as a part of PyMC's other distributions, against SciPy's densities."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from scipy.special import logsumexp

import pymc_block as pb
import pymc_block.dims as pbd
from tests.distributions.helpers import ROW_KINDS, assert_close, assert_moments, row_case
from tests.oracles import dense_correlation, dense_logpdf
from tests.workflow.helpers import SEED

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES = np.array([1, 0, 2, 0, 2])
RHO = np.array([[0.5, 0.2, 0.1], [0.2, 1, 0.1], [0.1, 0.1, -0.3]])
each_kind = pytest.mark.parametrize("kind", ROW_KINDS)


def var_by_scan(innovation, steps):
    """The ``dist`` function of a VAR(1) that starts at zero, with any further parameters."""

    def step(previous, rng, B, *params):
        next_rng, row = innovation(previous @ B, *params, rng=rng).owner.outputs
        return row, next_rng

    def dist(*params_and_size):
        rng = pytensor.shared(np.random.default_rng())
        rows, _next_rng = pytensor.scan(
            step,
            outputs_info=[pt.zeros(5), rng],
            non_sequences=params_and_size[:-1],
            n_steps=steps,
            return_updates=False,
        )
        return rows

    return dist


def lagged(y):
    return np.vstack([np.zeros(y.shape[1]), y[:-1]])


def model_with_our_priors(observe):
    with pm.Model() as model:
        rho = pb.BlockCorrelationPrior("rho", CODES)
        observe(pm.Normal("B", 0, 0.2, shape=(5, 5)), rho, pb.BlockScalePrior("sigma", CODES))
    return model


def density_and_parameters(model, rng):
    """A random point, and a function of points: the logp of y, B, and the dense covariance."""
    point = {name: rng.normal(0, 0.3, x.shape) for name, x in model.initial_point().items()}
    values = model.replace_rvs_by_values([model[name] for name in ("B", "rho", "sigma")])
    function = model.compile_fn([model.logp(model["y"]), *values], inputs=model.value_vars)

    def evaluate(point):
        logp, B, rho, sigma = function(point)
        return logp, B, dense_correlation(rho, CODES) * np.outer(sigma, sigma)

    return point, evaluate


def normal_rows(mu, rho, sigma, **options):
    return pb.BlockMvNormal.dist(mu, rho=rho, sigma=sigma, partition=CODES, **options)


def test_a_var_by_scan_has_scipys_density_and_its_gradient(rng):
    y = rng.normal(size=(4, 5))
    dist = var_by_scan(normal_rows, len(y))
    model = model_with_our_priors(lambda *x: pm.CustomDist("y", *x, dist=dist, observed=y))
    point, evaluate = density_and_parameters(model, rng)

    def expected(point):
        _, B, cov = evaluate(point)
        return dense_logpdf(y, lagged(y) @ B, cov).sum()

    assert_close(evaluate(point)[0], expected(point))
    gradient = pt.grad(model.logp(model["y"]), model.value_vars)
    slopes = model.compile_fn(gradient, inputs=model.value_vars)(point)
    for value, slope in zip(model.value_vars, slopes, strict=True):
        step = 1e-6 * rng.normal(size=slope.shape)
        up, down = (expected(point | {value.name: point[value.name] + x}) for x in (step, -step))
        assert (slope * step).sum() == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-12)


def test_a_log_normal_by_custom_dist_has_scipys_density(rng):
    y = rng.lognormal(size=(4, 5))

    def dist(mu, rho, sigma, size):
        return pt.exp(normal_rows(mu, rho, sigma, size=size))

    def observe(B, rho, sigma):
        pm.CustomDist("y", B[0], rho, sigma, dist=dist, signature="(n),(k,k),(n)->(n)", observed=y)

    point, evaluate = density_and_parameters(model_with_our_priors(observe), rng)
    logp, B, cov = evaluate(point)
    assert_close(logp, dense_logpdf(np.log(y), B[0], cov).sum() - np.log(y).sum())


@each_kind
def test_each_distribution_of_rows_in_a_scan(kind, rng):
    (dist, matrix, nu), B = row_case(kind, CODES, rng), rng.normal(0, 0.2, (5, 5))
    with pm.Model() as model:
        x = pm.CustomDist("x", B, dist=var_by_scan(dist, 4))
    y = pm.draw(x, random_seed=SEED)
    assert len(np.unique((y - lagged(y) @ B).round(9))) == y.size  # each step has new noise
    expected = dense_logpdf(y, lagged(y) @ B, matrix, nu)
    assert_close(model.compile_logp(sum=False)({"x": y})[0], expected)


@each_kind
def test_each_distribution_of_rows_in_a_mixture_and_a_random_walk(kind, rng):
    (dist, matrix, nu), y = row_case(kind, CODES, rng), rng.normal(size=(4, 5))
    means, weights = rng.normal(size=(2, 5)), np.array([0.3, 0.7])
    each = np.column_stack([dense_logpdf(y, mean, matrix, nu) for mean in means])
    for components in (dist(means), [dist(mean) for mean in means]):
        mixture = pm.Mixture.dist(weights, components, size=4)
        assert_close(pm.logp(mixture, y).eval(), logsumexp(each, b=weights, axis=1))
        assert pm.draw(mixture).shape == y.shape
    walk = pm.RandomWalk.dist(dist(0.0), dist(0.0), steps=3)
    assert_close(pm.logp(walk, y).eval(), dense_logpdf(y, lagged(y), matrix, nu).sum())
    assert pm.draw(walk).shape == y.shape


@each_kind
def test_resizing_gives_independent_rows(kind, rng):
    dist, matrix, nu = row_case(kind, CODES, rng)
    custom = pm.CustomDist.dist(
        np.zeros(5), dist=lambda mu, size: dist(mu, size=size), signature="(n)->(n)", size=2
    )
    for x in (dist(0.0, shape=(2, 5)), custom):
        rows = pm.draw(change_dist_size(x, 5000, expand=True), random_seed=SEED)
        assert rows.shape == (5000, 2, 5)
        assert len(np.unique(rows)) == rows.size
        assert_moments(rows.reshape(-1, 5), matrix, nu)


def test_expanding_keeps_the_axes_that_the_parameters_imply(rng):
    dist = row_case("normal", CODES, rng)[0]
    assert pm.draw(change_dist_size(dist(np.zeros((2, 5))), 3, expand=True)).shape == (3, 2, 5)


def test_the_prior_of_rho_in_a_custom_dist_and_a_mixture():
    def prior(eta, size=None):
        return pb.BlockCorrelationPrior.dist(CODES, eta=eta, size=size)

    each = [pm.logp(prior(eta), RHO).eval() for eta in (1.0, 3.0)]
    custom = pm.CustomDist.dist(3.0, dist=prior, signature="()->(k,k)")
    assert_close(pm.logp(custom, RHO).eval(), each[1])
    assert pm.draw(change_dist_size(custom, 2)).shape == (2, 3, 3)
    mixture = pm.Mixture.dist([0.3, 0.7], [prior(1.0), prior(3.0)])
    assert_close(pm.logp(mixture, RHO).eval(), logsumexp(each, b=[0.3, 0.7]))
    assert pm.draw(mixture).shape == (3, 3)


def test_named_dimensions_in_a_custom_dist(rng):
    y, rho = rng.normal(size=(1, 5)), xr.DataArray(RHO, dims=("k", "l"))

    def rows(mu, size):
        mu = pmd.as_xtensor(mu, dims=("v",))
        return pbd.BlockMvNormal.dist(mu, rho=rho, partition=CODES, core_dims="v").values

    def prior(size):
        return pbd.BlockCorrelationPrior.dist(CODES, core_dims=("k", "l")).values

    with pm.Model() as model:
        pm.CustomDist("x", np.ones(5), dist=rows, signature="(n)->(n)")
        pm.CustomDist("rho", dist=prior, signature="->(k,k)")
    found = model.compile_logp(sum=False)({"x": y[0], "rho": RHO})
    assert_close(found[0], dense_logpdf(y, 1, dense_correlation(RHO, CODES))[0])
    assert_close(found[1], pm.logp(pb.BlockCorrelationPrior.dist(CODES), RHO).eval())


def test_a_custom_dist_follows_the_coords_or_says_that_it_cannot(rng):
    labels, y = dict(zip("vwxyz", "bacac", strict=True)), rng.normal(size=(1, 5))

    def named(size):
        rho = xr.DataArray(RHO, dims=("k", "l"))
        return pbd.BlockMvNormal.dist(rho=rho, partition=labels, core_dims="v").values

    def plain(rho, size):
        return pb.BlockMvNormal.dist(rho=rho, partition=labels, size=size)

    with pm.Model(coords={"v": list("zyxwv"), "k": list("cba"), "l": list("cba")}):
        x = pm.CustomDist("x", dist=named, signature="->(n)")
        rho = pb.BlockCorrelationPrior("rho", labels, dims=("k", "l"))
        with pytest.warns(pb.BlockWarning, match="blocks may be in different orders"):
            pm.CustomDist("y", rho, dist=plain, signature="(k,k)->(n)")
    expected = dense_logpdf(y, 0, dense_correlation(RHO, 2 - CODES[::-1]))
    assert_close(pm.logp(x, y[0]).eval(), expected[0])


def test_loadings_with_dims_in_a_custom_dist(rng):
    """Their type lacks the number of factors, which the matrix gives."""
    y, loadings = rng.normal(size=(1, 5)), rng.normal(size=(5, 2))

    def dist(loadings, size):
        own = {"weights": 0, "noise": 1, "cov": np.eye(5)}
        return pb.BlockFactorMvNormal.dist(loadings=loadings, partition=CODES, size=size, **own)

    with pm.Model(coords={"v": range(5), "q": range(2)}) as model:
        L = pm.Flat("L", dims=("v", "q"))
        pm.CustomDist("y", L, dist=dist, signature="(n,q)->(n)", observed=y)
    expected = dense_logpdf(y, 0, loadings @ loadings.T + np.eye(5))
    assert_close(model.compile_logp()({"L": loadings}), expected[0])


def test_named_dimensions_take_a_generator():
    def draws(seed):
        options = {"rng": pytensor.shared(np.random.default_rng(seed)), "core_dims": ("k", "l")}
        rho = pbd.BlockCorrelationPrior.dist(CODES, **options)
        options |= {"core_dims": "v", "partition": CODES, "rho": xr.DataArray(RHO, dims=("k", "l"))}
        rows = pbd.BlockMvNormal.dist(**options), pbd.BlockMvStudentT.dist(4, **options)
        return [x.values.eval().ravel()[1] for x in (rho, *rows)]

    assert draws(1) == draws(1)
    assert set(draws(1)).isdisjoint(draws(2))
