"""`estimate_covariance`, against the truth, against the samplers, and against dense moments."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

import pymc_block as pb
from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.lowrank import Conditional, Design, LowRank
from pymc_block.engines.factors import expectations, variational
from pymc_block.model.blocks import plugin
from tests.oracles import (
    block_sizes,
    dense_correlation,
    random_covariance,
    seeds,
    shuffled_codes,
    simulate,
)
from tests.workflow.helpers import CODES, QUIET, RHO

each_structure = pytest.mark.parametrize("factors", [None, "auto"], ids=["blocks", "factors"])


def structure(labels, factors):
    return labels if factors is None else pb.BlockFactors(labels, factors)


def in_units_of(C, reference):
    """The eigenvalues of C relative to another matrix, which are ones if the two agree."""
    return np.linalg.eigvals(np.linalg.solve(reference, C)).real


@each_structure
@pytest.mark.parametrize(("likelihood", "center"), [("normal", False), ("studentt", True)])
def test_many_rows_give_the_truth_though_values_are_missing_at_random(
    factors, likelihood, center, rng
):
    T, sigma, heavy = 3000, np.arange(1.0, 11), likelihood == "studentt"
    x = simulate(RHO, CODES, T, rng) / np.sqrt(rng.chisquare(8, (T, 1)) / 8 if heavy else 1)
    first, second = np.flatnonzero(CODES == 0)[:2]
    x[np.abs(x[:, first] - 0.3) > 0.8, second] = np.nan  # its own values have another mean and SD
    x[: T // 2, CODES == 2] = x[7] = np.nan
    options = {"likelihood": likelihood, "center": center}
    C = pb.estimate_covariance(3 * center + sigma * x, structure(CODES, factors), **options)
    truth = dense_correlation(RHO, CODES) * np.outer(sigma, sigma) * (8 / 6 if heavy else 1)
    # The sample covariance of 1,500 normal rows would have eigenvalues within 1 ± 2√(10 / 1500).
    assert np.abs(in_units_of(C.to_dense(), truth) - 1).max() < 0.25


@pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")
@each_structure
@pytest.mark.parametrize("likelihood", ["normal", "studentt"])
def test_few_rows_give_about_what_the_sampler_does(factors, likelihood, rng):
    codes, T = np.arange(60) % 4, 50
    loadings = rng.normal(0, 0.4, (2, 60)) * bool(factors)
    truth = dense_correlation(0.15 + 0.3 * np.eye(4), codes) + loadings.T @ loadings
    x = rng.multivariate_normal(np.zeros(60), truth, T)
    if likelihood == "studentt":
        x /= np.sqrt(rng.chisquare(10, (T, 1)) / 8)
    x[rng.random(x.shape) < 0.05] = np.nan
    blocks, options = structure(codes, factors), {"likelihood": likelihood}
    sampled = pb.covariance(pb.fit(x, blocks, chains=1, draws=400, tune=100, **options, **QUIET))

    def divergence(C):
        ratios = in_units_of(C, sampled.to_dense())
        return np.sum(ratios - 1 - np.log(ratios))

    assert (
        divergence(pb.estimate_covariance(x, blocks, **options).to_dense()) < divergence(truth) / 3
    )


@each_structure
def test_it_repeats_exactly_and_follows_names_and_units(factors, data, labels):
    C = pb.estimate_covariance(data, structure(labels, factors)).to_frame()
    before = data.copy()
    assert C.equals(pb.estimate_covariance(data, partition=structure(labels, factors)).to_frame())
    assert data.equals(before)
    other = pb.estimate_covariance(1e4 * data - 7, structure(labels[::-1], factors)).to_frame()
    pd.testing.assert_frame_equal(other / 1e8, C, rtol=1e-6)
    # In another order EM may stop a round sooner or later, which moves the matrix a little.
    other = pb.estimate_covariance(data.iloc[::-1, ::-1], structure(labels, factors)).to_frame()
    errors = np.sqrt(np.outer(np.diag(C), np.diag(C)) / len(data))
    assert (abs(other.loc[C.index, C.index] - C) < 0.3 * errors).all(axis=None)
    adapter = pb.sklearn.BlockCovariance(labels, factors or 0).fit(data)
    np.testing.assert_array_equal(adapter.covariance_, C)


@each_structure
def test_it_says_when_em_has_not_converged(factors, data, labels, monkeypatch):
    monkeypatch.setattr(variational, "_MOST_ROUNDS", 2)
    monkeypatch.setattr(plugin, "_MOST_FINAL_ROUNDS", 1)
    with pytest.warns(pb.BlockWarning, match="EM has not converged"):
        pb.estimate_covariance(data.mask(np.eye(150, 10, dtype=bool)), structure(labels, factors))


@pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")
@each_structure
def test_bad_input(factors, data, labels, rng):
    blocks = structure(labels, factors)
    with pytest.raises(ValueError, match="likelihood must be one of 'normal', 'studentt'"):
        pb.estimate_covariance(data, blocks, likelihood="ordinal")
    with pytest.raises(ValueError, match="'w' is constant"):
        pb.estimate_covariance(data.assign(w=1.0), blocks)
    with pytest.raises(ValueError, match="finite covariance only well above 2"):
        pb.estimate_covariance(
            (data - 5) / rng.normal(size=(150, 1)), blocks, likelihood="studentt"
        )


@pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")
@settings(max_examples=15)
@given(block_sizes, seeds)
def test_any_shape_gives_a_positive_definite_matrix_of_the_right_size(sizes, seed):
    rng = np.random.default_rng(seed)
    codes = shuffled_codes(sizes, rng)
    x = rng.normal(size=(rng.integers(8, 30), len(codes)))
    x[3:][rng.random(x[3:].shape) < rng.choice([0, 0.2])] = np.nan
    for blocks in (codes, pb.BlockFactors(codes, 0), pb.BlockFactors(codes)):
        C = pb.estimate_covariance(x, blocks).to_dense()
        assert np.linalg.eigvalsh(C)[0] > 0
        assert np.abs(np.log(np.diag(C) / np.nanvar(x, axis=0, ddof=1))).max() < 1.5


def test_the_scores_moments_are_the_dense_ones(rng):
    blocks, T = pb.Partition(CODES), 12
    design = Design(blocks, rng.normal(size=10), rng.normal(size=(10, 2)))
    matrix, seen = (
        LowRank(rng.uniform(1, 2, 10), design, random_covariance(6, rng)[0]),
        np.ones((T, 10), bool),
    )
    seen[0, 2] = seen[1, :3] = seen[2:4, 1:9] = False
    z, weights, gappy = rng.normal(size=(T, 6)), rng.uniform(1, 2, T), np.arange(9)
    found = expectations.score_moments(Conditional(matrix), z, weights, Gaps(seen, 6), gappy, 1.0)
    B = design.times(np.eye(6))
    each = np.linalg.inv(np.linalg.inv(matrix.core) + B * (seen / matrix.noise)[:, None] @ B.T)
    each += weights[:, None, None] * z[:, :, None] * z[:, None]
    np.testing.assert_allclose(found.total, each.sum(axis=0))
    for i in gappy:
        own = np.ix_(*[[CODES[i], 4, 5]] * 2)
        np.testing.assert_allclose(
            np.triu(found.own[i]), np.triu(each[seen[:, i]].sum(axis=0)[own])
        )
