"""What every picture promises."""

from itertools import pairwise

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import pymc_block as pb
from pymc_block.plots.check import plot_check
from pymc_block.plots.comparison import plot_comparison
from pymc_block.plots.correlation import plot_correlation
from pymc_block.plots.within import plot_within
from tests.plots.helpers import legend, quick_fit, ticks

PLOTS = [plot_correlation, plot_within, plot_check]
# Read as maths, the first would fail to draw, and the second would lose its dollar signs.
ODD = [r"$\nothing{$", "$5 & $10", "_hidden"]


@pytest.fixture(scope="module")
def odd():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(100, 12))
    values[:, 1] = values[:, 0] + 0.1 * values[:, 1]
    return pd.DataFrame(values, columns=[rf"_$\x{i}$" for i in range(12)]), ODD * 4


@pytest.fixture(scope="module")
def fine():
    values = np.random.default_rng(0).normal(size=(30, 300))
    return quick_fit(values, [f"industry number {i // 2}" for i in range(300)], draws=2)


def pixels(ax):
    ax.figure.canvas.draw()
    return np.array(ax.figure.canvas.buffer_rgba())


def assert_apart(axis):
    boxes = [label.get_window_extent() for label in axis.get_ticklabels()]
    assert not any(a.padded(-0.5).overlaps(b) for a, b in pairwise(boxes))


@pytest.mark.parametrize("plot", [*PLOTS, plot_comparison])
def test_names_print_as_typed_on_the_given_axes(odd, plot):
    data, labels = odd
    source = quick_fit(data, labels)
    if plot is plot_comparison:
        candidates = {name: np.arange(12) % (k + 1) for k, name in enumerate(ODD)}
        source = pb.compare_partitions(data, candidates, folds=2, progressbar=False)
    ax = plt.subplots()[1]
    settings = dict(plt.rcParams)
    assert plot(source, ax=ax) is ax
    assert len(plt.get_fignums()) == 1 and dict(plt.rcParams) == settings
    ax.figure.canvas.draw()
    assert sorted(ticks(ax.yaxis)) == sorted(ODD)
    assert not any(t.get_parse_math() for t in ax.findobj(Text) if "$" in t.get_text())
    if plot is plot_check:
        assert any(text.startswith(rf"_$\x0$ ({ODD[0]})") for text in legend(ax))


@pytest.mark.parametrize("plot", PLOTS)
def test_150_blocks_are_all_named_without_overlap(fine, plot):
    ax = plot(fine)
    ax.figure.draw_without_rendering()
    assert len(set(ticks(ax.yaxis))) == 150
    assert_apart(ax.yaxis)
    box = ax.yaxis.get_tightbbox()
    assert box.x0 >= 0 and box.y1 <= ax.figure.bbox.y1


def test_small_axes_name_fewer_blocks_at_the_right_places(fine):
    ax = plot_correlation(fine, ax=plt.subplots()[1])
    ax.figure.draw_without_rendering()
    assert 15 < len(ticks(ax.yaxis)) < 75
    assert ticks(ax.yaxis) == [f"industry number {int(k)}" for k in ax.get_yticks()]
    assert_apart(ax.xaxis)
    assert_apart(ax.yaxis)


def test_a_saved_fit_gives_the_same_pictures(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    loaded = az.from_netcdf(tmp_path / "fit.nc")
    for plot in PLOTS:
        assert np.array_equal(pixels(plot(loaded)), pixels(plot(idata)))
