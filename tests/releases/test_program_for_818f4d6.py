"""A program written for release 818f4d6, which every later release must run.

Never edit this file. If it fails, mend the package. It leaves out what the programs for earlier
releases cover.
"""

import inspect
from operator import attrgetter

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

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
    "BlockCorrelationPrior.dist": "partition * partials",
    "BlockCovariancePrior": "name partition * partials size",
    "BlockMatrix.to_log_correlation": "",
    "BlockScalePrior": "name partition * rho size",
    "block_model": "data blocks * continuous by covariates pool",
    "check_blocks": "idata * group model var_name",
    "compare_partitions": "data partitions * covariates pool continuous by",
    "contrast": "idata a b * prob model",
    "correlation_from_log": "gamma blocks",
    "covariance": "idata * group model var_name",
    "fit": "data blocks * continuous by covariates pool",
    "latent_blocks": "idata rows * covariates by group model var_name",
    "learn_partition": "data * covariates resamples",
    "log_predictive": "idata new_rows * covariates by model var_name",
    "loo": "idata * model var_name cores progressbar",
    "mle": "data blocks * covariates",
    "partial_correlation": "source given * group model var_name",
    "plot_check": "idata * group model var_name",
    "plot_contrast": "idata a b * prob vmax ax model",
    "plot_correlation": "source * group model var_name",
    "plot_within": "idata * group model var_name",
    "posterior_matrix": "idata function * group model var_name",
    "predict": "idata given * covariates by model var_name",
    "sample": (
        "draws * tune chains cores random_seed progressbar var_names initvals idata_kwargs model"
    ),
    "score": "at data * covariates",
    "standard_errors": "estimate data * covariates",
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


PEOPLE = pd.DataFrame(
    {
        "age": np.random.default_rng(1).uniform(20, 70, 80),
        "diet": ["chow", "fat", "sugar", "chow"] * 20,
        "status": np.repeat(["patient", "control"], 40),
        "subject": np.arange(80) // 10,
    },
    DATA.index,
)


def test_covariates(tmp_path):
    covariates, names = PEOPLE[["age", "diet"]], ["age", "diet[fat]", "diet[sugar]"]
    data = DATA.add(3.0 * (PEOPLE["diet"] == "fat"), axis=0)
    pb.fit(data, SECTOR, covariates=covariates, **SHORT).to_netcdf(str(tmp_path / "fit.nc"))
    idata = az.from_netcdf(str(tmp_path / "fit.nc"))
    assert idata.posterior["beta"].dims == (*SAMPLE, "covariate", "feature")
    assert idata.posterior["block_beta"].dims == (*SAMPLE, "covariate", "block")
    assert idata.posterior["covariate"].values.tolist() == names
    assert_allclose(idata.posterior["beta"].sel(covariate="diet[fat]").mean(), 3, atol=0.7)
    assert idata.constant_data["covariates"].dims == ("obs", "covariate")
    assert idata.posterior.attrs["pool"] == 1 and "covariate_coding" in idata.posterior.attrs
    new = pb.predict(idata, covariates={"age": 40, "diet": "fat"}, random_seed=1)
    assert new.dims == (*SAMPLE, "obs", "feature") and new.mean() > 1.5
    assert pb.log_predictive(idata, data[:3], covariates=covariates[:3]).index.equals(
        DATA.index[:3]
    )
    design = np.c_[np.ones(80), PEOPLE["age"], pd.get_dummies(PEOPLE["diet"]).iloc[:, 1:]]
    estimate = pb.mle(data, SECTOR, covariates=covariates)
    assert_allclose(estimate.beta, np.linalg.lstsq(design, data)[0][1:])


def test_ordinal_values_and_traits():
    scale = ["never", "often", "always"]
    answers = DATA.apply(lambda x: pd.qcut(x, 3, scale)).assign(C=DATA["C"])
    idata = pb.fit(answers, SECTOR, likelihood="ordinal", continuous="C", tune=5, **SHORT)
    assert idata.posterior["cutpoints"].dims == (*SAMPLE, "feature", "category")
    assert idata.posterior["category"].values.tolist() == scale[:2]
    assert idata.posterior["rho"].dims == MATRIX and not hasattr(idata, "log_likelihood")
    assert idata.constant_data["category_name"].sel(feature="XOM").values.tolist() == scale
    assert idata.posterior.attrs["likelihood"] == "ordinal"
    found = pb.latent_blocks(idata, answers[:3])
    assert dims(found) == {
        "correlation": MATRIX,
        "reliability": (*SAMPLE, "block"),
        "loadings": (*SAMPLE, "feature"),
        "scores": ("obs", "block"),
        "scores_sd": ("obs", "block"),
    }
    assert found["block"].values.tolist() == BLOCKS and found.indexes["obs"].equals(DATA.index[:3])


