"""The graph of a regression mean. `model.regression.prior` has the symbols."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_block.algebra.triangular import log_diagonal
from pymc_block.distributions.models.parts import add_mean
from pymc_block.distributions.ops.linalg import floats
from pymc_block.model.blocks.moments import Moments
from pymc_block.model.problem import Problem
from pymc_block.model.regression.mean import LinearMean
from pymc_block.model.regression.prior import SlopePrior
from pymc_block.tables import Table
from pymc_block.tables.coordinates import BLOCK, COVARIATE, FEATURE


@add_mean.register
def _(
    mean: LinearMean,
    problem: Problem,
    table: Table,
    constant: Callable[[str], TensorVariable],
    sigma: TensorVariable,
    unit: np.ndarray,
    B: TensorVariable | None = None,
) -> TensorVariable:
    assert table.covariates is not None
    prior, blocks = mean.prior(problem, unit), problem.partition
    if B is None or not prior.score_width:
        beta = _beta("beta", prior, WhiteSlopes(prior, problem))
    else:
        shape = len(prior.spread), B.type.shape[1]
        slopes = pm.Normal("score_slopes", 0, floats(prior.score_width), shape=shape)
        through = floats(prior.fit.basis) @ slopes @ B.T * floats(unit)
        own = _beta("own_beta", prior, WhiteSlopes(prior, problem))
        beta = pm.Deterministic("beta", own + through, dims=(COVARIATE, FEATURE))
    averaging = blocks.indicator.toarray() * np.sign(prior.unit) / blocks.sizes[:, None]
    pm.Deterministic("block_beta", beta / sigma @ floats(averaging.T), dims=(COVARIATE, BLOCK))
    X, origin = floats(np.nan_to_num(table.covariates.values)), floats(prior.fit.origin)
    if not mean.is_centred(problem):
        return X @ beta
    average = constant("mu_average") if mean.intercept else 0.0
    return pm.Deterministic("mu", average - origin @ beta, dims=FEATURE) + X @ beta


def _to_beta(effects: TensorVariable, prior: SlopePrior) -> TensorVariable:
    return floats(prior.fit.basis) @ effects * floats(prior.unit)


def _to_effects(beta: TensorVariable, prior: SlopePrior) -> TensorVariable:
    return floats(np.linalg.inv(prior.fit.basis)) @ beta / floats(prior.unit)


def _log_jacobian(prior: SlopePrior) -> float:
    """That of `_to_beta`."""
    p, n = prior.center.shape
    return n * np.linalg.slogdet(prior.fit.basis)[1] + p * np.log(np.abs(prior.unit)).sum()


def _split(x: TensorVariable, prior: SlopePrior) -> tuple[TensorVariable, TensorVariable]:
    """The block means (..., K) of x (..., n), and x less those."""
    blocks = prior.partition
    means = x @ floats(blocks.indicator.toarray().T / blocks.sizes)
    return means, x - means[..., np.array(blocks.codes)]


def _beta(name: str, prior: SlopePrior, transform: Transform) -> TensorVariable:
    codes, sizes = np.array(prior.partition.codes), prior.partition.sizes
    center = floats(prior.center)
    spread, width = floats(prior.spread[:, codes]), floats(prior.width * np.sqrt(sizes))
    logs = np.log(prior.spread) * (sizes - 1) + np.log(prior.width * np.sqrt(sizes))
    constant = logs.sum() + _log_jacobian(prior) + prior.center.size * np.log(2 * np.pi) / 2

    def draw(start: TensorVariable, size: TensorVariable) -> TensorVariable:
        white = pm.Normal.dist(
            size=(*(() if rv_size_is_none(size) else tuple(size)), *center.shape)
        )
        means, contrasts = _split(white, prior)
        return _to_beta(center + (means * width)[..., codes] + contrasts * spread, prior)

    def logp(beta: TensorVariable, start: TensorVariable) -> TensorVariable:
        means, contrasts = _split(_to_effects(beta, prior) - center, prior)
        white = (means / width)[..., codes] + contrasts / spread
        return -(white**2).sum(axis=(-2, -1)) / 2 - floats(constant)

    return pm.CustomDist(
        name,
        floats(prior.to_beta(prior.posterior_mean)),
        dist=draw,
        logp=logp,
        support_point=lambda rv, size, start: pt.zeros_like(rv) + start,
        signature="(p,n)->(p,n)",
        class_name="PooledSlopes",
        dims=(COVARIATE, FEATURE),
        default_transform=transform,
    )


class WhiteSlopes(Transform):
    """A vector in which the posterior of ``beta`` at the plug-in matrix is standard normal."""

    name = "white"
    ndim_supp = 2

    def __init__(self, prior: SlopePrior, problem: Problem) -> None:
        blocks, self.prior = prior.partition, prior
        residuals = problem.residuals - problem.mean.intercept * np.nanmean(problem.residuals, 0)
        A = Moments.of(np.nan_to_num(residuals / prior.unit), blocks, len(residuals)).A
        # A little of the diagonal keeps it regular where the blocks outnumber the rows.
        A += np.diag(np.diag(A)) * blocks.K / (blocks.K + len(residuals))
        root = np.sqrt(blocks.sizes)
        self.blocks_root = np.linalg.cholesky(A) * root / root[:, None]
        self.between_root = np.linalg.cholesky(prior.between)
        self.within_root = np.linalg.cholesky(prior.lam[:, None, None] * prior.within)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        white = value.reshape((*tuple(value.shape)[:-1], *self.prior.center.shape))
        effects = floats(self.prior.posterior_mean) + self._map(white, lambda root: root)
        return _to_beta(effects, self.prior)

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        errors = _to_effects(value, self.prior) - floats(self.prior.posterior_mean)
        white = self._map(errors, np.linalg.inv)
        return white.reshape((*tuple(white.shape)[:-2], self.prior.center.size))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        (p, _), blocks = self.prior.center.shape, self.prior.partition
        total = p * log_diagonal(self.blocks_root) + blocks.K * log_diagonal(self.between_root)
        total += log_diagonal(self.within_root) @ (blocks.sizes - 1)
        return pt.zeros_like(value[..., 0]) + floats(total + _log_jacobian(self.prior))

    def _map(self, x: TensorVariable, each: Callable[[np.ndarray], np.ndarray]) -> TensorVariable:
        means, contrasts = _split(x, self.prior)
        codes = np.array(self.prior.partition.codes)
        means = floats(each(self.between_root)) @ means @ floats(each(self.blocks_root).T)
        within = floats(each(self.within_root)[codes].transpose(1, 2, 0))
        return means[..., codes] + (within * contrasts[..., None, :, :]).sum(axis=-2)
