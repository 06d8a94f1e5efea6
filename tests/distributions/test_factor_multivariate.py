import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError

import pymc_block as pb
from tests.distributions.helpers import assert_close, assert_moments, dense_gradients
from tests.oracles import dense_logpdf, random_covariance, shuffled_codes, with_gaps

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES = np.array([2, 0, 1, 0, 2, 2])


def distribution(nu, **params):
    if nu:
        return pb.BlockFactorMvStudentT.dist(nu, **params)
    return pb.BlockFactorMvNormal.dist(**params)


def random_parameters(codes, q, rng):
    n, cov = len(codes), random_covariance(codes.max() + 1 + q, rng)[0]
    params = {"weights": rng.normal(size=n), "noise": rng.uniform(0.3, 2, n), "cov": cov}
    return params | ({"loadings": rng.normal(size=(n, q))} if q else {})


def dense(codes, weights, noise, loadings=None, cov=None, chol=None):
    B = weights[:, None] * np.eye(codes.max() + 1)[codes]
    B = B if loadings is None else np.hstack([B, loadings])
    return B @ (cov if chol is None else chol @ chol.T) @ B.T + np.diag(noise**2)


@pytest.mark.parametrize(
    ("sizes", "q", "form", "nu", "layout"),
    [
        ([2, 1, 3], 2, "cov", None, "plain"),
        ([2, 1, 3], 1, "chol", 3.5, "gaps"),
        ([4], 0, "cov", 3.5, "plain"),
        ([1, 3], 0, "chol", None, "regression with gaps"),
        ([1, 1, 1, 1], 4, "cov", None, "regression"),  # rows = n = K = q
        ([2, 1, 3] * 16, 3, "chol", None, "plain"),  # large enough for the triangular kernels
    ],
)
def test_logp_and_gradient_match_a_dense_matrix(sizes, q, form, nu, layout, rng):
    codes = shuffled_codes(sizes, rng)
    n, matrix = len(codes), random_parameters(codes, q, rng)
    if form == "chol":
        matrix["chol"] = np.linalg.cholesky(matrix.pop("cov"))
    x = 1e4 + rng.normal(size=(max(4, len(sizes)), n))
    x = with_gaps(x, codes, rng) if "gaps" in layout else x
    mu = 1e4 + rng.normal(size=x.shape if "regression" in layout else n)
    sigma = rng.uniform(0.5, 2, n)

    point = {"mu": mu, "sigma": sigma, **matrix}
    inputs = {name: pt.tensor(name, shape=value.shape) for name, value in point.items()}
    logp = pm.logp(distribution(nu, partition=codes, **inputs), x)
    outputs = [logp, *pytensor.grad(logp.sum(), list(inputs.values()))]
    value, *slopes = pytensor.function(list(inputs.values()), outputs)(**point)

    B = dense(codes, **matrix)
    assert_close(value, dense_logpdf(x, mu, B * np.outer(sigma, sigma), nu))
    for_x, for_sigma, for_B = dense_gradients(x, mu, sigma, B, nu)
    assert_close(slopes[0], -for_x if mu.ndim == 2 else -for_x.sum(axis=0))
    assert_close(slopes[1], for_sigma)
    for (name, at), slope in zip(matrix.items(), slopes[2:], strict=True):
        step = rng.normal(size=at.shape)
        step = np.tril(step) if name == "chol" else step + step.T if name == "cov" else step
        # B is at most quadratic in each parameter, so this difference is exact.
        up, down = (dense(codes, **matrix | {name: at + d}) for d in (step, -step))
        terms = for_B * (up - down) / 2
        assert (slope * step).sum() == pytest.approx(terms.sum(), abs=1e-9 * np.abs(terms).sum())


@pytest.mark.parametrize(("nu", "q"), [(None, 2), (20.0, 0)])
def test_draws_have_the_right_moments(nu, q, rng):
    matrix, mu, sigma = random_parameters(CODES, q, rng), rng.normal(size=6), rng.uniform(1, 2, 6)
    x = distribution(nu, mu=mu, sigma=sigma, partition=CODES, shape=(100_000, 6), **matrix)
    assert_moments((pm.draw(x, random_seed=rng) - mu) / sigma, dense(CODES, **matrix), nu)