def test_groups():
    idata = pb.fit(DATA, SECTOR, by=PEOPLE[["status", "subject"]], tune=5, **SHORT)
    layout = dims(idata.posterior)
    for level, dim in {"group": "group", "outer": "outer_group"}.items():
        assert layout[f"{level}_rho"] == (*SAMPLE, dim, "block", "other_block")
        assert layout[f"{level}_scale"] == (*SAMPLE, dim, "block")
        assert layout[f"{level}_shift"] == (*SAMPLE, dim, "feature")
    assert layout["group_rho_sd"] == MATRIX and layout["group_spread"] == (*SAMPLE, "aspect")
    assert idata.posterior["group"].values.tolist() == list(range(8))
    assert idata.posterior["outer_group"].values.tolist() == ["control", "patient"]
    aspects = ["average", "loading", "residual", "block scale", "block mean", "variable mean"]
    assert idata.posterior["aspect"].values.tolist() == aspects
    assert idata.posterior.attrs["groups"] == 8
    table = pb.contrast(idata, "patient", "control", prob=0.9)
    columns = ["rho_a", "rho_b", "mean", "sd", "lower", "upper", "p_positive", "p_negative"]
    assert table.columns.tolist() == columns and table.index.names == ["block", "other_block"]
    assert table.index.tolist() == [("banks", "banks"), ("banks", "oil"), ("oil", "oil")]
    assert pb.plot_contrast(idata, "patient", "control").figure
    assert pb.covariance(idata, group=3).shape == (5, 5)
    assert pb.log_predictive(idata, DATA[:3], by="patient").notna().all()
    flat = pb.fit(DATA, SECTOR, by=PEOPLE["status"].to_numpy(), tune=5, **SHORT).posterior
    assert flat["centre_scale"].dims == (*SAMPLE, "block")
    assert flat["centre_shift"].dims == (*SAMPLE, "feature")


def test_leaving_out_cells():
    candidates = {"sector": SECTOR, "one": [0] * 5}
    fits = {name: pb.fit(DATA, blocks, **SHORT) for name, blocks in candidates.items()}
    cells = {name: pb.loo(idata, progressbar=False) for name, idata in fits.items()}
    assert az.compare(cells).index.tolist() == ["sector", "one"]
    best = cells["sector"]
    assert best.elpd_cell.dims == best.pareto_k.dims == ("obs", "feature")
    assert best.elpd_cell["feature"].values.tolist() == NAMES and best.scale_optimism >= 0
    assert best.unreliable.columns.tolist() == ["obs", "feature", "pareto_k", "elpd"]
    result = pb.compare_partitions(DATA, candidates, cv="cell", **SHORT)
    assert result.table["cv"].tolist() == ["cell"] * 2 and set(result.fits) == set(candidates)


@pytest.mark.compiled
def test_stability_and_the_logarithm():
    learned = pb.learn_partition(DATA, resamples=2, **QUIET)
    assert learned.stability.index.tolist() == learned.co_membership.columns.tolist() == NAMES
    assert "stability" in learned.to_frame()
    C = pb.BlockMatrix.from_correlation(RHO, CODES)
    assert_allclose(C.to_log_correlation()[0, 1], linalg.logm(DENSE)[0, 1])
    assert pb.correlation_from_log(C.to_log_correlation(), CODES).ndim == 2


@pytest.mark.compiled
def test_a_model_of_ones_own_and_the_tools_for_its_trace():
    with pm.Model() as model:
        rho = pb.BlockCorrelationPrior("rho", SECTOR, partials="uniform")
        sigma = pb.BlockScalePrior("sigma", SECTOR, rho=rho)
        pb.BlockMvNormal("x", rho=rho, sigma=sigma, partition=SECTOR, observed=DATA)
        idata = pb.sample(4, tune=4, max_treedepth=2, **ONE_CHAIN)
        assert pb.covariance(idata).to_frame().index.tolist() == NAMES
    assert idata.posterior["rho"].dims == (*SAMPLE, "rho_dim_0", "rho_dim_1")
    assert idata.posterior["rho"].sel(rho_dim_0="oil", rho_dim_1="banks").shape == (1, 4)
    assert idata.posterior["rho"].isel(rho_dim_0=0)["rho_dim_0"] == "banks"
    assert idata.posterior["sigma_dim_0"].values.tolist() == NAMES
    assert "rho[oil, banks]" in az.summary(idata, var_names=["rho"], kind="stats").index
    assert {"doubts", "warnings"} <= set(idata.posterior.attrs)
    assert {"diverging", "energy"} <= set(dims(idata.sample_stats))
    assert pb.partial_correlation(idata, model=model, var_name="x").dims == MATRIX


@pytest.mark.compiled
def test_a_prior_follows_the_order_of_its_dims():
    center = pd.DataFrame(RHO, BLOCKS, BLOCKS)
    with pm.Model(coords={"row": BLOCKS[::-1], "column": BLOCKS[::-1]}):
        pb.BlockCorrelationPrior("rho", SECTOR, center=center, strength=1e6, dims=("row", "column"))
        rho = pm.sample_prior_predictive(2, random_seed=1).prior["rho"]
    assert rho["row"].values.tolist() == BLOCKS[::-1]
    assert_allclose(rho.sel(row=BLOCKS, column=BLOCKS).mean(SAMPLE), RHO, atol=0.01)
