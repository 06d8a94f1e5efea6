"""Hyperparameters that are tensors. Each is checked against the same prior with numbers."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from pytensor.graph.replace import graph_replace
from scipy import stats

import pymc_block as pb
import pymc_block.dims as pbd
from pymc_block.distributions.priors.whitening import pack
from tests.distributions.helpers import assert_close, assert_mean
from tests.oracles import block_averages, dense, dense_correlation, random_covariance, random_rho

pytestmark = pytest.mark.usefixtures("uncompiled")
FINE, COARSE = np.array([3, 0, 1, 0, 2, 3, 3, 2]), np.array([0, 1, 1, 1, 0, 0, 0, 0])
NAMES = list("stuvwxyz")
SECTOR = pd.Series(np.array(["oil", "banks"])[COARSE], NAMES)
INDUSTRY = pd.Series(np.array(list("abcd"))[FINE], NAMES)


def refined(rho, coarse=COARSE):
    return block_averages(dense_correlation(rho, coarse), FINE)


def logp_at(variable, value, given):
    """The density of a model's variable, with these values for the variables above it."""
    fixed = {x: x.type.make_constant(np.asarray(v, float)) for x, v in given.items()}
    return pm.logp(graph_replace(variable, fixed), value).eval()


def vine_logpdf(rho, center, strength):
    """SciPy's betas of the averages' partial correlations and variances, and their Jacobian."""
    member = np.eye(4)[FINE] / np.bincount(FINE)
    sizes, free = np.bincount(FINE), np.tri(4, dtype=bool) & ~np.diag(np.bincount(FINE) == 1)

    def vine(rho):
        cov = member.T @ dense_correlation(np.tril(rho) + np.tril(rho, -1).T, FINE) @ member
        result = np.diag(np.diag(cov))
        for i, j in zip(*np.tril_indices(4, -1), strict=True):
            P = np.linalg.inv(cov[np.ix_(*[[i, *range(j + 1)]] * 2)])
            result[i, j] = (1 - P[0, -1] / np.sqrt(P[0, 0] * P[-1, -1])) / 2
        return result

    mean, shape = vine(center), 1 + strength / 2 + (2 - np.arange(4)).clip(0) / 2
    alpha, beta = 2 * shape * mean, 2 * shape * (1 - mean)
    u, weight = np.where(sizes > 1, np.diag(mean), 0.5), strength * (sizes - 1) / (2 * sizes)
    np.fill_diagonal(alpha, 1 + weight / (1 - u))
    np.fill_diagonal(beta, 1 + weight / u)
    steps = np.eye(16).reshape(16, 4, 4)[free.ravel()]
    jacobian = [vine(rho + 1e-4 * h) - vine(rho - 1e-4 * h) for h in steps]
    wider = [vine(rho + 2e-4 * h) - vine(rho - 2e-4 * h) for h in steps]
    jacobian = ((8 * np.array(jacobian) - wider) / 12e-4)[:, free]
    betas = stats.beta(alpha[free], beta[free]).logpdf(vine(rho)[free])
    return betas.sum() + np.linalg.slogdet(jacobian)[1]


def test_a_nested_correlation_prior_has_the_density_of_its_refined_centre(rng):
    center, value = random_rho(COARSE, rng), random_rho(FINE, rng)
    with pm.Model(coords={"k": list("cadb"), "l": list("cadb")}):
        # Its variables are in another order, and its blocks are "banks" and then "oil".
        coarse = pb.BlockCorrelationPrior("coarse", SECTOR[::-1])
        strength = pm.Gamma("strength", 2, 0.1)
        rho = pb.BlockCorrelationPrior("rho", INDUSTRY, center=coarse, strength=strength)
        other = pb.BlockCorrelationPrior("other", INDUSTRY, center=rho, dims=("k", "l"))
    actual = logp_at(rho, value, {coarse: center[::-1, ::-1], strength: 7})
    assert_close(actual, vine_logpdf(value, refined(center), 7))

    order = np.ix_(*[[2, 0, 3, 1]] * 2)
    same = pb.BlockCorrelationPrior.dist(
        np.array([1, 3, 0, 2])[FINE], center=refined(center)[order]
    )
    assert_close(
        logp_at(other, value[order], {rho: refined(center)}), pm.logp(same, value[order]).eval()
    )


