"""What the moves of the spreads share. Spreads say how far the groups are from their centres."""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.model.groups import prior
from pymc_block.numerics.slice import slice_sampler

#: A slice's width in a spread's logarithm, whose SD is about 1 if the groups are alike.
WIDTH = 3.0

log_spread_prior = subroutine(prior.log_spread_prior)
strength = subroutine(prior.strength)


@subroutine
def draw_spread(
    spread: float,
    count: float,
    squares: float,
    slope: float,
    curvature: float,
    rng: np.random.Generator,
) -> float:
    """A new spread s, given a ``count`` of normal deviations with this sum of ``squares``, or given
    standardised ones whose log-likelihood is ``slope`` s − ``curvature`` s² / 2."""
    return spread * np.exp(_draw_step((spread, count, squares, slope, curvature), WIDTH, rng))


@slice_sampler
def _draw_step(step: float, terms: tuple[float, float, float, float, float]) -> float:
    spread, count, squares, slope, curvature = terms
    s = spread * np.exp(step)
    of_deviations = -count * step - squares / (2 * s * s)
    return log_spread_prior(s) + of_deviations + s * (slope - curvature * s / 2)
