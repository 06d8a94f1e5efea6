import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.labels.partition import Partition
from pymc_block.model.augmented.truncation import truncate
from pymc_block.model.factors.rows import FactorRows
from pymc_block.model.latent.measurement import measurement
from pymc_block.model.latent.scores import given_evidence, given_values, score_model

BLOCKS = Partition([0, 1, 0, 1, 0, 1, 0])
LOADINGS = np.array([0.8, 0.6, -0.7, 0.5, 0.5, -0.7, 0.6])
MODEL = score_model(BLOCKS, LOADINGS, np.array([[1, 0.5], [0.5, 1]]))


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_the_loadings_are_least_squares_whatever_the_split_between_block_and_factors(seed):
    rng = np.random.default_rng(seed)
    extra = 0.1 * rng.normal(size=(7, 2))
    matrix = LowRank(MODEL.noise, Design(BLOCKS, LOADINGS, extra), np.kron(np.eye(2), MODEL.core))
    # The same matrix, with the first block's part in the place of a common factor.
    moved = np.c_[LOADINGS * (BLOCKS.codes == 0), extra]
    core = np.eye(5)
    core[1:, 1:] = matrix.core[np.ix_([1, 0, 2, 3], [1, 0, 2, 3])]
    other = LowRank(
        MODEL.noise, Design(BLOCKS, np.where(BLOCKS.codes, LOADINGS, 1e-9), moved), core
    )
    dense = matrix.times(np.eye(7))
    R = dense / np.sqrt(np.outer(dense.diagonal(), dense.diagonal()))
    pairs = np.triu(BLOCKS.codes[:, None] == BLOCKS.codes, 1)
    best = optimize.least_squares(lambda x: (R - np.outer(x, x))[pairs], LOADINGS).x
    a, b = (best * (BLOCKS.codes == k) for k in (0, 1))
    for each in (matrix, other):
        found = measurement(FactorRows.of(LowRank.stack([each])))
        assert_allclose(found.loadings[0], best, atol=1e-3)
        assert_allclose(found.correlation[0, 0, 1], a @ R @ b / (a @ a * b @ b), atol=1e-3)
        assert_allclose(
            found.reliability[0, 0], abs(a).sum() ** 2 / (np.sign(a) @ R @ np.sign(a)), atol=1e-3
        )


def on_a_grid(log_density):
    """The mean and variance of the two scores, given the log of their joint density with a row."""
    g = np.stack(np.meshgrid(*[np.linspace(-12, 12, 241)] * 2), axis=-1).reshape(-1, 2)
    p = np.exp(log_density(g))
    mean = p @ g / p.sum()
    return mean, p @ (g - mean) ** 2 / p.sum()


@pytest.mark.parametrize("nu", [None, 6.0])
def test_scores_given_values_match_numerical_integration(nu, rng):
    z = np.append(rng.uniform(-2, 2, 6), np.nan)
    B = (LOADINGS[:, None] * np.eye(2)[BLOCKS.codes])[:6]
    joint = np.block(
        [[MODEL.core, MODEL.core @ B.T], [B @ MODEL.core, MODEL.times(np.eye(7))[:6, :6]]]
    )
    law = stats.multivariate_t(None, joint, nu or np.inf)
    expected = on_a_grid(lambda g: law.logpdf(np.c_[g, np.tile(z[:6], (len(g), 1))]))
    found = given_values(MODEL, z[None].copy(), Gaps(~np.isnan(z[None]), 2), nu)
    assert_allclose(np.squeeze(found), expected, atol=1e-4)


def test_scores_given_intervals_match_numerical_integration():
    inf, sd = np.inf, np.sqrt(MODEL.noise)
    lower = np.array([[2.5, -inf, -0.3, 0.4, -inf, -inf, 1.0], [-inf] * 3 + [-1.0] + [-inf] * 3])
    upper = np.array([[inf, 0.0, 0.1, 0.4, inf, -1.0, inf], [2.0] * 3 + [-1.0] + [2.0] * 3])

    def evidence(rows, mean, sd):
        return truncate((lower[rows] - mean) / sd, (upper[rows] - mean) / sd)

    found = np.array(given_evidence(MODEL, evidence, np.zeros((2, 2, 7))))
    for t, (a, b) in enumerate(zip(lower, upper, strict=True)):

        def log_density(g, a=a, b=b):
            cell = stats.norm(g[:, BLOCKS.codes] * LOADINGS, sd)
            each = np.where(a == b, cell.pdf(a), cell.cdf(b) - cell.cdf(a)).clip(1e-300)
            return stats.multivariate_normal(None, MODEL.core).logpdf(g) + np.log(each).sum(axis=1)

        assert_allclose(found[:, t], on_a_grid(log_density), atol=0.02)
