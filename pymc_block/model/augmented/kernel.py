"""Draw the latent values behind counts and censored values, with each variable's mean and scale.

Let s be a variable's latent values, standardised by their first guess. The structure models
a + b s, where the `Expansion` (a, b) is the variable's own (Liu and Wu, 1999). Given the latent
values, a rare variable's mean and scale could hardly move. But a and b can, whatever the structure:

- a *pinned* cell, such as an exact value or a large count, keeps its s;
- a small count keeps its a + b s, so that its rate moves (Yu and Meng, 2011);
- a censored value is integrated out, and then drawn again (Chib, 1992).
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.model.augmented.cells import SHIFT_SD, AugmentedCells, Expansion
from pymc_block.numerics import normal, poisson
from pymc_block.numerics.latent import block_regression, condition_values
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.slice import slice_sampler
from pymc_block.numerics.stream import RandomStream

#: The slice's first interval, in about SDs of the step.
_WIDTH = 6.0


class _Pinned(NamedTuple):
    """If a and b rise by α and β, the pinned cells' log density rises by ``cells`` log(1 + β / b)
    − α ``e`` − β ``es`` − (α² ``one`` + 2αβ ``s`` + β² ``ss``) / 2."""

    cells: float
    e: float
    es: float
    one: float
    s: float
    ss: float


class _Line(NamedTuple):
    """The steps from (a, b): a shift, or a ``stretch`` that leaves a + b ``pivot`` as it is.

    The other cells have three terms (3, m) each. A censored one has the probability
    Φ(x₀ + α x₁ + β x₂). The count x₂ has the log rate x₀ + ``sd`` s, where a + b s is x₁.
    """

    a: float
    b: float
    stretch: bool
    pivot: float
    prior: np.ndarray
    pinned: _Pinned
    counted: bool
    sd: float
    others: np.ndarray
    scratch: np.ndarray


@compiled
def draw_augmented(
    rows: ConditionalRows,
    cells: AugmentedCells,
    expansion: Expansion,
    stream: RandomStream,
    blocks: np.ndarray,
    shift: bool,
    stretch: bool,
) -> None:
    """Draw the latent values of these ``blocks``, and if asked a ``shift`` and a ``stretch``."""
    rng, T = stream.generator, len(rows.weights)
    before, mean, root = np.empty(T), np.empty(T), np.empty(T)
    for k in blocks:
        given = block_regression(rows, k)
        for i in range(rows.ends[k], rows.ends[k + 1]):
            if not (shift or stretch or cells.counted[i] or cells.censored[i]):
                continue
            s, gain, a, b = cells.values[i], expansion.gain[i], expansion.a[i], expansion.b[i]
            for t in range(T):
                before[t] = gain * (a + b * s[t])
            condition_values(rows, i, k, given, before, mean, root)
            for t in range(T):
                mean[t] /= gain
                root[t] *= gain
            for stretching in (False, True):
                if stretch if stretching else shift:
                    _expand(cells, expansion, i, mean, root, stretching, rng)
            a, b = expansion.a[i], expansion.b[i]
            for t in range(T):
                mean[t] = (mean[t] - a) / b
                root[t] *= b
            if cells.counted[i]:
                _draw_log_rates(cells, i, mean, root, rng)
            elif cells.censored[i]:
                _draw_censored(cells, i, mean, root, rng)
            seen, own, sums, theta = cells.seen[i], rows.cells[i], rows.sums[k], rows.theta[i]
            for t in range(T):
                change = gain * (a + b * s[t]) - before[t] if seen[t] else 0.0
                own[t] += change
                sums[t] += theta * change


@subroutine
def _draw_log_rates(
    cells: AugmentedCells, i: int, mean: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> None:
    """Draw s, given its conditional ``mean`` and inverse SD, which are used up."""
    s, offset, sd = cells.values[i], cells.offset[i], cells.sd[i]
    for t in range(len(s)):
        s[t] = offset[t] + sd * s[t]
        mean[t] = offset[t] + sd * mean[t]
        root[t] /= sd
    poisson.draw(poisson.log_rates(cells.counts[i], mean, root), s, np.intp(1), rng)
    for t in range(len(s)):
        s[t] = (s[t] - offset[t]) / sd


@subroutine
def _draw_censored(
    cells: AugmentedCells, i: int, mean: np.ndarray, root: np.ndarray, rng: np.random.Generator
) -> None:
    s, side, T = cells.values[i], cells.side[i], len(mean)
    lower, upper = cells.limits[0, i], cells.limits[1, i]
    low, high, z = np.empty(T), np.empty(T), np.empty(T)
    for t in range(T):
        low[t] = (upper - mean[t]) * root[t] if side[t] > 0 else -np.inf
        high[t] = (lower - mean[t]) * root[t] if side[t] < 0 else np.inf
    normal.mostly_free(low, high, z, rng)
    for t in range(T):
        s[t] = mean[t] + z[t] / root[t] if side[t] != 0 else s[t]


@subroutine
def _expand(
    cells: AugmentedCells,
    expansion: Expansion,
    i: int,
    mean: np.ndarray,
    root: np.ndarray,
    stretch: bool,
    rng: np.random.Generator,
) -> None:
    """Make one step of (a, b), given the conditional ``mean`` and inverse SD of a + b s."""
    s, pinned, a, b = cells.values[i], cells.pinned[i], expansion.a[i], expansion.b[i]
    count = e = es = one = first = second = 0.0
    for t in range(len(s)):
        weight, error = pinned[t] * root[t] * root[t], a + b * s[t] - mean[t]
        count += pinned[t]
        e += weight * error
        es += weight * error * s[t]
        one += weight
        first += weight * s[t]
        second += weight * s[t] * s[t]
    loose = cells.loose[i, : cells.loose_count[i]]
    others = np.empty((3, len(loose)))
    for j in range(len(loose)):
        t = loose[j]
        if cells.counted[i]:
            others[0, j] = cells.offset[i, t]
            others[1, j] = a + b * s[t]
            others[2, j] = cells.counts[i, t]
        else:
            limit = cells.limits[0, i] if cells.side[i, t] < 0 else cells.limits[1, i]
            slope = -cells.side[i, t] * root[t]
            others[0, j] = slope * (a + b * limit - mean[t])
            others[1, j] = slope
            others[2, j] = slope * limit
    exact = _Pinned(count, e, es, one, first, second)
    pivot, scratch = expansion.pivot[i], np.empty(len(loose))
    prior, counted = expansion.prior[:, i], cells.counted[i]
    line = _Line(a, b, stretch, pivot, prior, exact, counted, cells.sd[i], others, scratch)
    width = _WIDTH / np.sqrt(expansion.information[int(stretch), i])
    a, b = _after(line, _draw_step(line, width, rng))
    expansion.a[i], expansion.b[i] = a, b
    if cells.counted[i]:
        for j in range(len(loose)):
            s[loose[j]] = (others[1, j] - a) / b


@subroutine
def _after(line: _Line, step: float) -> tuple[float, float]:
    """Both steps keep the volume of (a, log b)."""
    if not line.stretch:
        return line.a + step, line.b
    b = line.b * np.exp(step)
    return line.a + (line.b - b) * line.pivot, b


@slice_sampler
def _draw_step(step: float, line: _Line) -> float:
    a, b = _after(line, step)
    alpha, beta, p, log_b = a - line.a, b - line.b, line.pinned, np.log(b)
    total = (
        p.cells * log_b - ((a / SHIFT_SD) ** 2 + ((log_b - line.prior[0]) / line.prior[1]) ** 2) / 2
    )
    total -= alpha * (p.e + alpha * p.one / 2 + beta * p.s) + beta * (p.es + beta * p.ss / 2)
    first, second, third, x = line.others[0], line.others[1], line.others[2], line.scratch
    if line.counted:
        scale = line.sd / b
        for j in range(len(x)):
            eta = first[j] + scale * (second[j] - a)
            total += third[j] * eta - normal.exp(eta)
        return total
    for j in range(len(x)):
        x[j] = first[j] + alpha * second[j] + beta * third[j]
    normal.cdf(x)
    return total + normal.log_sum(x)