def test_a_nested_covariance_prior_is_inverse_wishart_about_its_refined_centre(rng):
    center, (A, lam), sizes = (
        random_covariance(2, rng),
        random_covariance(4, rng),
        np.bincount(FINE),
    )
    with pm.Model() as model:
        pair = pb.BlockCovariancePrior("coarse", COARSE)
        strength, scale = pm.Gamma("strength", 2, 0.1), pm.HalfNormal("scale")
        pb.BlockCovariancePrior("fine", FINE, center=pair, strength=strength, scale=scale)
        matrix = pb.BlockMatrix(*center, COARSE)
        pb.BlockCovariancePrior("known", FINE, center=matrix, strength=7, scale=1.5)
        rho = pb.BlockCorrelationPrior("rho", FINE, center=pair)
    given = dict(zip([*pair, strength, scale], [*center, 7, 1.5], strict=True))
    point = pack(A, lam, sizes)
    assert_close(logp_at(model["fine"], point, given), pm.logp(model["known"], point).eval())

    cov, value = dense(*center, COARSE), random_rho(FINE, rng)
    correlations = block_averages(cov / np.sqrt(np.outer(*[np.diag(cov)] * 2)), FINE)
    given = dict(zip(pair, center, strict=True))
    assert_close(logp_at(rho, value, given), vine_logpdf(value, correlations, 5))


def test_gradients_reach_the_hyperparameters(rng):
    value, point = random_rho(FINE, rng), pack(*random_covariance(4, rng), np.bincount(FINE))

    def logp(vector, strength, scale):
        with pm.Model() as model:
            gamma = vector[np.array([[0, 1], [1, 2]])]
            shared = {"center": pb.correlation_from_log(gamma, COARSE), "strength": strength}
            pb.BlockCorrelationPrior("rho", FINE, **shared)
            pb.BlockCovariancePrior("cov", FINE, scale=scale, **shared)
        return pm.logp(model["rho"], value) + pm.logp(model["cov"], point)

    verify_grad(logp, [rng.normal(0, 0.2, 3), np.array(6.0), np.array(1.3)], rng=rng)


def test_a_batch_of_draws_follows_each_of_its_hyperparameters(rng):
    centers = np.array([random_rho(COARSE, rng) for _ in range(2)])
    strengths, scales, count = np.array([30.0, 300.0]), np.array([0.5, 3.0]), 2000
    with pm.Model() as model:
        coarse = pb.BlockCorrelationPrior("coarse", COARSE, size=2)
        shared = {"center": coarse, "strength": pm.Data("strength", strengths), "size": (count, 2)}
        scale = pm.Data("scale", scales)
        pb.BlockCorrelationPrior("rho", FINE, **shared)
        pb.BlockCovariancePrior("cov", FINE, scale=scale, **shared)
        pb.BlockCovariancePrior("wide", FINE, scale=scale, size=(count, 2))
        pb.BlockScalePrior("sigma", FINE, center=scale[:, None], spread=scale / 10, size=(count, 2))
    model = pm.do(model, {"coarse": centers})
    names = ["rho", "cov_A", "wide_sd", "sigma", "sigma_raw"]
    rho, A, sd, sigma, raw = pm.draw([model[x] for x in names], random_seed=rng)
    for i, center in enumerate(map(refined, centers)):
        known = pb.BlockCorrelationPrior.dist(
            FINE, center=center, strength=strengths[i], size=count
        )
        other = pm.draw(known, random_seed=rng)
        for power in (1, 2):
            assert_mean((rho[:, i] ** power - other**power)[:, [0, 2, 3], 0], 0)
        assert_mean(A[:, i], scales[i] ** 2 * pb.BlockMatrix.from_correlation(center, FINE).A)
        assert_mean(np.log(sd[:, i]), np.log(scales[i]))
        assert_mean(np.log(sigma[:, i]), np.log(scales[i]))
        assert_mean(raw[:, i] ** 2, (scales[i] / 10) ** 2)


def test_the_centre_of_the_scales_is_matched_by_name():
    with pm.Model(coords={"stock": NAMES[::-1]}) as model:
        first = pb.BlockScalePrior("first", SECTOR[::-1], center=pd.Series(np.arange(1, 9), NAMES))
        named = pm.Data("named", np.arange(8.0, 0, -1), dims="stock")
        pb.BlockScalePrior("second", INDUSTRY, center=first)
        pb.BlockScalePrior("third", INDUSTRY, center=named)
    medians = pm.do(model, {f"{x}_raw": np.zeros(8) for x in ("first", "second", "third")})
    for name in ("second", "third"):
        assert_close(medians[name].eval(), np.arange(1, 9))


