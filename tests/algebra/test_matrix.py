import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.sparse import linalg as sparse_linalg

from pymc_block import BlockMatrix, Partition
from tests.oracles import (
    block_averages,
    block_sizes,
    dense,
    dense_correlation,
    random_covariance,
    random_rho,
    seeds,
    shuffled_codes,
)

ANY = pytest.mark.parametrize("family", ["definite", "right_half", "indefinite", "general"])
WITH_LOGARITHM = pytest.mark.parametrize("family", ["definite", "right_half"])


def for_all_partitions(test):
    """Random shuffled partitions, and always n = 1, K = 1, K = n and a one-variable block."""
    for sizes in ([1], [4], [1, 1, 1], [3, 1, 2]):
        test = example(sizes=sizes, seed=0)(test)
    return settings(max_examples=8)(given(sizes=block_sizes, seed=seeds)(test))


def draw(family, codes, rng):
    """A block matrix that is well away from singular, and its dense form."""
    K = codes.max() + 1
    A, lam = random_covariance(K, rng)
    if family == "right_half":  # not symmetric, with complex eigenvalues right of the axis
        skew = rng.normal(size=(K, K))
        A = A + skew - skew.T
    elif family != "definite":
        U, V = (np.linalg.qr(rng.normal(size=(K, K)))[0] for _ in range(2))
        values = rng.uniform(0.3, 2, K) * rng.choice([-1, 1], K)
        A, lam = (U * values) @ (V if family == "general" else U.T), lam * rng.choice([-1, 1], K)
    return BlockMatrix(A, lam, codes), dense(A, lam, codes)


def problem(family, sizes, seed):
    rng = np.random.default_rng(seed)
    return *draw(family, shuffled_codes(sizes, rng), rng), rng


def close(actual, expected):
    actual = actual.to_dense() if isinstance(actual, BlockMatrix) else actual
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=1e-9 * max(1, np.abs(expected).max()))


@ANY
@for_all_partitions
def test_dense_and_entries_round_trip(family, sizes, seed):
    B, M, _ = problem(family, sizes, seed)
    (d, b), codes = B.to_entries(), B.partition.codes
    close(B, M)
    close(np.where(np.eye(len(M)), d[codes], b[np.ix_(codes, codes)]), M)
    close(BlockMatrix.from_entries(d, b, codes), M)
    close(BlockMatrix.from_dense(M, codes), M)


@for_all_partitions
def test_from_correlation(sizes, seed):
    rng = np.random.default_rng(seed)
    rho = random_rho(codes := shuffled_codes(sizes, rng), rng)
    close(BlockMatrix.from_correlation(rho, codes), dense_correlation(rho, codes))


@for_all_partitions
def test_project_averages_the_tied_entries(sizes, seed):
    rng = np.random.default_rng(seed)
    codes = shuffled_codes(sizes, rng)
    M = rng.normal(size=(len(codes), len(codes)))
    expected = block_averages(M, codes)[np.ix_(codes, codes)]
    np.fill_diagonal(expected, [np.diag(M)[codes == k].mean() for k in codes])
    close(BlockMatrix.project(M, codes), expected)


@ANY
@for_all_partitions
def test_determinant_eigenvalues_and_definiteness(family, sizes, seed):
    B, M, _ = problem(family, sizes, seed)
    (sign, value), values = np.linalg.slogdet(M), np.linalg.eigvals(M)
    close(B.slogdet(), (sign, value))
    close(B.det(), np.linalg.det(M))
    if sign > 0:
        close(B.logdet(), value)
    else:
        with pytest.raises(LinAlgError, match="determinant is negative"):
            B.logdet()
    close(np.sort_complex(B.eigvals().round(10)), np.sort_complex(values.round(10)))
    assert B.is_positive_definite() == (np.allclose(M, M.T) and (values.real > 0).all())


@ANY
@for_all_partitions
def test_inverse_whole_powers_and_exponential(family, sizes, seed):
    B, M, _ = problem(family, sizes, seed)
    close(B.inv(), np.linalg.inv(M))
    close(B.exp(), linalg.expm(M))
    for q in (-2, 0, 1, 3):
        close(B.power(q), np.linalg.matrix_power(M, q))


@WITH_LOGARITHM
@for_all_partitions
@pytest.mark.filterwarnings("ignore:logm result may be inaccurate:RuntimeWarning:tests")
def test_logarithm_and_real_powers(family, sizes, seed):
    B, M, _ = problem(family, sizes, seed)
    close(B.log(), linalg.logm(M))
    for q in (-0.5, 1.7):
        close(B.power(q), linalg.fractional_matrix_power(M, q))


