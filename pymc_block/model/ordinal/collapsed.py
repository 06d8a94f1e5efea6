"""Draw one variable's coefficients with its latent values integrated out.

Given those values, a rare outcome's cutpoint, slopes and loadings would each move by a small part
of their uncertainty. Without them, the variable is a probit regression given the others. Its log
posterior is concave, so a step of Newton's method gives a good proposal (Gamerman, 1997).
"""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.numerics import normal

#: A proposal keeps a random share of its start, up to this, since a full step fails in the tails.
_MOST_KEPT = 0.4


@subroutine
def draw_change(
    design: np.ndarray,
    slope: np.ndarray,
    precision: np.ndarray,
    sharp: np.ndarray,
    bounded: bool,
    cells: np.ndarray,
    change: np.ndarray,
    rng: np.random.Generator,
) -> bool:
    """Propose a ``change`` δ of the coefficients of ``design`` (m, T), and say if it is accepted.

    The log prior changes by ``slope``'δ − δ'diag(``precision``)δ / 2. ``cells`` (4, T) holds the
    ends of the intervals and what `interval_mass` makes of them, and is kept current.
    """
    m, T = design.shape
    root, newton, noise = np.empty((m, m)), np.empty(m), np.empty(m)
    kept = _MOST_KEPT * rng.random()
    fresh = np.sqrt(1 - kept * kept)
    gain = -_expand(design, slope, precision, sharp, cells, root, newton)
    for a in range(m - 1, -1, -1):
        noise[a] = rng.standard_normal()
        rest = (1 - kept) * newton[a] + fresh * noise[a]
        for b in range(a + 1, m):
            rest -= root[b, a] * change[b]
        change[a] = rest / root[a, a]

    new, rise, new_slope = np.empty((4, T)), np.dot(change, design), np.empty(m)
    for end in range(2):
        for t in range(T):
            new[end, t] = cells[end, t] - rise[t] * sharp[t]
    normal.interval_mass(new[0], new[1], bounded, new[2], new[3])
    for a in range(m):
        new_slope[a] = slope[a] - precision[a] * change[a]
        gain += change[a] * (slope[a] + new_slope[a]) / 2
    gain += _expand(design, new_slope, precision, sharp, new, root, newton)
    for a in range(m):  # the noise that would lead back
        back = (1 - kept) * newton[a]
        for b in range(a, m):
            back += root[b, a] * change[b]
        gain += (noise[a] ** 2 - (back / fresh) ** 2) / 2
    if not gain > -rng.standard_exponential():
        return False
    for row in range(4):
        for t in range(T):
            cells[row, t] = new[row, t]
    return True


@subroutine
def _expand(
    design: np.ndarray,
    slope: np.ndarray,
    precision: np.ndarray,
    sharp: np.ndarray,
    cells: np.ndarray,
    root: np.ndarray,
    newton: np.ndarray,
) -> float:
    """Find the Cholesky factor R of the log posterior's curvature, and R⁻¹ times its gradient.

    It returns the log-likelihood plus log det R. In its cell's standardised mean, the log of a mass
    has the derivative g = (φ(low) − φ(high)) / mass, and the curvature g² + Δ(xφ(x)) / mass.
    """
    m, T = design.shape
    low, high, mass = cells[0], cells[1], cells[3]
    first, second, weighted = np.empty(T), np.empty(T), np.empty(T)
    normal.pdf(low, first)
    normal.pdf(high, second)
    for t in range(T):
        inverse = 1 / mass[t]
        g = (first[t] - second[t]) * inverse
        ends = min(high[t], normal.FAR) * second[t] - max(low[t], -normal.FAR) * first[t]
        first[t] = g * sharp[t]
        second[t] = max(g * g + ends * inverse, 0.0) * sharp[t] * sharp[t]
    total = normal.log_sum(mass)
    for a in range(m):
        column, gradient = design[a], slope[a]
        for t in range(T):
            gradient += column[t] * first[t]
            weighted[t] = column[t] * second[t]
        for b in range(a + 1):
            rest, other = precision[a] if a == b else 0.0, design[b]
            for t in range(T):
                rest += weighted[t] * other[t]
            for c in range(b):
                rest -= root[a, c] * root[b, c]
            root[a, b] = np.sqrt(rest) if a == b else rest / root[b, b]
        for b in range(a):
            gradient -= root[a, b] * newton[b]
        newton[a] = gradient / root[a, a]
        total += np.log(root[a, a])
    return total
