"""A program written for release 9a7f25c, which every later release must run.

Never edit this file. If it fails, mend the package. It leaves out what the programs for earlier
releases cover.
"""

import inspect
from importlib import import_module
from operator import attrgetter

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_block as pb

#: A later release may add warnings.
pytestmark = pytest.mark.filterwarnings("ignore")

SECTOR = pd.Series({"XOM": "oil", "JPM": "banks", "CVX": "oil", "BAC": "banks", "C": "banks"})
NAMES, BLOCKS, CODES = list(SECTOR.index), ["banks", "oil"], [1, 0, 1, 0, 0]
RHO = np.array([[0.6, 0.1], [0.1, 0.5]])
DENSE = np.where(np.eye(5), 1, RHO[CODES][:, CODES])
DATA = pd.DataFrame(
    np.random.default_rng(0).normal(size=(80, 5)) @ np.linalg.cholesky(DENSE).T,
    pd.bdate_range("2024-01-01", periods=80),
    NAMES,
)
SAMPLE = ("chain", "draw")
MATRIX = (*SAMPLE, "block", "other_block")
QUIET = {"random_seed": 1, "progressbar": False}
SHORT = {"draws": 20, "chains": 2, **QUIET}
ONE_CHAIN = {"chains": 1, "cores": 1, "compute_convergence_checks": False, **QUIET}
#: The arguments that this release added. Those after the star are keywords.
ARGUMENTS = {
    "BlockFactorMvNormal.dist": "mu * partition weights noise loadings cov chol sigma",
    "BlockFactorMvStudentT.dist": "nu mu * partition weights noise loadings cov chol sigma",
    "BlockFactors": "blocks factors",
    "Covariance.logdet": "",
    "Covariance.solve": "b",
    "Covariance.to_dense": "",
    "Covariance.to_frame": "",
    "Estimate.to_frame": "",
    "Forecast.draw": "size random_seed",
    "Forecast.quantile": "weights prob",
    "LearnedPartition.to_frame": "",
    "Regression.predict": "X",
    "Track.forecast": "",
    "Track.load": "file",
    "Track.rho_interval": "prob blocks",
    "Track.save": "file",
    "Track.update": "new_rows blocks * progressbar",
    "check_blocks": "idata * prob",
    "compare_partitions": "data partitions * baseline warmup",
    "covariance": "idata",
    "plot_track": "path pairs * prob ax",
    "track": "data blocks * warmup likelihood center half_life progressbar",
}


@pytest.fixture(autouse=True)
def surroundings():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    plt.close("all")


def dims(group):
    return {name: x.dims for name, x in group.data_vars.items()}


def test_arguments_keep_their_names_and_places():
    for name, arguments in ARGUMENTS.items():
        positional, _, keywords = (part.split() for part in arguments.partition("*"))
        signature = inspect.signature(attrgetter(name)(pb))
        now = [x for x in signature.parameters if x != "self"]
        assert now[: len(positional)] == positional and set(keywords) <= set(now), name
        for x in positional:
            assert signature.parameters[x].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD, name


def test_a_fit_by_the_gibbs_sampler():
    gappy = DATA.mask(np.eye(80, 5, dtype=bool))
    members = {"oil": ["xom", "cvx"], "banks": ["jpm", "bac", "c"]}
    idata = pb.fit(gappy, partition=members, likelihood="studentt", tune=5, **SHORT)
    assert dims(idata.posterior) == {
        "rho": MATRIX,
        "A": MATRIX,
        "lam": (*SAMPLE, "block"),
        "sigma": (*SAMPLE, "feature"),
        "mu": (*SAMPLE, "feature"),
        "nu": SAMPLE,
    }
    assert idata.posterior["feature"].values.tolist() == NAMES
    assert sorted(idata.posterior["block"].values) == BLOCKS
    attrs = idata.posterior.attrs
    assert (attrs["method"], attrs["scales"], attrs["pymc_block_format"]) == ("gibbs", "sampled", 1)
    assert "effective sample size" in attrs["doubts"] and "unreliable" in attrs["warnings"]
    assert idata.sample_stats["diverging"].dims == SAMPLE
    assert idata.observed_data["x"].isnull().sum() == 5
    assert pb.log_predictive(idata, gappy[:3]).notna().all()
    columns = "variable block check partner observed expected z limit cause advice"
    assert set(columns.split()) <= set(pb.check_blocks(idata, prob=0.9))


