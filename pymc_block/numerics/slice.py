"""The slice sampler (Neal, 2003), for a step from zero."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pymc_block._util.jit import subroutine

Terms = TypeVar("Terms")

#: An interval this short holds only the start, to rounding.
_SHORTEST = 1e-15


def slice_sampler(
    log_density: Callable[[float, Terms], float], most_widths: int = 1
) -> Callable[[Terms, float, np.random.Generator], float]:
    """Turn ``log_density(step, terms)`` into the subroutine ``draw_step(terms, width, rng)``.

    The first interval has that width, which must not depend on where the step starts. It steps out
    to at most ``most_widths`` of them. A density that is not finite leaves the step at zero, for
    the caller to notice.

    Numba cannot cache a kernel that passes a function, so each density gets a sampler of its own.
    """
    target = subroutine(log_density)

    def draw_step(terms: Terms, width: float, rng: np.random.Generator) -> float:
        level = target(0.0, terms) - rng.standard_exponential()
        low = -width * rng.random()
        high = low + width
        if most_widths > 1:
            to_the_left = int(most_widths * rng.random())
            for _ in range(to_the_left):
                if not target(low, terms) > level:
                    break
                low -= width
            for _ in range(most_widths - 1 - to_the_left):
                if not target(high, terms) > level:
                    break
                high += width
        while high - low > _SHORTEST:
            step = low + (high - low) * rng.random()
            if target(step, terms) >= level:
                return step
            if step < 0:
                low = step
            else:
                high = step
        return 0.0

    # Numba names machine code by this, and samplers with one name and one signature would clash.
    draw_step.__qualname__ = f"{log_density.__module__}.{log_density.__name__}"
    return subroutine(draw_step)
