"""Update ν and the overall size of Student-t rows, with the row weights integrated out.

Given the weights, wide rows would pin both, and the chain would hardly move.
"""

from collections.abc import Callable
from math import exp, lgamma, log, sqrt

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.model.blocks.shrinkage import NU_RATE, NU_SHAPE
from pymc_block.model.rows import Terms
from pymc_block.numerics.slice import slice_kernel, slice_step


def update_tails(
    distance: np.ndarray,
    length: np.ndarray | int,
    nu: float,
    log_prior: Callable[[float], float],
    rng: np.random.Generator,
) -> tuple[float, float, np.ndarray]:
    """A new ν, a factor for the scale matrix, and then the weights (T,).

    The rows have these squared distances and lengths. ``log_prior`` is that of the factor's
    logarithm, Jacobian included.
    """
    n = length if isinstance(length, int) else float(length.mean())

    def target(nu: float, shift: float) -> float:
        rows = Terms(distance * exp(-shift), length * shift, length).log_density(nu).sum()
        return rows + NU_SHAPE * log(nu) - NU_RATE * nu + log_prior(shift)

    # A row's information on the log factor is nν / 2(ν + n + 2), and its cross term with ν
    # vanishes along log factor = (2 / n) log(ν / (ν + n)).
    def along(step: float) -> tuple[float, float]:
        new = nu * exp(step)
        return new, shift + 2 / n * (step + log((nu + n) / (new + n)))

    width = 6 * sqrt(2 * (nu + n + 2) / (n * nu * len(distance)))
    shift, height = slice_step(lambda step: target(nu, step), target(nu, 0.0), width, rng)
    nu, shift = along(slice_step(lambda step: target(*along(step)), height, 2.0, rng)[0])
    return nu, exp(shift), Terms(distance * exp(-shift), 0.0, length).weights(nu, rng)


@subroutine
def draw_tails(
    distance: np.ndarray,
    n: float,
    nu: float,
    log_level: float,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """`update_tails` within a kernel, for rows of one length and a standard log-normal level.

    It returns ν and the factor's logarithm, and overwrites the weights.
    """
    T, shift = len(distance), 0.0
    height = tails_log_density(distance, n, nu, shift, log_level)
    width = 6 * np.sqrt(2 * (nu + n + 2) / (n * nu * T))
    for moves_nu in (False, True):
        terms = distance, n, nu, shift, log_level, moves_nu
        step, height = _step(terms, height, 2.0 if moves_nu else width, rng)
        nu, shift = _moved(step, n, nu, shift, moves_nu)
    for t in range(T):
        weights[t] = rng.chisquare(nu + n) / (nu + distance[t] * np.exp(-shift))
    return nu, shift


@subroutine
def _moved(step: float, n: float, nu: float, shift: float, moves_nu: bool) -> tuple[float, float]:
    if not moves_nu:
        return nu, shift + step
    new = nu * np.exp(step)
    return new, shift + 2 / n * (step + np.log((nu + n) / (new + n)))


@slice_kernel
def _step(step: float, terms: tuple[np.ndarray, float, float, float, float, bool]) -> float:
    distance, n, nu, shift, log_level, moves_nu = terms
    nu, shift = _moved(step, n, nu, shift, moves_nu)
    return tails_log_density(distance, n, nu, shift, log_level)


@subroutine
def tails_log_density(
    distance: np.ndarray, n: float, nu: float, shift: float, log_level: float
) -> float:
    """`Terms.log_density` summed over the rows, plus the priors of log ν and of the log level."""
    logs, product, unit = 0.0, 1.0, np.exp(-shift) / nu
    for d in distance:  # logarithms are slow, so one serves many rows
        product *= 1 + d * unit
        if product > 1e150:
            logs, product = logs + np.log(product), 1.0
    rows = lgamma((nu + n) / 2) - lgamma(nu / 2) - n / 2 * (np.log(nu) + shift)
    rows = len(distance) * rows - (nu + n) / 2 * (logs + np.log(product))
    return rows + NU_SHAPE * np.log(nu) - NU_RATE * nu - (log_level + shift / 2) ** 2 / 2