def test_named_dimensions_give_the_same_density():
    strengths = np.array([4.0, 9.0, 20.0])
    with pm.Model(coords={"year": range(3), "stock": NAMES}) as named:
        coarse = pbd.BlockCorrelationPrior(
            "coarse", SECTOR, core_dims=("i", "j"), dims=("i", "year", "j")
        )
        strength, level = pmd.as_xtensor(strengths, dims=("year",)), pmd.HalfNormal("level")
        shared = {"core_dims": ("k", "l"), "strength": strength}
        pbd.BlockCorrelationPrior("rho", INDUSTRY, center=coarse, **shared)
        pbd.BlockCorrelationPrior("equal", INDUSTRY, center=strength / 40, **shared)
        pair = pbd.BlockCovariancePrior("top", SECTOR, core_dims=("i", "j"), scale=level)
        pbd.BlockCovariancePrior("cov", INDUSTRY, center=pair, scale=level, **shared)
        pbd.BlockScalePrior("sigma", INDUSTRY, core_dims="stock", center=level, spread=strength)
    with pm.Model() as plain:
        coarse, level = pb.BlockCorrelationPrior("coarse", SECTOR, size=3), pm.HalfNormal("level")
        pb.BlockCorrelationPrior("rho", INDUSTRY, center=coarse, strength=strengths)
        equal = pt.as_tensor(strengths / 40)[:, None, None]
        pb.BlockCorrelationPrior("equal", INDUSTRY, center=equal, strength=strengths)
        pair = pb.BlockCovariancePrior("top", SECTOR, scale=level)
        pb.BlockCovariancePrior("cov", INDUSTRY, center=pair, strength=strengths, scale=level)
        pb.BlockScalePrior("sigma", INDUSTRY, center=level, spread=strengths)
    rng = np.random.default_rng(0)
    point = {name: rng.normal(0, 0.3, x.shape) for name, x in plain.initial_point().items()}
    assert_close(named.compile_logp()(point), plain.compile_logp()(point))


@pytest.mark.parametrize("prior", [pb.BlockCorrelationPrior, pb.BlockCovariancePrior])
def test_centres_that_do_not_fit_are_refused(prior):
    crossing = SECTOR.where(SECTOR.index != "z", "banks")
    with pm.Model(coords={"k": list("cadb"), "l": list("cadb")}):
        with pytest.raises(ValueError, match="not nested: block 'c' has members in more than one"):
            prior("a", INDUSTRY, center=pb.BlockCorrelationPrior("crossing", crossing))
        with pytest.raises(ValueError, match="not nested: block 'oil'"):
            prior("b", SECTOR, center=0.5 * pb.BlockCorrelationPrior("as_many", crossing))
        with pytest.raises(ValueError, match=r"center=\(A, lam\)"):
            prior("c", INDUSTRY, center=pb.BlockCovariancePrior("cov", SECTOR)[0])
        with pytest.raises(ValueError, match="the partition has 4 blocks"):
            prior("d", INDUSTRY, center=pm.Normal("matrix", shape=(2, 2)))
        with pytest.warns(pb.BlockWarning, match="center has no names"):
            prior("e", INDUSTRY, center=pm.Data("data", np.zeros((4, 4))), dims=("k", "l"))


def test_a_value_for_each_variable_or_block_is_not_taken_for_a_batch():
    with pm.Model():
        with pytest.raises(ValueError, match=r"spread has 8 entries.*pass size=8"):
            pb.BlockScalePrior("a", FINE, spread=pm.HalfNormal("spread", shape=8))
        with pytest.raises(ValueError, match="scale has 4 entries"):
            pb.BlockCovariancePrior("b", FINE, scale=np.ones(4))
        with pytest.raises(ValueError, match="for a value per block"):
            pb.BlockScalePrior("c", FINE, center=pm.HalfNormal("level", shape=4))
        assert pb.BlockScalePrior("d", FINE, spread=np.ones(8), size=8).type.shape == (8, 8)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("prior", [pb.BlockCorrelationPrior, pb.BlockCovariancePrior])
def test_invalid_tensors_have_no_density(prior):
    with pm.Model() as model:
        prior("p", FINE, center=pm.Data("center", 0.2), strength=pm.Data("strength", 3.0))
    logp, point = model.compile_logp(), model.initial_point()
    assert np.isfinite(logp(point))
    for center, strength in [(0.2, -1.0), (-0.9, 3.0), (1.2, 3.0)]:
        pm.set_data({"center": center, "strength": strength}, model=model)
        assert logp(point) == -np.inf


def test_to_dense_has_the_variables_in_their_order(rng):
    rho, sigma = random_rho(FINE, rng), rng.uniform(1, 2, (3, 8))
    expected = dense_correlation(rho, FINE)
    assert_close(pb.to_dense(rho, FINE, sigma).eval(), expected * sigma[..., None] * sigma[:, None])
    with pm.Model(coords={"k": list("dcba"), "l": list("dcba")}):
        prior = pb.BlockCorrelationPrior("rho", INDUSTRY, dims=("k", "l"))
        matrix = pb.to_dense(prior, INDUSTRY, pd.Series(sigma[0], NAMES)[::-1])
    assert_close(matrix.eval({prior: rho[::-1, ::-1]}), expected * np.outer(sigma[0], sigma[0]))
    verify_grad(lambda rho, sigma: pb.to_dense(rho, FINE, sigma), [rho, sigma[0]], rng=rng)
