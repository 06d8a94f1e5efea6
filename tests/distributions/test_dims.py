"""Models written with `pymc.dims`, against their plain twins and a dense matrix."""

import importlib
import sys

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr

import pymc_block as pb
import pymc_block.dims as pbd
from tests.distributions.helpers import (
    assert_close,
    assert_mean,
    assert_moments,
    assert_near,
    sample_with_jax,
)
from tests.oracles import (
    dense,
    dense_correlation,
    dense_logpdf,
    random_covariance,
    simulate,
    with_gaps,
)

pytestmark = pytest.mark.usefixtures("uncompiled")
NAMES, CODES = list("vwxyz"), np.array([1, 0, 2, 0, 2])
LABELS = pd.Series(np.array(list("abc"))[CODES], NAMES)[::-1]
RHO = np.array([[0.5, 0.2, 0.1], [0.2, 1, 0.1], [0.1, 0.1, -0.3]])
C, PAIR = dense_correlation(RHO, CODES), ("block", "other")
ROWS = simulate(RHO, CODES, 60, np.random.default_rng(0))
COORDS = {"row": range(60), "item": NAMES}
orders = pytest.mark.parametrize("dims", [("row", "item"), ("item", "row")])


def table(rows=ROWS):
    return xr.DataArray(rows, {"item": NAMES}, ("row", "item"))


def assert_twins(model, twin, rng):
    """The same density at a random point. A value has one layout in both, or the transposed one."""
    point = {k: 0.3 * rng.normal(size=x.shape) for k, x in twin.initial_point().items()}
    own = {
        k: point[k].T if x.shape != point[k].shape else point[k]
        for k, x in model.initial_point().items()
    }
    assert_close(model.compile_logp()(own), twin.compile_logp()(point))


@orders
def test_a_model_has_the_density_of_its_plain_twin(dims, rng):
    rows = with_gaps(ROWS, CODES, rng)
    with pm.Model(coords=COORDS) as model:
        rho = pbd.BlockCorrelationPrior("rho", LABELS, eta=3, core_dims=PAIR)
        own = {"mu": pmd.Normal("mu", dims="item"), "sigma": pmd.HalfNormal("sigma", dims="item")}
        own |= {"rho": rho, "partition": LABELS, "core_dims": "item", "dims": dims}
        x = pbd.BlockMvStudentT("x", pmd.Gamma("nu", 2, 0.1), observed=table(rows)[:, ::-1], **own)
    with pm.Model() as twin:
        rho = pb.BlockCorrelationPrior("rho", CODES, eta=3)
        own = {"mu": pm.Normal("mu", shape=5), "sigma": pm.HalfNormal("sigma", shape=5)}
        pb.BlockMvStudentT(
            "x", pm.Gamma("nu", 2, 0.1), rho=rho, partition=CODES, observed=rows, **own
        )
    assert x.dims == dims and model.coords["block"] == ("a", "b", "c")
    assert_twins(model, twin, rng)


@orders
def test_latent_rows_and_the_other_priors(dims, rng):
    with pm.Model(coords=COORDS) as model:
        A, lam = pbd.BlockCovariancePrior("cov", LABELS, core_dims=PAIR, strength=3.0)
        own = {"A": A, "lam": lam, "sigma": pbd.BlockScalePrior("s", LABELS, core_dims="item")}
        z = pbd.BlockMvNormal(
            "z", partition=LABELS, core_dims="item", dims=dims, noncentered=True, **own
        )
        pmd.Normal("y", z, observed=table())
    with pm.Model() as twin:
        A, lam = pb.BlockCovariancePrior("cov", CODES, strength=3.0)
        own = {"A": A, "lam": lam, "sigma": pb.BlockScalePrior("s", CODES)}
        z = pb.BlockMvNormal("z", partition=CODES, shape=(60, 5), noncentered=True, **own)
        pm.Normal("y", z, observed=ROWS)
    assert_twins(model, twin, rng)