@ANY
@for_all_partitions
def test_arithmetic(family, sizes, seed):
    B, M, rng = problem(family, sizes, seed)
    C, N = draw("general", B.partition.codes, rng)
    close(B.T, M.T)
    close(B + C, M + N)
    close(np.float64(2) * B - C / 4, 2 * M - N / 4)
    close(B @ C, M @ N)
    close(B.solve(C), np.linalg.solve(M, N))


@ANY
@for_all_partitions
def test_products_and_solutions_with_arrays(family, sizes, seed):
    B, M, rng = problem(family, sizes, seed)
    n = len(M)
    arrays = [rng.normal(size=shape) for shape in [n, (n, n), (2, n, 3)]]
    for x in [*arrays, rng.integers(9, size=n), 1j * arrays[0] + 1]:
        close(B @ x, M @ x)
        close(B.solve(x), np.linalg.solve(M, x))
        left = x if x.ndim == 1 else np.swapaxes(x, -1, -2)
        close(left @ B, left @ M)


@for_all_partitions
def test_the_rotation_is_orthogonal_and_gives_the_canonical_form(sizes, seed):
    B, M, rng = problem("general", sizes, seed)
    identity, x = np.eye(len(M)), rng.normal(size=len(M))
    Q = B.unrotate(identity)
    close(Q.T @ Q, identity)
    close(Q.T @ M @ Q, linalg.block_diag(B.A, np.diag(np.repeat(B.lam, np.subtract(sizes, 1)))))
    close(B.rotate(x), Q.T @ x)
    close(B.unrotate(x), Q @ x)


@pytest.mark.parametrize(("K", "m"), [(1, 4), (3, 1), (3, 2)])
def test_kronecker_form(K, m, rng):
    B, M = draw("general", np.repeat(np.arange(K), m), rng)
    (A, P), (Lam, P_perp) = B.to_kronecker()
    close(np.kron(A, P) + np.kron(Lam, P_perp), M)
    close(np.kron(linalg.expm(A), P) + np.kron(linalg.expm(Lam), P_perp), linalg.expm(M))


@for_all_partitions
def test_refine_keeps_the_matrix(sizes, seed):
    B, M, rng = problem("general", sizes, seed)
    close(B.refine(B.partition.codes + 10 * rng.integers(2, size=len(M))), M)


@for_all_partitions
def test_partial_correlations_are_those_of_the_conditional_covariance(sizes, seed):
    B, M, _ = problem("definite", sizes, seed)
    codes = B.partition.codes
    for given_ in ("other_blocks", "all"):
        expected = np.eye(len(sizes))
        for i, j in zip(*np.nonzero(1 - np.eye(len(M))), strict=True):
            pair = [i, j]
            key = np.arange(len(M)) if given_ == "all" else codes
            rest = np.flatnonzero(~np.isin(key, key[pair]))
            cross = M[np.ix_(rest, pair)]
            S = M[np.ix_(pair, pair)] - cross.T @ np.linalg.solve(M[np.ix_(rest, rest)], cross)
            expected[codes[i], codes[j]] = S[0, 1] / np.sqrt(S[0, 0] * S[1, 1])
        close(B.partial_correlation(given_).to_numpy(), expected)


@for_all_partitions
def test_scipy_takes_it_as_a_covariance(sizes, seed):
    B, M, rng = problem("definite", sizes, seed)
    mu, sigma, x = (
        rng.normal(size=len(M)),
        rng.uniform(0.5, 2, len(M)),
        rng.normal(size=(7, len(M))),
    )
    cov, S = B.to_scipy_covariance(sigma), M * np.outer(sigma, sigma)
    ours, theirs = stats.multivariate_normal(mu, cov), stats.multivariate_normal(mu, S)
    close(ours.logpdf(x), theirs.logpdf(x))
    close(ours.entropy(), theirs.entropy())
    close(cov.covariance, S)
    root = cov.colorize(np.eye(len(M)))
    close(root.T @ root, S)
    close(cov.whiten(cov.colorize(x)), x)


def test_scipy_draws_from_the_covariance(rng):
    B, M = draw("definite", shuffled_codes([3, 1, 2], rng), rng)
    x = stats.multivariate_normal(cov=B.to_scipy_covariance(), seed=rng).rvs(50_000)
    assert_allclose(np.cov(x.T), M, atol=0.04)


