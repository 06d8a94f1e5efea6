"""Draw one variable's cutpoints, with each latent value at a fixed relative place in its interval.

Between its neighbours' latent values a cutpoint has almost no room, so it carries them along. In
the outer categories a value keeps its distance from the cutpoint. So moving a cutpoint by δ moves a
value beside it by aδ, with a fixed a. The log density is then quadratic in the δ, plus the
Jacobian: each inner category's count times the log of its width.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.numerics.slice import slice_sampler

#: Each pass costs nothing beside the sums over the rows, and neighbouring cutpoints move together.
_PASSES = 3
#: The slice's first interval, in SDs of the step.
_WIDTH = 8.0
#: A category's sums of 1, p, pu, pu², pr and pru, for a value's precision p, its residual r and its
#: distance u from the category's lower bound.
_COUNT, _P, _PU, _PUU, _PR, _PRU = range(6)


class _CutpointStep(NamedTuple):
    """The energy's terms in one δ, and the counts and widths of the categories on each side."""

    slope: float
    curvature: float
    count_below: float
    width_below: float
    count_above: float
    width_above: float


@subroutine
def draw_cutpoints(
    bounds: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    mean: np.ndarray,
    inverse_sd: np.ndarray,
    spread: float,
    rng: np.random.Generator,
) -> None:
    """The ``values`` are normal with this ``mean`` and ``inverse_sd``. They must be drawn next."""
    sums = _category_sums(bounds, codes, values, mean, inverse_sd)
    slope, curvature, link = _energy(bounds, sums, spread)
    for _ in range(_PASSES):
        for j in range(1, len(bounds) - 1):
            below, above = bounds[j] - bounds[j - 1], bounds[j + 1] - bounds[j]
            terms = _CutpointStep(
                slope[j], curvature[j], sums[j - 1, _COUNT], below, sums[j, _COUNT], above
            )
            step = _draw_step(terms, _WIDTH / np.sqrt(curvature[j]), rng)
            bounds[j] += step
            slope[j - 1] += link[j - 1] * step
            slope[j] += curvature[j] * step
            slope[j + 1] += link[j] * step


@subroutine
def _category_sums(
    bounds: np.ndarray,
    codes: np.ndarray,
    values: np.ndarray,
    mean: np.ndarray,
    inverse_sd: np.ndarray,
) -> np.ndarray:
    """The last row takes the missing values."""
    sums, origin = np.zeros((len(bounds), 6)), np.zeros(len(bounds))
    for j in range(1, len(bounds) - 1):
        origin[j] = bounds[j]
    for t in range(len(codes)):
        j, p = codes[t], inverse_sd[t] * inverse_sd[t]
        u, pr = values[t] - origin[j], p * (values[t] - mean[t])
        sums[j, _COUNT] += 1
        sums[j, _P] += p
        sums[j, _PU] += p * u
        sums[j, _PUU] += p * u * u
        sums[j, _PR] += pr
        sums[j, _PRU] += pr * u
    return sums


@subroutine
def _energy(
    bounds: np.ndarray, sums: np.ndarray, spread: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """It is slope'δ + δ'Hδ / 2. These are the slope, H's diagonal, and its entries (j, j + 1)."""
    C = len(bounds) - 1
    slope, diagonal, link = np.zeros(C + 1), np.zeros(C + 1), np.zeros(C + 1)
    for j in range(1, C):
        diagonal[j] = 1 / (spread * spread)
        slope[j] = bounds[j] * diagonal[j]
    for outer, j in ((0, 1), (C - 1, C - 1)):
        slope[j] += sums[outer, _PR]
        diagonal[j] += sums[outer, _P]
    for j in range(1, C - 1):
        width = bounds[j + 1] - bounds[j]
        pa, paa, pra = sums[j, _PU] / width, sums[j, _PUU] / (width * width), sums[j, _PRU] / width
        slope[j] += sums[j, _PR] - pra
        slope[j + 1] += pra
        diagonal[j] += sums[j, _P] - 2 * pa + paa
        diagonal[j + 1] += paa
        link[j] = pa - paa
    return slope, diagonal, link


@slice_sampler
def _draw_step(step: float, terms: _CutpointStep) -> float:
    if not -terms.width_below < step < terms.width_above:
        return -np.inf
    jacobian = terms.count_below * np.log1p(step / terms.width_below)  # nothing, if it is infinite
    jacobian += terms.count_above * np.log1p(-step / terms.width_above)
    return jacobian - step * (terms.slope + terms.curvature * step / 2)
