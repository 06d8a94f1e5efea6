"""The order of the blocks, what they are called, and marks that stay apart."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_block as pb
from pymc_block.plots.names import natural_order
from tests.plots.helpers import cells, quick_fit, ticks
from tests.workflow.helpers import load

PLOTS = [pb.plot_correlation, pb.plot_within, pb.plot_check]
CODES = np.arange(24) // 2
NAMES = [f"block {k}" for k in range(12)]


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(0)
    return rng.normal(size=(80, 24)) + rng.normal(size=(80, 12))[:, CODES] * CODES / 8


@pytest.fixture(scope="module")
def numbered(values):
    return quick_fit(values, np.array(NAMES)[CODES], draws=5)


@pytest.mark.parametrize("plot", PLOTS)
def test_numbered_blocks_are_in_natural_order_with_their_values(numbered, plot):
    ax = plot(numbered)
    assert ticks(ax.yaxis) == NAMES
    rho = numbered.posterior["rho"].sel(block=NAMES, other_block=NAMES).mean(["chain", "draw"])
    if plot is pb.plot_correlation:
        assert_allclose(cells(ax), rho)
    elif plot is pb.plot_within:
        assert_allclose(ax.lines[0].get_xdata(), np.diag(rho))
    else:
        assert_allclose(ax.collections[0].get_offsets()[:, 1].round(), CODES)


def test_groups_are_in_natural_order_too(numbered):
    ax = pb.plot_correlation(numbered, groups={"g10": NAMES[:1] + NAMES[9:], "g9": NAMES[1:9]})
    assert ticks(ax.xaxis) == ["g9", "g10"] and list(ax.get_xticks()) == [4, 10]
    assert ticks(ax.yaxis) == NAMES[1:9] + NAMES[:1] + NAMES[9:]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["-1", "-2", "0.25", "0.5", "10", "9"], [1, 0, 2, 3, 5, 4]),
        (["1", "a", "a-10", "a-2"], [0, 1, 3, 2]),
        (["10", "2", "1"], [0, 1, 2]),
    ],
)
def test_only_an_alphabetical_order_is_changed(labels, expected):
    assert list(natural_order(pd.Index(labels))) == expected


def test_learned_blocks_show_their_typical_members(rng, tmp_path):
    common = rng.normal(size=(400, 2))[:, [0] * 5 + [1] * 2]
    data = pd.DataFrame(common + rng.normal(size=(400, 7)), columns=list("ABCDEFG"))
    learned = pb.learn_partition(data, n_blocks=2, random_seed=1, progressbar=False)
    typical = data.iloc[:, :5].corr().sum().nlargest(3).index
    quick_fit(data, learned, draws=5).to_netcdf(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    for plot in PLOTS:
        shown = ticks(plot(loaded).yaxis)
        assert shown == [f"0: {', '.join(typical)} +2", "1: F, G"]
    ax = pb.plot_correlation(pb.mle(data, learned))
    assert (ticks(ax.xaxis), ticks(ax.yaxis)) == (["0", "1"], ["0: A, B, C +2", "1: F, G"])
    assert ticks(pb.plot_correlation(pb.mle(data, [0] * 5 + [1] * 2)).yaxis) == ["0", "1"]


def assert_apart(ax, lines):
    ax.figure.draw_without_rendering()
    marks = [
        (ax.transData.transform(xy) * 72 / ax.figure.dpi, line.get_markersize())
        for line in lines
        for xy in line.get_xydata()
    ]
    assert len(marks) > 5
    assert all(np.hypot(*a - b) >= (s + t) / 2 for (a, s), (b, t) in combinations(marks, 2))


def test_the_mle_does_not_cover_the_mean(numbered):
    ax = pb.plot_within(numbered)
    assert_apart(ax, ax.lines)


def test_numbered_rings_do_not_cover_one_another(rng):
    values = rng.normal(size=(200, 60))
    values[:, 1:16:2] = values[:, :16:2] + 0.5 * values[:, 1:16:2]
    ax = pb.plot_check(quick_fit(values, np.arange(60) // 20, draws=2), worst=8)
    assert_apart(ax, [line for line in ax.lines if line.get_markersize() == 12])
