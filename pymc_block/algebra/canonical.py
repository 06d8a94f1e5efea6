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


def within_only(x: np.ndarray, sizes: np.ndarray, otherwise: float = PLACEHOLDER) -> np.ndarray:
    """x (..., K) in the blocks of several variables, which alone have a λ or a within-entry."""
    return np.where(sizes > 1, x, otherwise)


def per_contrast(total: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """λ (..., K) from a total over each block's n_k − 1 contrasts."""
    return within_only(total / np.maximum(sizes - 1, 1), sizes)


def logdet(logdet_A: np.ndarray | float, lam: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Corollary 1: the determinant is det A times each λ_k to the power n_k − 1."""
    return logdet_A + np.log(lam) @ (sizes - 1)


def from_entries(d: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(A, λ) from the diagonal entries d (..., K) and the other entries b (..., K, K)."""
    k = np.arange(len(sizes))
    within = within_only(diagonal(b), sizes, 0.0)
    A = b * outer(np.sqrt(sizes))
    A[..., k, k] = d + (sizes - 1) * within
    return A, within_only(d - within, sizes)


def variances(A: np.ndarray, lam: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The diagonal entries d (..., K)."""
    return (diagonal(A) + (sizes - 1) * lam) / sizes


def to_entries(A: np.ndarray, lam: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(d, b) from (A, λ). A one-variable block's b_kk is its only entry, d_k."""
    k = np.arange(len(sizes))
    lam = within_only(lam, sizes, 0.0)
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
    k = np.arange(len(sizes))
    b[..., k, k] = within_only(diagonal(b), sizes)
    return b, sd


def rescale(
    A: np.ndarray, lam: np.ndarray, factor: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(A, λ) after each block's variables are multiplied by its ``factor`` (..., K)."""
    return A * outer(factor), within_only(lam * factor**2, sizes)
