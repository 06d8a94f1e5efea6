"""A categorical covariate is one term, whose levels are exchangeable."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_block as pb
from pymc_block.model.kinds import Options
from pymc_block.workflow.problem import read_data, read_problem
from tests.oracles import dense_correlation, simulate
from tests.workflow.helpers import QUIET, SAMPLE

CODES = np.repeat([0, 1, 2], [4, 8, 12])
RHO = 0.2 + 0.3 * np.eye(3)
pytestmark = pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")  # short chains


def sites(codes, names=None):
    names = np.array([f"s{i:02}" for i in range(codes.max() + 1)]) if names is None else names
    return pd.DataFrame({"site": pd.Categorical(names[codes], sorted(names))})


def slope_prior(x, covariates, **options):
    table, options = read_data(x, Options(**options), covariates)
    problem = read_problem(table, CODES, options)
    return problem.mean.prior(problem)


@pytest.mark.parametrize(
    ("options", "repeats"),
    [({}, 30), ({"method": "gibbs"}, 8), ({"likelihood": "studentt"}, 8)],
    ids=str,
)
def test_idle_levels_leave_the_correlations_alone(options, repeats, rng):
    options = {"draws": 80, "chains": 1, "tune": 20, "log_likelihood": False, **options, **QUIET}
    found = []
    for _ in range(repeats):
        x = simulate(RHO, CODES, 120, rng)
        idata = pb.fit(x, CODES, covariates=sites(np.arange(120) % 60), **options)
        # The blocks' averages are known from the levels' residuals, and λ from all rows.
        averages = pd.DataFrame(x).T.groupby(CODES).mean().T
        apart = (averages[:60].to_numpy() - averages[60:].to_numpy()) ** 2 / 2
        lam = pd.DataFrame(x - x.mean(axis=0)).T.groupby(CODES).var().mean(axis=1).to_numpy()
        common = apart.mean(axis=0) - lam / np.bincount(CODES)
        rho = np.diag(idata.posterior["rho"].mean(SAMPLE))
        found.append((rho - common / (common + lam)).mean())
    assert abs(np.mean(found)) < 0.012 + 3 * np.std(found) / np.sqrt(repeats) < 0.04


def test_idle_levels_get_almost_no_spread_under_the_ordinal_likelihood(rng):
    x = np.digitize(simulate(RHO, CODES, 120, rng), rng.normal(0, 0.5, 1))
    prior = slope_prior(x, sites(np.arange(120) % 60), likelihood="ordinal")
    # The error of one level's effect is about 0.8.
    assert prior.spread.max() < 0.35 and prior.width.max() < 0.45


@pytest.mark.parametrize("likelihood", ["normal", "ordinal"])
def test_the_spreads_are_those_of_the_levels_effects(likelihood, rng):
    site = rng.integers(40, size=1600)
    effects = 0.5 * rng.normal(size=(40, 3))[:, CODES] + 0.3 * rng.normal(size=(40, 24))
    x = simulate(RHO, CODES, 1600, rng) + effects[site]
    if likelihood == "ordinal":
        x = np.digitize(x, [-0.8, 0.0, 0.8])
    x = np.where(rng.random(x.shape) < 0.1, np.nan, x)
    x[site == 0, 5] = np.nan
    prior = slope_prior(x, sites(site), likelihood=likelihood)
    level_sd = np.sqrt(prior.fit.basis[0] @ prior.fit.basis[0] / 2)  # for a unit spread
    truth = pd.DataFrame(effects - effects.mean(axis=0)).T.groupby(CODES)
    np.testing.assert_allclose(prior.spread[0] * level_sd, truth.var().mean(axis=1) ** 0.5, 0.2)
    assert (prior.spread == prior.spread[0]).all()
    if likelihood == "ordinal":
        np.testing.assert_allclose(prior.width[0] * level_sd, truth.mean().std(axis=1), rtol=0.2)


@pytest.mark.parametrize("missing", [0.0, 0.15])
@pytest.mark.parametrize("likelihood", ["normal", "studentt", "ordinal"])
def test_the_prior_does_not_depend_on_the_first_level(likelihood, missing, rng):
    site = np.append(np.arange(12), rng.choice(12, 38, p=rng.dirichlet(np.ones(12))))
    x = simulate(RHO, CODES, 50, rng) + 0.5 * rng.normal(size=(12, 24))[site]
    x = np.digitize(x, [-0.5, 0.5]).astype(float) if likelihood == "ordinal" else x
    x[rng.random(x.shape) < missing] = np.nan
    first, second = (
        slope_prior(x, sites(site, np.array(list(names))), likelihood=likelihood)
        for names in ("abcdefghijkl", "lkjihgfedcba")
    )
    for name in ("spread", "width", "unit", "lam"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-4)
    # Each level's difference from the first is that of two independent effects.
    covariance = first.fit.basis @ first.fit.basis.T
    np.testing.assert_allclose(covariance / covariance[0, 1], np.eye(11) + 1)


def test_beta_is_a_contrast_with_the_first_level_under_a_dense_random_effect(rng):
    site = np.append(np.arange(6), rng.choice(6, 54, p=rng.dirichlet(np.ones(6))))
    x = simulate(RHO, CODES, 60, rng) + 0.4 * rng.normal(size=(6, 24))[site]
    prior, idata = slope_prior(x, sites(site)), pb.fit(x, CODES, covariates=sites(site), **QUIET)
    assert list(idata.posterior["covariate"].values) == [f"site[s0{i}]" for i in range(1, 6)]

    same, sizes = CODES[:, None] == CODES, np.bincount(CODES)[CODES]
    level_variance = prior.fit.basis[0] @ prior.fit.basis[0] / 2 * prior.spread[0, CODES] ** 2
    contrasts = np.eye(24) - same / sizes
    # Every level has an effect of its own, beside flat intercepts and flat means for the blocks.
    precision = np.kron(np.diag([0.0, *[1.0] * 6]), contrasts / level_variance) + 1e-9 * np.eye(168)
    P = np.linalg.inv(dense_correlation(np.diag(1 - prior.lam), CODES))
    design = np.column_stack([np.ones(60), np.eye(6)[site]])
    linear = (design.T @ (x / prior.unit) @ P).ravel()
    effects = np.linalg.solve(np.kron(design.T @ design, P) + precision, linear).reshape(7, 24)
    expected, beta = (effects[2:] - effects[1]) * prior.unit, idata.posterior["beta"]
    assert (abs(beta.mean(SAMPLE) - expected) < 5 * beta.std(SAMPLE) / np.sqrt(4000)).all()


def test_decoded_covariates_are_coded_the_same_way_again(rng):
    x = simulate(RHO, CODES, 12, rng)
    frame = pd.DataFrame({"one": 1, "site": list("cab") * 4, "age": rng.normal(size=12)})
    x[3], frame.loc[3, "site"] = np.nan, None
    first = read_data(x, Options(), frame)[0].covariates
    second = read_data(x, Options(), first.decoded())[0].covariates
    assert second.coding.terms == first.coding.terms[1:]
    np.testing.assert_array_equal(second.values, first.values)


def test_an_ordinal_fit_without_an_intercept_takes_an_indicator_for_every_level(rng):
    site = np.arange(300) % 3
    x = np.digitize(simulate(RHO, CODES, 300, rng) + 0.6 * site[:, None], [0.0, 1.0])
    options = {"covariates": np.eye(3)[site], "center": False, "draws": 50, "chains": 1, "tune": 30}
    beta = pb.fit(x, CODES, likelihood="ordinal", **options, **QUIET).posterior["beta"]
    steps = beta.diff("covariate").mean("feature")
    assert (abs(steps.mean(SAMPLE) - 0.6) < 4 * steps.std(SAMPLE)).all()


def test_species_that_are_absent_from_some_sites_mix():
    rng = np.random.default_rng(0)
    codes, site = np.repeat([0, 1, 2], [7, 5, 1]), np.arange(330) % 11
    latent = simulate(RHO / 2, codes, 330, rng) + rng.normal(size=(11, 13))[site]
    present = latent > np.quantile(latent, rng.uniform(0.75, 0.93, 13), axis=0).diagonal()
    assert (~pd.DataFrame(present).groupby(site).any()).mean(axis=None) > 0.25
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ's, of the cutpoints' padding
        options = {"covariates": sites(site), "chains": 2, "draws": 2000, **QUIET}
        idata = pb.fit(present, codes, likelihood="ordinal", **options)
        ess = az.ess(idata, var_names=["beta", "cutpoints"])
    assert min(float(ess[name].min()) for name in ("beta", "cutpoints")) > 120
