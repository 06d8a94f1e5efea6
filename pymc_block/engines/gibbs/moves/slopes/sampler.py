"""The start and the record of the slopes."""

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs.moves.slopes.state import Directions, SlopeDraws, Slopes
from pymc_block.engines.gibbs.state import Arrangement, ChainOutput, Clock
from pymc_block.model.problem import Problem
from pymc_block.model.regression.mean import LinearMean
from pymc_block.model.regression.prior import SlopePrior


def slope_prior(problem: Problem, mean: LinearMean, arrangement: Arrangement) -> SlopePrior:
    """In the chain's units, so that its matrix and the pooling share a scale."""
    return mean.prior(problem, arrangement.unit[arrangement.places])


def start_slopes(
    problem: Problem, mean: LinearMean, arrangement: Arrangement, output: ChainOutput
) -> list[object]:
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
    basis, center = prior.fit.basis.copy("C"), prior.center.T[order].copy("C")
    out = SlopeDraws(output["beta"], order, arrangement.unit, basis, center)
    return [prior, slopes, directions, out]


@compiled
def record_slopes(slopes: Slopes, out: SlopeDraws, clock: Clock) -> None:
    """Store ``beta``."""
    (n, p), beta = slopes.effects.shape, out.beta[clock.draws[0]]
    for a in range(p):
        for i in range(n):
            effect = 0.0
            for b in range(p):
                effect += out.basis[a, b] * (slopes.effects[i, b] + out.center[i, b])
            beta[a, out.order[i]] = effect * slopes.unit[i] * out.unit[i]
