"""Contrasts that are adjusted, paired or joint."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_block as pb
from pymc_block.workflow.contrast.regression import regress_subjects
from pymc_block.workflow.contrast.subjects import own_correlations
from pymc_block.workflow.stored import Fit
from tests.oracles import block_averages, simulate
from tests.workflow.helpers import load, quick_fit

CODES, RHO, ROWS = np.repeat([0, 1], 3), 0.1 + 0.2 * np.eye(2), 120
SUBJECTS = pd.DataFrame({"status": ["control", "patient"] * 12}, [f"s{i:02}" for i in range(24)])
SUBJECTS["age"] = np.linspace(0, 0.5, 24) + 0.5 * (SUBJECTS["status"] == "patient")
pytestmark = pytest.mark.filterwarnings("ignore:the posterior is unreliable")


def scans(shifts, seed=0):
    rng = np.random.default_rng(seed)
    return np.vstack([simulate(RHO + shift, CODES, ROWS, rng) for shift in shifts])


def by_hand(x):
    tables = x.reshape(-1, ROWS, 6)
    return np.array([block_averages(np.corrcoef(t.T), CODES)[np.triu_indices(2)] for t in tables])


def of_rows(frame):
    return frame.loc[frame.index.repeat(ROWS)].reset_index(names="subject")


@pytest.fixture(scope="module")
def confounded():
    x = scans(0.5 * SUBJECTS["age"])
    return x, quick_fit(x, CODES, by=of_rows(SUBJECTS)[["status", "subject"]], tune=50)


@pytest.fixture(scope="module")
def repeated(tmp_path_factory):
    x = scans(np.tile(np.linspace(0, 0.5, 8), 2) + np.repeat([0, 0.1], 8))
    by = pd.DataFrame({"time": np.repeat(["before", "after"], 8 * ROWS)})
    by["who"] = np.tile(np.arange(8).repeat(ROWS), 2)
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    quick_fit(x, CODES, by=by, tune=50).to_netcdf(str(path))
    return x, by, load(path)


def test_adjusting_is_least_squares_on_the_subjects_with_hc2_errors(confounded):
    x, idata = confounded
    X = np.column_stack([np.ones(24), SUBJECTS["age"], SUBJECTS["status"] == "patient"])
    L, y = np.linalg.pinv(X), by_hand(x)
    errors = np.sqrt(L**2 @ ((y - X @ L @ y) ** 2 / (1 - np.diag(X @ L))[:, None]))
    adjusted = pb.contrast(idata, "patient", "control", adjust=SUBJECTS[["age"]][::-1])
    slopes = pb.contrast(idata, along=SUBJECTS["age"])
    assert_allclose([slopes["mean"], adjusted["mean"]], (L @ y)[1:])
    assert_allclose([slopes["sd"], adjusted["sd"]], errors[1:])
    assert_allclose((adjusted["rho_a"] + adjusted["rho_b"]) / 2, y.mean(axis=0))
    assert slopes.equals(pb.contrast(idata, along="age", adjust=SUBJECTS[["age"]]))
    assert (abs(adjusted["mean"]) < 4 * adjusted["sd"]).all()
    assert pb.contrast(idata, "patient", "control").attrs["p_overall"] < 0.02


def test_yes_or_no_values_give_each_subject_its_latent_correlations():
    x = scans(0.5 * SUBJECTS["age"])
    by = of_rows(SUBJECTS)[["status", "subject"]]
    idata = quick_fit(x > 0.2, CODES, by=by, likelihood="ordinal", tune=50, chains=1)
    line = stats.linregress(by_hand(x).ravel(), own_correlations(Fit.read(idata)).ravel())
    assert abs(line.slope - 1) < 4 * line.stderr < 0.3


def test_a_paired_contrast_is_a_paired_t_test(repeated):
    x, _, idata = repeated
    table, own = pb.contrast(idata, "after", "before", paired=True), by_hand(x)
    interval = stats.ttest_rel(own[8:], own[:8]).confidence_interval()
    assert_allclose(table[["lower", "upper"]].T, interval, atol=1e-7)
    assert (pb.contrast(idata, "after", "before", paired=False)["sd"] > table["sd"]).all()
    with pytest.raises(ValueError, match="in both groups; pass paired=True"):
        pb.contrast(idata, "after", "before")


def test_a_subject_in_both_outer_groups_is_found_by_both_labels(repeated):
    x, by, idata = repeated
    assert idata.posterior.attrs["pymc_block_format"] == 4
    one = pb.contrast(idata, ("after", 3), "before/3")
    rho = idata.posterior["group_rho"].sel(group="after/3").mean(["chain", "draw"])
    assert_allclose(one["rho_a"], rho.values[np.triu_indices(2)])
    for rows in (slice(None, None, 97), slice(-3, None)):
        known = by[rows].reset_index(drop=True)
        joined = pb.log_predictive(
            idata, x[rows], by=known["time"] + "/" + known["who"].astype(str)
        )
        assert_allclose(pb.log_predictive(idata, x[rows], by=known), joined)
        assert_allclose(pb.log_predictive(idata, x[rows], by=known[["who", "time"]]), joined)
    with pytest.raises(ValueError, match="3 may be in any of"):
        pb.predict(idata, by=3)
    dose = pd.Series(np.arange(16.0), pd.MultiIndex.from_frame(by.drop_duplicates()))
    assert pb.contrast(idata, along=dose).equals(pb.contrast(idata, along=dose[::-1].swaplevel()))


def test_the_subjects_values_go_by_their_labels_only(confounded, repeated):
    idata, age = confounded[1], SUBJECTS["age"]
    by_dict, by_series = (pb.contrast(idata, along=x) for x in (age[::-1].to_dict(), age))
    assert_allclose(by_dict, by_series)
    for unlabelled in (age.to_numpy(), age.tolist(), {"age": age.tolist()}):
        with pytest.raises(ValueError, match="adjust has no labels"):
            pb.contrast(idata, "patient", "control", adjust=unlabelled)
    subjects = pd.DataFrame({"who": np.arange(8)[::-1], "age": np.arange(8.0) ** 2})
    with pytest.raises(ValueError, match=r"pass adjust.set_index\('who'\)"):
        pb.contrast(repeated[2], "after", "before", adjust=subjects, paired=False)


def test_joint_intervals_hold_for_all_pairs_at_their_rate(rng):
    X, rows = np.column_stack([np.ones(20), np.arange(20) % 2]), np.full(20, 100)
    alarms = []
    for _ in range(150):
        y = rng.normal(size=(20, 12)) + rng.normal(size=(20, 1))
        found = regress_subjects(y, X, rows, np.arange(20))
        least = 2 * stats.t.sf(abs(found.coefficients[-1] / found.error), found.dof).min()
        alarms.append(least < np.quantile(found.least_p_by_chance(), 0.25))
    assert abs(np.mean(alarms) - 0.25) < 4 * np.sqrt(0.25 * 0.75 / 150)


@pytest.mark.parametrize("options", [{}, {"adjust": SUBJECTS["age"]}])
def test_joint_intervals_are_wider_and_the_plot_says_what_chance_gives(confounded, options):
    import matplotlib.pyplot as plt

    arguments = confounded[1], "patient", "control"
    single, joint = (pb.contrast(*arguments, **options, joint=x) for x in (False, True))
    assert ((joint["upper"] - joint["lower"]) > (single["upper"] - single["lower"])).all()
    legend = pb.plot_contrast(*arguments, **options, prob=0.9).get_legend()
    assert legend.get_texts()[0].get_text().endswith("chance alone gives about 0.3")
    plt.close("all")


def test_a_covariate_of_the_subjects_that_a_contrast_ignores_is_named(confounded):
    rows = of_rows(SUBJECTS)
    idata = quick_fit(
        confounded[0],
        CODES,
        by=rows[["status", "subject"]],
        covariates=rows["age"],
        tune=5,
        draws=5,
    )
    with pytest.warns(pb.BlockWarning, match="covariate 'age' describes the subjects"):
        pb.contrast(idata, "patient", "control")
    pb.contrast(idata, "patient", "control", adjust=12 * SUBJECTS["age"].rename("months"))


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (["patient", "control"], {"along": SUBJECTS["age"]}, "either two groups"),
        (["patient"], {}, "either two groups"),
        (["s00", "s01"], {"adjust": SUBJECTS["age"]}, "two outer groups"),
        (["patient", "control"], {"paired": True}, "no inner label is"),
        (["patient", "control"], {"adjust": SUBJECTS["age"][1:]}, "no row for the subject 's00'"),
        (["patient", "control"], {"adjust": of_rows(SUBJECTS)["age"]}, "each row of the data"),
        (["patient", "control"], {"adjust": SUBJECTS}, "collinear"),
        (["patient", "control"], {"adjust": SUBJECTS["age"].shift()}, "'age' is missing"),
        (["patient", "control"], {"adjust": ["age"]}, "not the name"),
        ([], {"along": SUBJECTS["status"]}, "one column of numbers"),
        ([], {"along": "age"}, "not the name"),
    ],
)
def test_bad_input(confounded, groups, options, message):
    with pytest.raises(ValueError, match=message):
        pb.contrast(confounded[1], *groups, **options)
