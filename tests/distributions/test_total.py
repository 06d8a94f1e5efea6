"""The summed density of many rows comes from a few rows with the same moments."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from tests.distributions.helpers import assert_close, dense_gradients, row_case
from tests.oracles import dense_logpdf

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES, T = np.array([1, 0, 2, 0, 2]), 60


def reads_every_row(graph):
    return any(T in getattr(x.type, "shape", ()) for x in ancestors([graph]))


@pytest.mark.parametrize("kind", ["normal", "factor normal"])
def test_the_sum_and_its_gradient_match_the_dense_ones(kind, rng):
    dist, matrix, _ = row_case(kind, CODES, rng)
    rows = 1000 + rng.normal(size=(T, 5))
    rows[:, 1] = rows[:, 3]  # their covariance is singular
    mu, sigma = inputs = [pt.tensor(shape=(5,)), pt.tensor(shape=(5,))]
    point = 1000 + rng.normal(size=5), rng.uniform(1, 2, 5)
    each = pm.logp(dist(mu, sigma=sigma), rows)
    total = rewrite_graph(each.sum(), include=["canonicalize", "stabilize"])
    assert reads_every_row(each) and not reads_every_row(total)

    weights = rng.random(T)
    outputs = [each, total, *pt.grad(total, inputs), pt.grad(each @ weights, mu)]
    found = pytensor.function(inputs, outputs)(*point)
    expected = dense_logpdf(rows, point[0], matrix * np.outer(point[1], point[1]))
    for_rows, for_sigma, _ = dense_gradients(rows, *point, matrix, None)
    wanted = [expected, expected.sum(), -for_rows.sum(axis=0), for_sigma, -weights @ for_rows]
    for actual, value in zip(found, wanted, strict=True):
        assert_close(actual, value)


@pytest.mark.parametrize("case", ["heavy tails", "missing value", "mean for each row", "batch"])
def test_where_the_moments_are_not_enough(case, rng):
    dist, matrix, nu = row_case("t" if case == "heavy tails" else "normal", CODES, rng)
    rows = rng.normal(size=(T, 5))
    if case == "missing value":
        rows[7, 2] = np.nan
    shape = {"mean for each row": (T, 5)}.get(case, (5,))
    mu, point = pt.tensor(shape=shape), rng.normal(size=(2, *shape))
    each = pm.logp(dist(mu), rows)
    if case == "batch":
        actual = vectorize_graph(each, {mu: pt.as_tensor(point)}).sum().eval()
    else:
        actual = sum(each.sum().eval({mu: x}) for x in point)
    assert_close(actual, sum(dense_logpdf(rows - x, 0, matrix, nu).sum() for x in point))


def test_invalid_parameters_are_refused_in_the_sum(rng):
    sigma = pt.scalar()
    total = pm.logp(row_case("normal", CODES, rng)[0](sigma=sigma), rng.normal(size=(T, 5))).sum()
    assert pm.compile([sigma], total)(-1.0) == -np.inf
