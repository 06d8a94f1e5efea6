"""The squared Mahalanobis distance and log-determinant of each row, through (A, λ).

This is the paper's section 4 in PyTensor. Both distributions are functions of these terms.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_block._compat import inlined_op
from pymc_block.distributions.linalg import (
    FromWhitener,
    diagonal,
    factored_matrix,
    invert_lower,
    log_diagonal,
    outer,
    transpose,
)
from pymc_block.distributions.sums import BlockSums, block_sums

_no_late_gaps = CheckAndRaise(
    ValueError,
    "block distributions cannot take missing values through pm.Data or pm.Minibatch; "
    "pass the array with its gaps to observed= or to pm.observe",
)


class Terms(NamedTuple):
    """For each row: x'Σ⁻¹x, log det Σ, and the number of observed values."""

    distance: TensorVariable
    logdet: TensorVariable
    count: Any


def row_terms(
    value: TensorVariable,
    mu: TensorVariable,
    sigma: TensorVariable,
    chol: TensorVariable,
    lam: TensorVariable,
    codes: np.ndarray,
) -> Terms:
    """The terms for the observed part of each row. NaN in a constant ``value`` is a gap."""
    n, sizes, dtype = len(codes), np.bincount(codes), chol.dtype
    value, known = _checked_value(value, n)
    observed = np.ones(n, dtype=bool)
    if gaps := known is not None and bool(np.isnan(known).any()):
        observed = ~np.isnan(known)
    counts = np.add.reduceat(
        observed[..., np.argsort(codes)], np.cumsum(sizes) - sizes, axis=-1, dtype=int
    )

    if value.ndim == 2 and all(_is_one_row(x) for x in (mu, sigma)):
        order = np.argsort(codes, kind="stable")
        x = value.T[order] if known is None else np.ascontiguousarray(known.T[order])
        vectors = (v.flatten()[order].astype(dtype) for v in (mu, 1 / sigma))
        sums, squares = BlockSums(len(sizes), gaps)(x, *vectors, codes[order])
    else:
        z = ((np.nan_to_num(known) if gaps else value) - mu) / sigma
        z = z * observed if gaps else z
        sums, squares = (block_sums(x, codes, len(sizes)) for x in (z, z**2))

    y0 = sums * (1 / np.sqrt(np.maximum(counts, 1))).astype(dtype)
    within = _row_dot((squares - y0**2) * (counts > 1), 1 / lam)
    logdet = _row_dot((counts - 1).astype(dtype), pt.log(lam))
    logdet += 2 * _row_dot(observed.astype(dtype), pt.log(sigma))
    if gaps:
        between, logdet_A = _between_with_gaps(y0, chol, lam, counts / sizes)
    else:
        between, logdet_A = _between(y0, chol)
    return Terms(between + within, logdet + logdet_A, counts.sum(axis=-1).astype(dtype))


def _checked_value(value: TensorVariable, n: int) -> tuple[TensorVariable, np.ndarray | None]:
    """The value with its width enforced, and its numbers if they are fixed."""
    value = pt.as_tensor(value)
    if value.ndim == 0 or value.type.shape[-1] not in (None, n):
        raise ValueError(
            f"the value has shape {value.type.shape}, but its last axis must hold "
            f"the partition's {n} variables"
        )
    roots = list(graph_inputs([value]))
    if all(isinstance(root, Constant) for root in roots):
        known = np.asarray(constant_fold([value])[0])
        if known.shape[-1] == n:
            return pt.as_tensor(known), known
    elif all(isinstance(root, Constant | SharedVariable) for root in roots):
        value = _no_late_gaps(value, ~pt.isnan(value.sum()))
    return pt.specify_shape(value, (*value.type.shape[:-1], n)), None


def _is_one_row(x: TensorVariable) -> bool:
    return x.ndim <= 2 and all(x.type.broadcastable[:-1])


def _row_dot(rows: Any, v: TensorVariable) -> TensorVariable:
    return pt.dot(rows, v) if v.ndim == 1 and rows.ndim == 2 else (rows * v).sum(axis=-1)


