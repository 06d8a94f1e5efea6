"""The Gibbs engine's pass over the variables, run as Python and without its noise.

Each draw is then its conditional mean, so repeated passes climb to the joint mode. That shows
errors in the running sums which are too small for a Monte Carlo test.
"""

from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings

from pymc_block.engines.gibbs.moves.blocks.state import Columns, State
from pymc_block.engines.gibbs.moves.blocks.variables import update_variables
from tests.oracles import block_sizes, dense, random_covariance, seeds

NO_NOISE = SimpleNamespace(standard_normal=lambda: 0.0)


@settings(max_examples=10)
@given(block_sizes, seeds)
def test_means_and_fills_reach_generalised_least_squares(sizes, seed):
    rng = np.random.default_rng(seed)
    K, n, T = len(sizes), sum(sizes), 8
    codes, ends = np.repeat(np.arange(K), sizes), np.cumsum([0, *sizes])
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

    variables, rows = np.nonzero(gaps)
    columns = Columns(x, ends, np.searchsorted(variables, np.arange(n + 1)), rows, None, prior)
    z = np.split(theta[:, None] * x, ends[1:-1])
    state = State(
        mu=np.zeros(n),
        theta=theta,
        fills=np.zeros(len(rows)),
        sums=np.array([block.sum(axis=0) for block in z]),
        within=np.array([len(block) * block.var(axis=0) for block in z]),
        weights=weights,
        A=A,
        inverse=np.linalg.inv(A),
        lam=lam,
        numbers=None,
        log_center_scales=None,
    )
    for _ in range(2000):
        before = np.r_[state.mu, state.fills]
        update_variables.py_func(columns, state, True, False, NO_NOISE)
        if np.abs(np.r_[state.mu, state.fills] - before).max() < 1e-12:
            break
    np.testing.assert_allclose(state.mu, mu, atol=1e-9)
    np.testing.assert_allclose(state.fills, filled[gaps], atol=1e-9)
