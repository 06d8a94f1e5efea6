"""Draw one variable's cutpoints, whose prior is that of sorted, independent N(0, spread²) values.

Between its neighbours' latent values a cutpoint has almost no room. So one move carries those
values along, and the other integrates them out. Both leave them to be drawn again.

Category j lies between ``bounds[j]`` and ``bounds[j + 1]``, and the outer bounds are infinite.
Given the other variables, cell t is normal with ``mean[t]`` and the SD 1 / ``sharp[t]``.
"""

import numpy as np

from pymc_block._util.jit import subroutine

#: Each pass costs nothing beside the sums over the rows, and neighbouring cutpoints move together.
_PASSES = 3


@subroutine
def standard_bounds(
    bounds: np.ndarray,
    codes: np.ndarray,
    mean: np.ndarray,
    sharp: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    """Each cell's interval, in SDs from its mean. A gap has the code after the last."""
    gap = len(bounds) - 1
    if gap == 2:  # no look-up, which is slow
        cut = bounds[1]
        for t in range(len(codes)):
            edge = (cut - mean[t]) * sharp[t]
            low[t] = edge if codes[t] == 1 else -np.inf
            high[t] = edge if codes[t] == 0 else np.inf
        return
    lower, upper = bounds.copy(), np.empty(gap + 1)
    for j in range(gap):
        upper[j] = bounds[j + 1]
    lower[gap], upper[gap] = -np.inf, np.inf
    for t in range(len(codes)):
        low[t] = (lower[codes[t]] - mean[t]) * sharp[t]
        high[t] = (upper[codes[t]] - mean[t]) * sharp[t]


@subroutine
def carry_values(
    bounds: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    mean: np.ndarray,
    sharp: np.ndarray,
    spread: float,
    rng: np.random.Generator,
) -> None:
    """Draw each cutpoint, with each value at a fixed relative place in its interval.

    In the outer categories a value keeps its distance from the cutpoint. So moving a cutpoint by δ
    moves a value beside it by aδ, with a fixed a. The log density is then quadratic in the δ, plus
    the Jacobian: each inner category's count times the log of its width.
    """
    C = len(bounds) - 1
    # For each category: the sums of 1, p, pu, pu², pr and pru, for the precision p, the residual r
    # and the distance u from the category's lower bound. The last row takes the gaps.
    sums, origin = np.zeros((C + 1, 6)), bounds.copy()
    origin[0], origin[C] = 0.0, 0.0
    for t in range(len(codes)):
        j, p = codes[t], sharp[t] * sharp[t]
        u, pr = values[t] - origin[j], p * (values[t] - mean[t])
        sums[j, 0] += 1
        sums[j, 1] += p
        sums[j, 2] += p * u
        sums[j, 3] += p * u * u
        sums[j, 4] += pr
        sums[j, 5] += pr * u

    # The energy is slope'δ + δ'Hδ / 2, where H has this diagonal, and ``link[j]`` at (j, j + 1).
    slope, diagonal, link = np.zeros(C + 1), np.zeros(C + 1), np.zeros(C + 1)
    for j in range(1, C):
        slope[j], diagonal[j] = bounds[j] / spread**2, 1 / spread**2
    for outer, j in ((0, 1), (C - 1, C - 1)):
        slope[j] += sums[outer, 4]
        diagonal[j] += sums[outer, 1]
    for j in range(1, C - 1):
        width = bounds[j + 1] - bounds[j]
        pa, paa, pra = sums[j, 2] / width, sums[j, 3] / width**2, sums[j, 5] / width
        slope[j] += sums[j, 4] - pra
        slope[j + 1] += pra
        diagonal[j] += sums[j, 1] - 2 * pa + paa
        diagonal[j + 1] += paa
        link[j] = pa - paa

    for _ in range(_PASSES):
        for j in range(1, C):
            room_below, room_above = bounds[j] - bounds[j - 1], bounds[j + 1] - bounds[j]
            # A slice step that shrinks a fixed bracket (Neal, 2003). Infinite room adds nothing.
            level, width = -rng.standard_exponential(), 8 / np.sqrt(diagonal[j])
            left = -width * rng.random()
            left, right = max(left, -room_below), min(left + width, room_above)
            while True:
                step = left + (right - left) * rng.random()
                gain = sums[j - 1, 0] * np.log1p(step / room_below)
                gain += sums[j, 0] * np.log1p(-step / room_above)
                if not gain - step * (slope[j] + diagonal[j] * step / 2) < level:
                    break
                left, right = (step, right) if step < 0 else (left, step)
            bounds[j] += step
            slope[j - 1] += link[j - 1] * step
            slope[j] += diagonal[j] * step
            slope[j + 1] += link[j] * step
