"""One pass over the variables, which draws each one's mean, its scale and its missing values.

In the terms of `numerics.rows`, block k's part of the energy is, summed over the rows,

    Σ_t w ((Σ_i z_i² / λ + M_kk s²) / 2 + s e).

A variable's mean and scale are drawn with its own missing values integrated out, which takes
w (e + M_kk s)² / 2p from the energy of those rows. Given them, a short column would freeze.

The log scales keep their weighted mean in each block. So a step δ multiplies θ_i by exp(−δ), and
the whole block by exp(share_i δ). Those common factors are collected in a gain, which is applied
when the block is done.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.blocks.state import BlockPrior
from pymc_block.numerics.cholesky import dot
from pymc_block.numerics.rows import ConditionalRows, block_terms, finish_block, missing_rows
from pymc_block.numerics.slice import slice_sampler

#: The slice's first interval for a log scale, in about SDs of the step.
_WIDTH = 8.0


class _Block(NamedTuple):
    """1 / λ and M_kk, the rows' w, s and e, each (T,), and Σ w and Σ w e."""

    own: float
    coupling: float
    weights: np.ndarray
    sums: np.ndarray
    pull: np.ndarray
    mass: float
    total_pull: float


class _Column(NamedTuple):
    """Weighted sums over a variable's observed rows, for d = x − μ and the others' s."""

    mass: float
    d: float
    dd: float
    ds: float
    de: float
    s: float
    e: float


class _Rest(NamedTuple):
    """The energy without the variable is gain² ``quadratic`` / 2 + gain ``linear``."""

    quadratic: float
    linear: float


class _ScaleStep(NamedTuple):
    """A step δ has the log prior and Jacobian ``slope`` δ − ``curvature`` δ² / 2. The variable adds
    gain² (``square`` / 2 + ``cross``) + gain ``pull`` to the energy."""

    slope: float
    curvature: float
    share: float
    gain: float
    rest: _Rest
    square: float
    cross: float
    pull: float


@subroutine
def draw_variables(
    rows: ConditionalRows,
    prior: BlockPrior,
    A: np.ndarray,
    means: bool,
    scales: bool,
    rng: np.random.Generator,
) -> None:
    """Draw the missing values, and if asked the ``means`` and the ``scales``."""
    (K, T), theta, mean = rows.sums.shape, rows.theta, rows.mean[0]
    log_theta, w, mass = np.empty(len(theta)), rows.weights, 0.0
    for t in range(T):
        mass += w[t]
    for k in range(K):
        members, size = range(rows.ends[k], rows.ends[k + 1]), prior.sizes[k]
        own, coupling, pull = block_terms(rows, k)
        block = _Block(own[0], coupling[0], w, rows.sums[k], pull, mass, dot(w, pull, T))
        p, variance = block.own + block.coupling, (A[k, k] + (size - 1) / block.own) / size
        squares = _open_block(block, rows.within[k], size)
        if rows.missing_ends[members.stop] > rows.missing_ends[members.start]:
            squares += _shift_missing(rows, k, block, rng)
        logs, gain = 0.0, 1.0
        for i in members:
            log_theta[i] = np.log(theta[i])
            logs += log_theta[i]
        for i in members:
            x, missing = rows.cells[i], missing_rows(rows, i)
            column, rest, squares = _take_out(block, x, missing, theta[i], mean[i], squares)
            if means:
                scale = gain * theta[i]
                precision = p * scale * scale * column.mass + prior.mean_precision[i]
                slope = scale * (p * scale * column.d + column.e + gain * block.coupling * column.s)
                rise = (slope - prior.mean_precision[i] * mean[i]) / precision
                rise += rng.standard_normal() / np.sqrt(precision)
                mean[i] += rise
                column = _with_higher_mean(column, rise)
            if scales and size > 1:
                count, share = T - len(missing), prior.share[i]
                jacobian = count * (share - 1) + T * (size - 1) * share
                target = _ScaleStep(
                    jacobian + log_theta[i] - logs / size,
                    1 - 1 / size,
                    share,
                    gain,
                    rest,
                    p * theta[i] * theta[i] * column.dd,
                    block.coupling * theta[i] * column.ds,
                    theta[i] * column.de,
                )
                step = _draw_scale(target, _WIDTH / np.sqrt(1 + count * (1 + p * variance)), rng)
                theta[i] *= np.exp(-step)
                gain *= np.exp(share * step)
                logs -= step
            for t in missing:
                z = rng.standard_normal() / np.sqrt(block.weights[t] * p)
                z -= (block.pull[t] + gain * block.coupling * block.sums[t]) / p
                x[t] = mean[i] + z / (gain * theta[i])
            squares += _put_back(block, rows.within[k], x, theta[i], mean[i])
        finish_block(rows, k, gain)


