"""Small matrix helpers in PyTensor. All take leading batch axes."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_block.algebra.canonical import PLACEHOLDER
from pymc_block.algebra.placeholders import WOBBLE


def floats(x: ArrayLike) -> np.ndarray:
    """A constant in the model's precision, so that it promotes nothing."""
    return np.asarray(x, dtype=pytensor.config.floatX)


def shape_of(x: TensorVariable) -> tuple[int | TensorVariable, ...]:
    """With numbers where they are known, which spares PyTensor the work of inferring them."""
    return tuple(x.shape[i] if length is None else length for i, length in enumerate(x.type.shape))


def transpose(M: TensorVariable) -> TensorVariable:
    return pt.swapaxes(M, -1, -2)


def outer(v: TensorVariable) -> TensorVariable:
    return v[..., :, None] * v[..., None, :]


def matvec(M: TensorVariable, v: TensorVariable) -> TensorVariable:
    """Mv, as one matrix product where many vectors share M."""
    if all(M.type.broadcastable[:-2]):
        return v @ M.reshape(M.type.shape[-2:]).T
    return pt.matmul(M, v[..., None])[..., 0]


def row_dot(rows: TensorVariable | np.ndarray, v: TensorVariable) -> TensorVariable:
    return pt.dot(v, rows.T) if v.ndim == 1 and rows.ndim == 2 else (rows * v).sum(axis=-1)


def diagonal(M: TensorVariable) -> TensorVariable:
    return pt.diagonal(M, axis1=-2, axis2=-1)


def log_diagonal(chol: TensorVariable) -> TensorVariable:
    """The log-determinant of a triangular matrix."""
    return pt.log(diagonal(chol)).sum(axis=-1)


def with_diagonal(M: TensorVariable, d: TensorVariable, K: int) -> TensorVariable:
    return pt.where(np.eye(K, dtype=bool), d[..., None], M)


def invert_lower(chol: TensorVariable) -> TensorVariable:
    identity = np.eye(chol.type.shape[-1], dtype=chol.dtype)
    return pt.linalg.solve_triangular(chol, identity, lower=True, b_ndim=2)


def fill(vector: TensorVariable, where: np.ndarray) -> TensorVariable:
    """Spread the last axis over the true places of a mask, in row-major order, among zeros."""
    batch = shape_of(vector)[:-1]
    flat = pt.zeros((*batch, where.size), dtype=vector.dtype)
    if where.any():
        flat = pt.set_subtensor(flat[..., np.flatnonzero(where)], vector)
    return flat.reshape((*batch, *where.shape))


def pick(M: TensorVariable, where: np.ndarray) -> TensorVariable:
    """The inverse of `fill`."""
    batch = shape_of(M)[: M.ndim - where.ndim]
    return M.reshape((*batch, where.size))[..., np.flatnonzero(where)]


def placeholders(A: TensorVariable) -> TensorVariable:
    """`algebra.placeholders.placeholders` in PyTensor."""
    row = (A / outer(pt.sqrt(diagonal(A)))).mean(axis=-1)
    return floats(PLACEHOLDER) - floats(max(WOBBLE, 64 * np.finfo(A.dtype).eps)) * (1 + row)


def correlation_to_canonical(
    rho: TensorVariable, sizes: np.ndarray
) -> tuple[TensorVariable, TensorVariable]:
    """(A, λ) of a block correlation matrix (the paper's section 3)."""
    within = diagonal(rho) if (sizes > 1).all() else pt.where(sizes > 1, diagonal(rho), 0)
    between = rho * floats(np.sqrt(np.outer(sizes, sizes)))
    return with_diagonal(between, 1 + floats(sizes - 1) * within, len(sizes)), 1 - within


def to_correlation(
    A: TensorVariable, lam: TensorVariable, sizes: np.ndarray
) -> tuple[TensorVariable, TensorVariable]:
    """The correlations ρ and the blocks' standard deviations of a block covariance."""
    total = diagonal(A) + floats(sizes - 1) * lam
    within = fill_singles((diagonal(A) - lam) / total, A, sizes)
    rho = with_diagonal(A / outer(pt.sqrt(total)), within, len(sizes))
    return rho, pt.sqrt(total / floats(sizes))


def fill_singles(v: TensorVariable, A: TensorVariable, sizes: np.ndarray) -> TensorVariable:
    """A vector (..., K) with placeholders for the one-variable blocks."""
    return v if (sizes > 1).all() else pt.where(sizes > 1, v, placeholders(A))


def is_symmetric(A: TensorVariable) -> TensorVariable:
    tolerance = floats(np.sqrt(np.finfo(A.dtype).eps)) * outer(pt.sqrt(pt.abs(diagonal(A))))
    return (pt.abs(A - transpose(A)) <= tolerance).all(axis=(-2, -1))


def spoilt_unless_symmetric(A: TensorVariable, lam: TensorVariable) -> TensorVariable:
    """A factorisation reads one triangle of A. NaN in λ makes logp refuse a bad other one."""
    return pt.where(is_symmetric(A)[..., None], lam, floats(np.nan))
