"""The vectorised normal functions against SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy import stats

from pymc_block.numerics import normal


@njit
def quantiles(low, high, u):
    below, mass, logs = np.empty(len(u)), np.empty(len(u)), np.empty(len(u))
    normal.interval_mass(low, high, np.bool_(True), below, mass)
    normal.logs(mass, logs)
    normal.truncated(low, high, below, mass, u)
    return logs, u


@njit
def mostly_free(low, high, rng):
    out = np.empty(len(low))
    normal.mostly_free(low, high, out, rng)
    return out


@given(st.floats(-25, 25), st.floats(0.01, 10), st.floats(0.001, 0.999))
def test_masses_and_quantiles_keep_their_digits_in_far_tails(start, width, u):
    low = np.array([start, -np.inf, start, -np.inf])
    high = np.array([start + width, start, np.inf, np.inf])
    logs, z = quantiles(low, high, np.full(4, u))
    exact = stats.truncnorm(low, high)
    np.testing.assert_allclose(logs, stats.norm.logpdf(z) - exact.logpdf(z), atol=1e-7)
    np.testing.assert_allclose(z, exact.ppf(np.where(high > -low, 1 - u, u)), atol=1e-7)


def test_an_interval_beyond_the_range_of_floats_gets_a_value_inside():
    low, high = np.array([50.0, -np.inf]), np.array([51.0, -400.0])
    logs, z = quantiles(low, high, np.full(2, 0.5))
    assert ((low <= z) & (z <= high)).all() and np.isfinite(logs).all()


def test_draws_that_try_the_whole_normal_first_are_truncated_normals(rng):
    edge, upper = rng.normal(0, 2, 200_001), rng.random(200_001) < 0.5
    low, high = np.where(upper, edge, -np.inf), np.where(upper, np.inf, edge)
    z = mostly_free(low.copy(), high.copy(), rng) * np.where(upper, -1, 1)
    u = stats.norm.cdf(z) / stats.norm.cdf(np.where(upper, -edge, edge))
    assert stats.kstest(u, "uniform").pvalue > 1e-6
    # The two halves share their radii, and neighbours their stream.
    for first, second in ((u[:100_000], u[100_000:-1]), (u[:-1], u[1:])):
        assert abs(stats.pearsonr((first - 0.5) ** 2, (second - 0.5) ** 2)[0]) < 0.016
