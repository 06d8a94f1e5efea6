"""The SDs of the slopes' prior, from least squares. `pooling` has the empirical Bayes."""

from typing import NamedTuple, Self

import numpy as np

from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.plugin import unit_scales
from pymc_block.model.problem import Problem
from pymc_block.model.regression.least_squares import LeastSquares
from pymc_block.model.regression.pooling import Estimates, spread_about_zero, spread_within_blocks

#: The SD of a wide prior, in SDs of the variable for each of the covariate's.
_WIDE = 10.0
#: The same where only a latent variable is seen, whose effects a wide prior would leave unbounded.
LATENT = 1.0
#: The most of a latent variable's variance that the covariates are taken to explain.
_MOST_EXPLAINED = 0.9
#: A level in which a variable was never observed counts as this many rows.
_NO_ROWS = 1e-9


class SlopeResiduals(NamedTuple):
    """Least-squares residuals (T, n), zero where they are not ``seen``, and their ``dof`` (n,)."""

    values: np.ndarray
    seen: np.ndarray
    dof: np.ndarray
    blocks: Partition

    @classmethod
    def of(cls, problem: Problem, fit: LeastSquares) -> Self:
        seen = problem.observed
        values = fit.adjusted - problem.mean.intercept * np.nanmean(fit.adjusted, axis=0)
        dof = seen.sum(axis=0) - problem.mean.dof
        return cls(np.where(seen, values, 0.0), seen, dof, problem.partition)

    @property
    def squares(self) -> np.ndarray:
        return np.einsum("ti,ti->i", self.values, self.values)

    def contrast_variance(self, unit: np.ndarray) -> np.ndarray:
        """λ (K,) of the residuals over ``unit`` (n,), and 1 where no row has two members."""
        blocks, z = self.blocks, self.values / unit
        counts = blocks.sum(self.seen)
        squares = (blocks.sum(z * z) - blocks.sum(z) ** 2 / np.maximum(counts, 1)).sum(axis=0)
        dof = np.maximum(counts - 1, 0).sum(axis=0) * blocks.sum(self.dof) / counts.sum(axis=0)
        return np.where(dof > 0, squares.clip(1e-12) / np.where(dof > 0, dof, 1), 1.0)


class Spreads(NamedTuple):
    """The SDs (p, K) of a block's effects ``within`` it, and of their ``mean``.

    All the columns of one term share them, which makes a categorical a random effect.
    """

    within: np.ndarray
    mean: np.ndarray

    @classmethod
    def wide(cls, latent: np.ndarray, X: np.ndarray, blocks: Partition) -> Self:
        """Those without pooling. ``latent`` (n,) marks the variables that are only categories."""
        T, p = X.shape
        # Wide even for the average of all n effects, whose error does not shrink with n.
        wide = _WIDE * np.sqrt(max(1, blocks.n / T))
        sd = np.tile(np.where(blocks.sum(latent) > 0, LATENT, wide), (p, 1))
        return cls(sd, sd.copy())

    @classmethod
    def pooled(
        cls,
        problem: Problem,
        fit: LeastSquares,
        X: np.ndarray,
        information: np.ndarray,
        unit: np.ndarray | None = None,
    ) -> Self:
        """From what `Observation.linearised` gives, and its least squares on covariates X."""
        blocks, residuals, latent = (
            problem.partition,
            SlopeResiduals.of(problem, fit),
            information < 1,
        )
        variance = residuals.squares / residuals.dof
        if unit is None:
            unit = unit_scales(residuals.squares, residuals.dof, blocks, problem.structure.kind)
        # A normal score correlates with anything √information times as much as its latent value.
        explained = ((1 - variance) / information).clip(0, _MOST_EXPLAINED)
        unit = np.where(latent, np.sqrt(information * (1 - explained)), unit)
        unit = unit * problem.structure.signs(problem)

        # Categories add noise of their own to each variable's estimates, more for rare outcomes.
        lam, variance = residuals.contrast_variance(unit), variance / unit**2
        added = np.where(latent, variance, 1.0)
        noise = lam[blocks.codes] + added - (blocks.sum(added) / blocks.sizes)[blocks.codes]
        noise = np.maximum(noise, lam[blocks.codes] / blocks.sizes[blocks.codes])
        mean_noise = (blocks.sum(variance) - lam * (blocks.sizes - 1)).clip(1e-12) / blocks.sizes

        result = cls.wide(latent, X, blocks)
        bounded = blocks.sum(latent) > 0
        for term in fit.terms:
            slopes, errors, dof = _estimates(fit, term, X, residuals.seen)
            within = spread_within_blocks(Estimates(slopes / unit, errors * noise, dof), blocks)
            result.within[term] = np.where(bounded, within.clip(max=LATENT), within)
            if dof > 1 and bounded.any():
                # A latent variable has no scale of its own. Many levels with a prior that does
                # not fit them would stretch that scale, and so change the correlations.
                means = _weighted_means(slopes / unit, errors, blocks)
                mean = spread_about_zero(Estimates(means[0], means[1] * mean_noise, dof))
                result.mean[term, bounded] = mean[bounded].clip(max=LATENT)
        return result


def _estimates(fit: LeastSquares, term: slice, X: np.ndarray, seen: np.ndarray) -> Estimates:
    """A number's slopes, or each level's difference from the average row, for unit noise.

    Each is scaled to have the prior variance of one slope. They are the same whichever level comes
    first, and a level in which a variable was never observed spoils none of its others.
    """
    slopes, dof = fit.slopes[term], term.stop - term.start
    if dof == 1:
        return Estimates(np.where(fit.unidentified[term], 0.0, slopes), fit.variance[term], dof)
    members = X[:, term].T
    if fit.intercept:
        members = np.vstack([1 - members.sum(axis=0), members])
    codes, rows = fit.design[members.argmax(axis=1), term], members @ seen
    effects = codes @ slopes
    if fit.intercept:
        effects -= (rows * effects).sum(axis=0) / rows.sum(axis=0)
    variance = ((codes @ fit.covariance[term, term]) * codes).sum(axis=1)
    variance = (variance * members.sum(axis=1))[:, None] / np.maximum(rows, _NO_ROWS)
    length = np.linalg.norm(codes, axis=1, keepdims=True)
    return Estimates(effects / length, variance / length**2, dof)


def _weighted_means(
    values: np.ndarray, variance: np.ndarray, blocks: Partition
) -> tuple[np.ndarray, np.ndarray]:
    """Each block's mean (m, K) of values (m, n) by their precision, and their typical variance."""
    total = blocks.sum(1 / variance)
    return blocks.sum(values / variance) / total, blocks.sizes / total
