"""The Gibbs engine's pass over the variables, run as Python and without its noise.

Each draw is then its conditional mean, so repeated passes climb to the joint mode. That shows
errors in the running sums which are too small for a Monte Carlo test.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings

from pymc_block.engines.gibbs.moves.blocks import variables
from pymc_block.numerics import rows as kernels
from tests.oracles import block_sizes, dense, random_covariance, seeds

NO_NOISE = SimpleNamespace(standard_normal=lambda: 0.0)


@pytest.fixture(scope="module", autouse=True)
def as_python():
    with pytest.MonkeyPatch.context() as patch:
        for module in (variables, kernels):
            for name, x in vars(module).items():
                if hasattr(x, "py_func"):
                    patch.setattr(module, name, x.py_func)
        yield


@settings(max_examples=10)
@given(block_sizes, seeds)
def test_means_and_fills_reach_generalised_least_squares(sizes, seed):
    rng = np.random.default_rng(seed)
    K, n, T = len(sizes), sum(sizes), 8
    codes = np.repeat(np.arange(K), sizes)
    A, lam = random_covariance(K, rng)
    theta, weights, prior = (rng.uniform(0.5, 2, length) for length in (n, T, n))
    gaps = rng.random((n, T)) < 0.3
    x = np.where(gaps, 0.0, rng.normal(1, 1, (n, T)))

    covariance = dense(A, lam, codes) / np.outer(theta, theta)
    precisions = np.zeros((T, n, n))
    for t, seen in enumerate(~gaps.T):
        precisions[t][np.ix_(seen, seen)] = np.linalg.inv(covariance[np.ix_(seen, seen)])
    mu = np.linalg.solve(
        np.einsum("t,tij->ij", weights, precisions) + np.diag(prior),
        np.einsum("t,tij,jt->i", weights, precisions, x),
    )
    filled = mu[:, None] + covariance @ np.einsum("tij,jt->it", precisions, x - mu[:, None])

    rows = kernels.ConditionalRows.of(np.where(gaps, np.nan, x), np.array(sizes), np.zeros(T, int))
    rows.theta[:], rows.weights[:], rows.inverse[0], rows.lam[0] = (
        theta,
        weights,
        np.linalg.inv(A),
        lam,
    )
    kernels.add_up(rows)
    numbers = SimpleNamespace(sizes=sizes, mean_precision=prior)
    for _ in range(2000):
        before = np.append(rows.mean, rows.cells)
        variables.draw_variables(rows, numbers, A, True, False, NO_NOISE)
        if np.abs(np.append(rows.mean, rows.cells) - before).max() < 1e-12:
            break
    np.testing.assert_allclose(rows.mean[0], mu, atol=1e-9)
    np.testing.assert_allclose(rows.cells, filled, atol=1e-9)