def test_blocks_follow_their_coords_and_batches_their_names(rng):
    matrices, order = [random_covariance(3, rng) for _ in range(2)], [2, 0, 1]
    chol = np.stack([np.linalg.cholesky(A[np.ix_(order, order)]) for A, _ in matrices], axis=-1)
    lam = np.array([lam[order] for _, lam in matrices])
    coords = COORDS | dict.fromkeys(PAIR, tuple("cab")) | {"group": range(2)}
    mu = rng.normal(size=60)
    with pm.Model(coords=coords):
        x = pbd.BlockMvNormal(
            "x",
            xr.DataArray(mu, dims="row"),
            chol=xr.DataArray(chol, dims=(*PAIR, "group")).T,
            lam=xr.DataArray(lam, dims=("group", "other")),
            partition=LABELS,
            core_dims=("item", *PAIR),
        )
    value = pmd.as_xtensor(table().expand_dims(group=2))
    expected = [dense_logpdf(ROWS, mu[:, None], dense(*matrix, CODES)) for matrix in matrices]
    assert_close(pm.logp(x, value).transpose("group", "row").values.eval(), expected)


def test_it_samples_and_predicts(rng):
    with pm.Model(coords=COORDS) as model:
        rho = pbd.BlockCorrelationPrior("rho", LABELS, core_dims=PAIR)
        own = {"partition": LABELS, "core_dims": "item", "dims": ("item", "row")}
        pbd.BlockMvNormal("x", rho=rho, observed=pmd.Data("X", ROWS, dims=("row", "item")), **own)
        prior = pm.sample_prior_predictive(5, random_seed=rng)
        idata = sample_with_jax(model, draws=300, tune=200)
        new = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=rng)
    assert prior.prior["rho"].dims[2:] == idata.posterior["rho"].dims[2:] == PAIR
    draws, estimate = idata.posterior["rho"].values[0], pb.mle(ROWS, CODES, center=False).rho
    assert float(az.ess(idata)["rho"].min()) > 50
    assert_near(draws, estimate, 1.0)
    rows = new.posterior_predictive["x"].sel(chain=0)
    assert rows.dims == ("draw", "item", "row")
    products = rows.sel(item="w") * rows.sel(item="y")
    assert_mean(products.values.mean(axis=1) - draws[:, 0, 0], 0)


def test_draws_outside_a_model(rng):
    own = {"rho": xr.DataArray(RHO, dims=PAIR), "partition": CODES, "core_dims": "item"}
    x = pbd.BlockMvNormal.dist(dim_lengths={"row": 20_000}, **own)
    assert_moments(pm.draw(x, random_seed=rng), C)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"core_dims": None}, "core_dims must name the variables' dimension"),
        ({"rho": RHO}, "rho needs named dimensions"),
        ({"partition": LABELS[:4]}, "'v' has no label"),
        ({"partition": [0, 1, 2]}, "3 labels, but 'item' has length 5"),
        ({"partition": LABELS.replace("a", "q")}, "are not the coords of 'block'"),
        ({"mu": xr.DataArray(np.ones(3), dims="block")}, "mu cannot have the dimension 'block'"),
        ({"observed": table().assign_coords(item=list("abcde"))}, "are not the coords of 'item'"),
        ({"observed": table(), "noncentered": True}, "an observed one is not sampled"),
    ],
)
def test_wrong_arguments(change, message):
    own = {"rho": xr.DataArray(RHO, dims=PAIR), "partition": LABELS, "core_dims": "item"}
    coords = COORDS | dict.fromkeys(PAIR, tuple("abc"))
    with pm.Model(coords=coords), pytest.raises(ValueError, match=message):
        pbd.BlockMvNormal("x", **own | change)


def test_a_pymc_that_lacks_what_it_needs_is_named(monkeypatch):
    monkeypatch.delattr("pymc.dims.distributions.core.MeasurableXTensorFromTensor")
    monkeypatch.delitem(sys.modules, "pymc_block.dims")
    with pytest.raises(ImportError, match="pip install --upgrade pymc"):
        importlib.import_module("pymc_block.dims")
