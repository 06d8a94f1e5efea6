"""The squared Mahalanobis distance and log-determinant of each row, through (A, λ).

This is the paper's section 4 in PyTensor. Both distributions are functions of these terms.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.pytensorf import constant_fold
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_block.distributions.compat import inlined_op
from pymc_block.distributions.linalg import (
    diagonal,
    floats,
    log_diagonal,
    outer,
    transpose,
)
from pymc_block.distributions.markers import factored_matrix, whitener
from pymc_block.distributions.sums import BlockSums, block_sums
from pymc_block.distributions.triangular import LOWER, UPPER, inverse, product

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

    def normal(self) -> TensorVariable:
        return -(floats(self.count * np.log(2 * np.pi)) + self.logdet + self.distance) / 2

    def student_t(self, nu: TensorVariable) -> TensorVariable:
        distance, logdet, count = self
        logp = pt.gammaln((nu + count) / 2) - pt.gammaln(nu / 2)
        logp -= count / 2 * pt.log(floats(np.pi) * nu)
        logp -= logdet / 2 + (nu + count) / 2 * pt.log1p(distance / nu)
        return check_parameters(logp, nu > 0, msg="nu > 0")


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
    value, known = checked_value(value, n)
    observed = np.ones(n, dtype=bool)
    if gaps := known is not None and bool(np.isnan(known).any()):
        observed = ~np.isnan(known)
    counts = np.add.reduceat(
        observed[..., np.argsort(codes)], np.cumsum(sizes) - sizes, axis=-1, dtype=int
    )

    if value.ndim == 2 and all(is_one_row(x) for x in (mu, sigma)):
        order = np.argsort(codes, kind="stable")
        x = value.T[order] if known is None else np.ascontiguousarray(known.T[order])
        vectors = (v.flatten()[order].astype(dtype) for v in (mu, 1 / sigma))
        sums, squares = BlockSums(int(gaps))(x, *vectors, np.cumsum(sizes))
        y0, within = (v.T for v in _rotate(sums, squares, np.atleast_2d(counts).T))
    else:
        z = ((value if known is None else np.nan_to_num(known)) - mu) / sigma
        z = z * observed if gaps else z
        sums, squares = (block_sums(x, codes, len(sizes)) for x in (z, z**2))
        y0, within = _rotate(sums, squares, counts)

    within = row_dot(within, 1 / lam)
    logdet = row_dot((counts - 1).astype(dtype), pt.log(lam))
    logdet += 2 * row_dot(observed.astype(dtype), pt.log(sigma))
    if gaps:
        between, logdet_A = _between_with_gaps(y0, chol, lam, counts / sizes)
    else:
        between, logdet_A = quadratic_form(y0, chol)
    return Terms(between + within, logdet + logdet_A, counts.sum(axis=-1).astype(dtype))


def _rotate(sums: Any, squares: Any, counts: np.ndarray) -> tuple[Any, Any]:
    """y₀ and y_k'y_k, from each block's sum and sum of squares."""
    y0 = sums * (1 / np.sqrt(np.maximum(counts, 1))).astype(sums.dtype)
    return y0, (squares - y0**2) * (counts > 1)


def checked_value(value: TensorVariable, n: int) -> tuple[TensorVariable, np.ndarray | None]:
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
        width = CheckAndRaise(
            ValueError,
            f"the data do not have a column for each of the {n} labels; give one label per column, "
            "or give the data dims whose coords name the columns",
        )
        value = _no_late_gaps(width(value, pt.eq(value.shape[-1], n)), ~pt.isnan(value.sum()))
    return pt.specify_shape(value, (*value.type.shape[:-1], n)), None


def is_one_row(x: TensorVariable) -> bool:
    return x.ndim <= 2 and all(x.type.broadcastable[:-1])


def row_dot(rows: Any, v: TensorVariable) -> TensorVariable:
    return pt.dot(v, rows.T) if v.ndim == 1 and rows.ndim == 2 else (rows * v).sum(axis=-1)


def quadratic_form(
    y0: TensorVariable, chol: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """y₀'A⁻¹y₀ and log det A."""
    if y0.ndim != 2 or chol.ndim != 2:
        white = pt.linalg.solve_triangular(chol, y0, lower=True, b_ndim=1)
        return (white**2).sum(axis=-1), 2 * log_diagonal(chol)
    if (W := whitener(chol)) is not None:
        return (product(W, y0.T, LOWER) ** 2).sum(axis=0), -2 * log_diagonal(W)
    A = factored_matrix(chol)
    forward, pullback = (partial(f, factored=A is None) for f in (_forward, _pullback))
    distance, logdet = _with_gradient(forward, pullback, 1, y0.T, chol if A is None else A)
    return distance, logdet[0]


