import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pymc.logprob.utils import ParameterValueError

import pymc_block as pb
from tests.distributions.helpers import assert_close, assert_moments, dense_gradients
from tests.oracles import (
    block_sizes,
    dense,
    dense_correlation,
    dense_logpdf,
    random_covariance,
    random_rho,
    seeds,
    shuffled_codes,
    with_gaps,
)

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES = np.array([2, 0, 1, 0, 2, 2])


def distribution(nu, **params):
    return pb.BlockMvStudentT.dist(nu, **params) if nu else pb.BlockMvNormal.dist(**params)


@settings(max_examples=24)
@given(
    sizes=block_sizes,
    seed=seeds,
    form=st.sampled_from(["A", "chol", "rho"]),
    nu=st.sampled_from([None, 3.5]),
    layout=st.sampled_from(["plain", "gaps", "regression", "regression with gaps"]),
    T=st.integers(3, 7),
)
@example([1, 1, 1, 1], 0, "rho", None, "plain", 4)  # rows = n = K
@example([1, 1, 1, 1], 0, "A", None, "regression", 4)
@example([6], 1, "chol", 3.5, "plain", 3)
@example([2, 1, 3] * 17, 2, "A", None, "plain", 50)  # large enough for the triangular kernels
@example([2, 1, 3] * 17, 3, "chol", 3.5, "plain", 51)
def test_logp_and_gradient_match_a_dense_matrix(sizes, seed, form, nu, layout, T):
    rng = np.random.default_rng(seed)
    codes = shuffled_codes(sizes, rng)
    n, K = len(codes), len(sizes)
    A, lam = random_covariance(K, rng)
    build = {
        "A": lambda M, lam: dense(M, lam, codes),
        "chol": lambda M, lam: dense(M @ M.T, lam, codes),
        "rho": lambda M, lam: dense_correlation(M, codes),
    }[form]
    M = {"A": A, "chol": np.linalg.cholesky(A), "rho": random_rho(codes, rng)}[form]
    x = rng.normal(size=(T, n))
    x = with_gaps(x, codes, rng) if "gaps" in layout else x
    mu, sigma = rng.normal(size=(T, n) if "regression" in layout else n), rng.uniform(0.5, 2, n)

    inputs = [pt.tensor(shape=value.shape) for value in (mu, sigma, M, lam)]
    params = {"mu": inputs[0], "sigma": inputs[1], form: inputs[2]}
    params |= {} if form == "rho" else {"lam": inputs[3]}
    logp = pm.logp(distribution(nu, partition=codes, **params), x)
    grads = pytensor.grad(logp.sum(), inputs, disconnected_inputs="ignore")
    value, *slopes = pytensor.function(inputs, [logp, *grads], on_unused_input="ignore")(
        mu, sigma, M, lam
    )

    B = build(M, lam)
    assert_close(value, dense_logpdf(x, mu, B * np.outer(sigma, sigma), nu))
    for_x, for_sigma, for_B = dense_gradients(x, mu, sigma, B, nu)
    assert_close(slopes[0], -for_x if mu.ndim == 2 else -for_x.sum(axis=0))
    assert_close(slopes[1], for_sigma)
    for _ in range(3):  # B is at most quadratic in the parameters, so this difference is exact
        dM, dlam = rng.normal(size=(K, K)), rng.normal(size=K)
        dM = np.tril(dM) if form == "chol" else dM + dM.T
        dB = (build(M + dM, lam + dlam) - build(M - dM, lam - dlam)) / 2
        actual, terms = (slopes[2] * dM).sum() + slopes[3] @ dlam, for_B * dB
        assert actual == pytest.approx(terms.sum(), abs=1e-9 * np.abs(terms).sum() + 1e-12)


@pytest.mark.parametrize("nu", [None, 20.0])
def test_draws_have_the_right_moments(nu, rng):
    A, lam = random_covariance(3, rng)
    mu, sigma = rng.normal(size=6), rng.uniform(0.5, 2, 6)
    x = distribution(nu, mu=mu, A=A, lam=lam, sigma=sigma, partition=CODES, shape=(200_000, 6))
    assert_moments((pm.draw(x, random_seed=rng) - mu) / sigma, dense(A, lam, CODES), nu)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("form", ["A", "rho"])
def test_batched_parameters(form, gaps, rng):
    covariances = [random_covariance(3, rng) for _ in range(2)]
    rhos = np.array([random_rho(CODES, rng) for _ in range(2)])
    params, matrices = {"rho": rhos}, [dense_correlation(rho, CODES) for rho in rhos]
    if form == "A":
        params = dict(zip(["A", "lam"], map(np.array, zip(*covariances, strict=True)), strict=True))
        matrices = [dense(*c, CODES) for c in covariances]
    x = pb.BlockMvStudentT.dist([4.0, 7.0], partition=CODES, **params)
    rows = rng.normal(size=(5, 6))
    rows = with_gaps(rows, CODES, rng) if gaps else rows
    expected = [dense_logpdf(rows, 0, B, nu) for B, nu in zip(matrices, [4, 7], strict=True)]
    assert_close(pm.logp(x, rows[:, None]).eval(), np.transpose(expected))
    draws = pm.draw(
        pb.BlockMvNormal.dist(partition=CODES, size=(40_000, 2), **params), random_seed=rng
    )
    for i, B in enumerate(matrices):
        assert_moments(draws[:, i], B)


