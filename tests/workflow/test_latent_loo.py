"""`loo` for latent cells and for related rows, against dense conditioning and SciPy's integrals.

The traces are made up, since the densities that enter the importance sampling hold for any draws.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_block as pb
import pymc_block.dims as pbd
from pymc_block.workflow.loo.psis import leave_out
from pymc_block.workflow.loo.quadrature import CellPrior, integrate
from tests.oracles import dense_correlation, random_rho, seeds, simulate

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore:the result is unreliable"),
]
CODES, D, T = np.array([1, 0, 2, 0, 2]), 30, 3
QUIET = {"progressbar": False}


def trace_of(**draws):
    variables = {
        name: (("chain", "draw", *(f"{name}_{i}" for i in range(x.ndim - 1))), x[None])
        for name, x in draws.items()
    }
    posterior = xr.Dataset(variables, {"chain": [0], "draw": np.arange(D)})
    return xr.DataTree.from_dict({"posterior": posterior})


def given_the_others(x, cov, nu=None):
    """SciPy's distribution of each entry of x, from the partitioned covariance."""
    laws = []
    for i in range(len(x)):
        rest = np.arange(len(x)) != i
        slopes, solved = np.linalg.solve(cov[rest][:, rest], np.c_[cov[rest, i], x[rest]]).T
        variance = cov[i, i] - cov[i, rest] @ slopes
        if nu is not None:
            variance *= (nu + x[rest] @ solved) / (nu + rest.sum())
        laws.append((slopes @ x[rest], np.sqrt(variance)))
    mean, scale = np.transpose(laws)
    return stats.norm(mean, scale) if nu is None else stats.t(nu + len(x) - 1, mean, scale)


def on_a_fine_grid(log_likelihood, law):
    z = np.linspace(-9, 9, 1801)[:, None]
    return special.logsumexp(log_likelihood(z) + law.logpdf(z), axis=0) + np.log(0.01)


def assert_scores(result, densities, atol=1e-5):
    expected = leave_out(np.reshape(densities, (D, -1)).T.copy()).elpd
    np.testing.assert_allclose(result["elpd_cell"].values.ravel(), expected, atol=atol)


@given(seeds, st.sampled_from([0.01, 1, 100, 1e6]), st.sampled_from([0.02, 1.0, 5.0]))
def test_the_quadrature_for_counts_of_any_size(seed, rate, scale):
    rng = np.random.default_rng(seed)
    y = rng.poisson(rate)
    coarse = np.log(rate) + scale * np.linspace(-12, 12, 20_001)
    z = np.union1d(coarse, np.log(y + 0.5) + np.linspace(-10, 10, 20_001) / np.sqrt(y + 1))
    prior = CellPrior(np.log(rate) + rng.normal(0, scale, 1), np.full(1, scale), None)

    def log_likelihood(z):
        return y * z - np.exp(z) - special.gammaln(y + 1)

    density = np.exp(log_likelihood(z) + stats.norm(prior.mean, scale).logpdf(z))
    mass = np.cumsum(density * np.gradient(z))
    draw = z[np.searchsorted(mass, rng.uniform(0.001, 0.999, 1) * mass[-1])]
    found = integrate(log_likelihood, prior, draw, np.zeros(1))[0]
    assert found[0] == pytest.approx(np.log(np.trapezoid(density, z)), abs=5e-3)


@pytest.mark.parametrize("kind", ["normal", "t", "groups", "related", "dims"])
def test_counts_that_depend_on_their_cells_directly(kind, rng):
    y, group = rng.poisson(3, (T, 5)), np.array([1, 0, 1])
    R = 0.5 + np.diag([0.5, 1, 2]) if kind == "related" else np.eye(T)
    rho = np.array([[random_rho(CODES, rng) for _ in "ab"] for _ in range(D)])
    draws = {"z": rng.normal(0, 0.4, (D, T, 5)), "a": rng.normal(1, 0.2, (D, 5)), "rho": rho}
    with pm.Model(coords={"t": range(T), "i": range(5)}) as model:
        matrices = pb.BlockCorrelationPrior("rho", CODES, size=2)
        shared = {"rho": matrices[group if kind == "groups" else 0], "partition": CODES}
        if kind == "dims":
            shared["rho"] = pmd.as_xtensor(shared["rho"], dims=("k", "l"))
            z = pbd.BlockMvNormal("z", 0.2, core_dims="i", dims=("i", "t"), **shared).values.T
        elif kind == "t":
            z = pb.BlockMvStudentT("z", 4, 0.2, shape=(T, 5), **shared)
        elif kind == "related":
            z = pb.BlockMatrixNormal("z", 0.2, rowcov=R, **shared)
        else:
            z = pb.BlockMvNormal("z", 0.2, shape=(T, 5), noncentered=True, **shared)
        pm.Poisson("y", pm.Deterministic("rate", np.exp(pm.Normal("a", shape=5) + z)), observed=y)
    stored = draws | {"rate": np.exp(draws["a"][:, None] + draws["z"])}
    stored["z"] = draws["z"].mT if kind == "dims" else draws["z"]
    result = pb.loo(trace_of(**stored), model=model, **QUIET)

    densities = []
    for z, a, rho in zip(*draws.values(), strict=True):
        whole = np.kron(R, dense_correlation(rho[0], CODES))
        for t in range(T) if kind in ("t", "groups") else [slice(None)]:
            own = dense_correlation(rho[group[t] if kind == "groups" else 0], CODES)
            cov, x = whole if t == slice(None) else own, z[t].ravel() - 0.2
            law, shift = given_the_others(x, cov, 4 if kind == "t" else None), np.resize(a, x.size)
            counts = y[t].ravel()
            densities += [
                on_a_fine_grid(lambda z: stats.poisson.logpmf(counts, np.exp(z + 0.2 + shift)), law)  # noqa: B023
            ]
    assert_scores(result, densities, atol=1e-4)
    assert result["measure"].ordinal_columns == 5


