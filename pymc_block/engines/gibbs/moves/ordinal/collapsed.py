"""Draw one variable's coefficients with its latent values integrated out.

Given those values, a rare outcome's cutpoint, slopes and loadings would each move by a small part
of their uncertainty. Without them, the variable is a probit regression given the others. Its log
posterior is concave, so a step of Newton's method gives a good proposal (Gamerman, 1997).
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.ordinal.state import Coefficients
from pymc_block.numerics import normal
from pymc_block.numerics.cholesky import cholesky, dot, log_diagonal, solve_lower, solve_transposed

#: A proposal keeps a random share of its start, up to this, since a full step fails in the tails.
_MOST_KEPT = 0.4


class Intervals(NamedTuple):
    """The ends of each cell's interval in SDs, and what `interval_mass` makes of them."""

    low: np.ndarray
    high: np.ndarray
    below: np.ndarray
    mass: np.ndarray


class ChosenTerms(NamedTuple):
    """Some m ``columns`` of the `Coefficients`, for one block.

    The ``design`` (m + 1, T) ends with ones, whose coefficient lowers the cutpoints. ``totals``
    (m,) are the sums of the block's coefficients.
    """

    columns: np.ndarray
    design: np.ndarray
    totals: np.ndarray


class _NormalPrior(NamedTuple):
    """A change δ of the coefficients adds ``slope``'δ − δ'diag(``precision``)δ / 2 to its log."""

    slope: np.ndarray
    precision: np.ndarray


@subroutine
def terms_of_block(
    free: Coefficients, columns: np.ndarray, k: int, first: int, last: int
) -> ChosenTerms:
    """For block k, which has the variables ``first`` to ``last``."""
    m, T = len(columns), free.design.shape[1]
    design, totals = np.empty((m + 1, T)), np.zeros(m)
    for t in range(T):
        design[m, t] = 1.0
    for a in range(m):
        source = free.design[free.columns[k, columns[a]]]
        for t in range(T):
            design[a, t] = source[t]
        total = 0.0
        for i in range(first, last):
            total += free.values[i, columns[a]]
        totals[a] = total
    return ChosenTerms(columns, design, totals)


@subroutine
def draw_terms(
    free: Coefficients,
    i: int,
    terms: ChosenTerms,
    bounds: np.ndarray,
    spread: float,
    inverse_sd: np.ndarray,
    intervals: Intervals,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw variable i's coefficients and a shift of its cutpoints, and keep the intervals current.

    It returns the rise (T,) of the latent values' mean, which is empty if nothing moved.
    """
    m, cutpoints = len(terms.columns), range(1, len(bounds) - 1)
    prior = _NormalPrior(np.zeros(m + 1), np.empty(m + 1))
    for a in range(m):
        at = i, terms.columns[a]
        pull = free.own[at] * free.values[at] + free.shared[at] * terms.totals[a]
        prior.slope[a] = -pull / free.unit[at]
        prior.precision[a] = (free.own[at] + free.shared[at]) / (free.unit[at] * free.unit[at])
    prior.precision[m] = (len(bounds) - 2) / (spread * spread)
    for j in cutpoints:
        prior.slope[m] += bounds[j] / (spread * spread)
    change = np.empty(m + 1)
    rise = _draw_change(terms.design, prior, inverse_sd, len(bounds) > 3, intervals, change, rng)
    if len(rise) > 0:
        for j in cutpoints:
            bounds[j] -= change[m]
        for t in range(len(rise)):
            rise[t] -= change[m]
        for a in range(m):
            at = i, terms.columns[a]
            free.values[at] += change[a] / free.unit[at]
            terms.totals[a] += change[a] / free.unit[at]
    return rise


@subroutine
def _draw_change(
    design: np.ndarray,
    prior: _NormalPrior,
    inverse_sd: np.ndarray,
    bounded: bool,
    intervals: Intervals,
    change: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Propose a ``change`` of the coefficients. If it is accepted, return it times the design."""
    m, T = design.shape
    root, newton = np.empty((m, m)), np.empty(m)
    kept = _MOST_KEPT * rng.random()
    fresh = np.sqrt(1 - kept * kept)
    gain = -_expand(design, prior, inverse_sd, intervals, root, newton)
    for a in range(m):
        noise = rng.standard_normal()
        change[a] = (1 - kept) * newton[a] + fresh * noise
        gain += noise * noise / 2
    solve_transposed(root, change)

    rise = np.zeros(T)
    for a in range(m):
        for t in range(T):
            rise[t] += change[a] * design[a, t]
        gain += change[a] * (prior.slope[a] - prior.precision[a] * change[a] / 2)
        prior.slope[a] -= prior.precision[a] * change[a]
    new = Intervals(np.empty(T), np.empty(T), np.empty(T), np.empty(T))
    for t in range(T):
        new.low[t] = intervals.low[t] - rise[t] * inverse_sd[t]
        new.high[t] = intervals.high[t] - rise[t] * inverse_sd[t]
    normal.interval_mass(new.low, new.high, bounded, new.below, new.mass)
    gain += _expand(design, prior, inverse_sd, new, root, newton)
    for a in range(m):  # the noise that would lead back
        back = (1 - kept) * newton[a]
        for b in range(a, m):
            back += root[b, a] * change[b]
        gain -= back * back / (2 * fresh * fresh)
    if not gain > -rng.standard_exponential():
        return rise[:0]
    for field in range(len(new)):
        target, source = intervals[field], new[field]
        for t in range(T):
            target[t] = source[t]
    return rise


@subroutine
def _expand(
    design: np.ndarray,
    prior: _NormalPrior,
    inverse_sd: np.ndarray,
    intervals: Intervals,
    root: np.ndarray,
    newton: np.ndarray,
) -> float:
    """Find the Cholesky factor R of the log posterior's curvature, and R⁻¹ times its gradient.

    It returns the log-likelihood plus log det R. In its cell's standardised mean, the log of a mass
    has the derivative g = (φ(low) − φ(high)) / mass, and the curvature g² + Δ(xφ(x)) / mass.
    """
    m, T = design.shape
    low, high, _, mass = intervals
    first, second, weighted = np.empty(T), np.empty(T), np.empty(T)
    normal.pdf(low, first)
    normal.pdf(high, second)
    for t in range(T):
        inverse = 1 / mass[t]
        g = (first[t] - second[t]) * inverse
        ends = min(high[t], normal.FAR) * second[t] - max(low[t], -normal.FAR) * first[t]
        first[t] = g * inverse_sd[t]
        second[t] = max(g * g + ends * inverse, 0.0) * inverse_sd[t] * inverse_sd[t]
    for a in range(m):
        newton[a] = prior.slope[a] + dot(design[a], first, T)
        for t in range(T):
            weighted[t] = design[a, t] * second[t]
        for b in range(a + 1):
            root[a, b] = dot(weighted, design[b], T)
        root[a, a] += prior.precision[a]
    cholesky(root)
    solve_lower(root, newton)
    return normal.log_sum(mass) + log_diagonal(root)
