"""Names reach the density through PyMC's own tools, or the user hears that they did not."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_block as pb
from tests.distributions.helpers import assert_close
from tests.oracles import dense_correlation, dense_logpdf

pytestmark = pytest.mark.usefixtures("uncompiled")
NAMES, CODES = list("vwxyz"), np.array([1, 0, 2, 0, 2])
RHO = np.array([[0.5, 0.2, 0.1], [0.2, 1, 0.1], [0.1, 0.1, -0.3]])
C = dense_correlation(RHO, CODES)
FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(4, 5)), columns=NAMES)
EXPECTED = dense_logpdf(FRAME.to_numpy(), 0, C)
BACKWARD = pd.Series(CODES, NAMES)[::-1]
EXTRA = pd.concat([BACKWARD, pd.Series({"absent": 0})])
DIMS, COORDS = ("row", "item"), {"row": range(4), "item": NAMES}
COPIES = {
    "same": lambda model: model,
    "copy": lambda model: model.copy(),
    "frozen": freeze_dims_and_data,
    "pickled": lambda model: cloudpickle.loads(cloudpickle.dumps(model)),
}
copies = pytest.mark.parametrize("copy", COPIES.values(), ids=COPIES)


def add(labels=BACKWARD, **params):
    return pb.BlockMvNormal("x", rho=RHO, partition=labels, **params)


def logp(model):
    return model.logp(model["x"], sum=False)[0].eval()


@pytest.mark.parametrize("labels", [BACKWARD, EXTRA, BACKWARD.rename(lambda x: f" {x.upper()}")])
@pytest.mark.parametrize("route", ["Data's dims", "own dims", "array", "observe"])
def test_labels_are_matched_to_the_coords(route, labels):
    with pm.Model(coords=COORDS) as model:
        if route == "Data's dims":
            add(labels, observed=pm.Data("X", FRAME, dims=DIMS))
        elif route == "own dims":
            add(labels, observed=pm.Data("X", FRAME), dims=DIMS)
        else:
            add(labels, observed=FRAME.to_numpy() if route == "array" else None, dims=DIMS)
    model = pm.observe(model, {"x": FRAME.to_numpy()}) if route == "observe" else model
    assert_close(logp(model), EXPECTED)


def test_a_minibatch_has_the_coords_of_its_data():
    with pm.Model(coords=COORDS) as model:
        batch = pm.Minibatch(pm.Data("X", FRAME, dims=DIMS), batch_size=1)
        add(observed=batch, total_size=4)
    assert np.isclose(pm.draw(model.logp()), 4 * EXPECTED).any()


@copies
@pytest.mark.parametrize("shape", [{"shape": (4, 5)}, {"dims": DIMS}])
def test_observe_matches_a_frame_by_name(shape, copy):
    with pm.Model(coords=COORDS) as model:
        add(**shape)
    assert_close(logp(pm.observe(copy(model), {"x": FRAME[list("xzvyw")]})), EXPECTED)


def test_the_factor_distributions_match_names_too():
    weights = pd.Series([1.0, -1, 2, 0.5, 1], NAMES)
    with pm.Model(coords=COORDS) as model:
        own = {"weights": weights[::-1], "noise": 1.0, "cov": np.eye(3)}
        pb.BlockFactorMvNormal("x", partition=EXTRA, dims=DIMS, **own)
    cov = np.outer(weights, weights) * (CODES[:, None] == CODES) + np.eye(5)
    observed = pm.observe(model, {"x": FRAME[NAMES[::-1]]})
    assert_close(logp(observed), dense_logpdf(FRAME.to_numpy(), 0, cov))


def test_a_labelled_array_with_three_axes():
    with pm.Model() as model:
        add(observed=xr.DataArray(FRAME.to_numpy()[None], {"item": NAMES}, ("group", *DIMS)))
    assert_close(logp(model)[0], EXPECTED)


@pytest.mark.parametrize("route", ["Data", "array", "observe", "other coords", "mixture"])
def test_names_out_of_reach_give_one_warning(route):
    with pytest.warns(pb.BlockWarning, match="matched by position") as caught:
        with pm.Model(coords=COORDS | {"item": list("abcde")}) as model:
            if route == "mixture":
                part = pb.BlockMvNormal.dist(rho=[RHO, RHO], partition=BACKWARD)
                pm.Mixture("x", [0.5, 0.5], part, observed=FRAME)
            elif route == "observe":
                add(shape=(4, 5))
            else:
                data = FRAME.to_numpy() if route == "array" else pm.Data("X", FRAME)
                add(observed=data, dims=DIMS if route == "other coords" else None)
        found = logp(pm.observe(model, {"x": FRAME.to_numpy()}) if route == "observe" else model)
    assert len(caught) == 1
    assert_close(found, dense_logpdf(FRAME.to_numpy(), 0, C[::-1, ::-1]))


def test_labels_without_names_stay_quiet_and_positional():
    sigma = pd.Series([1.0, 2, 3, 4, 5])
    with pm.Model(coords=COORDS) as model:
        add(pd.Series(CODES), sigma=sigma, observed=pm.Data("X", FRAME, dims=DIMS))
        pb.BlockMvNormal("y", rho=RHO, partition=CODES, observed=pm.Data("Y", FRAME))
    assert_close(logp(model), dense_logpdf(FRAME.to_numpy(), 0, C * np.outer(sigma, sigma)))
    model.logp()


def test_an_extra_label_that_cannot_be_placed_is_named_as_the_cause():
    with pm.Model() as model, pytest.warns(pb.BlockWarning, match="out of reach"):
        add(EXTRA, observed=pm.Data("X", FRAME))
    with pytest.raises(ValueError, match="a column for each of the 6 labels"):
        logp(model)
    with pm.Model() as model:
        add(EXTRA, size=4)
    with pytest.raises(ValueError, match="lacks 'absent'"):
        pm.observe(model, {"x": FRAME})


def test_columns_in_another_order_than_the_coords_give_a_warning():
    with pm.Model(coords=COORDS) as model, pytest.warns(pb.BlockWarning, match="another order"):
        add(observed=FRAME[NAMES[::-1]], dims=DIMS)
    assert_close(logp(model), EXPECTED)


@pytest.mark.parametrize("scale_dims", [None, "item"])
def test_a_scale_prior_follows_the_coords(scale_dims):
    center = pd.Series([1.0, 2, 3, 4, 5], NAMES)
    with pm.Model(coords=COORDS) as model:
        sigma = pb.BlockScalePrior("s", BACKWARD, center=center, dims=scale_dims)
        add(sigma=sigma, observed=pm.Data("X", FRAME, dims=DIMS))
    fixed = pm.do(model, {"s_raw": np.zeros(5)})
    assert_close(logp(fixed), dense_logpdf(FRAME.to_numpy(), 0, C * np.outer(center, center)))
    assert_close(fixed["s"].eval(), center if scale_dims else center[::-1])


@copies
def test_copies_of_a_model_keep_their_guards(copy):
    with pm.Model(coords=COORDS) as model:
        pb.BlockCovariancePrior("cov", EXTRA)
        pb.BlockScalePrior("scale", BACKWARD)
    with copy(model) as other:
        matrix = {"A": other["cov_A"], "lam": other["cov_lam"]}
        with pytest.raises(ValueError, match="built for blocks of sizes 3, 1, 2"):
            pb.BlockMvNormal("x", partition=EXTRA, observed=FRAME, **matrix)
        with pytest.raises(ValueError, match="another order"):
            add(sigma=other["scale"], observed=FRAME)
