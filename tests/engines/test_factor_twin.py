"""The Gibbs sampler for blocks with factors, against NUTS on the same model."""

import inspect

import numpy as np
import nutpie
import pytest

import pymc_block as pb
from tests.distributions.helpers import sample_with_jax
from tests.engines.agreement import discrepancies, with_covariates
from tests.workflow.helpers import QUIET

pytestmark = pytest.mark.compiled
CODES = np.array([0, 1, 0, 1, 0, 1, 0, 2, 3, 3])
#: A mass matrix that follows the posterior's correlations takes a third of the gradients.
LOW_RANK = (
    {"adaptation": "low_rank"}
    if "adaptation" in inspect.signature(nutpie.sample).parameters
    else {"low_rank_modified_mass_matrix": True}
)


def rows(rng, T=30):
    """Few rows, so that the prior matters, but signs that are beyond doubt."""
    g = rng.normal(size=(T, 4)) + 0.6 * rng.normal(size=(T, 1))
    x = g[:, CODES] * [1, 1, -1, 1, 0.8, 1.2, 1, 1, 1, 1] + 0.6 * rng.normal(size=(T, 10))
    x += 0.4 * rng.normal(size=(T, 1)) * [1, -1, 1, 1, -1, 0, 0, 1, 0, 0]
    x = x / np.sqrt(rng.chisquare(6, (T, 1)) / 6) * np.arange(1, 11) + 3
    x[rng.random(x.shape) < 0.05] = x[:13, 4] = np.nan
    return x


def test_gibbs_agrees_with_nuts():
    x, structure = rows(np.random.default_rng(0)), pb.BlockFactors(CODES, 1)
    x, X = with_covariates(x, np.random.default_rng(1))
    options = {"likelihood": "studentt", "covariates": X}
    gibbs = pb.fit(x, structure, **options, draws=5000, chains=1, **QUIET)
    model = pb.block_model(x, structure, **options)
    nuts = sample_with_jax(
        model, draws=600, tune=250, target_accept=0.85, var_names=list(gibbs.posterior), **LOW_RANK
    )
    z, errors = discrepancies(gibbs, nuts)
    assert np.abs(z).max() < 5
    assert np.median(errors) < 0.1
