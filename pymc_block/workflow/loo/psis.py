"""Pareto-smoothed importance sampling for many observations at once.

The method is that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), and the results are ArviZ's
for a relative efficiency of one. ArviZ treats one observation at a time, which for the cells of a
market would take minutes.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_block._util.jit import compiled

#: A fifth of the draws make the tail, whose first quartile must not be its least value.
LEAST_DRAWS = 30
#: The estimate of k is shrunk toward this value, as if by so many more draws in the tail.
_PRIOR_K, _PRIOR_DRAWS = 0.5, 10
#: A float holds the exponential of this, with room to spare.
_LOG_RANGE = 600.0


class LeftOut(NamedTuple):
    """Each observation's log predictive density without it and with it, and its Pareto k."""

    elpd: np.ndarray
    lpd: np.ndarray
    k: np.ndarray


def check_draws(count: int) -> None:
    if count < LEAST_DRAWS:
        raise ValueError(
            f"importance sampling needs at least {LEAST_DRAWS} draws, and there are {count}; "
            "use a thousand or more"
        )


def good_k(draws: int) -> float:
    """The largest Pareto k at which so many draws give a reliable estimate."""
    return min(1 - 1 / float(np.log10(draws)), 0.7)


def leave_out(log_density: np.ndarray) -> LeftOut:
    """From the log densities (m, D) of m observations under D draws, which it overwrites."""
    D = log_density.shape[1]
    M = int(min(D / 5, 3 * np.sqrt(D)))
    # The weight of a draw is the inverse of its density, so the lowest densities are the tail.
    log_density.partition(M, axis=1)
    tail = np.sort(log_density[:, :M], axis=1)[:, ::-1]
    least = tail[:, -1].copy()
    log_cutoff = least - log_density[:, M]
    log_raw = least[:, None] - tail

    raw = np.exp(log_raw)
    k, quantiles = _fit_tail(-raw * np.expm1(log_cutoff[:, None] - log_raw))
    fitted = np.isfinite(k)[:, None] & (quantiles > 0)
    smooth = np.where(fitted, np.minimum(np.exp(log_cutoff)[:, None] + quantiles, 1.0), raw)

    lpd, body = _sums(log_density, least, M)
    # Outside the tail, weight times density is the same for every draw.
    log_change = np.log(smooth, out=log_raw.copy(), where=fitted) - log_raw
    top = log_change.max(axis=1).clip(0)
    total = (D - M) * np.exp(-top) + np.exp(log_change - top[:, None]).sum(axis=1)
    return LeftOut(least + top + np.log(total / (body + smooth.sum(axis=1))), lpd, k)


def _sums(log_density: np.ndarray, least: np.ndarray, M: int) -> tuple[np.ndarray, np.ndarray]:
    """The log of the mean density, and the sum of the weights from M on, with one exponential."""
    lpd = np.empty(len(least))
    if (wide := log_density.max(axis=1) - least > _LOG_RANGE).any():
        lpd[wide] = logsumexp(log_density[wide], axis=1)
    weights = np.exp(np.subtract(least[:, None], log_density, out=log_density), out=log_density)
    body = weights[:, M:].sum(axis=1)
    with np.errstate(divide="ignore", over="ignore"):
        total = np.reciprocal(weights, out=weights).sum(axis=1)
    return np.where(wide, lpd, least + np.log(total)) - np.log(weights.shape[1]), body


def _fit_tail(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape (m,) and M quantiles of a generalised Pareto for each row of ascending x (m, M).

    This is Zhang and Stephens's (2009) posterior mean of b = −k / σ on a grid. Where ties prevent
    a fit, the quantiles are NaN and k is infinite, or zero if the weights are all equal.
    """
    M = x.shape[1]
    points = 30 + int(np.sqrt(M))
    quartile = x[:, int(M / 4 + 0.5) - 1, None]
    grid = (1 - np.sqrt(points / (np.arange(points) + 0.5))) / 3
    with np.errstate(all="ignore"):
        b = 1 / x[:, -1:] + grid / quartile
        shapes = _mean_logs(b, x)
        b = (b * softmax(M * (np.log(-b / shapes) - shapes - 1), axis=1)).sum(axis=1, keepdims=True)
        k = _mean_logs(b, x)
        sigma = -k / b
        k = (M * k + _PRIOR_DRAWS * _PRIOR_K) / (M + _PRIOR_DRAWS)
        quantiles = sigma / k * np.expm1(-k * np.log1p(-(np.arange(M) + 0.5) / M))
    k = np.where(np.isfinite(k[:, 0]), k[:, 0], np.inf)
    return np.where(x[:, -1] > 0, k, 0.0), quantiles


@compiled
def _mean_logs(b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The mean of log(1 − bx) over x (m, M) for each b (m, G), as one logarithm of a product."""
    result, products = np.empty(b.shape), np.empty(b.shape[1])
    M = x.shape[1]
    for i in range(b.shape[0]):
        products[:] = 1.0
        grid = b[i]
        for j in range(M):
            value = x[i, j]
            for g in range(len(grid)):
                products[g] *= 1 - grid[g] * value
        for g in range(b.shape[1]):
            total = np.log(products[g])
            if not 1e-6 < abs(total) < _LOG_RANGE:  # the product lost its digits, or its range
                total = 0.0
                for j in range(M):
                    total += np.log1p(-b[i, g] * x[i, j])
            result[i, g] = total / M
    return result
