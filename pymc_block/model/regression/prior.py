"""The prior of the slopes, which every engine shares, and the posterior at the plug-in matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.plugin import unit_scales
from pymc_block.model.problem import Problem
from pymc_block.model.regression.least_squares import LeastSquares
from pymc_block.model.regression.pooling import infer_spread

#: The SD of a wide prior, in SDs of the variable for each of the covariate's.
_WIDE = 10.0
#: The same where only a latent variable is seen, whose effects a wide prior would leave unbounded.
_LATENT = 1.0
#: The same for the scores. Those of a spare factor have nothing else to hold them.
_SCORES = 3.0


@dataclass(frozen=True)
class SlopePrior:
    """The effect b is a slope of the standardised design over its variable's ``unit`` (n,).

    A unit is the residual SD, with the sign of the variable's weight in its block. For each
    covariate, b − ``center`` (p, n) has normal contrasts with the SD ``spread`` (p, K), and
    a normal block mean with the SD ``width`` (K,). ``lam`` (K,) is the plug-in variance of
    the standardised residuals' contrasts.

    Where variables have weights and loadings, a covariate may also act through the scores, by
    slopes with the SD ``score_width``. Without that, pooling would mistake effects that
    follow the weights for a chance correlation of the scores with the covariate.
    """

    fit: LeastSquares
    partition: Partition
    unit: np.ndarray
    center: np.ndarray
    spread: np.ndarray
    width: np.ndarray
    lam: np.ndarray
    score_width: float

    @classmethod
    def of(
        cls, problem: Problem, fit: LeastSquares, pool: bool, unit: np.ndarray | None = None
    ) -> Self:
        """A sampler passes its own ``unit``, so that its matrix and the pooling share a scale."""
        blocks, seen = problem.partition, problem.observed
        residuals = fit.adjusted - problem.mean.intercept * np.nanmean(fit.adjusted, axis=0)
        residuals = np.where(seen, residuals, 0.0)
        dof = seen.sum(axis=0) - problem.mean.dof
        squares = np.einsum("ti,ti->i", residuals, residuals)
        if unit is None:
            unit = unit_scales(squares, dof, blocks, problem.structure.kind)
        unit = unit * problem.structure.signs(problem)
        lam = _contrast_variance(residuals / unit, seen, dof, blocks)
        effects = np.where(fit.unidentified, 0.0, fit.slopes / unit)
        latent = problem.observation.unitless(problem)
        # Wide even for the average of all n effects, whose error does not shrink with n.
        wide = _WIDE * np.sqrt(max(1, blocks.n / len(seen)))
        width = np.where(blocks.sum(latent) > 0, _LATENT, wide)
        if pool:
            spread = infer_spread(effects, fit.variance * lam[blocks.codes], blocks)
            spread = np.minimum(spread, np.where(blocks.sum(latent) > 0, _LATENT, np.inf))
            center = (blocks.sum(effects) / blocks.sizes * (width == wide))[:, blocks.codes]
        else:
            spread = np.tile(width, (len(effects), 1))
            center = np.where(latent, 0.0, effects)
        score_width = (_LATENT if latent.any() else _SCORES) * (pool and problem.structure.signed)
        return cls(fit, blocks, unit, center, spread, width, lam, score_width)

    @property
    def precision(self) -> tuple[np.ndarray, np.ndarray]:
        """The multiples (p, K) of I and of 11' that add up to a block's prior precision."""
        sizes, own = self.partition.sizes, self.spread**-2
        return own, (sizes * self.width) ** -2.0 - own / sizes

    @cached_property
    def between(self) -> np.ndarray:
        """(X'X)⁻¹: the covariance (p, p) of the effects on y₀, for each unit of A."""
        return np.linalg.inv(self.fit.design.T @ self.fit.design)

    @cached_property
    def within(self) -> np.ndarray:
        """The posterior covariance (K, p, p) of the effects on a contrast, for each unit of λ."""
        ridge = self.lam[:, None, None] * np.eye(len(self.spread)) / self.spread.T[:, None] ** 2
        return np.linalg.inv(self.fit.design.T @ self.fit.design + ridge)

    @cached_property
    def posterior_mean(self) -> np.ndarray:
        """That of the effects (p, n): least squares, with the contrasts shrunk as by a ridge."""
        blocks = self.partition
        effects = np.where(self.fit.unidentified, self.center, self.fit.slopes / self.unit)
        pull = self.contrasts(effects - self.center) * (self.lam / self.spread**2)[:, blocks.codes]
        for k, members in enumerate(blocks.members):
            effects[:, members] -= self.within[k] @ pull[:, members]
        return effects

    def contrasts(self, effects: np.ndarray) -> np.ndarray:
        """Effects (..., n) less their block's mean."""
        blocks = self.partition
        return effects - (blocks.sum(effects) / blocks.sizes)[..., blocks.codes]

    @cached_property
    def to_beta(self) -> np.ndarray:
        """What turns effects (p, n) into coefficients in the units of the data and covariates."""
        return self.unit / self.fit.spread[:, None]


def _contrast_variance(
    z: np.ndarray, seen: np.ndarray, dof: np.ndarray, blocks: Partition
) -> np.ndarray:
    """λ (K,) of residuals with zeros in their gaps, and 1 where no row has two members."""
    counts = blocks.sum(seen)
    squares = (blocks.sum(z * z) - blocks.sum(z) ** 2 / np.maximum(counts, 1)).sum(axis=0)
    contrasts = np.maximum(counts - 1, 0).sum(axis=0) * blocks.sum(dof) / counts.sum(axis=0)
    return np.where(contrasts > 0, squares.clip(1e-12) / np.where(contrasts > 0, contrasts, 1), 1.0)
