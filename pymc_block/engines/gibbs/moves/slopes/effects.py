"""One pass over the variables, which draws each one's slopes given all else.

In the terms of `numerics.rows`, variable i's slopes rise by δ and its observed z fall by θ X δ. Its
missing cells keep their z, which is the same as integrating them out: given its own filled cells, a
mostly missing variable would mix poorly. The energy is quadratic in δ.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.slopes.state import Slopes
from pymc_block.numerics.cholesky import cholesky, dot, draw_normal
from pymc_block.numerics.rows import BlockTerms, ConditionalRows, block_terms, standardise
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
            missing = rows.missing[rows.missing_ends[i] : rows.missing_ends[i + 1]]
            scale = rows.theta[i] * slopes.unit[i]
            standardise(rows, i, gradient)
            for t in range(T):
                gradient[t] = (
                    terms.own[t] * gradient[t] + terms.coupling[t] * sums[t] + terms.pull[t]
                )
            for t in missing:
                gradient[t] = 0.0
            for a in range(p):
                pull = slopes.own[k, a] * slopes.effects[i, a] + slopes.shared[k, a] * totals[a]
                step[a] = scale * dot(design[a], gradient, T) - pull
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
            _subtract(step, design, missing, rows.cells[i], rows.theta[i], sums, gradient)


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
def _subtract(
    rise: np.ndarray,
    design: np.ndarray,
    missing: np.ndarray,
    cells: np.ndarray,
    theta: float,
    sums: np.ndarray,
    fitted: np.ndarray,
) -> None:
    """Take the slopes' ``rise`` out of a variable's observed cells. ``fitted`` is scratch."""
    for t in range(len(cells)):
        fitted[t] = rise[0] * design[0, t]
    for a in range(1, len(rise)):
        for t in range(len(cells)):
            fitted[t] += rise[a] * design[a, t]
    for t in missing:
        fitted[t] = 0.0
    for t in range(len(cells)):
        cells[t] -= fitted[t]
        sums[t] -= theta * fitted[t]
