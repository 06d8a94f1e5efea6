"""The array functions that posteriors use, on stacks of matrices."""

import numpy as np
from hypothesis import given
from numpy.testing import assert_allclose

from pymc_block import BlockMatrix
from pymc_block.algebra import canonical, partial, spectral
from tests.oracles import block_averages, block_sizes, dense, random_covariance, seeds


@given(block_sizes, seeds)
def test_each_matrix_of_a_stack_is_treated_on_its_own(sizes, seed):
    rng, K, sizes = np.random.default_rng(seed), len(sizes), np.array(sizes)
    codes = np.repeat(np.arange(K), sizes)
    A, lam = map(np.array, zip(*(random_covariance(K, rng) for _ in range(4)), strict=True))
    A, lam = A.reshape(2, 2, K, K), lam.reshape(2, 2, K)
    rho, sd = canonical.to_correlation(A, lam, sizes)
    unit = canonical.rescale(A, lam, 1 / sd, sizes)
    again = canonical.from_entries(*canonical.to_entries(A, lam, sizes), sizes)
    for i in np.ndindex(2, 2):
        S = dense(A[i], lam[i], codes)
        C = S / np.sqrt(np.outer(np.diag(S), np.diag(S)))
        assert_allclose(rho[i], block_averages(C, codes), atol=1e-12)
        assert_allclose(dense(unit[0][i], unit[1][i], codes), C, atol=1e-12)
        assert_allclose(dense(again[0][i], again[1][i], codes), S, atol=1e-12)
        for condition in ("other_blocks", "all"):
            alone = BlockMatrix(A[i], lam[i], codes).partial_correlation(condition)
            assert_allclose(partial.partial_correlation(A, lam, sizes, condition)[i], alone)


def test_small_eigenvalues_stay_accurate_in_a_stack(rng):
    A, units = random_covariance(3, rng)[0], np.array([1e-8, 1e8, 1.0])
    stack = np.array([A, A * np.outer(units, units)])
    values, vectors = spectral.positive_eigh(stack)
    assert_allclose(values.prod(axis=1), np.linalg.det(A))
    assert_allclose(spectral.compose(values, vectors), stack)