def test_all_observations_of_a_cell_are_left_out_together(rng):
    """One row of effects, an index, two likelihoods, and an effect that nothing observes."""
    index, labels = rng.permutation(np.arange(12) % 4), pd.Series(CODES, list("vwxyz"))
    wins, weights, rho = rng.binomial(9, 0.4, 12), rng.normal(size=2), random_rho(CODES, rng)
    with pm.Model(coords={"shop": labels.index}) as model:
        z = pb.BlockMvNormal("z", rho=rho, partition=labels, dims="shop")
        pm.Binomial("wins", 9, logit_p=z[pm.Data("index", index)], observed=wins)
        pm.StudentT("weights", 3, mu=z[:2], sigma=pm.HalfNormal("noise"), observed=weights)
    draws = {"z": rng.normal(0, 0.5, (D, 5)), "noise": rng.uniform(0.3, 1, D)}
    result = pb.loo(trace_of(**draws), model=model, **QUIET)

    def scores(z, noise):
        def log_likelihood(z):
            found = stats.binom.logpmf(wins, 9, special.expit(z)) @ np.eye(5)[index]
            return found + stats.t.logpdf(weights, 3, z, noise) @ np.eye(2, 5)

        return on_a_fine_grid(log_likelihood, given_the_others(z, dense_correlation(rho, CODES)))

    expected = leave_out(np.array(list(map(scores, *draws.values()))).T[:4].copy()).elpd
    np.testing.assert_allclose(result["elpd_cell"][:, 0], [*expected, np.nan], atol=1e-3)
    assert list(result["elpd_cell"]["obs"]) == list("vwxyz") and result["se"] > 0


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23 on pandas 3
def test_a_latent_normal_agrees_with_its_marginal_model_in_az_compare(rng):
    """Noise about a latent row is a block matrix too, and exact draws of the row are at hand."""
    count, rho, codes = 1000, np.array([[0.6, 0.2], [0.2, 0.5]]), np.arange(6) // 3
    C = dense_correlation(rho, codes)
    y = simulate(rho, codes, 20, rng) + rng.normal(size=(20, 6))
    cov = np.linalg.inv(np.linalg.inv(C) + np.eye(6))
    z = y @ cov + rng.multivariate_normal(np.zeros(6), cov, (1, count, 20))
    posterior = xr.Dataset(
        {"z": (("chain", "draw", "t", "i"), z)}, {"chain": [0], "draw": range(count)}
    )
    trace, results = xr.DataTree.from_dict({"posterior": posterior}), {}
    with pm.Model():
        pm.Normal("y", pb.BlockMvNormal("z", rho=rho, partition=codes, shape=y.shape), observed=y)
        results["latent"] = pb.loo(trace, **QUIET)
    with pm.Model():
        pb.BlockMvNormal("y", rho=rho / 2, sigma=np.sqrt(2), partition=codes, observed=y)
        results["marginal"] = pb.loo(trace, **QUIET)
    errors = (results["latent"]["elpd_cell"] - results["marginal"]["elpd_cell"]).values
    assert np.abs(errors).max() < 0.1 and abs(errors.mean()) < 5 * errors.std() / np.sqrt(20)
    assert set(az.compare(results).index) == set(results)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda z: pm.Normal("y", z[1:] - z[:-1], observed=np.ones(4)), "4 obs.* several cells"),
        (lambda z: pm.MvNormal("y", z, np.eye(5), observed=np.ones(5)), "several cells of 'z'"),
        (lambda z: pm.Normal("y", pm.Normal("w", z), observed=np.ones(5)), "'w' depends on 'z'"),
        (lambda z: pm.Potential("pull", -(z**2).sum()), "'pull' depends on 'z'"),
        (lambda z: pm.Normal("y", observed=1), "nothing observed depends on it"),
        (lambda z: pm.Poisson("y", z + 1, observed=np.ones(5)), "pass the variable through a link"),
    ],
)
def test_other_dependences_are_refused(observe, message, rng):
    with pm.Model(), pytest.raises(ValueError, match=message):
        observe(pb.BlockMvNormal("z", rho=np.zeros((3, 3)), partition=CODES))
        pb.loo(trace_of(z=rng.normal(0, 0.1, (D, 5))), **QUIET)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_and_unrelated_observations(rng):
    y, trace = np.array([0.3, np.nan, 1, 2, -1]), trace_of(z=rng.normal(size=(D, 5)))
    with (
        pm.Model(),
        pytest.warns(pb.BlockWarning, match="1 observations of 'y_observed' depend on no"),
    ):
        z = pb.BlockMvNormal("z", rho=np.zeros((3, 3)), partition=CODES)
        pm.Normal("y", z * np.array([1, 1, 1, 1, 0]), observed=y)
        result = pb.loo(trace, **QUIET)
    expected = stats.norm(0, np.sqrt(2)).logpdf([0.3, np.nan, 1, 2, np.nan])
    np.testing.assert_allclose(result["elpd_cell"][:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_tools_for_related_rows(batch, rng):
    count, lags = 12, abs(np.arange(12)[:, None] - np.arange(12))
    y, rho = rng.normal(size=(*batch, count, 5)), random_rho(CODES, rng)
    draws = {"phi": rng.uniform(0.4, 0.6, D), "mu": rng.normal(0, 0.1, (D, 5))}
    with pm.Model():
        shared = {"rho": rho, "partition": CODES, "observed": y}
        rowcov = 4 * pm.Uniform("phi") ** lags
        pb.BlockMatrixNormal("y", pm.Normal("mu", shape=5), rowcov=rowcov, **shared)
        trace = trace_of(**draws)
        result, covariance = pb.loo(trace, **QUIET), pb.covariance(trace)
        for plot in (pb.plot_correlation, pb.plot_within, pb.plot_check):
            plot(trace)
        plt.close("all")
        for tool in (pb.predict, pb.log_predictive):
            with pytest.raises(ValueError, match="rows of 'y' are related"):
                tool(trace, np.ones((1, 5)))
    C, densities = 4 * dense_correlation(rho, CODES), []
    for phi, mu in zip(*draws.values(), strict=True):
        for x in (y - mu).reshape(-1, count * 5):
            densities.append(given_the_others(x, np.kron(phi**lags, C)).logpdf(x))
    assert_scores(result, densities, atol=1e-9)
    np.testing.assert_allclose(covariance.to_dense(), C, atol=0.03)


def test_the_checks_allow_for_related_rows(rng):
    codes, lags = np.arange(12) // 4, abs(np.arange(300)[:, None] - np.arange(300))
    rho = 0.1 + 0.3 * np.eye(3)
    y, trace = (
        np.linalg.cholesky(0.95**lags) @ simulate(rho, codes, 300, rng),
        trace_of(a=np.zeros(D)),
    )
    with pm.Model():
        pb.BlockMatrixNormal("related", rowcov=0.95**lags, rho=rho, partition=codes, observed=y)
        pb.BlockMvNormal("independent", rho=rho, partition=codes, observed=y)
        assert pb.check_blocks(trace, var_name="related", prob=0.9999).empty
        assert len(pb.check_blocks(trace, var_name="independent", prob=0.9999)) > 3


@pytest.mark.parametrize(("kind", "advice"), [("Mixture", "az.loo"), ("RandomWalk", "its steps")])
def test_a_wrapped_distribution_says_what_to_do(kind, advice):
    inner = pb.BlockMvNormal.dist(rho=np.zeros((3, 3)), partition=CODES)
    with (
        pm.Model(),
        pytest.raises(ValueError, match=f"'y' has a block .* inside a {kind}.*{advice}"),
    ):
        if kind == "Mixture":
            pm.Mixture("y", [0.5, 0.5], [inner, inner], observed=np.ones((4, 5)))
        else:
            first = pm.MvNormal.dist(np.zeros(5), np.eye(5))
            pm.RandomWalk("y", init_dist=first, innovation_dist=inner, observed=np.ones((4, 5)))
        pb.covariance(trace_of(a=np.zeros(D)))