def _between(y0: TensorVariable, chol: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """y₀'A⁻¹y₀ and log det A."""
    if y0.ndim != 2 or chol.ndim != 2:
        white = pt.linalg.solve_triangular(chol, y0, lower=True, b_ndim=1)
        return (white**2).sum(axis=-1), 2 * log_diagonal(chol)
    A = factored_matrix(chol)
    if (W := FromWhitener.whitener(A)) is not None:
        return ((y0 @ W.T) ** 2).sum(axis=-1), -2 * log_diagonal(W)
    given = chol if A is None else A
    inputs = [y0.type(), given.type()]
    forward, pullback = (partial(f, factored=A is None) for f in (_forward, _pullback))
    return inlined_op(inputs, forward(*inputs), pullback)(y0, given)


# Automatic differentiation would spend three triangular solves here, and three more on the
# Cholesky factor. One inverse and matrix products take half the time.
def _whiten(y0: Any, given: Any, factored: bool) -> tuple[Any, Any, Any]:
    chol = given if factored else pt.linalg.cholesky(given)
    inverse = invert_lower(chol)
    return chol, inverse, y0 @ inverse.T


def _forward(y0: Any, given: Any, *, factored: bool) -> list[Any]:
    chol, _, white = _whiten(y0, given, factored)
    return [(white**2).sum(axis=-1), 2 * log_diagonal(chol)]


def _pullback(inputs: Any, outputs: Any, cotangents: Any, *, factored: bool) -> list[Any]:
    (y0, given), (for_distance, for_logdet) = inputs, cotangents
    chol, inverse, white = _whiten(y0, given, factored)
    solved = white @ inverse
    for_y0 = 2 * for_distance[:, None] * solved
    if factored:
        for_given = pt.diag(2 * for_logdet / diagonal(chol)) - for_y0.T @ white
        for_given *= np.tri(chol.type.shape[0], dtype=chol.dtype)
    else:
        for_given = for_logdet * (inverse.T @ inverse) - (for_y0.T @ solved) / 2
    return [for_y0, for_given]


def _between_with_gaps(
    y0: TensorVariable, chol: TensorVariable, lam: TensorVariable, fraction: np.ndarray
) -> tuple[TensorVariable, TensorVariable]:
    """`_between` for smaller blocks with the same covariances.

    With a fraction f of each block observed, A becomes √f A √f + diag((1 − f) λ).
    """
    A, K = chol @ transpose(chol), fraction.shape[-1]
    shared = fraction.ndim == 2 and chol.ndim == 2 and lam.ndim == 1
    if shared:
        fraction, pattern = np.unique(fraction, axis=0, return_inverse=True)
    noise = (1 - fraction).astype(chol.dtype) * lam
    A = A * outer(pt.as_tensor(np.sqrt(fraction).astype(chol.dtype)))
    A += noise[..., None] * np.eye(K, dtype=chol.dtype)
    if not shared or y0.ndim != 2:
        return _between(y0, pt.linalg.cholesky(A[pattern] if shared else A))
    inputs = [y0.type(), A.type()]
    forward, pullback = (partial(f, pattern=pattern) for f in (_forward_gaps, _pullback_gaps))
    distance, logdet = inlined_op(inputs, forward(*inputs), pullback)(y0, A)
    return distance, logdet[pattern]


def _solve_patterns(y0: Any, A: Any, pattern: np.ndarray) -> tuple[Any, Any, Any]:
    chol = pt.linalg.cholesky(A)
    identity = np.eye(A.type.shape[-1], dtype=A.dtype)
    precision = pt.linalg.cho_solve((chol, True), identity, b_ndim=2)
    return chol, precision, (precision[pattern] * y0[:, None, :]).sum(axis=-1)


def _forward_gaps(y0: Any, A: Any, *, pattern: np.ndarray) -> list[Any]:
    chol, _, solved = _solve_patterns(y0, A, pattern)
    return [(solved * y0).sum(axis=-1), 2 * log_diagonal(chol)]


def _pullback_gaps(inputs: Any, outputs: Any, cotangents: Any, *, pattern: np.ndarray) -> list[Any]:
    for_distance, for_logdet = cotangents
    _, precision, solved = _solve_patterns(*inputs, pattern)
    for_A = for_logdet[:, None, None] * precision
    for_A = pt.inc_subtensor(for_A[pattern], -for_distance[:, None, None] * outer(solved))
    return [2 * for_distance[:, None] * solved, for_A]
