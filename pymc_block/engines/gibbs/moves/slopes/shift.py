"""Move all slopes along the directions that many variables share, and the scores the other way.

For a combination x of the covariates, the slopes rise by Vδ and the scores of `Common` fall by δx.
If V were the structure's B, no residual would change. But a prior that pools wants equal effects,
so each block's column of V is w + γ e, where w + e has equal effects and γ is the prior's
shrinkage. The tilt e is orthogonal to w, so it falls on the contrasts alone, or on the independent
cells. δ is normal given the rest. This is a group move in the sense of Liu and Sabatti (2000).
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.slopes.state import Directions, Slopes
from pymc_block.numerics.cholesky import cholesky, dot, draw_normal
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import RandomStream

#: No equal effects are near weights of mixed signs, whose cosine with them is below this.
_LEAST_COSINE = 0.1


class Common(NamedTuple):
    """The part Bz of the rows that many variables share, for B = [diag(w) Z, L].

    The ``scores`` z (K + q, T) of row t are independent of the rest of it, and have the precision
    ``weights[t]`` × ``precision[group[t]]``.
    """

    scores: np.ndarray
    precision: np.ndarray
    weights: np.ndarray
    group: np.ndarray
    w: np.ndarray
    L: np.ndarray


class Tilt(NamedTuple):
    """The tilt ``e`` (n,). If block k's cells in row t rise by r e, the energy rises by
    ``slope`` r + ``curvature`` r² / 2. Those and the ``rise`` r so far are (K, T)."""

    e: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    rise: np.ndarray


class _Span(NamedTuple):
    """The ``basis`` (n, 2 + q) of w, e and L as effects, and its sums over each block: with itself,
    with ones, and with the effects. ``totals`` (K, p) are the effects' own sums."""

    basis: np.ndarray
    gram: np.ndarray
    sums: np.ndarray
    cross: np.ndarray
    totals: np.ndarray


@compiled
def shift_block_slopes(
    rows: ConditionalRows, slopes: Slopes, directions: Directions, stream: RandomStream
) -> None:
    """The move for a pure block matrix, whose scores are y₀."""
    rng = stream.generator
    (K, T), n = rows.sums.shape, len(rows.theta)
    y0, w = np.empty((K, T)), np.empty(n)
    for k in range(K):
        root = np.sqrt(rows.ends[k + 1] - rows.ends[k])
        for t in range(T):
            y0[k, t] = rows.sums[k, t] / root
        for i in range(rows.ends[k], rows.ends[k + 1]):
            w[i] = 1 / (rows.theta[i] * root)
    tilt = find_tilt(rows, w, slopes.unit)
    common = Common(y0, rows.inverse, rows.weights, rows.group, w, np.empty((n, 0)))
    draw_shift(rows.ends, common, tilt, slopes, directions, rng)
    change = np.empty(T)
    for k in range(K):
        root = np.sqrt(rows.ends[k + 1] - rows.ends[k])
        for t in range(T):
            change[t] = y0[k, t] - rows.sums[k, t] / root
            rows.sums[k, t] = y0[k, t] * root
        for i in range(rows.ends[k], rows.ends[k + 1]):
            weight, e = w[i], tilt.e[i]
            for t in range(T):
                rows.cells[i, t] += weight * change[t] + e * tilt.rise[k, t]


@subroutine
def find_tilt(rows: ConditionalRows, w: np.ndarray, unit: np.ndarray) -> Tilt:
    """For the weights w (n,), and effects in this ``unit`` (n,)."""
    (K, T), G, theta = rows.sums.shape, len(rows.mean), rows.theta
    tilt = Tilt(np.zeros(len(w)), np.zeros((K, T)), np.zeros((K, T)), np.zeros((K, T)))
    for k in range(K):
        members = range(rows.ends[k], rows.ends[k + 1])
        ww = wu = uu = 0.0
        for i in members:
            ww += theta[i] * theta[i] * w[i] * w[i]
            wu += theta[i] * theta[i] * w[i] * unit[i]
            uu += theta[i] * theta[i] * unit[i] * unit[i]
        if abs(wu) < _LEAST_COSINE * np.sqrt(ww * uu):
            continue
        slope, of_means, squares = tilt.slope[k], np.zeros(G), 0.0
        for i in members:
            tilt.e[i] = ww / wu * unit[i] - w[i]
            weight = theta[i] * theta[i] * tilt.e[i]
            squares += weight * tilt.e[i]
            for t in range(T):
                slope[t] += weight * rows.cells[i, t]
            for g in range(G):
                of_means[g] += weight * rows.mean[g, i]
        for t in range(T):
            precision = rows.weights[t] / rows.lam[rows.group[t], k]
            slope[t] = precision * (slope[t] - of_means[rows.group[t]])
            tilt.curvature[k, t] = precision * squares
    return tilt


