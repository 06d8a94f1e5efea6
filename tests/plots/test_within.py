import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_block as pb
from pymc_block.plots.within import plot_within
from tests.plots.helpers import LABELS, edited, legend, quick_fit, ticks


def marks(ax, marker):
    return [x for line in ax.lines if line.get_marker() == marker for x in line.get_xdata()]


@pytest.mark.parametrize(("sort", "order"), [(False, [0, 1, 3]), (True, [1, 3, 0])])
def test_intervals_means_and_the_mle(idata, estimate, sort, order):
    ax = plot_within(idata, prob=0.8, sort=sort)
    draws = idata.posterior["rho"].values[:, :, order, order].reshape(100, 3)
    segments = np.array(ax.collections[0].get_segments())
    assert_allclose(segments[..., 0], np.percentile(draws, [10, 90], axis=0).T)
    assert_allclose(segments[:, 0, 1], ax.get_yticks())
    assert_allclose(marks(ax, "o"), draws.mean(axis=0))
    assert_allclose(marks(ax, "x"), estimate.rho[order, order])
    assert ticks(ax.yaxis) == ["abcd"[k] for k in order]
    assert legend(ax) == ["posterior mean and 80% interval", "MLE"]


def test_the_mle_takes_the_options_of_the_fit(data):
    ax = plot_within(quick_fit(data, LABELS, kind="covariance", center=False))
    S = (data.T @ data).values[np.ix_(LABELS == "b", LABELS == "b")]
    assert_allclose(marks(ax, "x")[1], 2 * S[0, 1] / np.trace(S))


def test_an_estimate_is_matched_by_name_and_called_what_it_is(idata, data):
    backwards = pd.Categorical(LABELS, list("dcba"))
    ax = plot_within(idata, estimate=pb.mle(data, backwards, two_stage=True))
    R = data.loc[:, LABELS == "a"].corr().values
    assert_allclose(marks(ax, "x")[0], R[np.triu_indices(3, 1)].mean())
    assert legend(ax)[1] == "two-stage estimate"


def test_the_legend_says_why_there_is_no_mle(idata, data):
    for fit, reason in [
        (edited(idata, data.mask(data > 4).values), "no MLE with missing values"),
        (edited(idata, nu=5.0), "no MLE for Student-t rows"),
        (edited(idata, drop=["observed_data"]), "no MLE without observed_data"),
        (quick_fit(data[:4], LABELS), "the MLE does not exist"),
    ]:
        ax = plot_within(fit)
        assert (legend(ax)[1], marks(ax, "x")) == (reason, [])


def test_bad_input(idata, data, estimate):
    with pytest.raises(ValueError, match="prob must be a number between 0 and 1"):
        plot_within(idata, prob=90)
    with pytest.raises(TypeError, match="result of mle"):
        plot_within(idata, estimate=estimate.rho)
    with pytest.raises(ValueError, match="absent from the estimate"):
        plot_within(idata, estimate=pb.mle(data, [0] * 10))
    with pytest.raises(ValueError, match="every block has one variable"):
        plot_within(quick_fit(data, range(10)))