def test_blocks_with_factors(tmp_path):
    structure = pb.BlockFactors(SECTOR, 1)
    assert structure.factors == 1 and pb.BlockFactors(SECTOR).factors == "auto"
    pb.fit(DATA, structure, tune=5, **SHORT).to_netcdf(str(tmp_path / "fit.nc"))
    idata = az.from_netcdf(str(tmp_path / "fit.nc"))
    by_feature = dict.fromkeys(["sigma", "mu", "weights"], (*SAMPLE, "feature"))
    assert dims(idata.posterior) == {"rho": MATRIX} | by_feature
    assert idata.posterior["weights"].mean(SAMPLE).to_series().index.tolist() == NAMES
    attrs = idata.posterior.attrs
    assert (attrs["factors"], attrs["factors_chosen"], attrs["pymc_block_format"]) == (
        1,
        "given",
        2,
    )
    assert idata.constant_data["kept_loadings"].dims == (
        "kept_chain",
        "kept_draw",
        "feature",
        "factor",
    )
    C = pb.covariance(idata)
    assert isinstance(C, pb.Covariance) and C.shape == (5, 5) and list(C.variables) == NAMES
    dense, weights = C.to_frame(), C.solve(pd.Series(1.0, NAMES[::-1]))
    assert_allclose(dense @ weights, 1)
    assert_allclose(C @ weights, 1)
    assert_allclose(C.logdet(), np.linalg.slogdet(C.to_dense())[1])
    assert_allclose(C.variances, np.diag(dense))
    assert C.diagonal.shape == C.weights.shape == (5,) and len(C.loadings) == 5


def test_tracking(tmp_path):
    path = pb.track(
        DATA[:-5], SECTOR, warmup=60, half_life={"sigma": 20, "rho": 50}, progressbar=False
    )
    path.save(tmp_path / "path.npz")
    path = pb.Track.load(tmp_path / "path.npz").update(DATA[-5:])
    assert path.index.equals(DATA.index[60:]) and path.partition.K == 2
    assert path.rho.dims == ("time", "block", "other_block")
    assert path.rho.sel(block="banks", other_block="oil").to_series().index.equals(path.index)
    assert path.rho_interval(0.9).dims == ("bound", *path.rho.dims)
    for series in (path.log_predictive, path.nu, path.factors, path.sigma["XOM"]):
        assert series.index.equals(path.index)
    tomorrow = path.forecast()
    weights = tomorrow.solve(pd.Series(1.0, NAMES))
    assert isinstance(tomorrow, pb.Forecast) and tomorrow.mean.index.tolist() == NAMES
    assert tomorrow.quantile(weights, 0.05) < tomorrow.quantile(weights, 0.95)
    assert tomorrow.draw(7, random_seed=1)[NAMES].shape == (7, 5) and tomorrow.nu > 2
    assert pb.plot_track(path, ["banks", ("banks", "oil")]).lines


def test_comparing_forward_and_learning():
    learned = pb.learn_partition(DATA, n_blocks=2, **QUIET)
    assert isinstance(learned, pb.LearnedPartition) and learned.reliable
    assert isinstance(estimate := pb.mle(DATA, learned), pb.Estimate) and estimate.reliable
    candidates = {"sector": SECTOR, "one": [0] * 5}
    result = pb.compare_partitions(DATA, candidates, cv="forward", warmup=60, **QUIET)
    assert isinstance(result, pb.Comparison) and result.partitions["sector"].K == 2
    assert result.table["cv"].tolist() == ["forward"] * 2


def test_warnings_and_errors():
    spoilt = DATA.copy()
    spoilt.iloc[41, 2] = -999
    with pytest.warns(pb.BlockWarning, match="-999"):
        assert not pb.mle(spoilt, SECTOR).reliable
    with pytest.raises(pb.NoEstimateError):
        pb.mle(DATA[:3], list("abcde"))
    assert issubclass(pb.BlockWarning, UserWarning) and issubclass(pb.NoEstimateError, ValueError)


