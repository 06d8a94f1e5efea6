"""Draw the parameters of the priors of w, L and d, as `model.factors.prior` names them."""

from math import lgamma
from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.factors.state import FactorSettings, FactorVariables
from pymc_block.model.factors import prior as fp
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.slice import slice_sampler
from pymc_block.numerics.stream import RandomStream

#: The slice's first interval for log a, times √n.
_WIDTH = 8.0


class _NoiseShape(NamedTuple):
    """The present a and its bounds, δ's ``rate``, Σ log d, and each block's Σ 1 / d."""

    shape: float
    least: float
    most: float
    rate: float
    logs: float
    precisions: np.ndarray
    ends: np.ndarray


@compiled
def draw_shrinkage(
    rows: ConditionalRows,
    settings: FactorSettings,
    variables: FactorVariables,
    stream: RandomStream,
) -> None:
    """Draw t, c, τ, a and δ."""
    rng = stream.generator
    _draw_spreads(rows.ends, variables, rng)
    _draw_loading_variances(
        variables.L, variables.local, variables.tau, settings.loading_scale, rng
    )
    _draw_noise_prior(rows.ends, rows.theta, settings, variables, rng)


@subroutine
def draw_rate(
    total: float, count: int, shape: float, rate: float, rng: np.random.Generator
) -> float:
    """The rate of so many gamma values with this ``shape`` and ``total``, under an exponential
    prior with this ``rate``."""
    return rng.standard_gamma(1 + shape * count) / (rate + total)


@subroutine
def _draw_spreads(ends: np.ndarray, variables: FactorVariables, rng: np.random.Generator) -> None:
    K, total = len(variables.spread), 0.0
    for k in range(K):
        total += 1 / variables.spread[k]
    scale = draw_rate(total, K, fp.SPREAD_SHAPE, fp.SPREAD_RATE, rng)
    for k in range(K):
        squares = 0.0
        for i in range(ends[k], ends[k + 1]):
            deviation = variables.w[i] - variables.signs[i]
            squares += deviation * deviation
        shape = fp.SPREAD_SHAPE + (ends[k + 1] - ends[k]) / 2
        variables.spread[k] = (scale + squares / 2) / rng.standard_gamma(shape)


@subroutine
def _draw_loading_variances(
    L: np.ndarray, local: np.ndarray, tau: np.ndarray, scale: float, rng: np.random.Generator
) -> None:
    n, q = L.shape
    precision, of_factors = np.empty(q), np.zeros(q)
    for j in range(q):
        precision[j] = 1 / tau[j]
    for i in range(n):
        squares = 0.0
        for j in range(q):
            squares += L[i, j] * L[i, j] * precision[j]
        own = rng.standard_gamma(fp.LOCAL_SHAPE + q / 2) / (fp.LOCAL_SHAPE + squares / 2)
        local[i] = 1 / own
        for j in range(q):
            of_factors[j] += L[i, j] * L[i, j] * own
    for j in range(q):
        tau[j] = (scale + of_factors[j] / 2) / rng.standard_gamma(fp.FACTOR_SHAPE + n / 2)


@subroutine
def _draw_noise_prior(
    ends: np.ndarray,
    theta: np.ndarray,
    settings: FactorSettings,
    variables: FactorVariables,
    rng: np.random.Generator,
) -> None:
    """The shape a, with each δ_k integrated out, and then those."""
    K = len(variables.delta)
    precisions, logs, total = np.zeros(K), 0.0, 0.0
    for k in range(K):
        total += variables.delta[k]
        precision = 0.0
        for i in range(ends[k], ends[k + 1]):
            precision += theta[i] * theta[i]
            logs -= 2 * np.log(theta[i])
        precisions[k] = precision
    rate = draw_rate(total, K, fp.BLOCK_SHAPE, fp.BLOCK_RATE, rng)
    least, most = settings.least_shape, settings.most_shape
    terms = _NoiseShape(variables.shape[0], least, most, rate, logs, precisions, ends)
    a = variables.shape[0] * np.exp(_draw_shape(terms, _WIDTH / np.sqrt(len(theta)), rng))
    variables.shape[0] = a
    for k in range(K):
        shape = fp.BLOCK_SHAPE + a * (ends[k + 1] - ends[k])
        variables.delta[k] = rng.standard_gamma(shape) / (rate + a * precisions[k])


@slice_sampler
def _draw_shape(step: float, terms: _NoiseShape) -> float:
    a, ends = terms.shape * np.exp(step), terms.ends
    if not terms.least <= a <= terms.most:
        return -np.inf
    result = ends[-1] * (a * np.log(a) - lgamma(a)) - a * terms.logs
    for k in range(len(terms.precisions)):
        shape = fp.BLOCK_SHAPE + a * (ends[k + 1] - ends[k])
        result += lgamma(shape) - shape * np.log(terms.rate + a * terms.precisions[k])
    return result
