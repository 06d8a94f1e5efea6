"""Theorem 1's map between the entries of a block matrix and its canonical form (A, λ).

Every function takes plain arrays with any leading batch axes.
"""

import numpy as np

#: What results hold for the λ and the within-correlation that a one-variable block lacks.
PLACEHOLDER = 1.0


def diagonal(M: np.ndarray) -> np.ndarray:
    """The diagonals of a stack of matrices."""
    return np.diagonal(M, axis1=-2, axis2=-1)


def outer(v: np.ndarray) -> np.ndarray:
    """The outer products of a stack of vectors with themselves."""
    return v[..., :, None] * v[..., None, :]


def from_entries(d: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(A, λ) from the diagonal entries d (..., K) and the other entries b (..., K, K)."""
    k = np.arange(len(sizes))
    within = np.where(sizes > 1, diagonal(b), 0.0)
    A = b * outer(np.sqrt(sizes))
    A[..., k, k] = d + (sizes - 1) * within
    return A, np.where(sizes > 1, d - within, PLACEHOLDER)


def variances(A: np.ndarray, lam: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The diagonal entries d (..., K)."""
    return (diagonal(A) + (sizes - 1) * lam) / sizes


def to_entries(A: np.ndarray, lam: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(d, b) from (A, λ). A one-variable block's b_kk is its only entry, d_k."""
    k = np.arange(len(sizes))
    lam = np.where(sizes > 1, lam, 0.0)
    b = A / outer(np.sqrt(sizes))
    b[..., k, k] = (diagonal(A) - lam) / sizes
    return variances(A, lam, sizes), b


def to_correlation(
    A: np.ndarray, lam: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The correlations ρ (..., K, K) and standard deviations (..., K) of a block covariance."""
    d, b = to_entries(A, lam, sizes)
    sd = np.sqrt(d)
    b /= outer(sd)
    single = np.flatnonzero(sizes == 1)
    b[..., single, single] = PLACEHOLDER
    return b, sd


def rescale(
    A: np.ndarray, lam: np.ndarray, factor: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(A, λ) after each block's variables are multiplied by its ``factor`` (..., K)."""
    return A * outer(factor), np.where(sizes > 1, lam * factor**2, PLACEHOLDER)
