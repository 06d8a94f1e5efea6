"""Dense gradients, and comparisons whose margin is the Monte Carlo error."""

from functools import partial

import numpy as np
import nutpie

import pymc_block as pb
from tests.oracles import dense_correlation, random_rho
from tests.workflow.helpers import SEED

#: Standard errors allowed. A normal estimate lies further out once in two million.
MARGIN = 5
ROW_KINDS = ["normal", "t", "factor normal", "factor t"]


def row_case(kind, codes, rng):
    """A random distribution of one of `ROW_KINDS` as a function of mu, its dense matrix, and ν."""
    n, K, nu = len(codes), codes.max() + 1, 20.0 if kind in ("t", "factor t") else None
    if kind.startswith("factor"):
        own = {"weights": rng.normal(size=n), "loadings": rng.normal(size=(n, 2)), "noise": 1.0}
        root = np.column_stack([own["weights"][:, None] * np.eye(K)[codes], own["loadings"]])
        own["cov"], matrix = np.eye(K + 2), root @ root.T + np.eye(n)
        family = pb.BlockFactorMvStudentT if nu else pb.BlockFactorMvNormal
    else:
        own = {"rho": random_rho(codes, rng)}
        matrix = dense_correlation(own["rho"], codes)
        family = pb.BlockMvStudentT if nu else pb.BlockMvNormal
    return partial(family.dist, *([nu] if nu else []), partition=codes, **own), matrix, nu


def dense_gradients(x, mu, sigma, B, nu):
    """The derivatives of the summed logp for x, sigma and each entry of B."""
    for_x, for_cov, cov = np.zeros(x.shape), np.zeros(B.shape), B * np.outer(sigma, sigma)
    for t, d in enumerate(x - mu):
        seen = np.flatnonzero(~np.isnan(d))
        precision = np.linalg.inv(cov[np.ix_(seen, seen)])
        solved = precision @ d[seen]
        weight = (nu + len(seen)) / (nu + solved @ d[seen]) if nu else 1.0
        for_x[t, seen] = -weight * solved
        for_cov[np.ix_(seen, seen)] += (weight * np.outer(solved, solved) - precision) / 2
    return for_x, 2 * (for_cov * B) @ sigma, for_cov * np.outer(sigma, sigma)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max())


def assert_mean(draws, expected):
    """Independent draws, along the first axis, have this expectation."""
    error = draws.std(axis=0) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected), MARGIN * error + 1e-9)


def chain_error(draws):
    """The standard error of a chain's mean, from 40 batches, and no less than if independent."""
    batches = draws[: len(draws) // 40 * 40].reshape(40, -1, *draws.shape[1:]).mean(axis=1)
    return np.maximum(batches.std(axis=0, ddof=1) / 40**0.5, draws.std(axis=0) / len(draws) ** 0.5)


def assert_near(draws, estimate, deviations):
    """A chain's mean is within so many posterior deviations, which its prior may pull it."""
    allowed = deviations * draws.std(axis=0) + MARGIN * chain_error(draws)
    np.testing.assert_array_less(abs(draws.mean(axis=0) - estimate), allowed + 1e-9)


def assert_moments(rows, B, nu=None):
    """The rows are centred, normal or Student-t, and have the scale matrix B."""
    cov = B * (nu / (nu - 2) if nu else 1)
    assert_mean(rows, 0)
    assert_mean(rows[:, :, None] * rows[:, None, :], cov)
    assert_mean(rows**4 / np.diag(cov) ** 2, 3 + (6 / (nu - 4) if nu else 0))


def sample_with_jax(model, var_names=None, **options):
    """One chain. JAX compiles a small model in a fraction of Numba's time."""
    backends = {"backend": "jax", "gradient_backend": "jax"}
    compiled = nutpie.compile_pymc_model(model, var_names=var_names, **backends)
    options = {"target_accept": 0.95, "seed": SEED, "save_warmup": False, **options}
    trace = nutpie.sample(compiled, chains=1, progress_bar=False, **options)
    for name in set(trace.posterior) - set(var_names or trace.posterior):  # it adds the free ones
        del trace.posterior[name]
    return trace
