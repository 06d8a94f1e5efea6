"""The steps of the spreads, which say how far the groups are from their centres."""

from collections.abc import Callable
from math import exp, log

import numpy as np

from pymc_block.model.groups.prior import log_spread_prior
from pymc_block.numerics.slice import slice_step

#: A slice's width in a spread's logarithm, whose SD is about 1 if the groups are alike.
_WIDTH = 3.0


def draw_spread(
    spread: float, log_likelihood: Callable[[float], float], rng: np.random.Generator
) -> float:
    """A new spread."""

    def target(step: float) -> float:
        new = spread * exp(step)
        return log_likelihood(new) + log_spread_prior(new)

    return spread * exp(slice_step(target, target(0.0), _WIDTH, rng)[0])


def draw_spread_of(deviations: np.ndarray, spread: float, rng: np.random.Generator) -> float:
    """A new spread, given normal ``deviations`` that have it."""
    count, squares = deviations.size, float(np.vdot(deviations, deviations))
    return draw_spread(spread, lambda new: -count * log(new) - squares / (2 * new**2), rng)
