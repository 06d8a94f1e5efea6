"""The squared Mahalanobis distance and log-determinant of each row, through (A, λ).

This is the paper's section 4 in PyTensor. Both distributions are functions of these terms.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable

from pymc_block.distributions.ops.complete_rows import terms_of_complete_rows
from pymc_block.distributions.ops.gaps import terms_with_gaps
from pymc_block.distributions.ops.linalg import floats, row_dot
from pymc_block.distributions.ops.patterns import by_group
from pymc_block.distributions.ops.residuals import Residuals


class RowTerms(NamedTuple):
    """For each row: x'Σ⁻¹x, log det Σ, and the number of observed values."""

    distance: TensorVariable
    logdet: TensorVariable
    length: np.ndarray

    def normal(self) -> TensorVariable:
        return -(floats(self.length * np.log(2 * np.pi)) + self.logdet + self.distance) / 2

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
) -> RowTerms:
    """The terms for the observed part of each row. NaN in a constant ``value`` is a gap."""
    sizes, dtype = np.bincount(codes), chol.dtype
    residuals = Residuals(value, mu, codes)
    counts = np.add.reduceat(
        residuals.observed[..., np.argsort(codes)], np.cumsum(sizes) - sizes, axis=-1, dtype=int
    )
    sums, squares = residuals.sums(by_group(pt.reciprocal, sigma))
    if residuals.gaps:
        distance, logdet = terms_with_gaps(sums, squares, chol, lam, counts, sizes)
    else:
        distance, logdet = terms_of_complete_rows(sums, squares, chol, lam, sizes)
    logdet += 2 * row_dot(residuals.observed.astype(dtype), by_group(pt.log, sigma))
    return RowTerms(distance, logdet, counts.sum(axis=-1).astype(dtype))
