import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from pytensor.graph.traversal import ancestors

import pymc_block as pb
from pymc_block.distributions import kernel_op
from pymc_block.distributions.kernel_op import KernelOp
from pymc_block.distributions.sums import BlockSums
from pymc_block.distributions.triangular import FULL, LOWER, UPPER, inverse, product
from tests.oracles import dense_correlation, dense_logpdf, random_rho, with_gaps

pytestmark = pytest.mark.usefixtures("uncompiled")
PARTS = {LOWER: np.tril, FULL: np.array, UPPER: np.triu}
LAYOUTS = [np.ascontiguousarray, np.asfortranarray, lambda M: np.repeat(M, 2, axis=1)[:, ::2]]


@pytest.mark.parametrize("K", [48, 49, 70])
def test_products_match_numpy(K, rng):
    left, right = pt.tensor(shape=(K, K)), pt.tensor(shape=(K, K))
    for a, b, out in itertools.product(PARTS, repeat=3):
        A, B = (PARTS[part](rng.normal(size=(K, K))) for part in (a, b))
        op = product(left, right, a, b, out).owner.op
        for first, second in itertools.product(LAYOUTS[:2], repeat=2):
            actual = op.kernel(first(A), second(B), a, b, out)
            np.testing.assert_allclose(actual, PARTS[out](A @ B), atol=1e-12)


@pytest.mark.parametrize("columns", [0, 1, 2, 60])
def test_a_product_with_any_number_of_columns(columns, rng):
    L, Y, y = np.tril(rng.normal(size=(50, 50))), rng.normal(size=(columns, 50)).T, pt.dmatrix()
    np.testing.assert_allclose(product(L, y, LOWER).eval({y: Y}), L @ Y, atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_inverse_matches_numpy(layout, rng):
    L, chol = np.linalg.cholesky(np.cov(rng.normal(size=(53, 80)))), pt.tensor(shape=(53, 53))
    np.testing.assert_allclose(inverse(chol).eval({chol: layout(L)}), np.linalg.inv(L), atol=1e-11)


@pytest.mark.parametrize(
    "parts", [(LOWER, LOWER, LOWER), (LOWER, FULL, FULL), (FULL, UPPER, LOWER)]
)
def test_gradient_of_a_product(parts, rng):
    A, B = (PARTS[part](rng.normal(size=(50, 50))) for part in parts[:2])
    G, inputs = rng.normal(size=(50, 50)), [pt.tensor(shape=(50, 50)) for _ in range(2)]
    slopes = pt.grad((product(*inputs, *parts) * G).sum(), inputs)
    G = PARTS[parts[2]](G)
    for slope, part, expected in zip(slopes, parts, [G @ B.T, A.T @ G], strict=False):
        actual = slope.eval(dict(zip(inputs, [A, B], strict=True)), on_unused_input="ignore")
        np.testing.assert_allclose(actual, PARTS[part](expected), atol=1e-11)


@pytest.mark.parametrize("gaps", [0, 1])
def test_first_and_second_derivatives_of_the_block_sums(gaps, rng):
    x = rng.normal(size=(6, 5))
    x[gaps : 2 * gaps, 2] = np.nan

    def total(mu, weight):
        sums, squares = BlockSums(gaps)(x, mu, weight, np.array([3, 4, 6]))
        return (sums**2 * squares).sum()

    point = [rng.normal(size=6), rng.uniform(1, 2, 6)]
    verify_grad(total, point, rng=rng)
    verify_grad(lambda *args: pt.stack(pt.grad(total(*args), args)), point, rng=rng)


@pytest.mark.parametrize(
    "hook",
    [
        "pytensor.graph.replace._vectorize_node",
        "pytensor.link.numba.dispatch.basic.register_funcify_and_cache_key",
    ],
)
def test_the_plain_graph_takes_over_if_a_private_hook_goes(hook, monkeypatch, rng):
    codes, sigma = np.array([0, 1, 0, 1]), pt.tensor(shape=(4,))
    rho, x = random_rho(codes, rng), with_gaps(rng.normal(size=(5, 4)), codes, rng)
    with monkeypatch.context() as patch:
        patch.delattr(hook)
        patch.setattr(kernel_op, "_register", kernel_op._register.__wrapped__)
        logp = pm.logp(pb.BlockMvNormal.dist(rho=rho, sigma=sigma, partition=codes), x)
    assert not [v for v in ancestors([logp]) if v.owner and isinstance(v.owner.op, KernelOp)]
    expected = dense_logpdf(x, 0, 4 * dense_correlation(rho, codes))
    np.testing.assert_allclose(logp.eval({sigma: np.full(4, 2.0)}), expected)
