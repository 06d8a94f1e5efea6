"""The transforms of ``noncentered=True``: a row is μ + F z, where FF' is its scale matrix.

The prior of z is then free of the row's parameters (Papaspiliopoulos, Roberts and Sköld, 2007).
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_block._util.messages import check_choice
from pymc_block.distributions.base import constant
from pymc_block.distributions.ops.colour import colour
from pymc_block.distributions.ops.factor_density import capacitance, project
from pymc_block.distributions.ops.linalg import (
    diagonal,
    floats,
    log_diagonal,
    matvec,
    transpose,
    with_diagonal,
)
from pymc_block.distributions.ops.markers import shortcut
from pymc_block.distributions.ops.sums import block_sums


class Shares(NamedTuple):
    """How much of each parameter a transform takes over, from 0 (centred) to 1 (non-centred)."""

    mu: np.ndarray
    sigma: np.ndarray
    #: For each row of A's factor.
    chol: np.ndarray
    lam: np.ndarray


class Noncentered(Transform):
    """For `BlockMvNormal`, where F is σ times `colour`. With ``shares`` it is partly centred."""

    name = "noncentered"
    ndim_supp = 1
    shares: Shares | None = None

    def __init__(self, shares: Shares | None = None) -> None:
        self.shares = shares

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        mu, sigma, chol, lam, codes = self._parameters(inputs)
        return mu + sigma * colour(value, chol, lam, codes, floats(np.sqrt(np.bincount(codes))))

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        mu, sigma, chol, lam, codes = self._parameters(inputs)
        x, root_sizes = (value - mu) / sigma, floats(np.sqrt(np.bincount(codes)))
        y0 = block_sums(x, codes, len(root_sizes)) / root_sizes
        white = pt.linalg.solve_triangular(chol, y0, lower=True, b_ndim=1)
        correction = (white - y0 / pt.sqrt(lam)) / root_sizes
        return x / pt.sqrt(lam)[..., codes] + correction[..., codes]

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        _, sigma, chol, lam, codes = self._parameters(inputs)
        within = (floats((np.bincount(codes) - 1) / 2) * pt.log(lam)).sum(axis=-1)
        total = pt.log(sigma).sum(axis=-1) + log_diagonal(chol) + within
        return pt.zeros_like(value[..., 0]) + total

    def _parameters(self, inputs: tuple[Variable, ...]) -> tuple[TensorVariable, ...]:
        _rng, _size, mu, sigma, chol, lam, codes, *_ = inputs
        sigma, chol, lam = shortcut(sigma, chol, lam)
        if self.shares is not None:
            share = Shares(*map(floats, self.shares))
            scales = diagonal(chol) ** share.chol
            slopes = share.chol[:, None] * chol / diagonal(chol)[..., None, :]
            chol = with_diagonal(slopes * scales[..., None, :], scales, len(share.chol))
            mu, sigma, lam = mu * share.mu, sigma**share.sigma, lam**share.lam
        return mu, sigma, chol, lam, constant(codes, 1)


class NoncenteredMatrix(Transform):
    """For `BlockMatrixNormal`: μ + L Y, where the rows of Y are `Noncentered` about zero."""

    name = "noncentered"
    ndim_supp = 2

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        mu, rowchol, of_rows = self._parameters(inputs)
        return mu + rowchol @ Noncentered().backward(value, *of_rows)

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        mu, rowchol, of_rows = self._parameters(inputs)
        rows = pt.linalg.solve_triangular(rowchol, value - mu, lower=True, b_ndim=2)
        return Noncentered().forward(rows, *of_rows)

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        mu, rowchol, of_rows = self._parameters(inputs)
        by_row = Noncentered().log_jac_det(value, *of_rows)
        return by_row.sum(axis=-1) + mu.type.shape[-1] * log_diagonal(rowchol)

    @staticmethod
    def _parameters(inputs: tuple[Variable, ...]) -> tuple[Variable, Variable, list[Variable]]:
        rng, size, mu, sigma, chol, lam, codes, rowchol = inputs
        return mu, rowchol, [rng, size, floats(0), *for_each_row(sigma, chol, lam), codes]


class NoncenteredFactors(Transform):
    """For `BlockFactorMvNormal`, which over its σ and its noise has the covariance I + UU'.

    With I + U'U = CC', a square root of that is F = I + U (I + C)⁻¹U'. Its determinant is C's, and
    its inverse is I − U (I + C')⁻¹C⁻¹U' (Andrews, 1968).
    """

    name = "noncentered"
    ndim_supp = 1

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        root = _FactorRoot(*inputs[2:9])
        common = _solve(root.C_plus_I, root.transposed_times(value))
        return root.mu + root.scale * (value + root.times(common))

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        root = _FactorRoot(*inputs[2:9])
        x = (value - root.mu) / root.scale
        inner = _solve(root.C, root.transposed_times(x))
        return x - root.times(_solve(transpose(root.C_plus_I), inner, lower=False))

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        root = _FactorRoot(*inputs[2:9])
        total = pt.log(root.scale).sum(axis=-1) + log_diagonal(root.C)
        return pt.zeros_like(value[..., 0]) + total


class _FactorRoot:
    """Products with U = B chol / noise, and C."""

    def __init__(self, *params: TensorVariable) -> None:
        self.mu, sigma, weights, noise, loadings, self.chol, codes = params
        self.scale, self.codes = sigma * noise, constant(codes, 1)
        self.design = weights / noise, loadings / noise[..., None]
        self.C = pt.linalg.cholesky(capacitance(*self.design, self.chol, self.codes))
        self.C_plus_I = self.C + floats(np.eye(self.chol.type.shape[-1]))

    def times(self, y: TensorVariable) -> TensorVariable:
        (weights, loadings), common = self.design, matvec(self.chol, y)
        x = weights * common[..., self.codes]
        q = loadings.type.shape[-1]
        return x + matvec(loadings, common[..., -q:]) if q else x

    def transposed_times(self, x: TensorVariable) -> TensorVariable:
        return matvec(transpose(self.chol), project(x, *self.design, self.codes)[1])


def _solve(triangle: TensorVariable, y: TensorVariable, lower: bool = True) -> TensorVariable:
    if triangle.ndim == y.ndim == 2:  # one call for all rows
        return pt.linalg.solve_triangular(triangle, y.T, lower=lower, b_ndim=2).T
    return pt.linalg.solve_triangular(triangle, y, lower=lower, b_ndim=1)


def for_each_row(
    sigma: TensorVariable, chol: TensorVariable, lam: TensorVariable
) -> list[TensorVariable]:
    """The parameters of a batch of matrices, with an axis for the rows after their batch axes."""
    pairs = zip((sigma, chol, lam), (1, 2, 1), strict=True)
    return [pt.expand_dims(x, -core - 1) if x.ndim > core else x for x, core in pairs]


def check_noncentered(noncentered: bool, options: dict[str, object]) -> bool:
    """``noncentered``, if it agrees with a variable's other ``options``."""
    check_choice("noncentered", noncentered, (False, True))
    if noncentered and options.get("observed") is not None:
        raise ValueError(
            "noncentered=True changes the coordinates in which a latent variable is sampled, and "
            "an observed one is not sampled; drop it"
        )
    if noncentered and "default_transform" in options:
        raise ValueError("noncentered=True is a default_transform; give only one of the two")
    return noncentered
