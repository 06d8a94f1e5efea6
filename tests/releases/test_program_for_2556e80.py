"""A program written for release 2556e80, which every later release must run.

Never edit this file. If it fails, mend the package.
"""

import inspect
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import attrgetter

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.sparse.linalg import cg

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
#: The arguments of each call. Those after the star are keywords.
ARGUMENTS = {
    "BlockCorrelation": "partition * start",
    "BlockCorrelation.backward": "value",
    "BlockCorrelation.forward": "value",
    "BlockCorrelation.log_jac_det": "value",
    "BlockCorrelationPrior.dist": "partition * eta center strength start",
    "BlockCovariancePrior": "name partition * eta center strength scale start dims",
    "BlockMatrix": "A lam partition",
    "BlockMatrix.det": "",
    "BlockMatrix.eigvals": "",
    "BlockMatrix.exp": "",
    "BlockMatrix.from_correlation": "rho partition",
    "BlockMatrix.from_dense": "M partition * rtol",
    "BlockMatrix.from_entries": "d b partition",
    "BlockMatrix.inv": "",
    "BlockMatrix.is_positive_definite": "",
    "BlockMatrix.log": "",
    "BlockMatrix.logdet": "",
    "BlockMatrix.partial_correlation": "given",
    "BlockMatrix.power": "q",
    "BlockMatrix.project": "M partition",
    "BlockMatrix.refine": "partition",
    "BlockMatrix.require_positive_definite": "purpose",
    "BlockMatrix.rotate": "x",
    "BlockMatrix.slogdet": "",
    "BlockMatrix.solve": "b",
    "BlockMatrix.to_dense": "",
    "BlockMatrix.to_entries": "",
    "BlockMatrix.to_kronecker": "",
    "BlockMatrix.to_scipy_covariance": "sigma",
    "BlockMatrix.unrotate": "y",
    "BlockMvNormal.dist": "mu * partition A chol lam rho sigma",
    "BlockMvStudentT.dist": "nu mu * partition A chol lam rho sigma",
    "BlockScalePrior": "name partition * center spread start dims",
    "Partition": "labels",
    "Partition.from_sizes": "sizes",
    "Partition.parents": "coarser",
    "Partition.sum": "x",
    "Partition.to_series": "",
    "RectangularBlockMatrix": "A lam rows columns",
    "RectangularBlockMatrix.from_dense": "M rows columns * rtol",
    "RectangularBlockMatrix.project": "M rows columns",
    "RectangularBlockMatrix.to_dense": "",
    "RectangularBlockMatrix.to_square": "",
    "block_model": "data blocks * kind likelihood center scales prior_center prior_strength",
    "compare_partitions": (
        "data partitions * kind likelihood method center scales prior_center prior_strength cv "
        "folds executor draws chains tune target_accept cores random_seed progressbar"
    ),
    "cross_moment": "Z X z_blocks x_blocks * center",
    "fit": (
        "data blocks * kind likelihood method center scales prior_center prior_strength draws "
        "chains tune target_accept cores log_likelihood random_seed progressbar"
    ),
    "initial_values": "model",
    "learn_partition": (
        "data * kind likelihood center n_blocks max_blocks start refine within penalty "
        "random_seed progressbar"
    ),
    "log_predictive": "idata new_rows",
    "lr_test": "data coarse fine * kind center",
    "mle": "data blocks * kind two_stage center",
    "partial_correlation": "source given",
    "plot_check": "idata * prob worst ax",
    "plot_comparison": "comparison * ax",
    "plot_correlation": "source * stat partial to_size groups blocks vmax ax",
    "plot_within": "idata * estimate prob sort ax",
    "posterior_matrix": "idata function",
    "predict": "idata given * block_means n_rows draws random_seed",
    "regress": "y X blocks * y_blocks instruments instrument_blocks cross center",
    "score": "at data * mu",
    "standard_errors": "estimate data * sandwich",
    "summarize_partitions": "data partitions * two_stage center",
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


@pytest.fixture(scope="module")
def idata():
    return pb.fit(DATA, SECTOR, **SHORT)


def test_the_layout_of_a_fit(idata):
    assert dims(idata.posterior) == {
        "rho": MATRIX,
        "A": MATRIX,
        "lam": (*SAMPLE, "block"),
        "sigma": (*SAMPLE, "feature"),
        "mu": (*SAMPLE, "feature"),
    }
    for dim, labels in {"block": BLOCKS, "other_block": BLOCKS, "feature": NAMES}.items():
        assert idata.posterior[dim].values.tolist() == labels
    assert idata.posterior["rho"].sel(chain=1, draw=19, block="oil", other_block="banks") < 1
    assert dims(idata.log_likelihood) == {"x": (*SAMPLE, "obs")}
    assert idata.observed_data["x"].sel(obs=DATA.index[3], feature="C") == DATA["C"].iloc[3]
    assert not idata.sample_stats["diverging"].any()
    assert idata.constant_data["block_index"].values.tolist() == CODES
    assert idata.constant_data["block_size"].values.tolist() == [3, 2]
    assert {"conjugate_scale", "mean", "scale", "mean_variance"} <= set(dims(idata.constant_data))
    attrs = idata.posterior.attrs
    expected = {
        "pymc_block_format": 1,
        "method": "exact",
        "kind": "correlation",
        "likelihood": "normal",
        "center": 1,
        "scales": "fixed",
        "prior_center": "default",
        "named_columns": 1,
        "doubts": "",
    }
    assert {name: attrs[name] for name in expected} == expected
    assert {"pymc_block_version", "prior_strength", "log_marginal_likelihood"} <= set(attrs)
    assert "rho[oil, banks]" in az.summary(idata, var_names=["rho"], kind="stats").index


def test_the_options_of_a_fit():
    nested = pb.fit(DATA.values, [0, 1, 0, 1, 2], prior_center=[0, 1, 0, 1, 1], **SHORT)
    assert nested.posterior.attrs["prior_center"] == "partition"
    assert nested.posterior["feature"].values.tolist() == [0, 1, 2, 3, 4]
    assert nested.constant_data["prior_group"].values.tolist() == [0, 1, 1]
    assert_allclose(nested.posterior["rho"].sel(block=2, other_block=2), 1)
    updated = pb.fit(
        DATA,
        SECTOR.to_dict() | {"AAPL": "tech"},
        kind="covariance",
        method="exact",
        center=False,
        prior_center=pb.mle(DATA, SECTOR, kind="covariance"),
        prior_strength=75,
        log_likelihood=False,
        tune=500,
        target_accept=0.8,
        cores=1,
        **SHORT,
    )
    assert updated.posterior.attrs["prior_strength"] == 75
    assert {"prior_A", "prior_lam"} <= set(dims(updated.constant_data))
    assert "mu" not in updated.posterior and not hasattr(updated, "log_likelihood")


def test_predictions_from_a_saved_fit(idata, tmp_path):
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = az.from_netcdf(str(tmp_path / "fit.nc"))
    scores = pb.log_predictive(loaded, DATA[:3])
    assert scores.index.equals(DATA.index[:3])
    assert_allclose(scores, pb.log_predictive(idata, new_rows=DATA[:3]))
    fresh = pb.predict(loaded, n_rows=4, random_seed=1)
    assert dict(fresh.sizes) == {"chain": 2, "draw": 20, "obs": 4, "feature": 5}
    filled = pb.predict(loaded, DATA[:3].assign(JPM=np.nan), random_seed=1)
    assert_allclose(filled.sel(feature="C").mean(SAMPLE), DATA["C"][:3])
    assert (pb.predict(idata, {"XOM": -5}, random_seed=1).sel(feature="XOM") == -5).all()
    stress = pb.predict(idata, block_means={"oil": -5}, random_seed=1)
    assert_allclose(stress.sel(feature=["XOM", "CVX"]).mean("feature"), -5)
    assert pb.partial_correlation(idata, "all").dims == MATRIX
    assert set(pb.posterior_matrix(idata, "inverse").data_vars) == {"A", "lam", "d", "b"}


def test_comparing_and_learning():
    labels = pd.DataFrame({"sector": SECTOR, "one": 0})
    result = pb.compare_partitions(DATA, labels, progressbar=False)
    assert result.table.index.tolist() == ["sector", "one"]
    columns = "elpd se p elpd_diff dse weight bic K cv pareto_k reliable"
    assert set(columns.split()) <= set(result.table)
    assert result.table.loc["sector", ["K", "cv", "elpd_diff"]].tolist() == [2, "loo", 0]
    assert set(result.elpd) == {"sector", "one"} and result.fits == {}
    assert pb.plot_comparison(result).figure
    candidates = {"sector": SECTOR, "learned": partial(pb.learn_partition, max_blocks=3)}
    with ThreadPoolExecutor(2) as executor:
        folded = pb.compare_partitions(
            DATA, candidates, folds=np.arange(80) // 40, executor=executor, **QUIET
        )
    assert folded.table["cv"].tolist() == ["kfold"] * 2
    learned = pb.learn_partition(DATA, start=SECTOR, refine=True, **QUIET)
    assert learned.to_frame()[["start", "block"]].eq(SECTOR, axis=0).all(axis=None)
    assert learned.to_frame()["probability"].between(0, 1).all()
    assert learned.probabilities.shape == (5, 2) and np.isfinite(learned.score)
    assert pb.mle(DATA, learned.partition).partition.K == 2


def test_algebra():
    blocks = pb.Partition(SECTOR)
    assert (blocks.n, blocks.K, list(blocks.labels), list(blocks.codes)) == (5, 2, BLOCKS, CODES)
    assert blocks.to_series().to_dict() == SECTOR.to_dict() and list(blocks.variables) == NAMES
    assert list(blocks.sum(np.ones(5))) == list(blocks.sizes) == [3, 2]
    assert list(pb.Partition.from_sizes([2, 1]).codes) == [0, 0, 1]
    C, b = pb.BlockMatrix.from_correlation(RHO, blocks), np.arange(5.0)
    assert C.is_positive_definite() and C.shape == (5, 5)
    assert_allclose(pb.BlockMatrix(C.A, C.lam, blocks).to_dense(), DENSE)
    assert_allclose(pb.BlockMatrix.project(DENSE, blocks).to_entries()[1], RHO)
    assert_allclose(C.solve(b), np.linalg.solve(DENSE, b))
    assert_allclose(C @ b, DENSE @ b)
    assert_allclose(C.logdet(), np.linalg.slogdet(DENSE)[1])
    assert_allclose(C.log().exp().to_dense(), DENSE)
    assert_allclose(C.inv().to_dense(), C.power(-1).to_dense())
    assert_allclose(cg(C, b)[0], C.solve(b), atol=1e-4)
    normal = stats.multivariate_normal(cov=C.to_scipy_covariance(sigma=2.0))
    assert_allclose(normal.logpdf(b), stats.multivariate_normal(cov=4 * DENSE).logpdf(b))
    assert C.partial_correlation(given="all").shape == (2, 2)


def test_estimators():
    estimate = pb.mle(DATA, SECTOR, two_stage=True)
    assert_allclose(estimate.to_frame().loc["oil", "oil"], DATA["XOM"].corr(DATA["CVX"]))
    assert_allclose(estimate.sigma, DATA.std(ddof=0))
    assert_allclose(estimate.mu, DATA.mean())
    assert estimate.rho[1, 1] == pytest.approx(estimate.matrix.to_dense()[0, 2])
    assert estimate.bic > estimate.aic > -2 * estimate.loglik and estimate.n_rows == 80
    estimate = pb.mle(DATA, SECTOR)
    scores = pb.score(estimate, DATA)
    assert scores.A.shape == scores.covariance.shape == (80, 2, 2)
    assert scores.lam.shape == scores.variance.shape == (80, 2)
    assert pb.standard_errors(estimate, DATA, sandwich=True).rho.loc["oil", "banks"] > 0
    test = pb.lr_test(DATA, ["all"] * 5, SECTOR)
    assert test.df == 2 and test.reliable
    assert test.statistic > 20 and test.pvalue < 1e-4
    summary = pb.summarize_partitions(DATA, {"sector": SECTOR})
    assert {"mean", "std", "min", "q10", "q50", "q90", "max", "bic", "K"} <= set(summary)
    X = DATA.values
    assert pb.cross_moment(X, X, CODES, CODES).to_dense().shape == (5, 5)
    y = X @ np.array([2.0, -1.0])[CODES]
    for options in ({}, {"instruments": X, "instrument_blocks": CODES}):
        regression = pb.regress(y, X, CODES, **options)
        assert_allclose(regression.coef[:2], [-1, 2], atol=0.5)
        assert regression.predict(X).shape == (80,)


def test_plots(idata):
    estimate, axes = pb.mle(DATA, SECTOR), plt.subplots(1, 6)[1]
    assert pb.plot_correlation(idata, stat="sd", ax=axes[0]) is axes[0]
    assert pb.plot_correlation(estimate, partial=True, ax=axes[1]) is axes[1]
    rho = idata.posterior["rho"]
    assert pb.plot_correlation(rho, blocks=SECTOR, to_size=True, ax=axes[2]) is axes[2]
    assert pb.plot_within(idata, estimate=estimate, prob=0.9, sort=True, ax=axes[3]) is axes[3]
    assert pb.plot_check(idata, ax=axes[4]).get_legend().get_texts()


@pytest.mark.compiled
def test_densities():
    C, x = pb.BlockMatrix.from_correlation(RHO, CODES), DATA.values[:3]
    for matrix in (
        {"rho": RHO},
        {"A": C.A, "lam": C.lam},
        {"chol": np.linalg.cholesky(C.A), "lam": C.lam},
    ):
        normal = pb.BlockMvNormal.dist(1.0, sigma=2.0, partition=CODES, **matrix)
        expected = stats.multivariate_normal(np.ones(5), 4 * DENSE).logpdf(x)
        assert_allclose(pm.logp(normal, x).eval(), expected)
    heavy = pb.BlockMvStudentT.dist(5, 1.0, rho=RHO, partition=CODES)
    assert_allclose(pm.logp(heavy, x).eval(), stats.multivariate_t(np.ones(5), DENSE, 5).logpdf(x))
    prior = pb.BlockCorrelationPrior.dist(CODES, center=0.3, strength=20)
    assert pm.draw(prior, draws=3, random_seed=1).shape == (3, 2, 2)


@pytest.mark.compiled
def test_the_trace_of_a_model_of_ones_own():
    blocks = pb.Partition(CODES)
    start = pb.mle(DATA.values, blocks, center=False)
    with pm.Model() as model:
        rho = pb.BlockCorrelationPrior("rho", blocks, start=start)
        pb.BlockMvNormal("x", rho=rho, partition=blocks, observed=DATA.values)
        assert_allclose(pb.initial_values(model)["rho"], start.rho)
        trace = pm.sample(2, tune=0, step=pm.Metropolis(), **ONE_CHAIN).posterior
    assert trace["rho"].dims == (*SAMPLE, "rho_dim_0", "rho_dim_1")
    assert trace["rho"].sel(rho_dim_0=0, rho_dim_1=1).shape == (1, 2)
    with pm.Model() as model:
        A, lam = pb.BlockCovariancePrior("cov", blocks, start=start)
        scale = pb.BlockScalePrior("scale", blocks, start=start)
        pb.BlockMvNormal("x", A=A, lam=lam, sigma=scale, partition=blocks, observed=DATA.values)
    assert pb.initial_values(model)["cov_rho"].shape == (2, 2)


@pytest.mark.compiled
def test_the_one_known_break():
    """Here ``.sel(rho_dim_0=0)`` worked for named labels. Release 818f4d6 made them the coords."""
    with pm.Model():
        pb.BlockCorrelationPrior("rho", SECTOR)
        rho = pm.sample_prior_predictive(2, random_seed=1).prior["rho"]
    assert rho["rho_dim_0"].values.tolist() in ([0, 1], BLOCKS)
    assert rho.isel(rho_dim_0=0, rho_dim_1=1).shape == (1, 2)


@pytest.mark.compiled
def test_the_default_model():
    model = pb.block_model(DATA.mask(np.eye(80, 5, dtype=bool)), SECTOR, likelihood="studentt")
    assert {"rho", "A", "lam", "sigma", "mu", "nu", "x"} <= set(model.named_vars)
    assert tuple(model.named_vars_to_dims["rho"]) == MATRIX[2:]
    assert list(model.coords["block"]) == BLOCKS and list(model.coords["feature"]) == NAMES
