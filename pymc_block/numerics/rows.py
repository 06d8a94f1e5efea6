"""Normal rows with a block precision, as every kernel of a sampler sees them.

With z_i = θ_i (x_i − μ_i) and the block sums s, a row of weight w has the energy

    w (Σ z² / λ + s'Ms) / 2,    M = (A⁻¹ − diag(1 / λ)) / √(n_k n_l)

(`model.blocks.precision`). Call M_kk the coupling within block k, and e = Σ_{l ≠ k} M_kl s_l the
pull of the other blocks. Given the other variables, whose sum in its block is s, z_i is normal with
the precision w p, p = 1 / λ + M_kk, and the mean −(e + M_kk s) / p. So a cell costs O(1).
"""

from typing import NamedTuple, Self

import numpy as np

from pymc_block._util.jit import compiled, subroutine


class ConditionalRows(NamedTuple):
    """The cells (n, T), and their distribution given all else that a chain has drawn.

    Block k is the variables ``ends[k]`` to ``ends[k + 1]``, and group g the rows ``bounds[g]`` to
    ``bounds[g + 1]``. Without a grouping, G is 1.
    """

    cells: np.ndarray
    ends: np.ndarray
    bounds: np.ndarray
    #: Each row's group (T,).
    group: np.ndarray
    #: Variable i is missing in the rows ``missing[missing_ends[i] : missing_ends[i + 1]]``, where
    #: its cells hold draws.
    missing_ends: np.ndarray
    missing: np.ndarray
    #: μ (G, n), θ (n,) and w (T,).
    mean: np.ndarray
    theta: np.ndarray
    weights: np.ndarray
    #: λ (G, K) and A⁻¹ (G, K, K).
    lam: np.ndarray
    inverse: np.ndarray
    #: s (K, T). Whatever changes z keeps it current.
    sums: np.ndarray
    #: Σ z² − s² / n_k (K, T), the paper's y_k'y_k. Other parts' moves leave it to `add_up`.
    within: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, sizes: np.ndarray, group: np.ndarray) -> Self:
        """Independent standard normal cells. NaN marks the missing ones, and becomes zero."""
        (n, T), K, G = cells.shape, len(sizes), group.max() + 1
        variables, missing = np.nonzero(np.isnan(cells))
        cells[variables, missing] = 0.0
        return cls(
            cells=cells,
            ends=np.append(0, np.cumsum(sizes)),
            bounds=np.searchsorted(group, np.arange(G + 1)),
            group=np.array(group, np.intp),
            missing_ends=np.searchsorted(variables, np.arange(n + 1)),
            missing=np.array(missing),
            mean=np.zeros((G, n)),
            theta=np.ones(n),
            weights=np.ones(T),
            lam=np.ones((G, K)),
            inverse=np.tile(np.eye(K), (G, 1, 1)),
            sums=np.zeros((K, T)),
            within=np.zeros((K, T)),
        )


class BlockTerms(NamedTuple):
    """For one block, each row's 1 / λ, its coupling M_kk, and the other blocks' pull e."""

    own: np.ndarray
    coupling: np.ndarray
    pull: np.ndarray


@subroutine
def block_terms(rows: ConditionalRows, k: int) -> BlockTerms:
    """Those of block k."""
    (K, T), ends = rows.sums.shape, rows.ends
    size = ends[k + 1] - ends[k]
    terms = BlockTerms(np.empty(T), np.empty(T), np.zeros(T))
    for g in range(len(rows.lam)):
        first, last = rows.bounds[g], rows.bounds[g + 1]
        own, coupling, pull = terms.own[first:last], terms.coupling[first:], terms.pull[first:]
        precision = 1 / rows.lam[g, k]
        excess = (rows.inverse[g, k, k] - precision) / size
        for t in range(len(own)):
            own[t] = precision
            coupling[t] = excess
        for other in range(K):
            if other != k and rows.inverse[g, k, other] != 0:
                weight = rows.inverse[g, k, other] / np.sqrt(size * (ends[other + 1] - ends[other]))
                sums = rows.sums[other, first:]
                for t in range(len(own)):
                    pull[t] += weight * sums[t]
    return terms


