"""Dense references and random problems. Nothing here calls the package."""

import numpy as np
from hypothesis import strategies as st
from scipy import stats

seeds = st.integers(0, 2**32 - 1)
block_sizes = st.lists(st.integers(1, 5), min_size=1, max_size=5)


def shuffled_codes(sizes, rng):
    return rng.permutation(np.repeat(np.arange(len(sizes)), sizes))


def dense(A, lam, codes):
    """Theorem 1's matrix, from its projections."""
    member = np.eye(len(A))[codes]
    Q0 = member / np.sqrt(member.sum(axis=0))
    return Q0 @ A @ Q0.T + np.asarray(lam)[codes, None] * (np.eye(len(codes)) - Q0 @ Q0.T)


def dense_correlation(rho, codes):
    C = np.asarray(rho)[np.ix_(codes, codes)].copy()
    np.fill_diagonal(C, 1.0)
    return C


def block_averages(M, codes):
    """The mean off-diagonal entry for each pair of blocks; 1 where there is none."""
    member = np.eye(codes.max() + 1)[codes]
    off = 1 - np.eye(len(codes))
    counts = member.T @ off @ member
    return np.where(counts > 0, member.T @ (M * off) @ member / np.maximum(counts, 1), 1.0)


def random_covariance(K, rng):
    """A random (A, lam); both signs of within- and between-correlation occur."""
    root = rng.normal(size=(K, K + 2))
    return root @ root.T / (K + 2) + 0.1 * np.eye(K), rng.uniform(0.3, 2.0, K)


def random_rho(codes, rng):
    S = dense(*random_covariance(codes.max() + 1, rng), codes)
    sd = np.sqrt(np.diag(S))
    return block_averages(S / np.outer(sd, sd), codes)


def simulate(rho, codes, T, rng):
    """Rows with unit variances and the given block correlations."""
    return rng.normal(size=(T, len(codes))) @ np.linalg.cholesky(dense_correlation(rho, codes)).T


def dense_logpdf(x, mean, cov, nu=None):
    """SciPy's density of the observed part of each row."""
    result = np.zeros(len(x))
    for t, (row, center) in enumerate(zip(x, np.broadcast_to(mean, x.shape), strict=True)):
        if (seen := ~np.isnan(row)).any():
            sd = np.sqrt(np.diag(cov)[seen])
            shape = cov[np.ix_(seen, seen)] / np.outer(sd, sd)
            law = (
                stats.multivariate_t(None, shape, nu)
                if nu
                else stats.multivariate_normal(None, shape)
            )
            result[t] = law.logpdf((row - center)[seen] / sd) - np.log(sd).sum()
    return result


def with_gaps(x, codes, rng):
    """Scattered gaps, a row without its first block, and an empty row."""
    x = np.where(rng.random(x.shape) < 0.15, np.nan, x)
    x[1, codes == 0] = x[2] = np.nan
    return x
