import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_block as pb
from tests.engines.agreement import problem
from tests.workflow.helpers import CODES, dense_draws, quick_fit


def dense_average(draws):
    mu, scale, nu = zip(*draws, strict=True)
    factor = np.array([1.0 if v is None else v / (v - 2) for v in nu])
    return np.mean(factor[:, None, None] * scale, axis=0) + np.cov(np.transpose(mu), bias=True)


def assert_close_for_all_portfolios(C, dense, tolerance):
    ratios = np.linalg.eigvals(C.solve(dense)).real
    assert np.abs(ratios - 1).max() < tolerance


@pytest.mark.parametrize("kind", ["correlation", "covariance"])
def test_it_is_exact_for_fixed_scales_about_zero(rng, kind):
    data = pd.DataFrame(problem(rng, center=False), columns=list("jihgfedcba"))
    scales = "fixed" if kind == "correlation" else "auto"
    idata = quick_fit(data, CODES, center=False, kind=kind, scales=scales)
    C = pb.covariance(idata)
    assert list(C.variables) == list(data.columns)
    assert_allclose(C.to_dense(), dense_average(dense_draws(idata, CODES)), rtol=1e-9)


def test_it_has_the_tails_and_the_uncertainty_of_means_and_scales(rng):
    idata = quick_fit(problem(rng, 200, 6, 0.1), CODES, likelihood="studentt", draws=500, tune=50)
    C, dense = pb.covariance(idata), dense_average(dense_draws(idata, CODES))
    assert_allclose(C.variances, np.diag(dense))
    assert_close_for_all_portfolios(C, dense, 0.02)

    idata.posterior["nu"].values[0, 0] = 1.9
    with pytest.warns(pb.BlockWarning, match="1 of 1000 draws of nu"):
        assert_close_for_all_portfolios(pb.covariance(idata), dense, 0.2)
    idata.posterior["nu"].values[:] = 1.9
    with pytest.raises(ValueError, match="finite covariance"):
        pb.covariance(idata)
