import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_block as pb
from pymc_block.plots.correlation import plot_correlation
from tests.oracles import block_averages, dense_correlation
from tests.plots.helpers import CODES, LABELS, RHO, cells, quick_fit, ticks

C = pb.BlockMatrix.from_correlation(RHO, LABELS)
TABLE = pd.DataFrame(RHO, index=list("abcd"), columns=list("abcd"))
SECTOR = {"a": "y", "b": "x", "c": "y", "d": "x"}


def blanked(rho):
    rho = np.array(rho)
    rho[2, 2] = np.nan
    return rho


def edges(ax):
    return ax.collections[0].get_coordinates()[0, :, 0]


def test_a_covariance_is_shown_as_its_correlations():
    sd = np.array([1.0, 5.0, 0.1, 2.0])[CODES]
    S = pb.BlockMatrix.from_dense(dense_correlation(RHO, CODES) * np.outer(sd, sd), LABELS)
    ax = plot_correlation(S)
    assert_allclose(cells(ax), blanked(RHO), atol=1e-12)
    assert_allclose(ax.collections[0].get_clim(), (-0.6, 0.6))
    assert ticks(ax.xaxis) == ticks(ax.yaxis) == list("abcd")
    numbers = {text.get_position(): text.get_text() for text in ax.texts}
    assert (numbers[3.5, 0.5], numbers[1.5, 1.5], numbers[3.5, 1.5]) == ("−0.10", "0.60", "0.00")
    assert len(numbers) == 15


def test_an_estimate(estimate):
    assert_allclose(cells(plot_correlation(estimate)), blanked(estimate.rho))


@pytest.mark.parametrize("whole", [True, False])
def test_the_mean_and_sd_of_draws(idata, whole):
    rho = idata.posterior["rho"]
    source = idata if whole else rho.transpose("block", "draw", "other_block", "chain")
    assert_allclose(cells(plot_correlation(source)), blanked(rho.values.mean(axis=(0, 1))))
    sd = blanked(rho.values.std(axis=(0, 1), ddof=1))
    ax = plot_correlation(source, stat="sd")
    assert_allclose(cells(ax), sd)
    assert_allclose(ax.collections[0].get_clim(), (0, np.nanmax(sd)))


def test_partial_correlations_are_taken_draw_by_draw(idata):
    def partial(rho):
        P = np.linalg.inv(dense_correlation(rho, CODES))
        return block_averages(-P / np.sqrt(np.outer(np.diag(P), np.diag(P))), CODES)

    expected = np.mean([partial(r) for r in idata.posterior["rho"].values.reshape(-1, 4, 4)], 0)
    for ax in (
        plot_correlation(idata, partial="all"),
        plot_correlation(pb.partial_correlation(idata, "all")),
    ):
        assert_allclose(cells(ax), blanked(expected), atol=1e-9)
        assert "partial" in ax.collections[0].colorbar.ax.get_ylabel()


def test_partial_conditions_on_the_other_blocks_by_default():
    P = np.linalg.inv(dense_correlation(RHO, CODES))
    S = np.linalg.inv(P[np.ix_(CODES < 2, CODES < 2)])
    assert_allclose(
        cells(plot_correlation(C, partial=True))[0, 1], S[0, 1] / np.sqrt(S[0, 0] * S[1, 1])
    )


@pytest.mark.parametrize(
    "groups",
    [[SECTOR[k] for k in LABELS], pd.Series([SECTOR[k] for k in LABELS]), SECTOR, list("yxyx")],
)
def test_groups_sort_the_blocks_and_draw_borders(groups):
    ax, order = plot_correlation(C, groups=groups, to_size=True), [1, 3, 0, 2]
    assert_allclose(cells(ax), blanked(RHO)[np.ix_(order, order)], atol=1e-12)
    assert_allclose(edges(ax), [0, 2, 6, 9, 10])
    assert (ticks(ax.yaxis), ticks(ax.xaxis)) == (list("bdac"), ["x", "y"])
    assert_allclose(ax.get_xticks(), [3, 8])
    assert_allclose(ax.collections[1].get_segments(), [[[0, 6], [10, 6]]])
    assert_allclose(ax.collections[2].get_segments(), [[[6, 0], [6, 10]]])


def test_groups_are_matched_by_name_even_if_the_fit_holds_names_as_text(data):
    data = data.set_axis(pd.MultiIndex.from_product([["p", "q"], range(5)]), axis=1)
    groups = pd.Series([SECTOR[k] for k in LABELS], index=data.columns).iloc[::-1]
    assert ticks(plot_correlation(quick_fit(data, LABELS), groups=groups).yaxis) == list("bdac")


def test_numbered_variables_are_not_taken_for_numbered_blocks():
    groups = pd.Series(np.array([1, 1, 0, 0])[CODES])
    ax = plot_correlation(pb.BlockMatrix.from_correlation(RHO, CODES), groups=groups)
    assert ticks(ax.yaxis) == list("2301")


@pytest.mark.parametrize("table", [xr.DataArray(RHO), TABLE.loc[list("dbca"), list("cabd")]])
def test_blocks_give_a_table_its_names_and_sizes(table):
    ax = plot_correlation(table, blocks=LABELS, to_size=True)
    assert_allclose(cells(ax), blanked(RHO))
    assert_allclose(edges(ax), [0, 3, 5, 6, 10])
    assert ticks(ax.yaxis) == list("abcd")


def test_vmax_sets_the_scale_and_the_bar_shows_what_it_cuts_off():
    mesh = plot_correlation(TABLE, vmax=0.25).collections[0]
    assert (mesh.get_clim(), mesh.colorbar.extend) == ((-0.25, 0.25), "max")


def test_one_variable_gives_one_blank_cell():
    ax = plot_correlation(pb.BlockMatrix.from_correlation([[1.0]], ["a"]))
    ax.figure.canvas.draw()
    assert np.isnan(cells(ax)).all()


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (RHO, {}, "wrap an array"),
        (xr.Dataset(), {}, r"pass idata.posterior\['rho'\]"),
        (TABLE.iloc[:3], {}, "must be K × K"),
        (TABLE.rename(columns=str.upper), {}, "must name the same blocks"),
        (3 * TABLE, {}, "between -1 and 1"),
        (-1 * C, {}, "diagonal is not positive"),
        (TABLE, {"to_size": True}, "pass blocks"),
        (TABLE, {"partial": True}, "partial needs a fit"),
        (TABLE, {"blocks": list("abcx")}, "partition that the table came from"),
        (TABLE, {"groups": LABELS}, "pass blocks too"),
        (C, {"blocks": LABELS}, "pass groups"),
        (C, {"groups": [0] * 5 + [1] * 5}, "not nested"),
        (C, {"groups": [0, 1]}, "2 labels for 4 blocks"),
        (C, {"stat": "sd"}, "needs draws"),
        (C, {"stat": "median"}, "stat must be one of"),
        (C, {"vmax": 0}, "vmax must be a positive"),
        (C, {"ax": []}, "one matplotlib Axes"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plot_correlation(source, **options)
