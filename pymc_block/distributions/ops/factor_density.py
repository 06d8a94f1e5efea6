"""The terms of each row's density under blocks with factors, by Woodbury's identity.

Divide each variable by its σ and its noise, so that a row z has the covariance BΦB' + I, and let
Φ = LL'. With y = L'B'z and M = I + L'B'BL, which is (K + q) square,

    z'(BΦB' + I)⁻¹z = z'z − y'M⁻¹y,    det(BΦB' + I) = det M.

The first K columns of B have one entry in each row, so products with them are block sums. A gap
is a row of zeros in B, and a zero in z.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_block.distributions.ops.density import RowTerms
from pymc_block.distributions.ops.linalg import matvec, row_dot, transpose
from pymc_block.distributions.ops.quadratic import quadratic_form, quadratic_form_by_pattern
from pymc_block.distributions.ops.residuals import Residuals
from pymc_block.distributions.ops.sums import block_sums
from pymc_block.distributions.ops.triangular import LOWER, UPPER, product


def factor_terms(
    value: TensorVariable,
    mu: TensorVariable,
    sigma: TensorVariable,
    weights: TensorVariable,
    noise: TensorVariable,
    loadings: TensorVariable,
    chol: TensorVariable,
    codes: np.ndarray,
) -> RowTerms:
    """The terms for the observed part of each row. NaN in a constant ``value`` is a gap."""
    residuals = Residuals(value, _unbatched(mu, 1), codes)
    gaps, seen = residuals.gaps, residuals.observed.astype(chol.dtype)
    sigma, weights, noise = (_unbatched(x, 1) for x in (sigma, weights, noise))
    loadings, chol = _unbatched(loadings, 2), _unbatched(chol, 2)
    scale, weights, loadings = sigma * noise, weights / noise, loadings / noise[..., None]

    one_matrix = weights.ndim == 1 and loadings.ndim == chol.ndim == 2
    if one_matrix and scale.ndim == 1 and residuals.value.ndim == 2 and mu.ndim <= 2:
        squares, projected = _project_table(residuals, 1 / scale, weights, loadings)
    else:
        squares, projected = project(residuals.negated() / -scale, weights, loadings, codes)
    one_table = one_matrix and projected.ndim == 2
    y = product(chol.T, projected.T, UPPER).T if one_table else matvec(transpose(chol), projected)

    if gaps and one_table and seen.ndim == 2:
        patterns, pattern = np.unique(seen, axis=0, return_inverse=True)
        M = capacitance(weights * patterns, loadings * patterns[..., None], chol, codes)
        explained, logdet = quadratic_form_by_pattern(y, M, pattern)
    else:
        if gaps:
            weights, loadings = weights * seen, loadings * seen[..., None]
        M = capacitance(weights, loadings, chol, codes)
        explained, logdet = quadratic_form(y, pt.linalg.cholesky(M))
    logdet += 2 * row_dot(seen, pt.log(scale))
    return RowTerms(squares - explained, logdet, seen.sum(axis=-1))


def _unbatched(x: TensorVariable, ndim: int) -> TensorVariable:
    """x without the leading axes of length one that PyMC adds to match the value's."""
    extra = x.ndim - ndim
    return x.squeeze(tuple(range(extra))) if extra and all(x.type.broadcastable[:extra]) else x


def project(
    z: TensorVariable, weights: TensorVariable, loadings: TensorVariable, codes: np.ndarray
) -> tuple[TensorVariable, TensorVariable]:
    """z'z and B'z, for any shapes."""
    parts = [block_sums(z * weights, codes, codes.max() + 1)]
    if loadings.type.shape[-1]:
        parts.append(matvec(transpose(loadings), z))
    return (z**2).sum(axis=-1), pt.concat_with_broadcast(parts, axis=-1)


def _project_table(
    residuals: Residuals, unit: TensorVariable, weights: TensorVariable, loadings: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """`project` for a table of z = residual · unit. It never stores z."""
    squares = residuals.sums(unit, pooled=True)[1][:, 0]
    parts = [residuals.sums(unit * weights)[0].T]
    if loadings.type.shape[-1]:
        parts.append(residuals.project(loadings.T * unit).T)
    return squares, pt.concatenate(parts).T


def capacitance(
    weights: TensorVariable, loadings: TensorVariable, chol: TensorVariable, codes: np.ndarray
) -> TensorVariable:
    """M = I + L'B'BL."""
    K, size = codes.max() + 1, chol.type.shape[-1]
    gram = block_sums(weights**2, codes, K)[..., None] * np.eye(K, dtype=chol.dtype)
    if size > K:
        across = transpose(loadings)
        cross = block_sums(across * weights[..., None, :], codes, K)
        gram, square = (pt.atleast_Nd(M, n=cross.ndim) for M in (gram, across @ loadings))
        halves = [gram, transpose(cross)], [cross, square]
        gram = pt.concat_with_broadcast([pt.concat_with_broadcast(h, -1) for h in halves], -2)
        gram = pt.specify_shape(gram, (*gram.type.shape[:-2], size, size))
    if gram.ndim == chol.ndim == 2:
        inner = product(chol.T, product(gram, chol, b=LOWER), UPPER)
    else:
        inner = transpose(chol) @ gram @ chol
    return inner + np.eye(size, dtype=chol.dtype)
