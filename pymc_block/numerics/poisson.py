"""The log rate η of a Poisson count y, given a normal prior, for a vector of cells at a time.

Its log posterior is y η − exp(η) − (η − m)² / 2v. With w = v exp(η), the mode solves
w + log w = log v + m + v y, and the curvature there is (1 + w) / v.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.numerics import normal
from pymc_block.numerics.hermite import LOG_WEIGHTS, NODES

#: A logistic distribution with this scale is close to the standard normal. Its tails are heavier
#: than the posterior's on both sides, so no state can hold a chain for long.
_LOGISTIC = 0.6
#: Below this, w is too small to matter.
_LEAST_LOG = -18.0


class LogRates(NamedTuple):
    """Each cell's posterior. At the distance d from its ``mode``, its logarithm has changed by

    ``slope`` d − ``precision`` d² / 2 − ``rate`` (exp(d) − 1).

    ``width`` is the SD of the normal distribution with the same curvature at the mode.
    """

    mode: np.ndarray
    width: np.ndarray
    slope: np.ndarray
    precision: np.ndarray
    rate: np.ndarray


@subroutine
def log_rates(counts: np.ndarray, mean: np.ndarray, inverse_sd: np.ndarray) -> LogRates:
    """The mode is Winitzki's (2003) approximation to Lambert's W, and two steps of Newton's."""
    T = len(counts)
    mode, width, slope, precision, rate = (
        np.empty(T),
        np.empty(T),
        np.empty(T),
        np.empty(T),
        np.empty(T),
    )
    w, total = width, slope
    for t in range(T):
        precision[t] = inverse_sd[t] * inverse_sd[t]
        rate[t] = normal.log(precision[t])
    for t in range(T):
        total[t] = max(mean[t] + counts[t] / precision[t] - rate[t], _LEAST_LOG)
    for t in range(T):
        w[t] = max(total[t], 0.0) + normal.log(1 + normal.exp(-abs(total[t])))
    for t in range(T):
        w[t] *= 1 - normal.log(1 + w[t]) / (2 + w[t])
    for _ in range(2):
        for t in range(T):
            w[t] *= (1 + total[t] - normal.log(w[t])) / (1 + w[t])
    for t in range(T):
        small = mean[t] + counts[t] / precision[t] - w[t]
        large = normal.log(w[t]) + rate[t]
        mode[t] = small if w[t] < 1 else large
    for t in range(T):
        width[t] = 1 / np.sqrt(precision[t] * (1 + w[t]))
    for t in range(T):
        slope[t] = counts[t] - (mode[t] - mean[t]) * precision[t]
        rate[t] = normal.exp(mode[t])
    return LogRates(mode, width, slope, precision, rate)


@subroutine
def _rise(cells: LogRates, d: np.ndarray, out: np.ndarray) -> None:
    """The change of the log posterior, from the mode to the distance d."""
    slope, precision, rate = cells.slope, cells.precision, cells.rate
    for t in range(len(d)):
        out[t] = d[t] * (slope[t] - precision[t] * d[t] / 2) - rate[t] * (normal.exp(d[t]) - 1)


@subroutine
def draw(cells: LogRates, eta: np.ndarray, steps: np.intp, rng: np.random.Generator) -> None:
    """Make Metropolis steps from each η, with logistic proposals. Nine in ten are accepted."""
    T, mode, width = len(eta), cells.mode, cells.width
    d, weight, new, new_weight, u = np.empty(T), np.empty(T), np.empty(T), np.empty(T), np.empty(T)
    for t in range(T):
        d[t] = eta[t] - mode[t]
    _rise(cells, d, weight)
    for t in range(T):
        size = abs(d[t]) / (_LOGISTIC * width[t])
        weight[t] += size + 2 * normal.log(1 + normal.exp(-size))
    for _ in range(steps):
        normal.uniforms(u, rng)
        for t in range(T):
            new[t] = _LOGISTIC * width[t] * normal.log(u[t] / (1 - u[t]))
        _rise(cells, new, new_weight)
        for t in range(T):
            new_weight[t] -= normal.log(u[t] * (1 - u[t]))
        normal.uniforms(u, rng)
        normal.logs(u, u)
        for t in range(T):
            accepted = new_weight[t] - weight[t] > u[t]
            d[t] = new[t] if accepted else d[t]
            weight[t] = new_weight[t] if accepted else weight[t]
    for t in range(T):
        eta[t] = mode[t] + d[t]


@subroutine
def log_integral(cells: LogRates, counts: np.ndarray, out: np.ndarray) -> None:
    """The log probability of each count, plus log y!, by adaptive Gauss-Hermite quadrature."""
    T, (mode, width, slope, precision, rate) = len(out), cells
    d, rise, total = np.empty(T), np.empty(T), np.zeros(T)
    for j in range(len(NODES)):
        for t in range(T):
            d[t] = NODES[j] * width[t]
        _rise(cells, d, rise)
        for t in range(T):
            total[t] += normal.exp(rise[t] + LOG_WEIGHTS[j])
    for t in range(T):
        pull = counts[t] - slope[t]
        out[t] = counts[t] * mode[t] - rate[t] - pull * pull / (2 * precision[t])
        out[t] += normal.log(total[t] * width[t] * np.sqrt(precision[t]))
