"""One pass over the ordinal variables, which draws each one's cutpoints and latent values.

With z_i = θ_i r_i for the residuals r, a row's energy is w (Σ z² / λ + s'Ms) / 2 in the block sums
s (`ConditionalRows`). Given the others, whose sum in its block k is s, z_i is thus normal with the
precision w p, p = 1 / λ_k + M_kk, and the mean −(e + M_kk s) / p, e = Σ_{l ≠ k} M_kl s_l. So a cell
costs O(1). It is cut to its category's interval (Albert and Chib, 1993; Chib and Greenberg, 1998).
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.model.chain import Coefficients, ConditionalRows
from pymc_block.model.ordinal.collapsed import draw_change
from pymc_block.model.ordinal.cutpoints import carry_values, standard_bounds
from pymc_block.numerics import normal


class Answers(NamedTuple):
    """What all chains share, for variables in block order.

    Variable i has ``counts[i]`` categories, or none if it is continuous. ``codes`` (n, T) are their
    positions, and a gap has that count. ``spread`` (n,) is the SD of the cutpoints' prior.
    The ``rare`` (n,) variables say little of their latent values.
    """

    codes: np.ndarray
    counts: np.ndarray
    spread: np.ndarray
    rare: np.ndarray


@compiled
def update_latent(
    given: ConditionalRows,
    answers: Answers,
    bounds: np.ndarray,
    values: np.ndarray,
    cutpoints: bool,
    free: Coefficients,
    opposite: bool,
    rng: np.random.Generator,
) -> None:
    """Draw the latent ``values`` (n, T), and change the cells by as much.

    With ``cutpoints``, first draw the categories' ``bounds`` (n, most categories + 1). The values
    must then lie within them. Rare variables then also shift theirs with the values integrated
    out, as they always do if they have ``free`` coefficients to draw along with that. A binary
    variable's values may then go to the ``opposite`` places in their intervals, as a value's place
    is uniform whatever those coefficients are.
    """
    cells, offset, ends, theta, weights, group, lam, M = given
    K, T = len(ends) - 1, len(weights)
    sums, work = np.zeros((K, T)), np.empty((8, T))
    own, pull, root, mean, sharp, z = work[0], work[1], work[2], work[3], work[4], work[5]
    deviation, place, intervals = work[6], work[7], np.empty((4, T))
    low, high, below, mass = intervals[0], intervals[1], intervals[2], intervals[3]
    design, totals = np.empty((free.values.shape[1] + 1, T)), np.empty(free.values.shape[1])
    design.fill(1.0)
    for k in range(K):
        if M[:, k].any():
            s = sums[k]
            for i in range(ends[k], ends[k + 1]):
                _standardise(cells[i], offset[i], group, theta[i], z)
                for t in range(T):
                    s[t] += z[t]
    for k in range(K):
        s = sums[k]
        _block_terms(k, sums, weights, group, lam, M, own, pull, root)
        for t in range(T):
            deviation[t] = 1 / root[t]
        _block_design(free, k, free.values[ends[k] : ends[k + 1]], design, totals)
        for i in range(ends[k], ends[k + 1]):
            count, codes, y, x = answers.counts[i], answers.codes[i], values[i], cells[i]
            if count == 0:
                continue
            scale, inverse = theta[i], 1 / theta[i]
            cuts, bounded = bounds[i, : count + 1], count > 2
            _standardise(x, offset[i], group, scale, z)
            for t in range(T):
                mean[t] = y[t] - (z[t] + pull[t] + own[t] * (s[t] - z[t])) * inverse
            for t in range(T):
                sharp[t] = root[t] * scale
            if bounded and cutpoints:
                carry_values(cuts, codes, y, mean, sharp, answers.spread[i], rng)
            standard_bounds(cuts, codes, mean, sharp, low, high)
            collapse = (cutpoints or len(totals) > 0) and answers.rare[i]
            if bounded or collapse:
                normal.interval_mass(low, high, bounded, below, mass)
                if opposite and not bounded:
                    for t in range(T):
                        z[t] = (y[t] - mean[t]) * sharp[t]
                    normal.opposite_places(low, high, mass, z, place, rng)
                else:
                    normal.uniforms(place, rng)
                if collapse:
                    spread = answers.spread[i]
                    _collapse(i, free, design, totals, cuts, spread, sharp, intervals, z, rng)
                    for t in range(T):
                        mean[t] += z[t]
                        y[t] += z[t]
                normal.truncated(low, high, below, mass, place)
            else:
                normal.mostly_free(low, high, place, rng)
            for t in range(T):
                z[t] = mean[t] + place[t] * deviation[t] * inverse - y[t]
            for t in range(T):
                y[t] += z[t]
                x[t] += z[t]
                s[t] += scale * z[t]


@subroutine
def _standardise(
    x: np.ndarray, offset: np.ndarray, group: np.ndarray, scale: float, z: np.ndarray
) -> None:
    if len(offset) == 1:
        center = offset[0]
        for t in range(len(x)):
            z[t] = scale * (x[t] - center)
    else:
        for t in range(len(x)):
            z[t] = scale * (x[t] - offset[group[t]])


@subroutine
def _block_terms(
    k: int,
    sums: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray,
    lam: np.ndarray,
    M: np.ndarray,
    own: np.ndarray,
    pull: np.ndarray,
    root: np.ndarray,
) -> None:
    """For each row: M_kk / p, e / p and √(w p)."""
    K, T = sums.shape
    for t in range(T):
        pull[t] = 0.0
    for other in range(K):
        s, weight = sums[other], M[0, k, other]
        if other == k:
            continue
        if len(M) > 1:
            for t in range(T):
                pull[t] += M[group[t], k, other] * s[t]
        elif weight != 0:
            for t in range(T):
                pull[t] += weight * s[t]
    for t in range(T):
        own[t] = M[group[t], k, k]
        root[t] = lam[group[t], k]
    for t in range(T):
        p = 1 / root[t] + own[t]
        own[t] /= p
        pull[t] /= p
        root[t] = np.sqrt(weights[t] * p)


@subroutine
def _collapse(
    i: int,
    free: Coefficients,
    design: np.ndarray,
    totals: np.ndarray,
    cuts: np.ndarray,
    spread: float,
    sharp: np.ndarray,
    cells: np.ndarray,
    rise: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw variable i's coefficients and a shift of its cutpoints, and find its mean's ``rise``.

    The last row of the ``design`` is ones, whose coefficient lowers the cutpoints. ``totals`` are
    the sums of the others over the variable's block.
    """
    m, values, unit = len(totals), free.values[i], free.unit[i]
    slope, precision, change = np.empty(m + 1), np.empty(m + 1), np.empty(m + 1)
    for a in range(m):
        slope[a] = -(free.own[i, a] * values[a] + free.shared[i, a] * totals[a]) / unit[a]
        precision[a] = (free.own[i, a] + free.shared[i, a]) / unit[a] ** 2
    slope[m], precision[m] = 0.0, (len(cuts) - 2) / spread**2
    for j in range(1, len(cuts) - 1):
        slope[m] += cuts[j] / spread**2
    rise.fill(0.0)
    if draw_change(design, slope, precision, sharp, len(cuts) > 3, cells, change, rng):
        for j in range(1, len(cuts) - 1):
            cuts[j] -= change[m]
        for a in range(m):
            values[a] += change[a] / unit[a]
            totals[a] += change[a] / unit[a]
            column, step = design[a], change[a]
            for t in range(len(rise)):
                rise[t] += step * column[t]


@subroutine
def _block_design(
    free: Coefficients, k: int, members: np.ndarray, design: np.ndarray, totals: np.ndarray
) -> None:
    """Block k's columns, and the sums of its ``members``' coefficients."""
    for a in range(len(totals)):
        column, source = design[a], free.design[free.columns[k, a]]
        for t in range(len(column)):
            column[t] = source[t]
        totals[a] = 0.0
        for i in range(len(members)):
            totals[a] += members[i, a]
