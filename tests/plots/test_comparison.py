from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_block as pb
from pymc_block.plots.comparison import plot_comparison
from tests.plots.helpers import LABELS, ticks


@pytest.fixture(scope="module")
def comparison(data):
    candidates = {"one": [0] * 10, "true": LABELS, "halves": [0] * 5 + [1] * 5}
    # In these units a row's log density is about −4,000, which has no exponential.
    wide = np.tile(data.values, 4) + np.random.default_rng(0).normal(size=(200, 40))
    candidates = {name: np.tile(labels, 4) for name, labels in candidates.items()}
    return pb.compare_partitions(wide * 1e45, candidates, folds=2, progressbar=False)


def test_each_difference_and_its_error_stand_beside_the_name(comparison):
    table, ax = comparison.table, plot_comparison(comparison)
    assert table["elpd"].max() / 200 < -4000
    heights = ax.get_yticks()
    assert ticks(ax.yaxis) == list(table.index)
    assert table.index[0] == "true" and (np.diff(heights) < 0).all() and not ax.yaxis_inverted()
    (points,) = (line.get_xydata() for line in ax.lines if line.get_marker() == "o")
    assert_allclose(points, np.c_[table["elpd"] - table["elpd"].max(), heights])
    bars = (
        ax.collections[0].get_segments()
        if ax.collections
        else [x.get_xydata() for x in ax.lines[:3]]
    )
    assert_allclose(np.diff(np.array(bars)[..., 0]).ravel(), 2 * table["dse"], atol=1e-9)


def test_a_close_contest_shows_beside_a_distant_one(comparison):
    table = comparison.table.assign(elpd_diff=[0, -12, -9000], dse=[0, 5, 70])
    ax = plot_comparison(replace(comparison, table=table))
    best, close = (ax.transScale + ax.transLimits).transform([[0, 0], [-12, 0]])[:, 0]
    assert best - close > 0.15
    assert [x.get_text() for x in ax.texts] == ["best", "−12.0 ± 5.0", "−9,000.0 ± 70.0"]


def test_an_unreliable_result_is_marked(comparison):
    doubted = replace(comparison, table=comparison.table.assign(reliable=[False, True, True]))
    assert ticks(plot_comparison(doubted).yaxis) == ["true (unreliable)", *doubted.table.index[1:]]


def test_bad_input(comparison):
    with pytest.raises(TypeError, match="whole result of compare_partitions"):
        plot_comparison(comparison.table)
    with pytest.raises(ValueError, match="only one partition"):
        plot_comparison(replace(comparison, table=comparison.table[:1]))