def test_a_latent_variable_has_dims_and_a_support_point(rng):
    rho, mu = random_rho(CODES, rng), np.arange(6.0)
    with pm.Model(coords={"t": range(4), "v": list("abcdef")}) as model:
        pb.BlockMvNormal("z", mu=mu, rho=rho, partition=CODES, dims=("t", "v"))
    np.testing.assert_array_equal(model.initial_point()["z"], np.tile(mu, (4, 1)))
    z, C = rng.normal(size=(4, 6)), dense_correlation(rho, CODES)
    assert_close(model.compile_logp(sum=False)({"z": z})[0], dense_logpdf(z, mu, C))
    assert_close(model.compile_dlogp()({"z": z}), -np.linalg.solve(C, (z - mu).T).T.ravel())


def test_labels_and_parameters_are_matched_by_name(rng):
    data = pd.DataFrame(rng.normal(size=(4, 6)), columns=list("abcdef"))
    labels, rho = pd.Series(CODES, data.columns), random_rho(CODES, rng)
    sigma = pd.Series(rng.uniform(1, 2, 6), data.columns)
    backward = {"partition": labels[::-1], "sigma": sigma[::-1], "rho": pd.DataFrame(rho)[::-1]}
    with pm.Model() as model:
        pb.BlockMvNormal("x", observed=data, **backward)
    cov = dense_correlation(rho, CODES) * np.outer(sigma, sigma)
    assert_close(model.logp(sum=False)[0].eval(), dense_logpdf(data.to_numpy(), 0, cov))


def test_entries_of_one_variable_blocks_are_ignored(rng):
    rho, x = random_rho(CODES, rng), rng.normal(size=(3, 6))
    expected, rho[1, 1] = dense_logpdf(x, 0, dense_correlation(rho, CODES)), np.nan
    assert_close(pm.logp(pb.BlockMvNormal.dist(rho=rho, partition=CODES), x).eval(), expected)
    A, lam = random_covariance(3, rng)
    expected, lam[1] = dense_logpdf(x, 0, dense(A, lam, CODES)), -1
    assert_close(pm.logp(pb.BlockMvNormal.dist(A=A, lam=lam, partition=CODES), x).eval(), expected)


@pytest.mark.parametrize(
    "params",
    [
        {"A": [[1.0, 2.0], [2.0, 1.0]], "lam": 1.0},
        {"A": [[1.0, 0.5], [0.0, 1.0]], "lam": 1.0},
        {"A": np.eye(2), "lam": [1.0, -1.0]},
        {"chol": [[1.0, 0.5], [0.0, 1.0]], "lam": 1.0},
        {"chol": [[1.0, 0.0], [0.0, -1.0]], "lam": 1.0},
        {"rho": [[0.1, 0.9], [0.9, 0.1]]},
        {"rho": [[1.1, 0.0], [0.0, 0.1]]},
        {"rho": [[0.1, 0.2], [0.0, 0.1]]},
        {"rho": np.zeros((2, 2)), "sigma": -1.0},
        {"rho": np.zeros((2, 2)), "nu": -1.0},
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_invalid_parameters_raise_alone_and_give_minus_infinity_in_a_model(params):
    logp = pm.logp(distribution(**{"nu": None, **params}, partition=list("aabb")), np.ones((2, 4)))
    with pytest.raises(ParameterValueError):
        logp.eval()
    assert (pm.compile([], logp)() == -np.inf).all()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({}, "exactly one of A, chol and rho"),
        ({"A": np.eye(2)}, "needs lam"),
        ({"rho": np.eye(2), "lam": 1}, "rho fixes lam"),
        ({"rho": np.eye(3)}, "must be 2 × 2"),
        ({"rho": np.zeros((2, 2)), "mu": np.zeros(3)}, "last axis of mu"),
        ({"rho": np.zeros((2, 2)), "shape": (4, 3)}, "partition has 4 variables"),
    ],
)
def test_wrong_arguments(params, message):
    with pytest.raises(ValueError, match=message):
        pb.BlockMvNormal.dist(partition=list("aabb"), **params)


@pytest.mark.parametrize("within", [0.0, 0.4])
@pytest.mark.parametrize("nu", [None, 4.0])
def test_gradient_is_finite_where_eigenvalues_repeat(within, nu, rng):
    rho, codes, x = pt.dmatrix(), np.repeat([0, 1, 2], 2), rng.normal(size=(4, 6))
    slope = pytensor.grad(pm.logp(distribution(nu, rho=rho, partition=codes), x).sum(), rho)
    at = within * np.eye(3)
    for_B = dense_gradients(x, 0, np.ones(6), dense_correlation(at, codes), nu)[2]
    member = np.eye(3)[codes]
    assert_close(slope.eval({rho: at}), member.T @ (for_B - np.diag(np.diag(for_B))) @ member)


@pytest.mark.parametrize("mean", [0.0, 1e6])
def test_six_digits_at_a_within_correlation_near_one(mean, rng):
    n, rho = 300, 0.999999
    x = mean + np.sqrt(rho) * rng.normal(size=(5, 1)) + np.sqrt(1 - rho) * rng.normal(size=(5, n))
    z, a = x - mean, 1 + (n - 1) * rho
    distance = n * z.mean(axis=1) ** 2 / a + n * z.var(axis=1) / (1 - rho)
    expected = -(n * np.log(2 * np.pi) + np.log(a) + (n - 1) * np.log1p(-rho) + distance) / 2
    logp = pm.logp(pb.BlockMvNormal.dist(mean, rho=rho, partition=[0] * n), x)
    np.testing.assert_allclose(logp.eval(), expected, rtol=1e-8)
