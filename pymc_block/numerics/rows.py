"""The cells and their sums, for rows that are sorted by group.

With z_i = θ_i (x_i − μ_gi) and the block sums s, a row of weight w has the energy
w (Σ z² / λ + s'Ms) / 2, for its group's λ and M (`model.blocks.precision`).
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine


class Layout(NamedTuple):
    """Block k is the variables ``ends[k]`` to ``ends[k + 1]``, and group g the rows ``bounds[g]``
    to ``bounds[g + 1]``. Variable i has gaps in ``gap_rows[gap_ends[i] : gap_ends[i + 1]]``."""

    ends: np.ndarray
    bounds: np.ndarray
    group: np.ndarray
    parents: np.ndarray
    gap_ends: np.ndarray
    gap_rows: np.ndarray


class Cells(NamedTuple):
    """The filled values ``x`` (n, T), the rows' ``weights``, the scales ``theta``, and the means of
    the groups (G, n) and of the centres (C, n). ``sums`` and ``squares`` (K, T) add up z and z²."""

    x: np.ndarray
    weights: np.ndarray
    theta: np.ndarray
    mu: np.ndarray
    centre_mu: np.ndarray
    sums: np.ndarray
    squares: np.ndarray


@compiled
def add_up(layout: Layout, cells: Cells) -> None:
    """Compute ``sums`` and ``squares`` afresh."""
    for k in range(len(cells.sums)):
        for t in range(len(cells.weights)):
            cells.sums[k, t] = cells.squares[k, t] = 0.0
        for i in range(layout.ends[k], layout.ends[k + 1]):
            put_back(layout, cells, i, k)


@compiled
def weighted_sums(x: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The sums (G, m) of x (m, T) over each group."""
    result = np.empty((len(bounds) - 1, len(x)))
    for i in range(len(x)):
        for g in range(len(result)):
            some, w, total = x[i, bounds[g] : bounds[g + 1]], weights[bounds[g] :], 0.0
            for t in range(len(some)):
                total += w[t] * some[t]
            result[g, i] = total
    return result


@compiled
def weighted_products(x: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The sums (G, K, K) of xx' over each group, for x (K, T)."""
    result = np.empty((len(bounds) - 1, len(x), len(x)))
    for g in range(len(result)):
        w = weights[bounds[g] : bounds[g + 1]]
        for k in range(len(x)):
            for j in range(k + 1):
                first, second, total = x[k, bounds[g] :], x[j, bounds[g] :], 0.0
                for t in range(len(w)):
                    total += w[t] * first[t] * second[t]
                result[g, k, j] = result[g, j, k] = total
    return result


@compiled
def distances(layout: Layout, cells: Cells, lam: np.ndarray, M: np.ndarray) -> np.ndarray:
    """Each row's Σ z² / λ + s'Ms."""
    T = len(cells.weights)
    result, others = np.zeros(T), np.empty(T)
    for k in range(len(cells.sums)):
        from_other_blocks(layout, cells.sums, M, k, others)
        for t in range(T):
            g, s = layout.group[t], cells.sums[k, t]
            result[t] += cells.squares[k, t] / lam[g, k] + s * (M[g, k, k] * s + others[t])
    return result


@subroutine
def from_other_blocks(
    layout: Layout, sums: np.ndarray, M: np.ndarray, k: int, out: np.ndarray
) -> None:
    """Σ M_kl s_l (T,), over the blocks l other than k."""
    for g in range(len(M)):
        part = out[layout.bounds[g] : layout.bounds[g + 1]]
        for t in range(len(part)):
            part[t] = 0.0
        for other in range(len(sums)):
            weight, s = M[g, k, other] * (other != k), sums[other, layout.bounds[g] :]
            for t in range(len(part)):
                part[t] += weight * s[t]


@subroutine
def put_back(layout: Layout, cells: Cells, i: int, k: int) -> None:
    """Add variable i to the sums and squares of its block k."""
    theta = cells.theta[i]
    for g in range(len(cells.mu)):
        start, mean = layout.bounds[g], cells.mu[g, i]
        x = cells.x[i, start : layout.bounds[g + 1]]
        s, squares = cells.sums[k, start:], cells.squares[k, start:]
        for t in range(len(x)):
            z = theta * (x[t] - mean)
            s[t] += z
            squares[t] += z * z