def _with_gradient(forward: Any, pullback: Any, count: int, *given: Any) -> tuple[Any, Any]:
    """The distances and ``count`` log-determinants of ``forward``, differentiated by ``pullback``.

    They travel as one vector, because PyTensor drops the cotangent of an output that a gradient
    does not reach.
    """
    inputs = [x.type() for x in given]
    op = inlined_op(
        inputs,
        [pt.concatenate(forward(*inputs))],
        lambda inputs, outputs, slopes: pullback(*inputs, slopes[0][:-count], slopes[0][-count:]),
    )
    joined = op(*given)
    return joined[:-count], joined[-count:]


# Automatic differentiation would spend three triangular solves here, and three more on the
# Cholesky factor. One inverse and matrix products take half the time. y₀ is (K, T).
def _whiten(y0: Any, given: Any, factored: bool) -> tuple[Any, Any, Any]:
    chol = given if factored else pt.linalg.cholesky(given)
    W = inverse(chol)
    return chol, W, product(W, y0, LOWER)


def _forward(y0: Any, given: Any, *, factored: bool) -> list[Any]:
    chol, _, white = _whiten(y0, given, factored)
    return [(white**2).sum(axis=0), 2 * log_diagonal(chol)[None]]


def _pullback(y0: Any, given: Any, for_distance: Any, for_logdet: Any, *, factored: bool) -> Any:
    chol, W, white = _whiten(y0, given, factored)
    solved, K = product(W.T, white, UPPER), chol.type.shape[0]
    for_y0 = 2 * for_distance * solved
    if factored:
        for_diagonal = pt.where(np.eye(K, dtype=bool), 2 * for_logdet[0] / diagonal(chol), 0)
        return [for_y0, for_diagonal - product(for_y0, white.T, out=LOWER)]
    lower = for_logdet[0] * product(W.T, W, UPPER, LOWER, LOWER)
    lower -= product(for_y0, solved.T, out=LOWER) / 2
    return [for_y0, pt.where(np.tri(K, dtype=bool), lower, lower.T)]


def _between_with_gaps(
    y0: TensorVariable, chol: TensorVariable, lam: TensorVariable, fraction: np.ndarray
) -> tuple[TensorVariable, TensorVariable]:
    """`quadratic_form` for smaller blocks with the same covariances.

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
        return quadratic_form(y0, pt.linalg.cholesky(A[pattern] if shared else A))
    return quadratic_form_by_pattern(y0, A, pattern)


def quadratic_form_by_pattern(
    y0: TensorVariable, A: TensorVariable, pattern: np.ndarray
) -> tuple[TensorVariable, TensorVariable]:
    """`quadratic_form` where row t of y₀ (T, K) has the matrix ``A[pattern[t]]``."""
    forward, pullback = (partial(f, pattern=pattern) for f in (_forward_gaps, _pullback_gaps))
    distance, logdet = _with_gradient(forward, pullback, pattern.max() + 1, y0, A)
    return distance, logdet[pattern]


def _solve_patterns(y0: Any, A: Any, pattern: np.ndarray) -> tuple[Any, Any, Any]:
    chol = pt.linalg.cholesky(A)
    identity = np.eye(A.type.shape[-1], dtype=A.dtype)
    precision = pt.linalg.cho_solve((chol, True), identity, b_ndim=2)
    return chol, precision, (precision[pattern] * y0[:, None, :]).sum(axis=-1)


def _forward_gaps(y0: Any, A: Any, *, pattern: np.ndarray) -> list[Any]:
    chol, _, solved = _solve_patterns(y0, A, pattern)
    return [(solved * y0).sum(axis=-1), 2 * log_diagonal(chol)]


def _pullback_gaps(y0: Any, A: Any, for_distance: Any, for_logdet: Any, *, pattern: Any) -> Any:
    _, precision, solved = _solve_patterns(y0, A, pattern)
    for_A = for_logdet[:, None, None] * precision
    for_A = pt.inc_subtensor(for_A[pattern], -for_distance[:, None, None] * outer(solved))
    return [2 * for_distance[:, None] * solved, for_A]
