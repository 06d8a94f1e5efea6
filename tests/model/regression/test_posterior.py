"""The slopes' posterior, against least squares and dense normal algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_block as pb
from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.engines.gibbs.moves.blocks.state import BlockVariables
from pymc_block.engines.gibbs.moves.factors.state import FactorVariables, ScoreCovariance
from pymc_block.engines.gibbs.state import ChainOutput, Clock
from pymc_block.model.blocks.prior import DefaultPrior
from pymc_block.model.kinds import Options
from pymc_block.model.regression.least_squares import LeastSquares
from pymc_block.model.regression.pooling import Estimates, spread_within_blocks
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.workflow.problem import read_data, read_problem
from tests.engines.agreement import assert_agreement, discrepancies, problem, with_covariates
from tests.engines.joint.check import start_chain
from tests.oracles import dense, dense_correlation, dense_logpdf, simulate
from tests.workflow.helpers import CODES, QUIET, RHO, SAMPLE


def make(x, blocks, X, **options):
    table, options = read_data(x, Options(**options), X)
    return read_problem(table, blocks, options)


def dense_prior(prior):
    """The covariance of the effects (p, n), flattened."""
    codes, sizes = prior.partition.codes, prior.partition.sizes
    same = codes[:, None] == codes
    contrasts = np.eye(len(codes)) - same / sizes[codes]
    p = len(prior.spread)
    each = [
        contrasts * tau[codes] ** 2 + same * width[codes] ** 2
        for tau, width in zip(prior.spread, prior.width, strict=True)
    ]
    return np.block([[each[a] * (a == b) for b in range(p)] for a in range(p)])


@given(st.integers(0, 99), st.booleans())
def test_least_squares_uses_each_columns_own_rows(seed, intercept):
    rng = np.random.default_rng(seed)
    x, X, weights = problem(rng, gaps=0.1), rng.normal(size=(40, 3)) + 4, rng.uniform(0.2, 2, 40)
    fit = LeastSquares.of(x, X, intercept, weights)
    for i, seen in enumerate(~np.isnan(x).T):
        design = np.c_[X, np.ones((40, int(intercept)))][seen] * np.sqrt(weights[seen, None])
        expected = np.linalg.lstsq(design, x[seen, i] * np.sqrt(weights[seen]))[0][:3]
        np.testing.assert_allclose(fit.basis @ fit.slopes[:, i], expected, atol=1e-6)
        variance = np.diag(np.linalg.inv(design.T @ design))[:3]
        np.testing.assert_allclose(fit.basis**2 @ fit.variance[:, i], variance, rtol=1e-6)


@pytest.mark.parametrize("center", [True, False])
def test_unpooled_coefficients_are_those_of_least_squares(center, rng):
    x, X = with_covariates(problem(rng, T=200, center=center), rng)
    design = np.c_[X, np.ones((200, int(center)))]
    expected, squares = np.linalg.lstsq(design, x)[:2]
    variance = squares / (200 - design.shape[1])
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), variance))
    posterior = pb.fit(x, CODES, covariates=X, pool=False, center=center, **QUIET).posterior
    draws = posterior["beta"].values
    if center:
        draws = np.concatenate([draws, posterior["mu"].values[:, :, None]], axis=2)
    assert (abs(draws.mean(axis=(0, 1)) - expected) < 5 * errors / np.sqrt(4000)).all()
    np.testing.assert_allclose(draws.std(axis=(0, 1)), errors, rtol=0.06)
    np.testing.assert_allclose(posterior["sigma"].mean(SAMPLE), np.sqrt(variance), rtol=0.02)
    effects = (posterior["beta"] / posterior["sigma"]).values
    np.testing.assert_allclose(
        posterior["block_beta"].sel(block=0), effects[..., CODES == 0].mean(-1)
    )


@pytest.mark.parametrize("pool", [True, False])
def test_gibbs_agrees_with_the_exact_method(pool, rng):
    x, X = with_covariates(problem(rng, T=80), rng)
    options = {"covariates": X, "pool": pool, "scales": "fixed", "chains": 2, "draws": 1200}
    options |= {"prior_center": pb.BlockMatrix.from_correlation(RHO / 2, CODES), **QUIET}
    fits = (pb.fit(x, CODES, method=method, **options) for method in ("exact", "gibbs"))
    assert_agreement(*discrepancies(*fits), smallest_fault=0.2)


@pytest.mark.parametrize("factors", [False, True])
def test_the_step_draws_from_the_dense_conditional(factors, rng):
    signs = np.where(factors & (np.arange(10) % 3 == 0), -1, 1)
    x, X = with_covariates(problem(rng), rng)
    task = make(x * signs, pb.BlockFactors(CODES, 1) if factors else CODES, X)
    plan, state = start_chain(task, rng)
    for move in plan.moves * 20:
        state.bind(move)()
    prior, place, rows = (
        plan.structure.prior,
        plan.structure.arrangement.places,
        state[ConditionalRows],
    )
    mu, theta = rows.mean[0, place], rows.theta[place]
    if factors:
        B = Design(task.partition, state[FactorVariables].w[place], state[FactorVariables].L[place])
        S = LowRank(theta**-2, B, state[ScoreCovariance].Phi).times(np.eye(10))
        moves = [*plan.moves[:4], *plan.moves[-2:]]  # those of the slopes, and of the scores
    else:
        S = dense(state[BlockVariables].A, rows.lam[0], task.partition.codes) / np.outer(
            theta, theta
        )
        moves = plan.moves[:2]
    moves, output, draws = (
        [state.bind(move) for move in moves + plan.records],
        state[ChainOutput],
        [],
    )
    state[Clock].draws[:] = 0, 1
    for _ in range(2500):
        for move in moves:
            move()
        draws.append(output["beta"][0].copy())
    slopes = task.mean.prior(task, prior.unit)
    draws = np.linalg.solve(slopes.fit.basis, draws) / slopes.unit

    design, unit = slopes.fit.design, slopes.unit / prior.unit
    B = B.times(np.eye(5)).T / unit[:, None] if factors else np.zeros((10, 0))
    inverse = np.linalg.inv(
        dense_prior(slopes) + np.kron(np.eye(2), B @ B.T) * slopes.score_width**2
    )
    P = np.linalg.inv(S) * np.outer(unit, unit)
    rows = (task.values - prior.mean - prior.unit * mu) / slopes.unit
    covariance = np.linalg.inv(np.kron(design.T @ design, P) + inverse)
    mean = covariance @ ((design.T @ rows @ P).ravel() + inverse @ slopes.center.ravel())
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.reshape(2500, -1) - mean).T).T
    for series, expected in ((white, 0), (white**2, 1)):
        runs = series.reshape(50, -1, 20).mean(axis=1)
        error = runs.std(axis=0, ddof=1) / np.sqrt(50)
        assert (abs(runs.mean(axis=0) - expected) < 5 * error).all() and error.max() < 0.1


def test_the_graph_has_the_dense_prior_and_likelihood(rng, uncompiled):
    x, X = with_covariates(problem(rng, gaps=0.1), rng)
    covariates = pd.DataFrame({"dose": X[:, 0], "site": np.resize(list("abcc"), len(x))})
    X = pd.get_dummies(covariates, drop_first=True).to_numpy(float)
    model, task = pb.block_model(x, CODES, covariates=covariates), make(x, CODES, covariates)
    prior = task.mean.prior(task, DefaultPrior.of(task).unit)
    point = {k: v + 0.3 * rng.normal(size=v.shape) for k, v in model.initial_point().items()}
    outputs = model.replace_rvs_by_values([model[k] for k in ("beta", "mu", "rho", "sigma")])
    outputs += [model.logp([model[name]], jacobian=False) for name in ("beta", "x")]
    outputs += [model.logp([model["beta"]])]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars)
    beta, mu, rho, sigma, slopes, rows, transformed = evaluate(point)
    J = np.kron(prior.fit.basis, np.diag(prior.unit))
    normal = stats.multivariate_normal(J @ prior.center.ravel(), J @ dense_prior(prior) @ J.T)
    assert slopes == pytest.approx(normal.logpdf(beta.ravel()))
    C = dense_correlation(rho, CODES) * np.outer(sigma, sigma)
    assert rows == pytest.approx(dense_logpdf(x - X @ beta, mu, C).sum())
    name = model.rvs_to_values[model["beta"]].name
    jacobian = [(evaluate(point | {name: point[name] + e})[0] - beta).ravel() for e in np.eye(30)]
    assert transformed - slopes == pytest.approx(np.linalg.slogdet(jacobian)[1])


def test_each_block_gets_its_own_spread(rng):
    blocks, truth = pb.Partition.from_sizes([400, 400, 1, 2]), np.array([0.5, 3.0, 1.0, 1.0])
    variance = rng.uniform(0.5, 2, (1, blocks.n))
    estimates = 7 * blocks.codes + rng.normal(size=blocks.n) * np.sqrt(
        variance + truth[blocks.codes] ** 2
    )
    spread = spread_within_blocks(Estimates(estimates, variance, 1), blocks)
    assert abs(spread[0] ** 2 - 0.25) < 0.45 and abs(spread[1] / 3 - 1) < 0.2
    assert (spread[2:] > 0.3).all() and np.isfinite(spread).all()


@pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")  # the chains are short
@pytest.mark.parametrize("factors", [False, True])
def test_pooling_helps_where_effects_are_alike_up_to_the_weights_signs(factors, rng):
    codes = np.arange(90) % 3
    signs = np.where(factors & (np.arange(90) % 4 == 0), -1, 1)
    X, beta = rng.normal(size=30), np.array([0.8, -0.5, 0.3])[codes] * signs
    x = simulate(np.eye(3) / 2, codes, 30, rng) * signs + np.outer(X, beta)
    blocks, spreads = pb.BlockFactors(codes, 0) if factors else codes, []
    for pool in (True, False):
        idata = pb.fit(x, blocks, covariates=X, pool=pool, draws=150, chains=1, tune=50, **QUIET)
        error = (idata.posterior["beta"].mean(SAMPLE).values[0] - beta) * signs
        spreads.append(pd.Series(error).groupby(codes).var().mean())
    assert spreads[0] < 0.5 * spreads[1]


@pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")  # the chain is short
def test_effects_that_follow_the_weights_do_not_bias_a_blocks_mean(rng):
    """A market acts through the scores. Pooling that ignored the weights would lose much of it."""
    codes, X, weights = np.arange(300) % 2, rng.normal(size=60), rng.uniform(0.4, 1.6, 300)
    x = (rng.normal(size=(60, 2)) + X[:, None])[:, codes] * weights + rng.normal(size=(60, 300)) / 2
    idata = pb.fit(
        x, pb.BlockFactors(codes, 0), covariates=X, draws=200, chains=1, tune=100, **QUIET
    )
    draws = idata.posterior["beta"].values[0, :, 0].mean(axis=1)
    assert abs(draws.mean() - np.polyfit(X, x.mean(axis=1), 1)[0]) < 0.6 * draws.std()
