"""What combines with what. A combination works and finds the planted values, or it is refused."""

import inspect
from itertools import product

import numpy as np
import pandas as pd
import pytest

import pymc_block as pb
from tests.oracles import simulate
from tests.workflow.helpers import QUIET, SAMPLE, load

CODES = np.repeat([0, 1], 4)
RHO = np.array([[0.6, 0.2], [0.2, 0.4]])
T, EFFECT = 300, 0.7
LATENT = ["ordinal", "poisson", "censored"]
#: The chains are too short to be judged.
pytestmark = pytest.mark.filterwarnings("ignore:the posterior is unreliable")


def study(rng, *, covariates=False, likelihood="normal", by=False, gaps=False):
    """Rows, and the options that describe them."""
    x, options = simulate(RHO, CODES, T, rng), {"likelihood": likelihood}
    if likelihood == "studentt":
        x /= np.sqrt(rng.chisquare(6, (T, 1)) / 6)
    if covariates:
        options["covariates"] = pd.Series(rng.normal(size=T), name="dose")
        x += EFFECT * options["covariates"].to_numpy()[:, None]
    if by:
        options["by"] = pd.Series(np.resize(["a", "b"], T))
        x += 0.5 * (options["by"] == "b").to_numpy()[:, None]
    if likelihood == "ordinal":
        x = np.digitize(x, [-1, 0, 1]).astype(float)
    if likelihood == "poisson":
        options["exposure"] = pd.Series(rng.lognormal(1, 0.5, T))
        x = rng.poisson(np.exp(x) * options["exposure"].to_numpy()[:, None]).astype(float)
    if likelihood == "censored":
        x, options = x.clip(-0.3, 2), options | {"likelihood": "normal", "censored": (-0.3, 2)}
    if gaps:
        x[rng.random(x.shape) < 0.05] = np.nan
    return pd.DataFrame(x, columns=list("ABCDEFGH")), options


def check(data, blocks, options, path, **more):
    idata = pb.fit(data, blocks, chains=1, draws=120, tune=60, **options, **more, **QUIET)
    idata.to_netcdf(str(path / "fit.nc"))
    idata = load(path / "fit.nc")
    truth = {"group_rho" if "by" in options else "rho": RHO}
    truth |= {"block_beta": EFFECT} if "covariates" in options else {}
    for name, value in truth.items():
        draws = idata.posterior[name]
        assert (abs(draws.mean(SAMPLE) - value) < 5 * draws.std(SAMPLE)).all(), name
        assert (draws.std(SAMPLE) < 0.1).all(), name
    known = {
        name: options[name][:20] for name in ("covariates", "by", "exposure") if name in options
    }
    scores = pb.log_predictive(idata, data[:20], **known)
    shuffled = data[:20].apply(lambda x: np.roll(x, ord(x.name)))
    assert scores.sum() > pb.log_predictive(idata, shuffled, **known).sum()
    assert pb.predict(idata, data[:20], draws=2, **known).notnull().all()
    few = idata.sel(draw=slice(None, None, 10))
    assert pb.predict(few, data[:20], expected=True, **known).notnull().all()
    assert pb.latent_blocks(few, data[:20], **known)["scores"].notnull().all()
    assert pb.summary(idata).misfit["srmr"] < 0.1


@pytest.mark.parametrize(
    ("covariates", "likelihood", "by"),
    list(product([False, True], ["normal", "studentt", *LATENT], [False, True])),
)
def test_in_the_gibbs_sampler_all_combine(covariates, likelihood, by, rng, tmp_path):
    data, options = study(rng, covariates=covariates, likelihood=likelihood, by=by, gaps=True)
    check(data, CODES, options, tmp_path)


@pytest.mark.parametrize("likelihood", ["studentt", *LATENT])
def test_factors_take_covariates_with_any_observation(likelihood, rng, tmp_path):
    data, options = study(rng, covariates=True, likelihood=likelihood, gaps=True)
    check(data, pb.BlockFactors(CODES, 1), options, tmp_path)


def test_the_closed_forms_and_the_search_take_covariates(rng, tmp_path):
    data, options = study(rng, covariates=True)
    check(data, CODES, options, tmp_path, method="exact")
    dose = options["covariates"]
    np.testing.assert_allclose(pb.mle(data, CODES, covariates=dose).rho, RHO, atol=0.18)
    learned = pb.learn_partition(data, covariates=dose, **QUIET).partition
    assert learned.codes[0] != learned.codes[-1]


@pytest.mark.compiled
@pytest.mark.parametrize("part", [{"covariates": True}, {"likelihood": "ordinal"}, {"by": True}])
def test_block_model_takes_each(part, rng):
    data, options = study(rng, **part)
    added = {"covariates": "beta", "likelihood": "cutpoints", "by": "group_rho"}[next(iter(part))]
    assert added in pb.block_model(data, CODES, **options).named_vars


def test_the_rest_is_refused_or_has_no_such_argument(rng):
    ratings, by = study(rng, likelihood="ordinal")[0], np.arange(T) % 2
    for call, arguments, options, message in [
        (pb.fit, [CODES], {"method": "exact", "likelihood": "ordinal"}, "no exact posterior"),
        (pb.fit, [CODES], {"method": "exact", "likelihood": "poisson"}, "no exact posterior"),
        (pb.fit, [CODES], {"method": "exact", "censored": (0, None)}, "no exact posterior"),
        (pb.learn_partition, [], {"likelihood": "poisson"}, "likelihood"),
        (pb.track, [CODES], {"likelihood": "poisson"}, "likelihood"),
        (pb.fit, [CODES], {"method": "exact", "by": by}, "exact"),
        (pb.fit, [pb.BlockFactors(CODES)], {"by": by}, "BlockFactors"),
        (pb.block_model, [pb.BlockFactors(CODES)], {"by": by}, "BlockFactors"),
        (pb.learn_partition, [], {"likelihood": "ordinal"}, "likelihood"),
        (pb.track, [CODES], {"likelihood": "ordinal"}, "likelihood"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(ratings, *arguments, **options)
    absent = {
        pb.mle: {"likelihood", "by", "censored"},
        pb.learn_partition: {"by", "censored"},
        pb.track: {"covariates", "by", "censored"},
    }
    for call, names in absent.items():
        assert not names & set(inspect.signature(call).parameters)
