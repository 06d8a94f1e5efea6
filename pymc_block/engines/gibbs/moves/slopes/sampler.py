"""The start and the record of the slopes."""

import numpy as np

from pymc_block.engines.gibbs.moves.slopes.state import Directions, Slopes
from pymc_block.engines.gibbs.state import Arrangement, ChainOutput
from pymc_block.model.problem import Problem
from pymc_block.model.regression.mean import LinearMean
from pymc_block.model.regression.prior import SlopePrior


def slope_prior(problem: Problem, mean: LinearMean, arrangement: Arrangement) -> SlopePrior:
    """In the chain's units, so that its matrix and the pooling share a scale."""
    return mean.prior(problem, arrangement.unit[arrangement.places])


def start_slopes(problem: Problem, mean: LinearMean, arrangement: Arrangement) -> list[object]:
    """At least squares."""
    prior, order = slope_prior(problem, mean, arrangement), arrangement.variables
    own, shared = (x.T.copy() for x in prior.precision)
    slopes = Slopes(
        effects=(prior.fit.slopes / prior.unit - prior.center).T[order].copy("C"),
        unit=prior.unit[order] / arrangement.unit,
        design=prior.fit.design[arrangement.rows].T.copy(),
        own=own,
        shared=shared,
    )
    combinations = np.linalg.cholesky(prior.between).T.copy()
    pooled = combinations**2 @ (own * prior.lam[:, None]).T
    directions = Directions(combinations, combinations @ slopes.design, pooled / (1 + pooled))
    return [prior, slopes, directions]


def record_slopes(
    slopes: Slopes, prior: SlopePrior, arrangement: Arrangement, output: ChainOutput
) -> None:
    """Store ``beta``."""
    effects = slopes.effects.take(arrangement.places, axis=0).T + prior.center
    output.arrays["beta"][output.draw] = prior.to_beta(effects)
