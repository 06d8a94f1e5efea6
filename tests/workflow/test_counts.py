"""Counts and censored values. tests/test_combinations.py joins them with the other parts."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pymc_block as pb
from pymc_block.model.blocks.rows import BlockRows
from pymc_block.model.censored.rows import CensoredRows
from pymc_block.model.counts.rows import CountRows
from pymc_block.tables.table import Counts
from pymc_block.workflow.stored import Fit
from tests.oracles import simulate
from tests.workflow.helpers import QUIET, SAMPLE, load, quick_fit

CODES, RHO = np.array([0, 0, 0, 1, 1, 2]), 0.2 + 0.3 * np.eye(3)
MU, SIGMA, R = np.array([0.5, -0.5]), np.array([1.2, 0.8]), 0.6
PAIR = BlockRows.from_correlation(pb.Partition([0, 0]), np.array([[[R]]]), SIGMA[None], MU[None])
NORMAL = stats.multivariate_normal(MU, np.outer(SIGMA, SIGMA) * [[1, R], [R, 1]])
GRID = np.stack(np.meshgrid(*[np.linspace(-8, 8, 641)] * 2, indexing="ij"), axis=-1)
WEIGHTS = NORMAL.pdf(GRID) * (16 / 640) ** 2
LIMITS = np.array([[0.0, -1.0], [2.0, np.inf]])
pytestmark = pytest.mark.filterwarnings("ignore:the posterior is unreliable")


def study(kind, rng, T=150):
    z = pd.DataFrame(simulate(RHO, CODES, T, rng), columns=list("ABCDEF"))
    if kind == "censored":
        return z.clip(-0.3, 1.5), {"censored": (-0.3, 1.5)}
    exposure = pd.Series(rng.lognormal(0.5, 0.5, T))
    return np.exp(z).mul(exposure, axis=0).apply(rng.poisson), {
        "likelihood": kind,
        "exposure": exposure,
    }


def counts_of(exposure):
    return CountRows(PAIR, Counts(np.ones(2, bool), np.array(exposure, float), True))


def test_a_row_of_counts_against_quadrature(rng):
    y = np.array([[0, 0], [3, 1], [40, 0], [np.nan, 2], [0, 9]])
    exposure = np.array([[1, 1], [2, 0.5], [1, 3], [1, 1], [0, 1]])
    masses = [
        WEIGHTS * np.nanprod(stats.poisson.pmf(row, E * np.exp(GRID)), axis=-1)
        for row, E in zip(y, exposure, strict=True)
    ]
    rows = counts_of(exposure)
    found = rows.integrate(y)
    assert (abs(found.value - np.log(np.sum(masses, axis=(1, 2)))) < 4 * found.error + 1e-4).all()
    many = rows[np.zeros(4000, int)]
    expected = many.expected_entries(y, rng)[:, 3, 0]
    truth = np.average(np.exp(GRID[..., 0]), weights=masses[3])
    assert abs(expected.mean() - truth) < 5 * expected.std() / np.sqrt(len(expected))
    # The harmonic mean over the latent draws is the cell's probability given the other cell.
    weights = np.exp(-many.cell_log_density(y)[:, 1, 1])
    alone = (WEIGHTS * stats.poisson.pmf(3, 2 * np.exp(GRID[..., 0]))).sum()
    assert abs(weights.mean() - alone / masses[1].sum()) < 5 * weights.std() / np.sqrt(2000)


@given(st.integers(0, 10**6), st.floats(-4, 4))
def test_one_count_of_any_size_against_quadrature(y, surprise):
    log_exposure = np.log(y + 1) + surprise
    z = np.log(y + 1) - log_exposure + np.linspace(-14, 10, 4001) / np.sqrt(y + 1)
    joint = stats.norm.pdf(z, MU[0], SIGMA[0]) * stats.poisson.pmf(y, np.exp(z + log_exposure))
    rows, values = counts_of([[np.exp(log_exposure)]]), np.array([[y, np.nan]])
    assert_allclose(rows.integrate(values).value, np.log(np.trapezoid(joint, z)), atol=2e-3)
    shift = rows.update(values, MU[None], SIGMA[None])[0]
    assert_allclose(MU[0] + SIGMA[0] * shift[0, 0], np.average(z, weights=joint), atol=2e-3)


def test_a_censored_row_against_scipy(rng):
    x = np.array([[0, -1], [-5, -7], [2, -1], [1.5, -1], [1, 0.3], [np.nan, np.nan]])
    given_first = stats.norm(MU[1] + R * SIGMA[1] / SIGMA[0], SIGMA[1] * np.sqrt(1 - R**2))
    truth = [NORMAL.cdf([0, -1])] * 2 + [NORMAL.cdf([50, -1]) - NORMAL.cdf([2, -1])]
    truth += [stats.norm.pdf(1.5, MU[0], SIGMA[0]) * given_first.cdf(-1), NORMAL.pdf(x[4]), 1]
    rows = CensoredRows(PAIR, LIMITS)
    found = rows.integrate(x)
    assert (abs(found.value - np.log(truth)) < 4 * found.error + 2e-3).all()
    means = np.einsum("ij,ijk->k", WEIGHTS, GRID.clip(*LIMITS))
    assert_allclose(rows.expected_entries(x, rng)[0, -1], means, atol=1e-3)


def assert_close_in_distribution(first, second, names, slack=0.0):
    for name in names:
        a, b = first.posterior[name], second.posterior[name]
        with np.errstate(invalid="ignore"):  # the rho of a one-variable block is constant
            errors = [az.mcse(x, var_names=[name])[name].fillna(0).values for x in (first, second)]
        error = np.hypot(*errors)
        sd = a.std(SAMPLE).values
        assert (
            abs(a.mean(SAMPLE).values - b.mean(SAMPLE).values) < 5 * error + slack * sd + 1e-8
        ).all()
        assert (abs(b.std(SAMPLE).values - sd) < 5 * error + slack * sd + 1e-8).all()


def test_counts_of_a_million_give_the_normal_fit_of_their_logarithms(rng):
    dose = rng.normal(size=300)
    y = rng.poisson(1e6 * np.exp(simulate(RHO, CODES, 300, rng) / 2 + dose[:, None] / 3))
    options = {"covariates": dose, "draws": 400, "tune": 50, "method": "gibbs", "pool": False}
    counts, logs = (
        quick_fit(y, CODES, likelihood="poisson", **options),
        quick_fit(np.log(y), CODES, **options),
    )
    # The scales' two priors differ in how they treat a block's overall size.
    assert_close_in_distribution(logs, counts, ["rho", "mu", "sigma", "beta"], slack=0.1)


@pytest.mark.compiled
@pytest.mark.parametrize("kind", ["poisson", "censored"])
def test_gibbs_agrees_with_nuts(kind, rng):
    data, options = study(kind, rng, T=50)
    data.iloc[::9, 1] = np.nan
    gibbs = quick_fit(data, CODES, **options, draws=2000)
    nuts = quick_fit(data, CODES, **options, method="nuts", draws=500, tune=300)
    assert_close_in_distribution(gibbs, nuts, ["rho", "mu", "sigma"])


@pytest.mark.parametrize("kind", ["poisson", "censored"])
def test_leaving_out_ranks_partitions_and_never_against_densities(kind, rng):
    data, options = study(kind, rng, T=250)
    candidates = {"true": CODES, "crossed": np.arange(6) % 3}
    short = {"draws": 150, "chains": 1, "tune": 50} | QUIET
    with pytest.warns(pb.BlockWarning, match="unreliable"):
        for cv, folds in (("cell", None), ("auto", 2)):
            result = pb.compare_partitions(data, candidates, cv=cv, folds=folds, **options, **short)
            assert result.table.index[0] == "true"
    plain = pb.compare_partitions(
        data + rng.normal(size=data.shape), {"a": CODES}, folds=2, **QUIET
    )
    with pytest.raises(ValueError) as caught:
        az.compare({"latent": result.elpd["true"], "normal": plain.elpd["a"]})
    assert "cannot be ranked against densities" in f"{caught.value} {caught.value.__cause__}"


def test_the_covariance_with_factors_is_in_the_units_of_the_log_rates(rng):
    y = rng.poisson(np.exp(simulate(RHO, CODES, 300, rng) * np.linspace(0.5, 2, 6) - 1))
    idata = quick_fit(y, pb.BlockFactors(CODES, 1), likelihood="poisson", tune=50)
    variances = (idata.posterior["sigma"] ** 2).mean(SAMPLE) + idata.posterior["mu"].var(SAMPLE)
    assert_allclose(pb.covariance(idata).variances, variances, rtol=0.02)


def test_exposure_and_limits_go_by_name_and_are_saved(rng, tmp_path):
    data, options = study("poisson", rng)
    cells = pd.DataFrame(np.outer(options["exposure"], np.arange(1, 7)), columns=data.columns)
    data["F"] = rng.normal(1000, 50, len(data))
    poisson = {"likelihood": "poisson", "continuous": "F", "draws": 5, "tune": 5}
    idata = quick_fit(data, CODES, exposure=cells.iloc[::-1, 4::-1], **poisson)
    same = quick_fit(data, CODES, exposure=cells.assign(F=1).to_numpy(), **poisson)
    assert idata.posterior["mu"].equals(same.posterior["mu"])
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = load(tmp_path / "fit.nc")
    assert loaded.posterior.attrs["pymc_block_format"] == 4
    new = pb.predict(loaded, exposure=pd.Series({"small": 1, "large": 10}), expected=True)
    assert_allclose((new.sel(obs="large") / new.sel(obs="small"))[0, 0], [10] * 5 + [1])
    with pytest.raises(ValueError, match="the fit has an exposure"):
        pb.predict(loaded)
    with pytest.raises(ValueError, match="'A' has a fraction"):
        pb.log_predictive(loaded, data.assign(A=0.5), exposure=1)

    idata = quick_fit(data, CODES, censored=({"C": 1, "A": 0}, None), draws=5, tune=5)
    drawn = pb.sample_posterior_predictive(idata).posterior_predictive["x"].min([*SAMPLE, "obs"])
    assert drawn[0] == 0 and drawn[1] < 0 and drawn[2] == 1


def test_every_labelled_form_of_an_exposure_gives_the_same_result(rng):
    data, options = study("poisson", rng, T=40)
    cells = pd.DataFrame(rng.uniform(1, 9, data.shape), columns=data.columns)
    short = {"likelihood": "poisson", "draws": 5, "tune": 5}
    for exposure in (options["exposure"], cells):
        idata = quick_fit(data, CODES, exposure=exposure, **short)
        for form in (exposure[::-1].to_dict(), xr.DataArray(exposure[::-1])):
            same = quick_fit(data, CODES, exposure=form, **short)
            assert same.posterior["mu"].equals(idata.posterior["mu"])

    new, of_new = data.iloc[:3, ::-1], cells.iloc[:3, ::-1]
    by_name, by_place = (pb.log_predictive(idata, new, exposure=x) for x in (of_new, of_new.values))
    assert by_name.equals(by_place)
    one, unit = (pb.predict(idata, exposure=x, expected=True) for x in (of_new.iloc[0], 1))
    assert_allclose((one / unit)[0, 0], cells[:1])


def test_a_limit_meets_the_values_that_rounding_left_beside_it(rng):
    z, limits = study("censored", rng)[0], pd.Series(np.log(np.arange(11, 17) / 10), list("ABCDEF"))
    data = z.clip(lower=limits, axis=1)

    def censored(data, lower):
        idata = quick_fit(data, CODES, censored=(lower, None), draws=2, tune=1)
        return Fit.read(idata).observed.censored

    for rounded in (data.astype("float32"), data.round(6)):
        assert (censored(rounded, xr.DataArray(limits[::-1])) == (z <= limits)).all(axis=None)
    with pytest.warns(pb.BlockWarning, match="'A'.* reaches its limit.*many equal 0.1 where"):
        censored(data.round(2), limits)


def test_a_mean_that_rests_on_unseen_counts_is_doubted(rng):
    y = rng.poisson(np.exp(simulate(RHO, CODES, 100, rng) * [4, 1, 1, 1, 1, 1] + 3))
    idata = quick_fit(y, CODES, likelihood="poisson", draws=20, tune=20)
    with pytest.warns(pb.BlockWarning, match="column 0 vary so much"):
        pb.predict(idata, expected=True)
    assert np.isfinite(pb.predict(idata, {0: 5}, expected=True)).all()


def test_replicated_counts_are_integers_and_the_fit_still_works(rng):
    data, options = study("poisson", rng, T=40)
    idata = quick_fit(data, CODES, **options, draws=5, tune=5)
    checked = pb.sample_posterior_predictive(idata)
    assert checked.observed_data["x"].dtype == checked.posterior_predictive["x"].dtype == np.int64
    assert idata.observed_data["x"].dtype == float
    assert pb.summary(checked).misfit.equals(pb.summary(idata).misfit)


Y = pd.DataFrame({"A": [0, 1, 2, 5], "B": [3, 0, 1, 1], "C": [1, 1, 0, 4]}, list("wxyz"))
POISSON = {"likelihood": "poisson"}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (Y.assign(B=-Y["B"]), POISSON, "'B' has a negative value"),
        (Y.assign(C=Y["C"] / 2), POISSON, "'C' has a fraction"),
        (Y.assign(A=0), POISSON, "'A' has only zeros"),
        (
            Y,
            POISSON | {"exposure": [0, 1, 1, 1]},
            "zero under a positive count in row 'w' of column 'B'",
        ),
        (Y, POISSON | {"exposure": [1, np.nan, 1, 1]}, "missing under a count in row 'x'"),
        (Y, POISSON | {"exposure": np.log([1, 0.5, 2, 2])}, "not its logarithm"),
        (Y, POISSON | {"exposure": Y["A"][1:]}, "exposure has no row 'w'"),
        (Y, POISSON | {"exposure": Y[["A", "B"]] + 1}, "exposure has no column 'C'"),
        (Y, POISSON | {"exposure": Y[["A"]] + 1}, "exposure has no column 'B'"),
        (Y, POISSON | {"exposure": "depth"}, "exposure takes numbers"),
        (Y, {"exposure": 1}, "applies to likelihood='poisson'"),
        (Y, POISSON | {"censored": (0, None)}, "censored applies to normal rows"),
        (Y, {"censored": (3, None)}, "'B' is censored in every row"),
        (Y, {"censored": ({"C": 2}, 1)}, "lower limit of column 'C' is not below"),
        (Y, {"censored": ({"D": 0}, None)}, "names 'D', which is not a column"),
        (Y, {"censored": ([0, 0], None)}, "the data have 3 columns"),
        (Y, {"censored": ("low", None)}, "must be None or numbers"),
        (Y, {"censored": 0}, "takes a pair"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        pb.fit(data, [0, 0, 1], **options)
