import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_block.plots.check import plot_check
from pymc_block.workflow.check.departures import find_departures
from pymc_block.workflow.stored import Fit
from tests.oracles import block_averages, simulate
from tests.plots.helpers import CODES, edited, legend, quick_fit

MANY = np.repeat(np.arange(5), [25, 20, 12, 2, 1])
RHO = np.diag([0.3, 0.15, 0.5, 0.2, 0.0]) + 0.15
ROWS = ["normal", "gaps", "studentt", "studentt with gaps"]


@pytest.fixture(scope="module")
def base():
    return quick_fit(simulate(RHO, MANY, 300, np.random.default_rng(0)), MANY, draws=10)


def observe(base, values, rows, rng):
    """The fit, had it seen these values with heavy tails or gaps."""
    nu = 3.0 if "studentt" in rows else None
    if nu:
        values = values * np.sqrt(nu / rng.chisquare(nu, (len(values), 1)))
    if "gaps" in rows:
        values = np.where(rng.random(values.shape) < 0.15, np.nan, values)
        values[:150, :20] = values[150:, 24] = values[-1] = np.nan
    return edited(base, values, nu)


def deviate(r, rho, T):
    t = np.abs(r - rho) * np.sqrt((T - 2) / ((1 - r**2) * (1 - rho**2)))
    return stats.norm.isf(stats.t.sf(t, T - 2))


def test_the_dots_against_dense_correlations(idata, data):
    R, z = data.corr().values, stats.zscore(data.values)
    rho, n = block_averages(R, CODES), len(CODES)
    pairs, variables = np.zeros((n, n)), np.zeros((n, 4))
    for i, j in np.argwhere(~np.eye(n, dtype=bool)):
        pairs[i, j] = deviate(R[i, j], rho[CODES[i], CODES[j]], 200)
        others = (CODES[j] == CODES) & (np.arange(n) != i)
        mean = z[:, others].mean(axis=1)
        expected = rho[CODES[i], CODES[j]] / mean.std()
        variables[i, CODES[j]] = deviate(np.corrcoef(z[:, i], mean)[0, 1], expected, 200)
    found = find_departures(Fit.read(idata), 0.9)
    assert_allclose(found[0].z, variables.max(axis=1), atol=1e-3)
    assert_allclose(found[1].z, pairs.max(axis=1), atol=1e-3)
    assert_allclose([x.limit for x in found], stats.norm.isf([0.025 / 40, 0.025 / 45]))
    ax, partner = plot_check(idata, prob=0.9), pairs.argmax(axis=1)
    left, right = (dots.get_offsets() for dots in ax.collections[:2])
    assert_allclose(right[:, 0], abs(R[np.arange(n), partner] - rho[CODES, CODES[partner]]))
    assert_allclose(left, np.column_stack([-found[0].size, right[:, 1]]))
    assert_allclose(left[:, 1].round(), CODES)
    assert legend(ax)[1:] == ["0 of 10 variables beyond chance", "0 of 45 pairs beyond chance"]


def test_small_departures_are_pale_however_many_rows_show_them(rng):
    weights = np.linspace(0.9, 1.1, 8)
    values = rng.normal(size=(20_000, 8)) + weights * rng.normal(size=(20_000, 1))
    ax = plot_check(quick_fit(values, [0] * 8, draws=4, log_likelihood=False))
    dots, band = ax.collections[0], ax.patches[0].get_bbox()
    assert (dots.get_offsets()[:, 0] > band.x0).all()
    assert dots.get_facecolors()[[0, -1], 3].max() < 0.5


@pytest.mark.parametrize("rows", ROWS)
def test_a_true_model_seldom_leaves_the_band_and_fills_most_of_it(base, rows, rng):
    reach = []
    for _ in range(10):
        fit = Fit.read(observe(base, simulate(RHO, MANY, 300, rng), rows, rng))
        reach.append([found.z.max() / found.limit for found in find_departures(fit, 0.95)])
    assert (np.max(reach, axis=1) > 1).sum() <= 4  # five errors above 5%
    assert (np.median(reach, axis=0) > 0.5).all()


@pytest.mark.parametrize("rows", ROWS)
def test_a_misfiled_variable_and_a_near_duplicate_come_first(base, rows, rng):
    truth = MANY.copy()
    truth[30] = 2
    values = simulate(RHO, truth, 300, rng)
    values[:, 27] = 0.95 * values[:, 26] + 0.3 * values[:, 27]
    ax = plot_check(observe(base, values, rows, rng), worst=1)
    _, _, variable, _, pair = legend(ax)
    assert variable.startswith("30 (1)\nwith 2: 0.")
    assert pair.startswith("26 (1)\nwith 27 (1): 0.9")
    rings = [line.get_xydata() for line in ax.lines if line.get_markersize() == 12]
    dots = [ax.collections[0].get_offsets()[30], ax.collections[1].get_offsets()[26]]
    assert_allclose(np.concatenate(rings), dots)


def test_negative_within_correlations_are_no_departure(rng):
    codes, rho = np.repeat([0, 1], 3), -0.45 * np.eye(2)
    fit = quick_fit(simulate(rho, codes, 200, rng), codes, draws=2)
    fits = [Fit.read(edited(fit, simulate(rho, codes, 200, rng))) for _ in range(20)]
    assert sum(find_departures(each, 0.95)[0].n_beyond for each in fits) <= 4


def test_heavy_tails_count_against_a_normal_fit(base, rng):
    # Over 200 seeds, at least 19 pairs stand out with these rows, and none with normal ones.
    values = simulate(RHO, MANY, 300, rng) * np.sqrt(2 / rng.chisquare(2, (300, 1)))
    assert find_departures(Fit.read(edited(base, values)), 0.95)[1].n_beyond > 10


def test_a_wide_panel_needs_less_memory_than_its_correlation_matrix(rng):
    n, codes = 3000, np.arange(3000) % 3
    values = rng.normal(size=(40, n)) + rng.normal(size=(40, 3))[:, codes]
    values[:, -1] = values[:, 5]
    fit = Fit.read(quick_fit(values, codes, draws=2))
    tracemalloc.start()
    pairs = find_departures(fit, 0.95)[1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 2
    assert (pairs.n_beyond, pairs.partner[5], pairs.partner[-1]) == (1, n - 1, 5)


def test_bad_input(idata, estimate):
    with pytest.raises(TypeError, match="whole result of"):
        plot_check(estimate)
    with pytest.raises(ValueError, match="observed_data"):
        plot_check(edited(idata, drop=["observed_data"]))
    with pytest.raises(ValueError, match="worst must be a whole number"):
        plot_check(idata, worst=-1)