@pytest.mark.parametrize(
    ("batched", "gaps"), [("weights", False), ("loadings", True), ("cov", False)]
)
def test_batched_parameters(batched, gaps, rng):
    first = random_parameters(CODES, 2, rng)
    second = first | {batched: random_parameters(CODES, 2, rng)[batched]}
    both = first | {batched: np.array([first[batched], second[batched]])}
    matrices, rows = [dense(CODES, **p) for p in (first, second)], rng.normal(size=(5, 6))
    rows = with_gaps(rows, CODES, rng) if gaps else rows
    logp = pm.logp(distribution([4.0, 7.0], partition=CODES, **both), rows[:, None])
    expected = [dense_logpdf(rows, 0, B, nu) for B, nu in zip(matrices, [4, 7], strict=True)]
    assert_close(logp.eval(), np.transpose(expected))
    draws = pm.draw(distribution(None, partition=CODES, size=(20_000, 2), **both), random_seed=rng)
    for i, B in enumerate(matrices):
        assert_moments(draws[:, i], B)


def test_a_latent_variable_with_dims(rng):
    matrix, mu = random_parameters(CODES, 2, rng), np.arange(6.0)
    with pm.Model(coords={"t": range(4), "v": list("abcdef"), "f": range(2)}) as model:
        free = matrix | {"loadings": pm.Normal("L", dims=("v", "f"))}
        z = pb.BlockFactorMvNormal("z", mu, partition=CODES, dims=("t", "v"), **free)
    np.testing.assert_array_equal(model.initial_point()["z"], np.tile(mu, (4, 1)))
    point, C = {"z": rng.normal(size=(4, 6)), "L": matrix["loadings"]}, dense(CODES, **matrix)
    logp = model.logp(z, sum=False)[0]
    outputs = [logp, pytensor.grad(logp.sum(), model.rvs_to_values[z])]
    value, slope = model.compile_fn(outputs, inputs=model.value_vars)(point)
    assert_close(value, dense_logpdf(point["z"], mu, C))
    assert_close(slope, -np.linalg.solve(C, (point["z"] - mu).T).T)


def test_labels_and_parameters_are_matched_by_name(rng):
    data = pd.DataFrame(with_gaps(rng.normal(size=(4, 6)), CODES, rng), columns=list("abcdef"))
    matrix, terms = random_parameters(CODES, 2, rng), [0, 1, 2, "size", "age"]
    backward = {
        "partition": pd.Series(CODES, data.columns)[::-1],
        "weights": pd.Series(matrix["weights"], data.columns)[::-1],
        "noise": pd.Series(matrix["noise"], data.columns)[::-1],
        "loadings": pd.DataFrame(matrix["loadings"], data.columns, terms[3:])[::-1],
        "cov": pd.DataFrame(matrix["cov"], terms, terms).iloc[::-1, ::-1],
    }
    with pm.Model() as model:
        pb.BlockFactorMvStudentT("x", 5, observed=data, **backward)
    expected = dense_logpdf(data.to_numpy(), 0, dense(CODES, **matrix), 5)
    assert_close(model.logp(sum=False)[0].eval(), expected)


@pytest.mark.parametrize(
    "params",
    [
        {"cov": [[1.0, 2.0], [2.0, 1.0]]},
        {"cov": [[1.0, 0.5], [0.0, 1.0]]},
        {"chol": [[1.0, 0.5], [0.0, 1.0]]},
        {"cov": np.eye(2), "noise": -1.0},
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_invalid_parameters_raise_alone_and_give_minus_infinity_in_a_model(params):
    x = distribution(None, **{"noise": 1.0, **params}, weights=1.0, partition=list("aabb"))
    logp = pm.logp(x, np.ones((2, 4)))
    with pytest.raises(ParameterValueError):
        logp.eval()
    assert (pm.compile([], logp)() == -np.inf).all()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({}, "exactly one of cov and chol"),
        ({"cov": np.eye(2), "loadings": np.ones((4, 1))}, "cov must be 3 × 3"),
        ({"cov": np.eye(3), "loadings": np.ones((1, 4))}, "a row for each of the 4 variables"),
        ({"cov": pt.dmatrix(), "loadings": pt.dmatrix()}, "number of factors is unknown"),
        ({"cov": np.eye(2), "weights": np.ones(3)}, "last axis of weights"),
    ],
)
def test_wrong_arguments(params, message):
    with pytest.raises(ValueError, match=message):
        distribution(None, **{"weights": 1.0, **params}, noise=1.0, partition=list("aabb"))
