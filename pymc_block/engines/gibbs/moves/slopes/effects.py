"""One pass over the variables, which draws each one's slopes given all else.

In the terms of `numerics.rows`, variable i's slopes rise by δ and its observed z fall by θ X δ. Its
missing cells keep their z, which is the same as integrating them out: given its own filled cells, a
mostly missing variable would mix poorly. The energy is quadratic in δ.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.slopes.state import Slopes
from pymc_block.numerics.cholesky import cholesky, dot, draw_normal
from pymc_block.numerics.rows import BlockTerms, ConditionalRows, block_terms, missing_rows
from pymc_block.numerics.stream import RandomStream


@compiled
def draw_effects(rows: ConditionalRows, slopes: Slopes, stream: RandomStream) -> None:
    """Draw the effects. The cells and their sums follow."""
    rng = stream.generator
    (p, T), design = slopes.design.shape, slopes.design
    gradient, precision, step = np.empty(T), np.empty((p, p)), np.empty(p)
    for k in range(len(rows.sums)):
        members = range(rows.ends[k], rows.ends[k + 1])
        terms, sums, totals = _weighted_terms(rows, k), rows.sums[k], np.zeros(p)
        gram = _gram(design, terms)
        for i in members:
            for a in range(p):
                totals[a] += slopes.effects[i, a]
        for i in members:
            missing, scale = missing_rows(rows, i), rows.theta[i] * slopes.unit[i]
            _write_gradient(rows, i, k, terms, gradient)
            for t in missing:
                gradient[t] = 0.0
            _write_products(design, gradient, step)
            for a in range(p):
                pull = slopes.own[k, a] * slopes.effects[i, a] + slopes.shared[k, a] * totals[a]
                step[a] = scale * step[a] - pull
                for b in range(a + 1):
                    observed = gram[a, b]
                    for t in missing:
                        observed -= (terms.own[t] + terms.coupling[t]) * design[a, t] * design[b, t]
                    precision[a, b] = scale * scale * observed
                precision[a, a] += slopes.own[k, a] + slopes.shared[k, a]
            cholesky(precision)
            draw_normal(precision, step, rng)
            for a in range(p):
                slopes.effects[i, a] += step[a]
                totals[a] += step[a]
                step[a] *= slopes.unit[i]
            _subtract(step, design, missing, rows.cells[i], rows.theta[i], sums)


@subroutine
def _weighted_terms(rows: ConditionalRows, k: int) -> BlockTerms:
    terms = block_terms(rows, k)
    for t in range(len(rows.weights)):
        terms.own[t] *= rows.weights[t]
        terms.coupling[t] *= rows.weights[t]
        terms.pull[t] *= rows.weights[t]
    return terms


@subroutine
def _gram(design: np.ndarray, terms: BlockTerms) -> np.ndarray:
    """The lower triangle of Σ w p xx' (p, p) over all rows."""
    p, T = design.shape
    gram, weighted = np.empty((p, p)), np.empty(T)
    for a in range(p):
        for t in range(T):
            weighted[t] = (terms.own[t] + terms.coupling[t]) * design[a, t]
        for b in range(a + 1):
            gram[a, b] = dot(weighted, design[b], T)
    return gram


@subroutine
def _write_gradient(
    rows: ConditionalRows, i: int, k: int, terms: BlockTerms, gradient: np.ndarray
) -> None:
    """That of the energy in variable i's z (T,)."""
    theta = rows.theta[i]
    for g in range(len(rows.mean)):
        mean = rows.mean[g, i]
        for t in range(np.uintp(rows.bounds[g]), np.uintp(rows.bounds[g + 1])):
            z = theta * (rows.cells[i, t] - mean)
            gradient[t] = terms.own[t] * z + terms.coupling[t] * rows.sums[k, t] + terms.pull[t]


@subroutine
def _write_products(design: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """``design`` @ x. Three covariates share a pass over the rows, which is twice as fast."""
    last = len(design) - 1
    for a in range(0, len(design), 3):
        b, c = min(a + 1, last), min(a + 2, last)
        first = second = third = 0.0
        for t in range(len(x)):
            first += design[a, t] * x[t]
            second += design[b, t] * x[t]
            third += design[c, t] * x[t]
        out[a], out[b], out[c] = first, second, third


@subroutine
def _subtract(
    rise: np.ndarray,
    design: np.ndarray,
    missing: np.ndarray,
    cells: np.ndarray,
    theta: float,
    sums: np.ndarray,
) -> None:
    """Take the slopes' ``rise`` out of a variable's observed cells, three covariates at a time."""
    last = len(design) - 1
    for a in range(0, len(design), 3):
        b, c = min(a + 1, last), min(a + 2, last)
        first, second, third = rise[a], rise[b] if b > a else 0.0, rise[c] if c > b else 0.0
        for t in range(len(cells)):
            fitted = first * design[a, t] + second * design[b, t] + third * design[c, t]
            cells[t] -= fitted
            sums[t] -= theta * fitted
        for t in missing:
            fitted = first * design[a, t] + second * design[b, t] + third * design[c, t]
            cells[t] += fitted
            sums[t] += theta * fitted
