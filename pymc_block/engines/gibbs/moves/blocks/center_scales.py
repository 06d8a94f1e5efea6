"""The steps for D in A = D A₀ D (`model.blocks.center_scales`), each in O(K²).

Given A, a strong prior pins D, and given A₀, many rows do. So D is drawn once in each way, which
mixes under any strength (the interweaving of Yu and Meng, 2011).
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.blocks.state import BlockPrior, BlockVariables
from pymc_block.numerics.cholesky import dot
from pymc_block.numerics.slice import slice_sampler

#: The slice's first interval, in SDs of the step.
_WIDTH = 6.0


class _Factors(NamedTuple):
    """The distribution of factors x (K,), for which D is multiplied by x to the power ``sign``.

    Their log density is ``rows`` Σ log x − x'``H``x / 2 + (``power`` / 2) log (1/x)'``G``(1/x),
    plus the priors of D and of a standard normal ``level``, which moves by ``rate`` Σ log x.
    """

    sign: float
    rows: float
    H: np.ndarray
    power: float
    G: np.ndarray
    level: float
    rate: float


class _Pair(NamedTuple):
    """What a quadratic form has of two of its coordinates."""

    first_slope: float
    second_slope: float
    first_square: float
    second_square: float
    product: float


class _PairStep(NamedTuple):
    """A step multiplies two factors by exp(``a`` × step) and exp(``b`` × step)."""

    a: float
    b: float
    slope: float
    curvature: float
    of_H: _Pair
    power: float
    of_G: _Pair
    #: The present value of the form in G.
    total: float


@subroutine
def draw_center_scales(
    prior: BlockPrior,
    variables: BlockVariables,
    inverse: np.ndarray,
    scale: np.ndarray,
    direction: np.ndarray,
    between: np.ndarray,
    T: int,
    n: int,
    rng: np.random.Generator,
) -> None:
    """``scale`` and ``direction`` are the prior's at the present D. ``between`` is Σ y₀y₀'."""
    A, log_D, level = variables.A, variables.log_center_scales, variables.log_level[0]
    K = len(A)
    trace, average = np.empty((K, K)), np.empty((K, K))
    for k in range(K):
        for j in range(K):
            trace[k, j] = scale[k, j] * inverse[k, j]
            average[k, j] = direction[k] * A[k, j] * direction[j]
    lacking = prior.dof - (K - 1) - prior.average_dof
    _draw_factors(prior, log_D, _Factors(1.0, prior.dof, trace, lacking, average, level, 0.0), rng)

    # Dividing D by x with A₀ fixed multiplies A⁻¹ by xx', which only the rows and the level notice.
    for k in range(K):
        for j in range(K):
            trace[k, j] = between[k, j] * inverse[k, j]
    rate = -1 / n if prior.heavy_tails else 0.0
    x = _draw_factors(prior, log_D, _Factors(-1.0, float(T), trace, 0.0, average, level, rate), rng)
    for k in range(K):
        variables.log_level[0] -= np.log(x[k]) / n
        for j in range(K):
            A[k, j] /= x[k] * x[j]
            inverse[k, j] *= x[k] * x[j]


@subroutine
def _draw_factors(
    prior: BlockPrior, log_D: np.ndarray, factors: _Factors, rng: np.random.Generator
) -> np.ndarray:
    """Draw x two at a time, so as to keep D's constraint, and apply it to D."""
    sign, rows, H, power, G, level, rate = factors
    K, normal, precision = len(log_D), prior.center_normal, 1 / (prior.center_sd * prior.center_sd)
    x, reciprocal, total = np.empty(K), np.empty(K), 0.0
    for k in range(K):
        x[k] = reciprocal[k] = 1.0
        for j in range(K):
            total += G[k, j]
    offset = 1 + int((K - 1) * rng.random())
    width = _WIDTH / np.sqrt(rows + precision)
    for k in range(K):
        j = (k + offset) % K
        length = np.sqrt(normal[k] * normal[k] + normal[j] * normal[j])
        a, b = (normal[j] / length, -normal[k] / length) if length > 0 else (1.0, 0.0)
        slope = (rows - rate * level) * (a + b) - sign * precision * (a * log_D[k] + b * log_D[j])
        curvature = precision + rate * rate * (a + b) * (a + b)
        of_G = _pair(G, reciprocal, k, j)
        terms = _PairStep(a, b, slope, curvature, _pair(H, x, k, j), power, of_G, total)
        step = _draw_step(terms, width, rng)
        total += _change(of_G, np.exp(-a * step), np.exp(-b * step))
        level += rate * (a + b) * step
        for i, moved in ((k, a * step), (j, b * step)):
            log_D[i] += sign * moved
            x[i] *= np.exp(moved)
            reciprocal[i] = 1 / x[i]
    return x


@subroutine
def _pair(H: np.ndarray, x: np.ndarray, k: int, j: int) -> _Pair:
    return _Pair(
        x[k] * dot(H[k], x, len(x)),
        x[j] * dot(H[j], x, len(x)),
        x[k] * x[k] * H[k, k],
        x[j] * x[j] * H[j, j],
        x[k] * x[j] * H[k, j],
    )


@subroutine
def _change(pair: _Pair, first: float, second: float) -> float:
    """How much the form rises when its two coordinates are multiplied by these factors."""
    p, q = first - 1, second - 1
    of_first = p * (2 * pair.first_slope + p * pair.first_square)
    of_second = q * (2 * pair.second_slope + q * pair.second_square)
    return of_first + of_second + 2 * p * q * pair.product


@slice_sampler
def _draw_step(step: float, terms: _PairStep) -> float:
    first, second = np.exp(terms.a * step), np.exp(terms.b * step)
    result = step * (terms.slope - step * terms.curvature / 2)
    result -= _change(terms.of_H, first, second) / 2
    if terms.power > 0:
        rise = _change(terms.of_G, 1 / first, 1 / second)
        result += terms.power / 2 * np.log(1 + rise / terms.total)
    return result
