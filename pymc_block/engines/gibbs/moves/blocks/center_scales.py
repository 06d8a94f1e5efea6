"""The steps for D in A = D A₀ D (`model.blocks.center_scales`), each in O(K²).

Given A, a strong prior pins D, and given A₀, many rows do. So D is drawn once in each way, which
mixes under any strength (the interweaving of Yu and Meng, 2011).
"""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.blocks.state import LOG_LEVEL, MatrixPrior, State
from pymc_block.numerics.slice import slice_kernel

#: The slice's first interval, in SDs of the step.
_WIDTH = 6.0
#: A quadratic form's terms for two coordinates: the two gradients, two squares and their product.
_Pair = tuple[float, float, float, float, float]


@subroutine
def update_center_scales(
    prior: MatrixPrior,
    state: State,
    scale: np.ndarray,
    direction: np.ndarray,
    between: np.ndarray,
    heavy_tails: bool,
    rng: np.random.Generator,
) -> None:
    """``scale`` and ``direction`` are the prior's at the present D. ``between`` is Σ y₀y₀'."""
    (K, T), log_D = state.sums.shape, state.log_center_scales
    A, inverse, level = state.A, state.inverse, state.numbers[LOG_LEVEL]
    trace, average = np.empty((K, K)), np.empty((K, K))
    for k in range(K):
        for j in range(K):
            trace[k, j] = scale[k, j] * inverse[k, j]
            average[k, j] = direction[k] * A[k, j] * direction[j]
    lacking = prior.dof - (K - 1) - prior.average_dof
    _move_pairs(prior, log_D, 1.0, prior.dof, trace, lacking, average, level, 0.0, rng)

    # Dividing D by x with A₀ fixed multiplies A⁻¹ by xx', which only the rows and the level notice.
    for k in range(K):
        for j in range(K):
            trace[k, j] = between[k, j] * inverse[k, j]
    rate = -1 / len(state.mu)
    x = _move_pairs(
        prior, log_D, -1.0, float(T), trace, 0.0, average, level, heavy_tails * rate, rng
    )
    for k in range(K):
        state.numbers[LOG_LEVEL] += rate * np.log(x[k])
        for j in range(K):
            A[k, j] /= x[k] * x[j]
            inverse[k, j] *= x[k] * x[j]


@subroutine
def _move_pairs(
    prior: MatrixPrior,
    log_D: np.ndarray,
    sign: float,
    count: float,
    H: np.ndarray,
    power: float,
    G: np.ndarray,
    level: float,
    rate: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw factors x (K,), two at a time so as to keep the constraint, and multiply D by x^sign.

    Their log density is count Σ log x − x'Hx / 2 + (power / 2) log (1/x)'G(1/x), plus the priors of
    D and of a standard normal ``level``, which moves by ``rate`` Σ log x.
    """
    K, normal, precision = len(log_D), prior.center_normal, 1 / prior.center_sd**2
    x, reciprocal, total = np.empty(K), np.empty(K), 0.0
    for k in range(K):
        x[k] = reciprocal[k] = 1.0
        for j in range(K):
            total += G[k, j]
    offset, width = 1 + int((K - 1) * rng.random()), _WIDTH / np.sqrt(count + precision)
    for k in range(K):
        j = (k + offset) % K
        length = np.sqrt(normal[k] ** 2 + normal[j] ** 2)
        a, b = (normal[j] / length, -normal[k] / length) if length > 0 else (1.0, 0.0)
        slope = (count - rate * level) * (a + b) - sign * precision * (a * log_D[k] + b * log_D[j])
        curvature = precision + (rate * (a + b)) ** 2
        of_G = _pair(G, reciprocal, k, j)
        terms = a, b, slope, curvature, _pair(H, x, k, j), power, of_G, total
        step = _step(terms, 0.0, width, rng)[0]
        total += _change(of_G, np.exp(-a * step), np.exp(-b * step))
        level += rate * (a + b) * step
        for i, moved in ((k, a * step), (j, b * step)):
            log_D[i] += sign * moved
            x[i] *= np.exp(moved)
            reciprocal[i] = 1 / x[i]
    return x


@subroutine
def _pair(H: np.ndarray, x: np.ndarray, k: int, j: int) -> _Pair:
    first = second = 0.0
    for i in range(len(x)):
        first += H[k, i] * x[i]
        second += H[j, i] * x[i]
    p, q = x[k], x[j]
    return p * first, q * second, p * p * H[k, k], q * q * H[j, j], p * q * H[k, j]


@subroutine
def _change(pair: _Pair, first: float, second: float) -> float:
    """How much x'Hx rises when its two coordinates are multiplied by these factors."""
    p, q = first - 1, second - 1
    return p * (2 * pair[0] + p * pair[2]) + q * (2 * pair[1] + q * pair[3] + 2 * p * pair[4])


@slice_kernel
def _step(
    step: float, terms: tuple[float, float, float, float, _Pair, float, _Pair, float]
) -> float:
    a, b, slope, curvature, of_H, power, of_G, total = terms
    first, second = np.exp(a * step), np.exp(b * step)
    result = step * (slope - step * curvature / 2) - _change(of_H, first, second) / 2
    if power > 0:
        result += power / 2 * np.log(1 + _change(of_G, 1 / first, 1 / second) / total)
    return result