def test_scipy_takes_it_as_a_linear_operator(rng):
    codes = shuffled_codes([5, 1, 4], rng)
    (B, M), (C, N), b = draw("general", codes, rng), draw("definite", codes, rng), rng.random(10)
    operator = sparse_linalg.aslinearoperator(B)
    close(operator @ N, M @ N)
    close(operator.H @ N, M.T @ N)
    close(sparse_linalg.gmres(B, b, rtol=1e-13)[0], np.linalg.solve(M, b))
    close(sparse_linalg.lsqr(B, b, atol=0, btol=0)[0], np.linalg.solve(M, b))
    close(sparse_linalg.cg(C, b, rtol=1e-13)[0], np.linalg.solve(N, b))
    close(sparse_linalg.cg(N, b, M=C.inv(), maxiter=1)[0], np.linalg.solve(N, b))
    close(sparse_linalg.eigsh(C, k=1, v0=b)[0], np.linalg.eigvalsh(N)[-1:])


def test_a_million_variables_need_only_a_few_vectors(rng):
    n = 1_000_000
    B, b = BlockMatrix(*random_covariance(100, rng), np.arange(n) % 100), rng.normal(size=n)
    tracemalloc.start()
    try:
        x, inverse, log, logdet = B.solve(b), B.inv(), B.log(), B.logdet()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10 * b.nbytes
    close(B @ x, b)
    close(inverse @ b, x)
    close(log.to_entries()[0] @ B.partition.sizes, logdet)
    with pytest.raises(MemoryError, match="keep it in block form"):
        B.to_dense()
    with pytest.raises(OverflowError, match="use logdet"):
        B.det()


def test_blocks_in_very_different_units_keep_their_accuracy(rng):
    codes, units = shuffled_codes([2, 3, 1], rng), np.array([1e-7, 1, 1e7])
    C, M = draw("definite", codes, rng)
    B, scale = BlockMatrix(C.A * np.outer(units, units), C.lam * units**2, codes), units[codes]
    assert B.is_positive_definite()
    close(B.inv().to_dense() * np.outer(scale, scale), np.linalg.inv(M))
    logdet = np.linalg.slogdet(M)[1] + 2 * np.log(scale).sum()
    close([B.logdet(), np.log(B.eigvals()).sum(), np.trace(B.log().to_dense())], [logdet] * 3)
    with pytest.raises(ValueError, match="lacks the block structure"):
        BlockMatrix.from_dense(B.to_dense() + np.diag(1e-17 * rng.random(6)), codes)


def test_the_root_of_a_semidefinite_matrix():
    B = BlockMatrix.from_dense(np.ones((5, 5)), list("aabbb"))
    close(B.power(0.5), np.ones((5, 5)) / np.sqrt(5))


@pytest.mark.parametrize("ignored", [0.0, -3.0, np.nan])
def test_what_a_one_variable_block_lacks_is_ignored(ignored):
    B = BlockMatrix(np.diag([2.0, 3.0]), [ignored, 3.0], list("abb"))
    close(B.log(), np.diag(np.log([2, 3, 3])))
    C = BlockMatrix.from_correlation([[ignored, 0], [0, 0]], list("abb"))
    close(C.inv(), np.eye(3))


def test_labelled_arguments_are_matched_by_name(rng):
    blocks = Partition({"w": "b", "x": "a", "y": "b", "z": "c"})
    B, M = draw("general", blocks.codes, rng)
    A = pd.DataFrame(B.A, index=list("abc"), columns=list("abc")).iloc[::-1, [1, 2, 0]]
    B = BlockMatrix(A, {"b": B.lam[1]}, blocks)
    close(B, M)
    M = pd.DataFrame(M, index=list("wxyz"), columns=list("wxyz"))
    x = pd.Series(rng.normal(size=4), index=list("zwyx"))
    pd.testing.assert_series_equal(B @ x, (M @ x)[x.index])
    pd.testing.assert_series_equal(B.solve(B @ x), x)
    shuffled = BlockMatrix.from_dense(M.iloc[::-1, [2, 3, 0, 1]], blocks)
    assert list(shuffled.partition.variables) == list("yzwx")
    close(B @ shuffled + shuffled, (M @ M + M).to_numpy())
    with pytest.raises(ValueError, match="matched by name and lacks 'x'"):
        B @ x.iloc[:3]


def test_matrices_combine_whatever_their_blocks_are_called(rng):
    codes = shuffled_codes([2, 3, 1], rng)
    (B, M), (C, N) = draw("general", codes, rng), draw("general", (codes + 1) % 3, rng)
    close(B @ C - C, M @ N - N)