@pytest.mark.parametrize("library", ["sklearn", "skfolio"])
def test_an_adapter(library):
    pytest.importorskip(library)
    estimator = import_module(f"pymc_block.{library}").BlockCovariance(SECTOR, 0, 1).fit(DATA)
    assert estimator.get_params()["random_state"] == 1 and estimator.partition_.K == 2
    normal = stats.multivariate_normal(estimator.location_, estimator.covariance_)
    assert_allclose(estimator.score(DATA), normal.logpdf(DATA).mean())


@pytest.mark.compiled
def test_the_densities_with_factors():
    w, L, x = np.linspace(0.5, 1, 5), np.linspace(-1, 1, 5)[:, None], DATA.values[:3]
    parts = {"weights": w, "noise": np.ones(5), "loadings": L, "partition": CODES}
    design = np.c_[w[:, None] * np.eye(2)[CODES], L]
    dense = np.eye(5) + design @ design.T
    normal = pb.BlockFactorMvNormal.dist(1.0, cov=np.eye(3), **parts)
    assert_allclose(
        pm.logp(normal, x).eval(), stats.multivariate_normal(np.ones(5), dense).logpdf(x)
    )
    heavy = pb.BlockFactorMvStudentT.dist(5, 1.0, chol=np.eye(3), **parts)
    assert_allclose(pm.logp(heavy, x).eval(), stats.multivariate_t(np.ones(5), dense, 5).logpdf(x))


@pytest.mark.compiled
def test_the_trace_of_a_latent_effect():
    with pm.Model(coords={"stock": NAMES, "row": BLOCKS, "column": BLOCKS}) as model:
        rho = pb.BlockCorrelationPrior("rho", SECTOR, center=0.2, dims=("row", "column"))
        pb.BlockMvNormal("effect", rho=rho, partition=SECTOR, dims="stock", noncentered=True)
        trace = pm.sample(2, tune=0, step=pm.Metropolis(), **ONE_CHAIN).posterior
    assert "effect_noncentered__" in model.initial_point()
    assert trace["rho"].sel(row="oil", column="banks").shape == (1, 2)
    assert trace["effect"].sel(stock="XOM").shape == (1, 2)


@pytest.mark.compiled
def test_the_one_known_break():
    """Here ``.sel(rho_dim_0=0)`` worked for named labels. Release 818f4d6 made them the coords."""
    with pm.Model():
        pb.BlockCorrelationPrior("rho", SECTOR)
        pb.BlockScalePrior("scale", SECTOR)
        pb.BlockCorrelationPrior("numbered", CODES)
        prior = pm.sample_prior_predictive(2, random_seed=1).prior
    assert prior["rho_dim_0"].values.tolist() in ([0, 1], BLOCKS)
    assert prior["scale_dim_0"].values.tolist() in ([0, 1, 2, 3, 4], NAMES)
    assert prior["rho"].isel(rho_dim_0=0).shape == prior["numbered"].sel(numbered_dim_0=0).shape


@pytest.mark.compiled
def test_names_and_interventions():
    with pm.Model() as model:
        pb.BlockMvNormal("x", rho=RHO, partition=SECTOR[::-1], observed=DATA)
    assert_allclose(model.logp().eval(), stats.multivariate_normal(cov=DENSE).logpdf(DATA).sum())
    independent = pm.do(pb.block_model(DATA, SECTOR), {"rho": np.zeros((2, 2))})
    assert not independent["rho"].eval().any()


@pytest.mark.compiled
def test_pymc_dims():
    pmd, pbd = import_module("pymc.dims"), import_module("pymc_block.dims")
    rows = xr.DataArray(DATA.values.T, {"stock": NAMES}, ("stock", "day"))
    with pm.Model(coords={"stock": sorted(NAMES), "day": range(80)}) as model:
        rho = pbd.BlockCorrelationPrior("rho", SECTOR, core_dims=("sector", "other_sector"))
        mu = pmd.Normal("mu", dims="stock")
        x = pbd.BlockMvNormal("x", mu, rho=rho, partition=SECTOR, core_dims="stock", observed=rows)
    assert list(model.coords["sector"]) == BLOCKS and set(x.dims) == {"stock", "day"}
    assert {"BlockCovariancePrior", "BlockMvStudentT", "BlockScalePrior"} <= set(pbd.__all__)
