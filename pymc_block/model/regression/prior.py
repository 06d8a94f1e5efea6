"""The prior of the slopes, which every engine shares, and the posterior at the plug-in matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.plugin import unit_scales
from pymc_block.model.problem import Problem
from pymc_block.model.regression.least_squares import LeastSquares
from pymc_block.model.regression.spreads import LATENT, SlopeResiduals, Spreads

#: The SD of a wide prior for the scores' slopes. Those of a spare factor have no other hold.
_SCORES = 3.0


@dataclass(frozen=True)
class SlopePrior:
    """The effect b is a slope of the standardised design over its variable's ``unit`` (n,).

    A unit is the residual SD, with the sign of the variable's weight in its block. For each
    column of the design, b − ``center`` (p, n) has normal contrasts with the SD ``spread`` (p, K),
    and a normal block mean with the SD ``width`` (p, K). ``lam`` (K,) is the plug-in variance of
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
        cls,
        problem: Problem,
        fit: LeastSquares,
        spreads: Spreads,
        pool: bool,
        unit: np.ndarray | None = None,
    ) -> Self:
        """A sampler passes its own ``unit``, so that its matrix and the pooling share a scale."""
        blocks, residuals = problem.partition, SlopeResiduals.of(problem, fit)
        if unit is None:
            unit = unit_scales(residuals.squares, residuals.dof, blocks, problem.structure.kind)
        unit = unit * problem.structure.signs(problem)
        effects, latent = fit.slopes / unit, problem.observation.unitless(problem)
        if pool:
            means = blocks.sum(effects) / blocks.sizes
            center = np.where(blocks.sum(latent) > 0, 0.0, means)[:, blocks.codes]
        else:
            center = np.where(latent, 0.0, effects)
        score_width = 0.0
        if pool and problem.structure.signed:
            score_width = LATENT if latent.any() else _SCORES
        lam = residuals.contrast_variance(unit)
        return cls(fit, blocks, unit, center, *spreads, lam, score_width)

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
        effects = self.fit.slopes / self.unit
        pull = self.contrasts(effects - self.center) * (self.lam / self.spread**2)[:, blocks.codes]
        for k, members in enumerate(blocks.members):
            effects[:, members] -= self.within[k] @ pull[:, members]
        return effects

    def contrasts(self, effects: np.ndarray) -> np.ndarray:
        """Effects (..., n) less their block's mean."""
        blocks = self.partition
        return effects - (blocks.sum(effects) / blocks.sizes)[..., blocks.codes]

    def to_beta(self, effects: np.ndarray) -> np.ndarray:
        """The coefficients of effects (..., p, n), in the units of the data and covariates."""
        return self.fit.basis @ effects * self.unit