def test_it_does_not_share_its_arguments():
    A = np.eye(2)
    B = BlockMatrix(A, [1, 1], list("aab"))
    A[0, 0] = 5
    assert_array_equal(B.A, np.eye(2))


def test_from_dense_says_where_the_structure_breaks():
    names = list("uvwxyz")
    M = pd.DataFrame(np.eye(6) + 0.2, index=names, columns=names)
    M.loc["v", "z"] += 1e-4
    with pytest.raises(ValueError, match=r"entry \('v', 'z'\), in block \('a', 'b'\).*project"):
        BlockMatrix.from_dense(M, list("aaabbb"))
    assert_allclose(BlockMatrix.from_dense(M, list("aaabbb"), rtol=1e-3).to_dense(), M, atol=1e-4)


@pytest.mark.parametrize(
    ("rho", "reason"),
    [
        ([[1, 0], [0, 0.5]], "λ is zero in block 'a'"),
        ([[0.4, 0.7], [0.7, 0.4]], "A is singular"),
        ([[-1, 0], [0, 0.5]], "A is singular"),
    ],
)
def test_a_singular_matrix_says_why(rho, reason):
    B = BlockMatrix.from_correlation(rho, list("aabb"))
    assert not B.is_positive_definite()
    calls = [lambda: B.solve(np.ones(4)), lambda: B.power(-1), lambda: B.power(-0.5)]
    for call in [B.inv, B.log, B.logdet, B.to_scipy_covariance, B.partial_correlation, *calls]:
        with pytest.raises(LinAlgError, match=f"singular.*{reason}"):
            call()


@pytest.mark.parametrize(
    ("A", "lam", "reason"),
    [
        (np.eye(2), [1, -1], "λ is negative in block 'b'"),
        ([[1, 2], [2, 1]], [1, 1], "A has a negative eigenvalue"),
        ([[1, 5], [0, -1]], [1, 1], "A has a negative eigenvalue"),
        ([[0, 1], [-1, -2]], [1, 1], "A has a negative eigenvalue"),
    ],
)
def test_no_real_logarithm_or_root(A, lam, reason):
    B = BlockMatrix(A, lam, list("aabb"))
    with pytest.raises(LinAlgError, match=f"no real logarithm.*{reason}"):
        B.log()
    with pytest.raises(LinAlgError, match=f"no real power 0.5.*{reason}"):
        B.power(0.5)


AAB = list("aab")
I3 = BlockMatrix(np.eye(2), [1, 1], AAB)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: BlockMatrix(np.eye(3), [1, 1], AAB), ValueError, r"A must have shape \(2, 2\)"),
        (lambda: BlockMatrix(np.eye(2), [np.nan, 1], AAB), ValueError, "lam must be finite.*'a'"),
        (lambda: BlockMatrix(1j * np.eye(2), [1, 1], AAB), TypeError, "real numbers"),
        (lambda: BlockMatrix.from_correlation([[2, 0], [0, 1]], AAB), ValueError, "between -1"),
        (lambda: BlockMatrix.from_correlation([[0, 1], [0, 0]], AAB), ValueError, "symmetric"),
        (lambda: BlockMatrix.from_dense(np.eye(4), AAB), ValueError, r"shape \(3, 3\)"),
        (lambda: BlockMatrix.project(np.diag([1, np.inf, 1]), AAB), ValueError, r"\(1, 1\) is not"),
        (lambda: I3 @ np.ones(4), ValueError, "needs 3 entries"),
        (lambda: I3 + BlockMatrix(np.eye(2), [1, 1], list("abb")), ValueError, "refine"),
        (lambda: I3 * I3, TypeError, "use @"),
        (lambda: I3 / 0, ZeroDivisionError, "zero"),
        (lambda: I3.power(np.nan), ValueError, "finite, real"),
        (lambda: (1000 * I3).exp(), OverflowError, "too large"),
        (lambda: np.asarray(I3), TypeError, "call to_dense"),
        (lambda: I3.to_kronecker(), ValueError, "equal sizes"),
        (lambda: BlockMatrix(I3.A, I3.lam, list("abab")).to_kronecker(), ValueError, "block order"),
        (lambda: I3.to_scipy_covariance([1, 0, 1]), ValueError, "sigma must be positive"),
        (lambda: I3.partial_correlation("rest"), ValueError, "given must be one of"),
        (lambda: I3.refine(list("abb")), ValueError, "not nested"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
