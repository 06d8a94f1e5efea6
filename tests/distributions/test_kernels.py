import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.gradient import verify_grad
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors

import pymc_block as pb
from pymc_block._interop.inlining import write_out_diagonal
from pymc_block.distributions.compat import PYTENSOR_3
from pymc_block.distributions.ops import gaps, kernel_op
from pymc_block.distributions.ops.colour import colour_draws
from pymc_block.distributions.ops.complete_rows import _CompleteRows
from pymc_block.distributions.ops.correlation_factor import correlation_factor
from pymc_block.distributions.ops.kernel_op import KernelOp
from pymc_block.distributions.ops.rho_factor import correlations, rho_factor
from pymc_block.distributions.ops.scales import block_scales
from pymc_block.distributions.ops.sums import BlockSums
from pymc_block.distributions.ops.triangular import FULL, LOWER, UPPER, inverse, product
from pymc_block.distributions.ops.vine import from_partials, vine_density
from pymc_block.engines.nuts.compiled import logp_graph
from pymc_block.engines.nuts.interpreted import Interpreted
from tests.distributions.helpers import assert_close
from tests.oracles import dense_correlation, dense_logpdf, random_covariance, random_rho, with_gaps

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


@pytest.mark.parametrize("missing", [0, 1])
def test_first_and_second_derivatives_of_the_block_sums(missing, rng):
    x = rng.normal(size=(6, 5))
    x[missing : 2 * missing, 2] = np.nan

    def total(mu, weight):
        sums, squares = BlockSums(missing)(x, mu, weight, np.array([3, 4, 6]))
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
    assert_close(logp.eval({sigma: np.full(4, 2.0)}), expected)


def assert_kernel_matches_its_graph(outputs, point, rng):
    """In value and in gradient, and the gradient's kernel matches its own plain graph too."""
    node, weights = outputs[0].owner, [rng.normal(size=x.type.shape) for x in outputs]
    free, found = list(point), []
    for values in (outputs, node.op.plain(*node.inputs)):
        total = sum((x * w).sum() for x, w in zip(values, weights, strict=True))
        found.append([*values, *pt.grad(total, free)])
    paired = node.op.gradient().plain(*node.inputs, *map(pt.as_tensor, weights))
    results = pytensor.function(free, [*found[0], *found[1], *paired])(*point.values())
    count = len(found[0])
    for actual, expected in zip(results[:count], results[count : 2 * count], strict=True):
        assert_close(actual, expected)
    for actual, expected in zip(results[2 * count :], results[len(outputs) : count], strict=True):
        assert_close(actual, expected)


@pytest.mark.parametrize("group", [[0, 0, 0, 0], [1, 0, 1, 1]])
def test_the_kernels_for_gaps_match_their_graph(group, rng):
    sizes, counts = np.array([3, 1, 2]), np.array([[3, 1, 2], [0, 1, 1], [2, 0, 2], [3, 1, 2]])
    A, lam = map(np.array, zip(*(random_covariance(3, rng) for _ in set(group)), strict=True))
    values = [
        rng.normal(size=(3, 4)),
        rng.uniform(4, 5, (3, 4)),
        A,
        lam[group] if any(group) else lam,
    ]
    point = {pt.tensor(shape=x.shape): x for x in values}
    constants = counts, sizes, np.array(group), np.array([0, 3, 1, 2])
    assert_kernel_matches_its_graph(gaps._Terms()(*point, *constants), point, rng)


def test_the_kernels_for_the_correlation_factor_match_their_graph(rng):
    root, vector = np.linalg.cholesky(random_covariance(4, rng)[0]), pt.tensor(shape=(8,))
    factor = correlation_factor(vector, root, rng.uniform(0.2, 1, 8), np.array([1, 3, 1, 2]))
    assert_kernel_matches_its_graph(list(factor), {vector: rng.normal(size=8)}, rng)


SIZES = np.array([1, 3, 1, 2])


def test_the_kernels_for_the_vine_match_their_graph(rng):
    A, lam = random_covariance(4, rng)
    point = {pt.tensor(shape=(4, 4)): np.linalg.cholesky(A), pt.tensor(shape=(4,)): lam}
    weights, tilts = rng.normal(size=(2, 4, 4)) * (rng.random((2, 4, 4)) < 0.8)
    total = vine_density(*point, np.tril(weights), np.tril(tilts, -1), rng.normal(size=4))
    assert_kernel_matches_its_graph([total], point, rng)


def test_the_kernels_for_complete_rows_match_their_graph(rng):
    A, lam = random_covariance(4, rng)
    values = rng.normal(size=(4, 6)), rng.uniform(4, 5, (4, 6)), np.linalg.cholesky(A), lam
    point = {pt.tensor(shape=x.shape): x for x in values}
    assert_kernel_matches_its_graph(_CompleteRows()(*point, pt.as_tensor(SIZES)), point, rng)


