"""The steps that speed up an ordinal chain must leave the posterior as it is."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pymc_block.engines.gibbs.moves.blocks.sampler import BlockChain
from pymc_block.engines.gibbs.moves.factors.sampler import FactorChain
from pymc_block.model.chain import Chain, Coefficients, ConditionalRows, NoisePrior
from pymc_block.model.ordinal import step
from pymc_block.model.ordinal.latent import Answers
from pymc_block.model.ordinal.part import Ordinal
from pymc_block.model.ordinal.scales import draw_scales
from tests.engines.agreement import assert_agreement
from tests.model.ordinal.agreement import CASES, discrepancies, problem
from tests.model.ordinal.helpers import CODES, RHO, fit
from tests.oracles import simulate
from tests.workflow.helpers import SEED


@pytest.mark.parametrize("case", [case for case in CASES if "covariates" in case])
def test_the_posterior_is_that_of_plain_data_augmentation(case, monkeypatch):
    data, blocks, options = problem(case, 0)
    monkeypatch.setattr(step, "_MOST_INFORMATION", 1.0)  # all columns are rare
    quick = fit(data, blocks, draws=2000, random_seed=SEED, **options)
    monkeypatch.setattr(step, "_MOST_INFORMATION", 0.0)
    monkeypatch.setattr(FactorChain, "noise_prior", Chain.noise_prior)
    plain = fit(data, blocks, draws=2000, random_seed=SEED, **options)
    assert_agreement(*discrepancies(plain, quick), smallest_fault=0.6)


def test_stretching_blocks_and_visiting_faint_ones_keep_even_the_latent_scales(monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": rng.normal(size=16), "site": np.resize(list("abc"), 16)})
    data = np.digitize(simulate(RHO, CODES, 16, rng) + 0.5 * X[["dose"]].values, [-0.3, 0.7])
    options = {"covariates": X, "draws": 2500, "random_seed": SEED}
    monkeypatch.setattr(Ordinal, "finish", lambda *arguments: None)
    monkeypatch.setattr(step, "_FAINT", 1.0)
    monkeypatch.setattr(step, "_MOST_FAINT", 1.0)
    monkeypatch.setattr(step, "_EXTRA_VISITS", 1)
    quick = fit(data, CODES, **options)
    monkeypatch.setattr(step, "_FAINT", 0.0)
    monkeypatch.setattr(BlockChain, "stretch_blocks", Chain.stretch_blocks)
    plain = fit(data, CODES, **options)
    for idata in (quick, plain):
        idata.posterior["sigma"].values[:] = np.log(idata.posterior["sigma"].values)
    z, errors = discrepancies(plain, quick)
    assert_agreement(z, errors, smallest_fault=0.6)


def test_a_stretch_has_the_distribution_that_the_priors_give_it(rng):
    """Two variables of one block, which the prior of their coefficients ties together."""
    center, origin = np.array([[1.0], [-1.0]]), np.array([0.2, -0.1])
    whole, cuts, d = np.array([[0.8], [-0.3]]), np.array([1.0, -1.5]), np.array([0.7, 1.2])
    own, shared, spread, noise = 2.0, -0.8, 1.5, NoisePrior(2.0, np.array([1.0, 3.0]), origin)

    grid = np.stack(np.meshgrid(*[np.geomspace(0.1, 20, 300)] * 2), axis=-1)
    prior = stats.multivariate_normal(center[:, 0], np.linalg.inv(own * np.eye(2) + shared))
    each = stats.invgamma(2.0, scale=noise.rate).pdf(grid**2 * d)
    each *= stats.norm(0, spread).pdf(origin + grid * (cuts - origin)) * grid**4  # the Jacobian
    mass = prior.pdf(grid * whole[:, 0]) * each.prod(axis=-1)
    expected = np.einsum("ab,abi->i", mass / mass.sum(), np.log(grid))

    answers = Answers(np.zeros((2, 3), np.uint8), np.array([2, 2]), np.full(2, spread), d > 0)
    bounds = np.column_stack([[-np.inf] * 2, cuts, [np.inf] * 2])
    values, cells, s, logs = cuts[:, None] - [1.0, 2, 3], np.ones((2, 3)), np.ones(2), []
    for _ in range(4000):
        rest = np.ones(3), np.zeros(3, np.intp), np.ones((1, 1)), np.zeros((1, 1, 1))
        given = ConditionalRows(cells, np.zeros((2, 1)), np.array([0, 2]), d**-0.5 / s, *rest)
        terms = (np.full((2, 1), x) for x in (1.0, own, shared))
        free = Coefficients(
            np.ones((1, 3)), np.zeros((1, 1), np.intp), s[:, None] * whole - center, center, *terms
        )
        s = s * draw_scales(given, answers, bounds, values, free, noise, rng)
        logs.append(np.log(s))
    runs = np.reshape(logs, (40, -1, 2)).mean(axis=1)
    assert (abs(runs.mean(axis=0) - expected) < 4.5 * runs.std(axis=0) / np.sqrt(40)).all()
    np.testing.assert_allclose(bounds[:, 1:2] - values, np.outer(s, [1, 2, 3]))
    np.testing.assert_allclose(cells, np.outer(s, np.ones(3)))
