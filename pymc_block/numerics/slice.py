"""The slice sampler with shrinkage alone (Neal, 2003), which is valid for any fixed width.

A step starts from 0, where the log density is ``height``. It returns where it lands, and the log
density there.
"""

from collections.abc import Callable
from math import inf
from typing import TypeVar

import numpy as np

from pymc_block._util.jit import subroutine

Terms = TypeVar("Terms")

#: An interval this short holds only the start, to rounding.
_SHORTEST = 1e-15


def slice_step(
    target: Callable[[float], float], height: float, width: float, rng: np.random.Generator
) -> tuple[float, float]:
    """One step for the log density ``target``."""
    if not -inf < height < inf:
        raise FloatingPointError("the sampler met a density that is not finite")
    level = height - rng.standard_exponential()
    low = -width * rng.random()
    high = low + width
    while not (found := target(step := low + (high - low) * rng.random())) >= level:
        low, high = (step, high) if step < 0 else (low, step)
    return step, found


def slice_kernel(
    log_density: Callable[[float, Terms], float],
) -> Callable[[Terms, float, float, np.random.Generator], tuple[float, float]]:
    """Decorate ``log_density(step, terms)`` to get a kernel's ``(terms, height, width, rng)`` step.

    Numba cannot cache a kernel that passes a function, so each target gets a sampler of its own.
    A density that is not finite leaves the step at 0, for the caller to notice.
    """
    target = subroutine(log_density)

    def step_from_zero(
        terms: Terms, height: float, width: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        level = height - rng.standard_exponential()
        low = -width * rng.random()
        high = low + width
        while high - low > _SHORTEST:
            step = low + (high - low) * rng.random()
            found = target(step, terms)
            if found >= level:
                return step, found
            low, high = (step, high) if step < 0 else (low, step)
        return 0.0, height

    # Numba names machine code by this, and samplers with one name and one signature would clash.
    step_from_zero.__qualname__ = f"slice_{log_density.__name__}"
    return subroutine(step_from_zero)
