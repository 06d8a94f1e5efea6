"""Draw ν and the overall size of Student-t rows, with the rows' weights integrated out.

Given the weights, wide rows would pin both, and the chain would hardly move.
"""

from math import lgamma
from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.model.blocks.shrinkage import NU_RATE, NU_SHAPE
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.slice import slice_sampler

#: The slice's first interval for log ν, and that for the size in SDs of the step.
_NU_WIDTH, _SIZE_WIDTH = 2.0, 6.0


class TailEvidence(NamedTuple):
    """The rows' squared ``distance`` and their ``length``, both (T,), and the prior of their size.

    If the log of the scale matrix rises by a shift, its log prior falls by ``slope`` × shift +
    ``curvature`` × shift² / 2, Jacobian included.
    """

    distance: np.ndarray
    length: np.ndarray
    slope: float
    curvature: float


class _Path(NamedTuple):
    """A line through (``nu``, ``shift``), for rows of a mean ``length``."""

    evidence: TailEvidence
    nu: float
    shift: float
    length: float
    moves_nu: bool


def start_nu(rng: np.random.Generator) -> np.ndarray:
    """One chain's ν (1,), from about its prior."""
    return np.array([1 + rng.gamma(NU_SHAPE) / NU_RATE])


@subroutine
def row_lengths(rows: ConditionalRows) -> np.ndarray:
    """Filled rows all have the length n."""
    length = np.empty(len(rows.weights))
    for t in range(len(length)):
        length[t] = len(rows.theta)
    return length


@subroutine
def draw_tails(
    evidence: TailEvidence, nu: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> float:
    """Draw the shift, which it returns, and ``nu`` (1,) and then the ``weights`` in place."""
    T, n = len(weights), 0.0
    for t in range(T):
        n += evidence.length[t] / T
    shift = 0.0
    for moves_nu in (False, True):
        # A row's information on the shift is nν / 2(ν + n + 2).
        width = _SIZE_WIDTH * np.sqrt(2 * (nu[0] + n + 2) / (n * nu[0] * T))
        path = _Path(evidence, nu[0], shift, n, moves_nu)
        nu[0], shift = _along(_draw_step(path, _NU_WIDTH if moves_nu else width, rng), path)
    unit = np.exp(-shift)
    for t in range(T):
        dof = nu[0] + evidence.length[t]
        weights[t] = rng.chisquare(dof) / (nu[0] + unit * evidence.distance[t])
    return shift


@subroutine
def _along(step: float, path: _Path) -> tuple[float, float]:
    """ν and the shift. They are uncorrelated along shift = (2 / n) log(ν / (ν + n))."""
    if not path.moves_nu:
        return path.nu, path.shift + step
    nu, n = path.nu * np.exp(step), path.length
    return nu, path.shift + 2 / n * (step + np.log((path.nu + n) / (nu + n)))


@slice_sampler
def _draw_step(step: float, path: _Path) -> float:
    nu, shift = _along(step, path)
    distance, length, slope, curvature = path.evidence
    return tails_log_density(distance, length, nu, shift) - shift * (slope + curvature * shift / 2)


@subroutine
def tails_log_density(distance: np.ndarray, length: np.ndarray, nu: float, shift: float) -> float:
    """`Terms.log_density` summed over the rows, plus the prior of log ν, up to a constant."""
    T, log_nu, unit = len(distance), np.log(nu), np.exp(-shift) / nu
    result = NU_SHAPE * log_nu - NU_RATE * nu - T * lgamma(nu / 2)
    product, count = 1.0, 0
    for t in range(T):  # logarithms are slow, so one serves a run of rows of one length
        product *= 1 + distance[t] * unit
        count += 1
        if product > 1e150 or t == T - 1 or length[t + 1] != length[t]:
            n = length[t]
            result += count * (lgamma((nu + n) / 2) - n / 2 * (log_nu + shift))
            result -= (nu + n) / 2 * np.log(product)
            product, count = 1.0, 0
    return result
