"""The exact method adds the sampling error of the relative scales to its draws of sigma."""

import numpy as np
import pytest

import pymc_block as pb
from tests.oracles import simulate
from tests.workflow.helpers import QUIET, SAMPLE, quick_fit

CODES = np.repeat([0, 1, 2, 3], [1, 2, 12, 45])
RHO = 0.1 + np.diag([0.9, -0.6, 0.7, 0.2])


@pytest.mark.parametrize("covariates", [0, 10])
def test_intervals_for_sigma_cover(covariates, rng):
    covered = []
    for _ in range(40):
        sigma, X = rng.lognormal(size=60), rng.normal(size=(50, covariates))
        x = simulate(RHO, CODES, 50, rng) * sigma
        options = {"covariates": X if covariates else None, "log_likelihood": False}
        draws = quick_fit(x, CODES, draws=200, chains=1, **options).posterior["sigma"]
        low, high = draws.quantile([0.05, 0.95], SAMPLE).values
        covered.append(((low < sigma) & (sigma < high)).mean())
    assert abs(np.mean(covered) - 0.9) < 0.015 + 3 * np.std(covered) / np.sqrt(40) < 0.06


def test_two_members_differ_as_much_as_their_sample_sds_would(rng):
    samples = simulate(RHO, CODES[[1, 2, 3, 4, 20, 21]], 4000 * 200, rng).reshape(4000, 200, 6)
    logs = np.log(samples.std(axis=1))
    idata = pb.fit(simulate(RHO, CODES, 20_000, rng), CODES, log_likelihood=False, **QUIET)
    draws = np.log(idata.posterior["sigma"].values[..., [1, 2, 3, 4, 20, 21]]).reshape(-1, 6)
    found, expected = ((x[:, ::2] - x[:, 1::2]).std(axis=0) for x in (draws, logs))
    np.testing.assert_allclose(10 * found, expected, rtol=0.07)


def test_predictions_keep_the_closed_form(rng):
    x = simulate(RHO, CODES, 60, rng)
    new = np.where(rng.random((10, 60)) < 0.1, np.nan, x[50:])
    default, fixed = (quick_fit(x[:50], CODES, scales=scales) for scales in ("auto", "fixed"))
    assert not np.allclose(default.posterior["sigma"], fixed.posterior["sigma"])
    np.testing.assert_allclose(*(pb.log_predictive(fit, new) for fit in (default, fixed)))
    dense = (pb.covariance(fit).to_dense() for fit in (default, fixed))
    np.testing.assert_allclose(*dense, rtol=1e-5)


def test_the_draws_do_not_depend_on_the_cores(rng):
    x = simulate(RHO, CODES, 30, rng)
    fits = (pb.fit(x, CODES, cores=cores, log_likelihood=False, **QUIET) for cores in (1, 2))
    np.testing.assert_array_equal(*(fit.posterior["sigma"] for fit in fits))
