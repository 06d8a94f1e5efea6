"""The conditional distribution that every scale in the hierarchy has."""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.numerics.slice import slice_sampler

#: A slice starts so many SDs wide, and steps out to at most so many of those widths.
_WIDTH, _MOST_WIDTHS = 3.0, 30


class ScaleTerms(NamedTuple):
    """A step δ, with t = exp(δ), has the log density

    ``slope`` δ − ``curvature`` δ² / 2 − ``square`` t² / 2 − ``linear`` t.
    """

    slope: float
    curvature: float
    square: float
    linear: float


class Coupled(NamedTuple):
    """A further energy (``constant`` + 2 ``linear`` t + ``square`` t²) / 2t^(2 ``power``)."""

    power: float
    constant: float
    linear: float
    square: float


UNCOUPLED = Coupled(0.0, 0.0, 0.0, 0.0)


def _log_density(step: float, both: tuple[ScaleTerms, Coupled]) -> float:
    (terms, coupled), t = both, np.exp(step)
    result = step * (terms.slope - terms.curvature * step / 2)
    result -= t * (terms.square * t / 2 + terms.linear)
    if coupled.power == 0:
        return result
    energy = coupled.constant + t * (2 * coupled.linear + coupled.square * t)
    return result - np.exp(-2 * coupled.power * step) * energy / 2


_draw_step = slice_sampler(_log_density, _MOST_WIDTHS)


@subroutine
def draw_log_scale(
    terms: ScaleTerms, coupled: Coupled, information: float, rng: np.random.Generator
) -> float:
    """A step δ. ``information`` guesses its precision, and must not depend on where it starts."""
    return _draw_step((terms, coupled), _WIDTH / np.sqrt(information), rng)