def test_the_kernels_for_scales_correlations_and_draws_match_their_graphs(rng):
    codes, root = np.repeat(np.arange(4), SIZES), np.linalg.cholesky(random_covariance(4, rng)[0])
    share = rng.dirichlet(np.ones(7))
    share /= np.bincount(codes, share)[codes]
    for build, point in [
        (
            lambda *free: [block_scales(*free, np.arange(1, 8), share, codes)],
            [rng.normal(size=7), *rng.uniform(1, 2, (2, 4))],
        ),
        (lambda x: rho_factor((x + x.T) / 2, SIZES), [random_rho(codes, rng) + root / 100]),
        (
            lambda chol, lam: [correlations(chol * np.tri(4), lam, SIZES + 1)],
            [root, rng.uniform(1, 2, 4)],
        ),
        (lambda z: [from_partials(z)], [rng.uniform(-0.9, 0.9, (4, 4))]),
        (
            lambda z, chol, lam: [colour_draws(z, chol * np.tri(4), lam, pt.as_tensor(codes))],
            [rng.normal(size=(3, 7)), root, rng.uniform(1, 2, 4)],
        ),
    ]:
        free = [pt.tensor(shape=x.shape) for x in point]
        outputs = build(*free)
        node, weights = outputs[0].owner, [rng.normal(size=x.type.shape) for x in outputs]
        found = []
        for values in (outputs, node.op.plain(*node.inputs)):
            total = sum((x * w).sum() for x, w in zip(values, weights, strict=True))
            slopes = pt.grad(total, free)
            second = pt.grad(sum((x**2).sum() for x in slopes), free, disconnected_inputs="ignore")
            found.append(pytensor.function(free, [*values, *slopes, *second])(*point))
        assert isinstance(node.op, KernelOp)
        for actual, expected in zip(*found, strict=True):
            assert_close(actual, expected)


def test_the_graph_of_the_usual_model_is_small_whatever_its_blocks(rng):
    counts = []
    for K in (2, 20):
        codes = np.arange(3 * K) // 3
        with pm.Model() as model:
            rho = pb.BlockCorrelationPrior("rho", codes, partials="uniform")
            sigma = pb.BlockScalePrior("sigma", codes, rho=rho)
            rows = rng.normal(size=(9, 3 * K))
            pb.BlockMvNormal("x", rho=rho, sigma=sigma, partition=codes, observed=rows)
        shapes = [(K * (K + 1) // 2,), (3 * K,), (K,)]
        counts.append(len(Interpreted(*logp_graph(model, shapes, checked=True)).nodes))
    assert counts[0] == counts[1] < 80


def test_a_gradient_runs_each_kernel_once(rng):
    """With gaps and a matrix for each group, PyTensor 2 would run some four times."""
    codes, gamma, group = np.array([1, 0, 2, 0, 2]), pt.tensor(shape=(2, 3, 3)), np.arange(9) % 2
    rho = pb.correlation_from_log(gamma, codes)[group]
    rows = with_gaps(rng.normal(size=(9, 5)), codes, rng)
    logp = pm.logp(pb.BlockMvNormal.dist(rho=rho, partition=codes), rows).sum()
    outputs, point = [logp, pt.grad(logp, gamma)], rng.normal(0, 0.3, (2, 3, 3))
    mode = Mode("py", "fast_run").excluding("inplace", "cxx_only", "BlasOpt", "fusion")
    rewritten = pytensor.function([gamma], outputs, mode)
    kernels = [node.op for node in rewritten.maker.fgraph.toposort()]
    kernels = [type(op) for op in kernels if isinstance(op, KernelOp)]
    assert len(kernels) == len(set(kernels)) >= 4
    plain = pytensor.function([gamma], outputs)
    for actual, expected in zip(rewritten(point), plain(point), strict=True):
        assert_close(actual, expected)


@pytest.mark.skipif(PYTENSOR_3, reason="only PyTensor 2 needs the rewrite")
@pytest.mark.parametrize("axes", [(0, 1), (0, 2), (2, 1)])
@pytest.mark.parametrize("batch", [(), (4,)])
def test_a_diagonal_matrix_that_is_written_out_is_the_same(axes, batch, rng):
    core, d = pt.matrix(), pt.tensor(shape=(*batch, None, None))
    matrix = vectorize_graph(pt.basic.alloc_diag(core, 0, *axes), {core: d})
    point = rng.normal(size=(*batch, 2, 3))
    graph = FunctionGraph([d], [matrix])
    in2out(write_out_diagonal).rewrite(graph)
    assert not [node for node in graph.apply_nodes if "AllocDiag" in str(node.op)]
    actual = graph.outputs[0].eval({graph.inputs[0]: point})
    np.testing.assert_array_equal(actual, matrix.eval({d: point}))
