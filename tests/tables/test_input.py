"""Data as people have it."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr

import pymc_block as pb
from tests.oracles import dense_logpdf, simulate
from tests.workflow.helpers import CODES, QUIET, RHO, quick_fit

NAMES = list("qwertyuiop")
CLEAN = np.round(20 * simulate(RHO, CODES, 30, np.random.default_rng(0)))
FRAME, LABELS = pd.DataFrame(CLEAN, columns=NAMES), pd.Series(CODES, NAMES)
GAPS = np.eye(30, 10, dtype=bool)


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


FORMS = {
    "Fortran order": np.asfortranarray,
    "read-only": read_only,
    "float32": lambda x: x.astype("float32"),
    "lists": np.ndarray.tolist,
    "masked": lambda x: np.ma.masked_array(np.nan_to_num(x, nan=99), np.isnan(x)),
    "Int64": lambda x: pd.DataFrame(x, columns=NAMES).astype("Int64"),
    "Float64": lambda x: pd.DataFrame(x, columns=NAMES).astype("Float64"),
    "object": lambda x: pd.DataFrame(x, columns=NAMES).astype("Int64").astype(object),
    "xarray": lambda x: xr.DataArray(x, {"v": NAMES}, ["t", "v"]),
    "Dataset": lambda x: pd.DataFrame(x, columns=NAMES).to_xarray(),
    "Polars": lambda x: pl.DataFrame(x, schema=NAMES, nan_to_null=True),
}


def outcome(data, blocks, new=CLEAN[:3]):
    idata = quick_fit(data, blocks, draws=3)
    return idata.posterior["rho"].values, pb.log_predictive(idata, new).values


@pytest.mark.parametrize("form", [*FORMS.values(), lambda x: x.astype(int)], ids=[*FORMS, "int"])
def test_each_form_gives_the_same_fit(form):
    actual, expected = outcome(form(CLEAN), CODES, form(CLEAN[:3])), outcome(CLEAN, CODES)
    np.testing.assert_equal(actual, expected)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_each_form_keeps_its_gaps(form):
    x = np.where(GAPS, np.nan, CLEAN)
    with pm.Model() as model:
        pb.BlockMvNormal("x", rho=0 * RHO, partition=CODES, observed=form(x))
    np.testing.assert_allclose(model.logp(sum=False)[0].eval(), dense_logpdf(x, 0, np.eye(10)))


@pytest.mark.parametrize(
    "blocks",
    [
        [f"block {k}" for k in CODES],
        [("block", k) for k in CODES],
        pd.Categorical(CODES, categories=[9, 0, 1, 7, 2, 3]),
        LABELS[::-1],
        pd.concat([pd.Series({"extra": 7}), LABELS]),
        LABELS[::-1].to_dict(),
    ],
)
def test_each_form_of_labels_gives_the_same_fit(blocks):
    np.testing.assert_equal(outcome(FRAME, blocks, FRAME.iloc[:3, ::-1]), outcome(CLEAN, CODES))


@pytest.mark.parametrize(
    ("unit", "shift"), [(np.geomspace(1e-8, 1e8, 10), 0), (np.full(10, 0.05), 1e6)]
)
def test_units_and_a_large_mean_change_nothing(unit, shift):
    x = CLEAN * unit + shift
    (rho, scores), expected = outcome(x, CODES, x[:3]), outcome(CLEAN, CODES)
    np.testing.assert_allclose(rho, expected[0], atol=1e-8)
    np.testing.assert_allclose(scores + np.log(unit).sum(), expected[1], atol=1e-7)


def test_the_callers_data_are_left_alone():
    frame, labels = FRAME.copy(), LABELS.copy()
    idata = quick_fit(frame, labels)
    pb.compare_partitions(frame, {"p": labels}, **QUIET)
    assert frame.equals(FRAME) and labels.equals(LABELS)
    assert not np.shares_memory(idata.observed_data["x"].values, frame.values)


def compare_one(data, blocks):
    return pb.compare_partitions(data, {"p": blocks}, **QUIET)


@pytest.mark.parametrize("function", [pb.mle, quick_fit, pb.block_model, compare_one])
@pytest.mark.parametrize(
    ("data", "blocks", "message"),
    [
        (FRAME.assign(e=pd.date_range("2020", periods=30)), LABELS, "'e' holds dates.*index"),
        (FRAME.assign(e="word"), LABELS, "'e' holds text.*convert"),
        (FRAME.assign(e=FRAME["e"].mask(GAPS[:, 0], np.inf)), LABELS, "'e' holds infinite.*NaN"),
        (FRAME.assign(e=3.0), LABELS, "'e' is constant.*drop"),
        (FRAME.assign(e=np.nan), LABELS, "'e' has only missing.*drop"),
        (FRAME.rename(columns={"w": "e"}), CODES, "'e' is duplicated.*rename"),
        (FRAME, LABELS.mask(LABELS.index == "e"), "'e' is missing.*give it a label"),
        (FRAME, LABELS.drop("e"), "'e' has no label.*add it"),
        (FRAME, CODES[1:], "9 labels.*10 columns"),
        (CLEAN.T, CODES, "transposed"),
        (FRAME[:2], LABELS, "too few rows"),
        (FRAME.assign(p=FRAME["o"]), LABELS, r"block 3 \('o', 'p'\) are identical.*drop"),
    ],
)
def test_bad_input_is_named(function, data, blocks, message):
    with pytest.raises(ValueError, match=message):
        function(data, blocks)


def test_labels_that_are_almost_alike_get_a_warning():
    with pytest.warns(UserWarning, match="'Tech ', 'tech' differ only in case") as caught:
        quick_fit(FRAME, ["tech"] * 5 + ["Tech "] * 5)
    assert len(caught) == 1


def test_gaps_where_they_cannot_be_taken():
    with pytest.raises(ValueError, match=r"mle needs complete data.*'q'.*fit"):
        pb.mle(FRAME.mask(GAPS), LABELS)
    with pytest.raises(ValueError, match="missing values; use method='nuts'"):
        quick_fit(FRAME.mask(GAPS), LABELS, method="exact")


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (FRAME.drop(columns="e"), "lack column 'e'"),
        (FRAME.assign(z=1), "'z' is not in"),
        (CLEAN.T, "transposed"),
    ],
)
def test_new_rows_must_have_the_fits_columns(new, message):
    with pytest.raises(ValueError, match=message):
        pb.log_predictive(quick_fit(FRAME, LABELS), new)
