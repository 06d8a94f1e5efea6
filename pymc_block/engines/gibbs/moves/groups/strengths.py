"""Draw the three spreads of the groups' Ã, with the Ã integrated out.

Each likelihood is a ratio of conjugate normalisers, in the groups' whitened scatter. Its first
coordinate is the overall average.
"""

from math import lgamma
from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.groups.spreads import WIDTH, log_spread_prior, strength
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings
from pymc_block.model.groups.prior import AVERAGE, LOADING, RESIDUAL
from pymc_block.numerics.cholesky import cholesky, dot, solve_lower
from pymc_block.numerics.slice import slice_sampler


class _Evidence(NamedTuple):
    """What the groups' scatter says of the spread that is this ``aspect``."""

    aspect: int
    spreads: np.ndarray
    #: As in `GroupSettings`.
    rows: np.ndarray
    lengths: np.ndarray
    repeats: np.ndarray
    #: The average's sum of squares (G,), and the part of it that the other coordinates explain.
    first: np.ndarray
    explained: np.ndarray
    #: The eigenvalues (G, K − 1) of the other coordinates' scatter, given the average.
    spectrum: np.ndarray
    #: Whether a step stretches the centres' residual variances. By a factor v, their log prior
    #: falls by (``power`` log v + ``squares`` / v) / 2.
    stretches: bool
    power: float
    squares: float


@subroutine
def draw_strengths(
    settings: GroupSettings,
    spreads: np.ndarray,
    scatter: np.ndarray,
    prior_scale: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """It returns a factor for all but the first column of each centre's L.

    Groups that differ much fix the mean of their inverses rather than their centre. So every other
    step of the residual spread stretches the centres, to keep that mean as it is.
    """
    G, K = scatter.shape[:2]
    power = squares = 0.0
    for c in range(len(prior_scale)):
        for k in range(1, K):
            power += settings.dof[k] + k
            squares += prior_scale[c, k, k]
    first, explained, spectrum = np.empty(G), np.empty(G), np.empty((G, K - 1))
    for g in range(G):
        first[g] = scatter[g, 0, 0]
    stretches, before = rng.random() < 0.5, strength(spreads[RESIDUAL])
    sizes = settings.rows, settings.lengths, settings.repeats
    for aspect in range(AVERAGE, (RESIDUAL if K > 1 else AVERAGE) + 1):
        for g in range(G):
            if aspect == LOADING:
                explained[g] = _explained(scatter[g], before)
            elif aspect == RESIDUAL:
                _write_spectrum(scatter[g], strength(spreads[LOADING]), spectrum[g])
        terms = _Evidence(
            aspect, spreads, *sizes, first, explained, spectrum, stretches, power, squares
        )
        spreads[aspect] *= np.exp(_draw_step(terms, WIDTH, rng))
    return np.sqrt(_stretch(before, strength(spreads[RESIDUAL]), K)) if stretches else 1.0


@subroutine
def _explained(scatter: np.ndarray, residual_rows: float) -> float:
    size = len(scatter) - 1
    root, cross = np.empty((size, size)), np.empty(size)
    for k in range(size):
        cross[k] = scatter[k + 1, 0]
        for j in range(size):
            root[k, j] = scatter[k + 1, j + 1]
        root[k, k] += residual_rows
    cholesky(root)
    solve_lower(root, cross)
    return dot(cross, cross, size)


@subroutine
def _write_spectrum(scatter: np.ndarray, loading_rows: float, out: np.ndarray) -> None:
    residual = np.empty((len(out), len(out)))
    for k in range(len(out)):
        slope = scatter[k + 1, 0] / (scatter[0, 0] + loading_rows)
        for j in range(len(out)):
            residual[k, j] = scatter[k + 1, j + 1] - slope * scatter[j + 1, 0]
    values = np.linalg.eigvalsh(residual)
    for k in range(len(out)):
        out[k] = max(values[k], 0.0)


@subroutine
def _stretch(before: float, after: float, K: int) -> float:
    """The factor for a centre that keeps its groups' mean inverse when the strength changes."""
    return (1 + K / after) / (1 + K / before)


@slice_sampler
def _draw_step(step: float, terms: _Evidence) -> float:
    spread = terms.spreads[terms.aspect] * np.exp(step)
    w, before = strength(spread), strength(terms.spreads[RESIDUAL])
    G, K = len(terms.rows), terms.spectrum.shape[1] + 1
    energy = 0.0  # twice the energy
    if terms.aspect == AVERAGE:
        offsets = range(1, 2)
        for g in range(G):
            energy += (w + 1 + terms.rows[g]) * np.log1p(terms.first[g] / w)
            energy += terms.rows[g] * np.log(w)
    elif terms.aspect == LOADING:
        offsets = range(0)
        for g in range(G):
            share = terms.explained[g] / (terms.first[g] + w)
            energy += (before + K + terms.rows[g]) * np.log1p(-share)
            energy += (K - 1) * np.log1p(terms.first[g] / w)
    else:
        offsets = range(2, K + 1)
        v = _stretch(before, w, K) if terms.stretches else 1.0
        energy += terms.power * np.log(v) + terms.squares / v
        for g in range(G):
            energy += (K - 1) * terms.rows[g] * np.log(v * w)
            for k in range(K - 1):
                energy += (w + K + terms.rows[g]) * np.log1p(terms.spectrum[g, k] / (v * w))
    result = log_spread_prior(spread) - energy / 2
    for offset in offsets:
        result -= G * lgamma((w + offset) / 2)
        for j in range(len(terms.lengths)):
            result += terms.repeats[j] * lgamma((w + offset + terms.lengths[j]) / 2)
    return result