@subroutine
def missing_rows(rows: ConditionalRows, i: int) -> np.ndarray:
    """Those in which variable i is missing."""
    return rows.missing[rows.missing_ends[i] : rows.missing_ends[i + 1]]


@subroutine
def standardise(rows: ConditionalRows, i: int, z: np.ndarray) -> None:
    """Write variable i's z (T,)."""
    theta = rows.theta[i]
    for g in range(len(rows.mean)):
        mean = rows.mean[g, i]
        for t in range(np.uintp(rows.bounds[g]), np.uintp(rows.bounds[g + 1])):
            z[t] = theta * (rows.cells[i, t] - mean)


@subroutine
def add_variable(rows: ConditionalRows, i: int, k: int) -> None:
    """Add variable i's z to the ``sums`` of its block k, and its z² to ``within``."""
    theta = rows.theta[i]
    for g in range(len(rows.mean)):
        mean = rows.mean[g, i]
        for t in range(np.uintp(rows.bounds[g]), np.uintp(rows.bounds[g + 1])):
            z = theta * (rows.cells[i, t] - mean)
            rows.sums[k, t] += z
            rows.within[k, t] += z * z


@subroutine
def finish_block(rows: ConditionalRows, k: int, factor: float) -> None:
    """After `add_variable` for all of block k: turn Σ z² into y_k'y_k, and multiply each θ."""
    size = rows.ends[k + 1] - rows.ends[k]
    for i in range(rows.ends[k], rows.ends[k + 1]):
        rows.theta[i] *= factor
    for t in range(len(rows.weights)):
        total = factor * rows.sums[k, t]
        rows.sums[k, t] = total
        contrasts = factor * factor * rows.within[k, t] - total * total / size
        rows.within[k, t] = contrasts if size > 1 else 0.0


@compiled
def add_up(rows: ConditionalRows) -> None:
    """Compute ``sums`` and ``within`` afresh, which also sheds their rounding errors."""
    for k in range(len(rows.sums)):
        for t in range(len(rows.weights)):
            rows.sums[k, t] = 0.0
            rows.within[k, t] = 0.0
        for i in range(rows.ends[k], rows.ends[k + 1]):
            add_variable(rows, i, k)
        finish_block(rows, k, 1.0)


@subroutine
def distances(rows: ConditionalRows) -> np.ndarray:
    """Each row's squared Mahalanobis distance (T,), which is y₀'A⁻¹y₀ + Σ y_k'y_k / λ_k."""
    ends, result = rows.ends, np.zeros(len(rows.weights))
    for g in range(len(rows.lam)):
        members = range(np.uintp(rows.bounds[g]), np.uintp(rows.bounds[g + 1]))
        for k in range(len(rows.sums)):
            precision = 1 / rows.lam[g, k]
            for t in members:
                result[t] += precision * rows.within[k, t]
            for j in range(k + 1):
                sizes = (ends[k + 1] - ends[k]) * (ends[j + 1] - ends[j])
                weight = (1 if j == k else 2) * rows.inverse[g, k, j] / np.sqrt(sizes)
                for t in members:
                    result[t] += weight * rows.sums[k, t] * rows.sums[j, t]
    return result


@subroutine
def moments(rows: ConditionalRows, g: int | np.intp) -> tuple[np.ndarray, np.ndarray]:
    """Group g's weighted sums of y₀y₀' (K, K) and of y_k'y_k (K,)."""
    K, first, last = len(rows.sums), rows.bounds[g], rows.bounds[g + 1]
    y0, within = np.empty((K, last - first)), np.empty(K)
    weights, roots = rows.weights[first:last], np.empty(last - first)
    for t in range(len(weights)):
        roots[t] = np.sqrt(weights[t])
    for k in range(K):
        sums, squares = rows.sums[k, first:], rows.within[k, first:]
        scale = 1 / np.sqrt(rows.ends[k + 1] - rows.ends[k])
        total = 0.0
        for t in range(len(weights)):
            y0[k, t] = scale * roots[t] * sums[t]
            total += weights[t] * squares[t]
        within[k] = total
    return np.dot(y0, y0.T), within
