"""What can be done with a fit: saving, predicting, transforming."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg
from scipy.special import logsumexp

import pymc_block as pb
from tests.oracles import dense, dense_correlation, dense_logpdf
from tests.workflow.helpers import CODES, SAMPLE, dense_draws, load, quick_fit


@pytest.fixture(scope="module")
def idata(data, labels):
    return quick_fit(data, labels)


@pytest.mark.parametrize(
    "name",
    [
        str,
        int,
        lambda i: ("x", i),
        lambda i: i if i % 2 else f"${i}",
        lambda i: pd.Period(str(2000 + i)),
    ],
)
def test_a_saved_fit_predicts_as_before_whatever_its_names(name, data, tmp_path):
    columns = pd.Index([name(i) for i in range(10)], tupleize_cols=False)
    frame = data.set_axis(columns, axis=1).tz_localize("UTC")
    idata = quick_fit(frame, [name(int(k)) for k in CODES], prior_center=CODES // 2)
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    loaded, new = load(tmp_path / "fit.nc"), frame.iloc[:4].copy()
    new.iloc[0, 2] = np.nan
    expected = pb.log_predictive(idata, new.to_numpy()).to_numpy()
    np.testing.assert_allclose(pb.log_predictive(loaded, new.iloc[:, ::-1]), expected)
    assert dict(loaded.posterior.attrs) == dict(idata.posterior.attrs)
    assert (pb.predict(loaded, {name(3): 7.0})[..., 3] == 7).all()
    np.testing.assert_allclose(pb.predict(loaded, block_means={name(1): 7.0})[..., 2], 7)


@pytest.mark.filterwarnings("ignore:.*Monte Carlo error")  # the files hold ten draws
@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("saved/*.nc")), ids=lambda p: p.stem
)
@pytest.mark.filterwarnings("ignore:the density of")  # the files have few draws
def test_fits_saved_by_each_format_and_pymc_line_still_open(path):
    loaded = load(path)
    rows = loaded.observed_data["x"].to_pandas().iloc[:3]
    known = {"covariates": {"covariates": {"age": 50, "sex": "m"}}, "groups": {"by": ["y"] * 3}}
    known |= {"counts": {"exposure": 2}, "subjects": {"by": ("after", 1)}}
    known = known.get(path.stem.split("-")[-1], {})
    expected = loaded.posterior.attrs["expected"]
    np.testing.assert_allclose(pb.log_predictive(loaded, rows, **known), expected)
    assert pb.predict(loaded, n_rows=3, **known).shape[2:] == (3, 10)
    assert list(pb.covariance(loaded).variables) == list(rows)
    if "factors" not in path.stem:
        assert list(pb.partial_correlation(loaded)["block"]) == list("abcd")


def test_a_newer_format_and_other_objects_are_refused(data, labels):
    idata = quick_fit(data, labels)
    with pytest.raises(TypeError, match=r"whole result of pymc_block\.fit"):
        pb.log_predictive(idata.posterior, data)
    with pytest.raises(ValueError, match="cut"):
        pb.log_predictive(idata.isel(feature=[0, 1, 2, 8]), data)
    idata.posterior.attrs["pymc_block_format"] = 99
    with pytest.raises(ValueError, match="upgrade"):
        pb.log_predictive(idata, data)


def test_gaps_in_new_rows_are_marginalised(idata, data, labels):
    new = data[:3].mask(np.eye(3, 10, dtype=bool))
    closed_form = quick_fit(data, labels, scales="fixed")
    each = [dense_logpdf(new.values, *draw) for draw in dense_draws(closed_form, CODES)]
    actual = pb.log_predictive(idata, new)
    np.testing.assert_allclose(actual, logsumexp(each, axis=0) - np.log(100))
    assert actual.index.equals(new.index)


def test_predictions_have_labels_and_the_dense_conditional_mean(data, labels):
    idata, given = quick_fit(data, labels, draws=1500), data.iloc[:1, [1, 4, 8]] - 10
    drawn = pb.predict(idata, given, random_seed=1)
    assert drawn.dims == ("chain", "draw", "obs", "feature") and list(drawn["feature"]) == list(
        data
    )
    assert drawn.indexes["obs"].equals(given.index)
    seen = np.ix_([1, 4, 8], [1, 4, 8])
    means = [
        mu + cov[:, [1, 4, 8]] @ np.linalg.solve(cov[seen], given.values[0] - mu[[1, 4, 8]])
        for mu, cov, _ in dense_draws(idata, CODES)
    ]
    error = abs(drawn.mean(SAMPLE)[0] - np.mean(means, axis=0))
    assert (error <= 0.07 * drawn.std(SAMPLE)[0] + 1e-9).all()
    fresh = pb.predict(idata, n_rows=30, draws=200, random_seed=1).values.reshape(-1, 10)
    np.testing.assert_allclose(fresh.std(axis=0), data.std(), rtol=0.05)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"given": {"z": 1}}, ValueError, "'z' is not in the model"),
        ({"given": {"q": 1}, "n_rows": 2}, ValueError, "only one of"),
        ({"block_means": {"q": 1}}, ValueError, "a column per block.*'q'"),
        ({"draws": 51}, ValueError, "only 50"),
        ({"n_rows": 10**10}, MemoryError, "fewer rows"),
    ],
)
def test_wrong_predictions(options, error, message, idata):
    with pytest.raises(error, match=message):
        pb.predict(idata, **options)


@pytest.mark.parametrize("kind", ["correlation", "covariance"])
@pytest.mark.parametrize(("name", "function"), [("inverse", linalg.inv), ("log", linalg.logm)])
def test_matrix_functions_draw_by_draw(kind, name, function, data, labels):
    idata = quick_fit(data, labels, kind=kind, draws=5)
    result, draw = (
        x.isel(chain=1, draw=3) for x in (pb.posterior_matrix(idata, name), idata.posterior)
    )
    expected = function(dense(draw["A"].values, draw["lam"].values, CODES))
    np.testing.assert_allclose(
        dense(result["A"].values, result["lam"].values, CODES), expected, atol=1e-9
    )
    np.testing.assert_allclose(result["d"][CODES], np.diag(expected))
    np.testing.assert_allclose(result["b"][0, [2, 1, 0]], expected[1, [0, 2, 3]])


def test_partial_correlations_draw_by_draw(idata, data, labels):
    C = dense_correlation(idata.posterior["rho"].values[1, 7], CODES)
    for given, kept in {"all": np.arange(10), "other_blocks": [0, 1, 2, 8, 9]}.items():
        P, result = np.linalg.inv(C[np.ix_(kept, kept)]), pb.partial_correlation(idata, given)
        assert isinstance(result, xr.DataArray)
        actual = result.sel(chain=1, draw=7, block="c", other_block="a")
        assert actual == pytest.approx(-P[0, 1] / np.sqrt(P[0, 0] * P[1, 1]))
    estimate = pb.mle(data, labels)
    assert pb.partial_correlation(estimate).equals(estimate.matrix.partial_correlation())
