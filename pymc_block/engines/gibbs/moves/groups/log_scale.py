"""The conditional distribution that every scale in the hierarchy has."""

import numpy as np

from pymc_block._util.jit import compiled, subroutine

#: (h, q, r, p) in `log_scale_step`.
Coupled = tuple[float, float, float, float]
NOTHING: Coupled = (0.0, 0.0, 0.0, 0.0)
#: A slice is at most this many widths wide.
_MOST_WIDTHS = 30


@subroutine
def log_scale_step(
    slope: float,
    curvature: float,
    a: float,
    b: float,
    coupled: Coupled,
    information: float,
    rng: np.random.Generator,
) -> float:
    """A slice step δ from 0, with stepping out (Neal, 2003). With t = exp(δ), the log density is

        slope δ − curvature δ² / 2 − a t² / 2 − b t − (q + 2 r t + p t²) / 2t^2h.

    ``information`` is a guess at its precision, which must not depend on where the step starts.
    """
    width = 3 / np.sqrt(information)
    level = _log_density(0.0, slope, curvature, a, b, coupled) - rng.standard_exponential()
    low = -width * rng.random()
    high = low + width
    left = int(_MOST_WIDTHS * rng.random())
    for _ in range(left):
        if not _log_density(low, slope, curvature, a, b, coupled) > level:
            break
        low -= width
    for _ in range(_MOST_WIDTHS - 1 - left):
        if not _log_density(high, slope, curvature, a, b, coupled) > level:
            break
        high += width
    while high - low > 1e-15:
        step = low + (high - low) * rng.random()
        if _log_density(step, slope, curvature, a, b, coupled) >= level:
            return step
        low, high = (step, high) if step < 0 else (low, step)
    return 0.0


@subroutine
def _log_density(
    step: float, slope: float, curvature: float, a: float, b: float, coupled: Coupled
) -> float:
    h, q, r, p = coupled
    t = np.exp(step)
    result = step * (slope - curvature * step / 2) - t * (a * t / 2 + b)
    return result if h == 0 else result - np.exp(-2 * h * step) * (q + t * (2 * r + p * t)) / 2


@compiled
def log_scale_steps(
    slope: np.ndarray,
    curvature: float,
    a: np.ndarray,
    information: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Independent steps, for b = 0 and nothing coupled."""
    steps = np.empty(len(a))
    for i in range(len(a)):
        steps[i] = log_scale_step(slope[i], curvature, a[i], 0.0, NOTHING, information[i], rng)
    return steps
