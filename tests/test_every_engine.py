"""A short tour through every engine and door. CI runs it on the lowest versions that we allow."""

import arviz as az
import numpy as np
import pytest

import pymc_block as pb
from tests.engines.agreement import assert_agreement, discrepancies
from tests.oracles import dense_logpdf
from tests.workflow.helpers import CODES, QUIET, dense_draws, load


@pytest.mark.parametrize("method", ["gibbs", pytest.param("nuts", marks=pytest.mark.compiled)])
def test_a_sampler_agrees_with_the_exact_method(method, data, labels, tmp_path):
    options = {"kind": "covariance", "chains": 2, "draws": 1500, **QUIET}
    sampled, exact = (pb.fit(data, labels, method=m, **options) for m in (method, "exact"))
    assert_agreement(*discrepancies(sampled, exact), smallest_fault=0.2)
    sampled.to_netcdf(str(tmp_path / "fit.nc"))
    loaded = load(tmp_path / "fit.nc")
    expected = dense_logpdf(data.values, *next(dense_draws(loaded, CODES)))
    np.testing.assert_allclose(loaded.log_likelihood["x"][0, 0], expected)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23 on pandas 3
@pytest.mark.parametrize("options", [{}, {"folds": 3}, {"likelihood": "studentt", "chains": 2}])
def test_comparisons(options, data, labels):
    result = pb.compare_partitions(data, {"one": [0] * 10, "true": labels}, **options, **QUIET)
    assert result.table.index[0] == az.compare(result.elpd).index[0] == "true"


@pytest.mark.filterwarnings("ignore:.*effective sample size")  # the chain is short
def test_factors_a_learned_partition_and_a_track(data, labels):
    gappy = data.mask(np.eye(150, 10, dtype=bool))
    idata = pb.fit(gappy, pb.BlockFactors(labels, 1), chains=1, draws=200, tune=50, **QUIET)
    np.testing.assert_allclose(pb.covariance(idata).variances, data.var(), rtol=0.25)
    learned = pb.learn_partition(gappy, **QUIET).partition
    assert len(set(learned.codes[CODES == 0])) == 1 < learned.K
    path = pb.track(gappy, labels, warmup=100, progressbar=False)
    assert len(path.log_predictive) == 50 and np.isfinite(path.log_predictive).all()
    assert pb.plot_correlation(idata).figure.axes


@pytest.mark.parametrize("library", ["sklearn", "skfolio"])
def test_an_adapter(library, data, labels):
    pytest.importorskip(library)
    model = getattr(pb, library).BlockCovariance(labels).fit(data)
    expected = dense_logpdf(data.values, model.location_, model.covariance_).mean()
    assert model.score(data) == pytest.approx(expected)