@subroutine
def _open_block(block: _Block, within: np.ndarray, size: float) -> float:
    """The block's Σ w z². It clears ``within``, for `_put_back` to add to."""
    squares = 0.0
    for t in range(len(within)):
        squares += block.weights[t] * (within[t] + block.sums[t] * block.sums[t] / size)
        within[t] = 0.0
    return squares


@subroutine
def _shift_missing(rows: ConditionalRows, k: int, block: _Block, rng: np.random.Generator) -> float:
    """Move each row's missing z in block k by one amount, and return the rise of Σ w z².

    One at a time, many of them would move their sum very slowly.
    """
    T, rise = len(block.weights), 0.0
    counts, totals, steps = np.zeros(T), np.zeros(T), np.zeros(T)
    for i in range(rows.ends[k], rows.ends[k + 1]):
        for t in missing_rows(rows, i):
            counts[t] += 1
            totals[t] += rows.theta[i] * (rows.cells[i, t] - rows.mean[0, i])
    for t in range(T):
        count = counts[t]
        if count > 1:
            precision = count * (block.own + count * block.coupling)
            slope = block.own * totals[t] + count * (block.pull[t] + block.coupling * block.sums[t])
            step = rng.standard_normal() / np.sqrt(block.weights[t] * precision) - slope / precision
            block.sums[t] += count * step
            rise += block.weights[t] * step * (2 * totals[t] + count * step)
            steps[t] = step
    for i in range(rows.ends[k], rows.ends[k + 1]):
        for t in missing_rows(rows, i):
            rows.cells[i, t] += steps[t] / rows.theta[i]
    return rise


@subroutine
def _take_out(
    block: _Block, x: np.ndarray, missing: np.ndarray, theta: float, mean: float, squares: float
) -> tuple[_Column, _Rest, float]:
    """Take a variable out of the block's sums, and out of its ``squares`` Σ w z²."""
    own, coupling, w, s, e, mass, e1 = block
    d1 = dd = ds = de = s1 = ss = se = 0.0
    for t in range(len(x)):
        d = x[t] - mean
        others = s[t] - theta * d
        s[t] = others
        d1 += w[t] * d
        dd += w[t] * d * d
        ds += w[t] * d * others
        de += w[t] * d * e[t]
        s1 += w[t] * others
        ss += w[t] * others * others
        se += w[t] * others * e[t]
    squares -= theta * theta * dd
    integrated = coupling / (own + coupling)
    for t in missing:
        d = x[t] - mean
        mass -= w[t]
        d1 -= w[t] * d
        dd -= w[t] * d * d
        ds -= w[t] * d * s[t]
        de -= w[t] * d * e[t]
        s1 -= w[t] * s[t]
        e1 -= w[t] * e[t]
        ss -= integrated * w[t] * s[t] * s[t]
        se -= integrated * w[t] * s[t] * e[t]
    return _Column(mass, d1, dd, ds, de, s1, e1), _Rest(own * squares + coupling * ss, se), squares


@subroutine
def _with_higher_mean(column: _Column, rise: float) -> _Column:
    mass, d, dd, ds, de, s, e = column
    squares = dd + rise * (rise * mass - 2 * d)
    return _Column(mass, d - rise * mass, squares, ds - rise * s, de - rise * e, s, e)


@slice_sampler
def _draw_scale(step: float, terms: _ScaleStep) -> float:
    gain, factor = terms.gain * np.exp(terms.share * step), np.exp(-step)
    quadratic = terms.rest.quadratic + factor * (factor * terms.square + 2 * terms.cross)
    linear = terms.rest.linear + factor * terms.pull
    energy = gain * (gain * quadratic / 2 + linear)
    return step * (terms.slope - step * terms.curvature / 2) - energy


@subroutine
def _put_back(block: _Block, within: np.ndarray, x: np.ndarray, theta: float, mean: float) -> float:
    """Add a variable's z to the block's sums and its z² to ``within``, and return its Σ w z²."""
    squares = 0.0
    for t in range(len(x)):
        z = theta * (x[t] - mean)
        block.sums[t] += z
        within[t] += z * z
        squares += block.weights[t] * z * z
    return squares
