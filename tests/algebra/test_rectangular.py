import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.sparse import linalg as sparse_linalg

from pymc_block import BlockMatrix, RectangularBlockMatrix
from tests.oracles import block_sizes, dense, seeds, shuffled_codes


def draw(rows, columns, rng):
    """A random matrix, and its dense form: constants, plus λP⊥ where two blocks are paired."""
    K, L = rows.max() + 1, columns.max() + 1
    A, lam, M = rng.normal(size=(K, L)), np.zeros(L), np.zeros((len(rows), len(columns)))
    for k, j in np.ndindex(K, L):
        m, q = np.sum(rows == k), np.sum(columns == j)
        block = np.full((m, q), A[k, j] / np.sqrt(m * q))
        if k == j and m == q:
            lam[j] = rng.normal()
            block += lam[j] * (np.eye(m) - 1 / m)
        M[np.ix_(rows == k, columns == j)] = block
    return RectangularBlockMatrix(A, lam, rows, columns), M


def sides(shared, rng, count):
    """Shuffled partitions that share their first sizes, and then go their own ways."""
    extras = [list(rng.integers(1, 4, size=rng.integers(3))) for _ in range(count)]
    return [shuffled_codes(shared[: rng.integers(1, 6)] + extra, rng) for extra in extras]


def close(B, M):
    assert B.shape == M.shape
    assert_allclose(B if isinstance(B, np.ndarray) else B.to_dense(), M, atol=1e-10)


@given(block_sizes, seeds)
def test_arithmetic_and_products_with_arrays(sizes, seed):
    rng = np.random.default_rng(seed)
    rows, columns = sides(sizes, rng, 2)
    (B, M), (C, N) = draw(rows, columns, rng), draw(rows, columns, rng)
    close(B, M)
    close(B.T, M.T)
    close((2 * B - C).T, (2 * M - N).T)
    x, y = rng.normal(size=(len(columns), 3)), rng.normal(size=len(rows))
    close(B @ x, M @ x)
    close(y @ B, y @ M)
    close(sparse_linalg.aslinearoperator(B).H @ y, M.T @ y)


@given(block_sizes, seeds)
def test_products_of_block_matrices(sizes, seed):
    rng = np.random.default_rng(seed)
    rows, middle, columns = sides(sizes, rng, 3)
    (B, M), (C, N), (D, P) = (
        draw(*pair, rng) for pair in [(rows, middle), (middle, columns), (rows, columns)]
    )
    close(B @ C + D, M @ N + P)
    close((B @ C).T, (M @ N).T)
    A, lam = rng.normal(size=(middle.max() + 1,) * 2), rng.normal(size=middle.max() + 1)
    close(B @ BlockMatrix(A, lam, middle), M @ dense(A, lam, middle))
    close(BlockMatrix(A, lam, middle) @ C, dense(A, lam, middle) @ N)
    close((B.T @ B).to_square(), M.T @ M)


@given(block_sizes, seeds)
def test_from_dense_and_project(sizes, seed):
    rng = np.random.default_rng(seed)
    rows, columns = sides(sizes, rng, 2)
    _, M = draw(rows, columns, rng)
    close(RectangularBlockMatrix.from_dense(M, rows, columns), M)
    noise = rng.normal(size=M.shape)
    nearest = RectangularBlockMatrix.project(noise, rows, columns).to_dense()
    assert np.sum((noise - nearest) * M) == pytest.approx(0, abs=1e-10)


def test_it_is_the_padded_square_matrix_of_the_paper(rng):
    rows = np.repeat([0, 1, 2], [3, 2, 4])
    B, _ = draw(rows, rows[:5], rng)
    padded = dense(np.pad(B.A, [(0, 0), (0, 1)]), np.append(B.lam, 0), rows)
    close(B, padded[:, :5])


def test_the_diagonal_joins_members_of_the_same_name():
    rows, columns = dict.fromkeys("xyz", "a"), dict.fromkeys("zxy", "a")
    B = RectangularBlockMatrix([[1.0]], [1.0], rows, columns)
    close(B, np.eye(3)[:, [2, 0, 1]])
    close(B.to_square(), np.eye(3))
    frame = pd.DataFrame(np.eye(3), index=list("yzx"), columns=list("yzx"))[list("xzy")]
    close(RectangularBlockMatrix.from_dense(frame, rows, columns), frame.to_numpy())


def test_a_sum_that_leaves_the_family_is_refused():
    def matrix(lam, rows, columns):
        return RectangularBlockMatrix(
            np.zeros((len(set(rows)), len(lam))), lam, [*rows], [*columns]
        )

    with pytest.raises(ValueError, match="diagonals join different rows to column block 'a'"):
        matrix([1], "aabb", "aa") + matrix([1], "bbaa", "aa")
    with pytest.raises(ValueError, match="row block 'a' would have a diagonal in two"):
        matrix([1, 0], "aa", "aabb") + matrix([1, 0], "aa", "bbaa")
    B = matrix([1, 0], "aa", "aabb")
    close((B + matrix([0, 0], "aa", "bbaa")).T, B.to_dense().T)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="lam must be zero for column block 'a'"):
        RectangularBlockMatrix([[1.0]], [1.0], list("aaa"), list("aa"))
    B = RectangularBlockMatrix([[1.0]], [0.0], list("aaa"), list("aa"))
    with pytest.raises(ValueError, match="2 and 3 variables"):
        B @ B
    with pytest.raises(ValueError, match="2 and 3 variables"):
        B.to_square()
    M = np.ones((3, 2))
    with pytest.raises(ValueError, match=r"must have shape \(3, 2\)"):
        RectangularBlockMatrix.project(M.T, B.rows, B.columns)
    M[2, 1] = 2
    with pytest.raises(ValueError, match=r"entry \(2, 1\), in block \('a', 'a'\).*project"):
        RectangularBlockMatrix.from_dense(M, B.rows, B.columns)