@subroutine
def draw_shift(
    ends: np.ndarray,
    common: Common,
    tilt: Tilt,
    slopes: Slopes,
    directions: Directions,
    rng: np.random.Generator,
) -> None:
    """Update the effects, the scores and the tilt's rise. The caller sees to the cells."""
    (m, T), (K, p) = common.scores.shape, slopes.own.shape
    span = _find_span(ends, common, tilt.e, slopes)
    moved = np.zeros((K * span.basis.shape[1], p))
    for d in range(p):
        u, x, gamma = directions.combinations[d], directions.values[d], directions.shrinkage[d]
        precision, delta = _of_scores(common, x)
        for k in range(K):
            for t in range(T):
                pull = tilt.slope[k, t] + tilt.curvature[k, t] * tilt.rise[k, t]
                delta[k] += gamma[k] * x[t] * pull
                precision[k, k] += gamma[k] * gamma[k] * x[t] * x[t] * tilt.curvature[k, t]
        _add_prior(span, slopes, u, gamma, precision, delta)
        cholesky(precision)
        draw_normal(precision, delta, rng)
        _move_effects(span, u, gamma, delta, moved)
        for a in range(m):
            for t in range(T):
                common.scores[a, t] -= delta[a] * x[t]
        for k in range(K):
            for t in range(T):
                tilt.rise[k, t] -= gamma[k] * delta[k] * x[t]
    width = span.basis.shape[1]
    for k in range(K):
        added = np.dot(span.basis[ends[k] : ends[k + 1]], moved[k * width : (k + 1) * width])
        for i in range(len(added)):
            for j in range(p):
                slopes.effects[ends[k] + i, j] += added[i, j]


@subroutine
def _find_span(ends: np.ndarray, common: Common, e: np.ndarray, slopes: Slopes) -> _Span:
    (n, q), (K, p) = common.L.shape, slopes.own.shape
    width = 2 + q
    basis, sums, totals = np.empty((n, width)), np.zeros((K, width)), np.zeros((K, p))
    gram, cross = np.empty((K, width, width)), np.empty((K, width, p))
    for k in range(K):
        for i in range(ends[k], ends[k + 1]):
            basis[i, 0] = common.w[i] / slopes.unit[i]
            basis[i, 1] = e[i] / slopes.unit[i]
            for j in range(q):
                basis[i, 2 + j] = common.L[i, j] / slopes.unit[i]
            for a in range(width):
                sums[k, a] += basis[i, a]
            for j in range(p):
                totals[k, j] += slopes.effects[i, j]
        members = basis[ends[k] : ends[k + 1]]
        np.dot(members.T, members, gram[k])
        np.dot(members.T, slopes.effects[ends[k] : ends[k + 1]], cross[k])
    return _Span(basis, gram, sums, cross, totals)


@subroutine
def _entry(k: int, K: int, column: int, gamma: float) -> tuple[int, float]:
    """Which entry of δ multiplies a column of block k's basis, and by what factor."""
    return (k if column < 2 else K + column - 2), (gamma if column == 1 else 1.0)


@subroutine
def _of_scores(common: Common, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores' own part of δ's precision, and of that times its mean."""
    (m, T), G = common.scores.shape, len(common.precision)
    mass, products = np.zeros(G), np.zeros((G, m))
    for t in range(T):
        g, weighted = common.group[t], common.weights[t] * x[t]
        mass[g] += weighted * x[t]
        for a in range(m):
            products[g, a] += weighted * common.scores[a, t]
    precision, linear = np.zeros((m, m)), np.zeros(m)
    for g in range(G):
        for a in range(m):
            linear[a] += dot(common.precision[g, a], products[g], m)
            for b in range(m):
                precision[a, b] += mass[g] * common.precision[g, a, b]
    return precision, linear


@subroutine
def _add_prior(
    span: _Span,
    slopes: Slopes,
    u: np.ndarray,
    gamma: np.ndarray,
    precision: np.ndarray,
    linear: np.ndarray,
) -> None:
    """Add the part of the effects' prior, for the combination u of the covariates."""
    K, width, p = span.cross.shape
    for k in range(K):
        own = shared = 0.0
        for j in range(p):
            own += slopes.own[k, j] * u[j] * u[j]
            shared += slopes.shared[k, j] * u[j] * u[j]
        for a in range(width):
            row, factor = _entry(k, K, a, gamma[k])
            for j in range(p):
                of_mean = slopes.shared[k, j] * span.sums[k, a] * span.totals[k, j]
                linear[row] -= factor * u[j] * (slopes.own[k, j] * span.cross[k, a, j] + of_mean)
            for b in range(width):
                column, other = _entry(k, K, b, gamma[k])
                entry = own * span.gram[k, a, b] + shared * span.sums[k, a] * span.sums[k, b]
                precision[row, column] += factor * other * entry


@subroutine
def _move_effects(
    span: _Span, u: np.ndarray, gamma: np.ndarray, delta: np.ndarray, moved: np.ndarray
) -> None:
    """Add the step to ``moved``, the effects' change in each block's basis, and to the span."""
    K, width, p = span.cross.shape
    step = np.empty(width)
    for k in range(K):
        for a in range(width):
            row, factor = _entry(k, K, a, gamma[k])
            step[a] = factor * delta[row]
        for a in range(width):
            product = dot(span.gram[k, a], step, width)
            for j in range(p):
                moved[k * width + a, j] += step[a] * u[j]
                span.cross[k, a, j] += product * u[j]
                span.totals[k, j] += span.sums[k, a] * step[a] * u[j]
