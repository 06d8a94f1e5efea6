"""Pickles of earlier releases name each class and function by the module that it had then."""

import pickle

import numpy as np
import pytest

import pymc_block as pb

RELEASED = {
    "_messages": "BlockWarning",
    "algebra.factored": "Covariance",
    "algebra.matrix": "BlockMatrix",
    "algebra.partition": "Partition",
    "distributions.correlation_prior": "BlockCorrelationPrior",
    "distributions.priors": "BlockCovariancePrior BlockScalePrior",
    "estimation.likelihood_ratio": "LikelihoodRatio lr_test",
    "estimation.mle": "Estimate NoEstimateError mle",
    "estimation.regression": "Regression regress cross_moment",
    "estimation.score": "Score score",
    "estimation.standard_errors": "StandardErrors standard_errors",
    "model.structure": "BlockFactors",
    "tracking.forecast": "Forecast",
    "workflow.compare": "Comparison compare_partitions",
    "workflow.learn": "LearnedPartition learn_partition",
    "workflow.ranking": "Comparison",
    "workflow.track": "Track track",
}


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_name_is_found(module):
    for name in RELEASED[module].split():
        assert pickle.loads(f"cpymc_block.{module}\n{name}\n.".encode()) is getattr(pb, name)


def test_the_transform_of_a_pickled_model_with_named_dimensions_is_found():
    assert pickle.loads(b"cpymc_block.dims.axes\nNamedTransform\n.").__name__ == "NamedTransform"


def test_an_estimate_from_before_covariates_works(data, labels):
    estimate = pb.mle(data, labels)
    expected = pb.score(estimate, data).A
    del vars(estimate)["beta"], vars(estimate)["_coding"]
    old = pickle.dumps(estimate, 0).replace(b"classical.mle", b"estimation.mle")
    loaded = pickle.loads(old.replace(b"labels.partition", b"algebra.partition"))
    np.testing.assert_array_equal(pb.score(loaded, data).A, expected)
