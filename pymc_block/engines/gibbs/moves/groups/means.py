"""Draw the means of the groups and of their centres, and the spreads of those.

In the units of z, a mean is its blocks' averages plus contrasts, and both the prior and the
likelihood keep those apart. Each centre is drawn with its groups integrated out.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.groups.spreads import WIDTH, draw_spread, log_spread_prior
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings, GroupVariables, members_of
from pymc_block.model.groups.prior import BLOCK_MEAN, VARIABLE_MEAN
from pymc_block.numerics.cholesky import cholesky, dot, draw_normal, invert_lower, submatrix
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.slice import slice_sampler
from pymc_block.numerics.stream import RandomStream


class _Contrasts(NamedTuple):
    """For each group and block (G, K): the ``error`` variance of its observed contrasts, and their
    ``squares`` about the centre's."""

    spread: float
    error: np.ndarray
    squares: np.ndarray
    ends: np.ndarray


@compiled
def draw_means(
    rows: ConditionalRows, settings: GroupSettings, groups: GroupVariables, stream: RandomStream
) -> None:
    """The block sums follow, but not ``within``."""
    rng = stream.generator
    (G, n), K, ends = rows.mean.shape, len(rows.sums), rows.ends
    contrasts, mass = _observed_means(rows)
    averages = _take_out_averages(contrasts, ends)
    centres = _draw_averages(rows, settings, groups.spreads, mass, averages, rng)
    centre_contrasts = np.zeros(groups.centre_mean.shape)
    if n > K:
        _draw_contrasts(rows, settings, groups, mass, contrasts, centre_contrasts, rng)
    for k in range(K):
        for c in range(len(centres)):
            for i in range(ends[k], ends[k + 1]):
                groups.centre_mean[c, i] = (centres[c, k] + centre_contrasts[c, i]) / rows.theta[i]
        for g in range(G):
            rise = 0.0
            for i in range(np.uintp(ends[k]), np.uintp(ends[k + 1])):
                new = averages[g, k] + contrasts[g, i]
                rise += new - rows.theta[i] * rows.mean[g, i]
                rows.mean[g, i] = new / rows.theta[i]
            for t in range(rows.bounds[g], rows.bounds[g + 1]):
                rows.sums[k, t] -= rise


@subroutine
def _observed_means(rows: ConditionalRows) -> tuple[np.ndarray, np.ndarray]:
    """Each group's weighted means (G, n) of θx, and its total weight (G,)."""
    (G, n), bounds = rows.mean.shape, rows.bounds
    means, mass = np.empty((G, n)), np.zeros(G)
    for t in range(len(rows.weights)):
        mass[rows.group[t]] += rows.weights[t]
    for i in range(n):
        for g in range(G):
            total = 0.0
            for t in range(np.uintp(bounds[g]), np.uintp(bounds[g + 1])):
                total += rows.weights[t] * rows.cells[i, t]
            means[g, i] = rows.theta[i] * total / mass[g]
    return means, mass


@subroutine
def _take_out_averages(x: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Turn x (m, n) into contrasts, and return its blocks' averages (m, K)."""
    averages = np.zeros((len(x), len(ends) - 1))
    for row in range(len(x)):
        for k in range(len(ends) - 1):
            total = 0.0
            for i in range(ends[k], ends[k + 1]):
                total += x[row, i]
            averages[row, k] = total / (ends[k + 1] - ends[k])
            for i in range(ends[k], ends[k + 1]):
                x[row, i] -= averages[row, k]
    return averages


@subroutine
def _draw_averages(
    rows: ConditionalRows,
    settings: GroupSettings,
    spreads: np.ndarray,
    mass: np.ndarray,
    averages: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Replace the groups' observed block ``averages`` (G, K) by draws, and return the centres'."""
    (G, K), C, spread = averages.shape, len(settings.member_ends) - 1, spreads[BLOCK_MEAN]
    precision, roots = np.empty((G, K, K)), np.empty((G, K, K))
    totals, centres = np.zeros((C, K, K)), np.zeros((C, K))
    for g in range(G):
        for k in range(K):
            for j in range(K):
                sizes = (rows.ends[k + 1] - rows.ends[k]) * (rows.ends[j + 1] - rows.ends[j])
                roots[g, k, j] = precision[g, k, j] = (
                    mass[g] * np.sqrt(sizes) * rows.inverse[g, k, j]
                )
            roots[g, k, k] += 1 / (spread * spread)
        cholesky(roots[g])
        white = invert_lower(roots[g])
        # Given the centre, the observed averages have this precision, times the spread².
        marginal, c = np.dot(precision[g], np.dot(white.T, white)), settings.parents[g]
        for k in range(K):
            centres[c, k] += dot(marginal[k], averages[g], K) / (spread * spread)
            for j in range(K):
                totals[c, k, j] += marginal[k, j] / (spread * spread)
    for c in range(C):
        for k in range(K):
            size = rows.ends[k + 1] - rows.ends[k]
            totals[c, k, k] += size / (settings.mean_sd * settings.mean_sd)
        cholesky(totals[c])
        draw_normal(totals[c], centres[c], rng)

    shifts = np.empty((G, K))
    squares = slope = curvature = 0.0
    for g in range(G):
        for k in range(K):
            averages[g, k] -= centres[settings.parents[g], k]
        for k in range(K):
            shifts[g, k] = dot(precision[g, k], averages[g], K)
        draw_normal(roots[g], shifts[g], rng)
        squares += dot(shifts[g], shifts[g], K)
        for k in range(K):
            pull = dot(precision[g, k], shifts[g], K)
            slope += pull * averages[g, k]
            curvature += pull * shifts[g, k]
    # The spread moves with the shifts held still, and then with their standardised values.
    spread = draw_spread(spread, float(G * K), squares, 0.0, 0.0, rng)
    new = draw_spread(spread, 0.0, 0.0, slope / spread, curvature / (spread * spread), rng)
    spreads[BLOCK_MEAN] = new
    for g in range(G):
        for k in range(K):
            averages[g, k] = centres[settings.parents[g], k] + new / spread * shifts[g, k]
    return centres


@subroutine
def _draw_contrasts(
    rows: ConditionalRows,
    settings: GroupSettings,
    groups: GroupVariables,
    mass: np.ndarray,
    contrasts: np.ndarray,
    centres: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Replace the groups' observed ``contrasts`` (G, n) by draws, and write the centres' (C, n).

    Each variable is drawn by itself, and the blocks' averages are then taken out of the draws.
    """
    (G, n), K, ends, parents = contrasts.shape, len(rows.sums), rows.ends, settings.parents
    old = submatrix(groups.centre_mean, len(centres), n)
    for c in range(len(centres)):
        for i in range(n):
            old[c, i] *= rows.theta[i]
    _take_out_averages(old, ends)
    error, squares = np.empty((G, K)), np.zeros((G, K))
    for g in range(G):
        for k in range(K):
            error[g, k] = rows.lam[g, k] / mass[g]
            total = 0.0
            for i in range(ends[k], ends[k + 1]):
                apart = contrasts[g, i] - old[parents[g], i]
                total += apart * apart
            squares[g, k] = total
    terms = _Contrasts(groups.spreads[VARIABLE_MEAN], error, squares, ends)
    groups.spreads[VARIABLE_MEAN] *= np.exp(_draw_contrast_spread(terms, WIDTH, rng))

    variance = groups.spreads[VARIABLE_MEAN] * groups.spreads[VARIABLE_MEAN]
    for k in range(K):
        for c in range(len(centres)):
            members = members_of(settings, c)
            precision = 1 / (settings.mean_sd * settings.mean_sd)
            for g in members:
                weight = 1 / (error[g, k] + variance)
                precision += weight
                for i in range(ends[k], ends[k + 1]):
                    centres[c, i] += weight * contrasts[g, i]
            for i in range(ends[k], ends[k + 1]):
                centres[c, i] = centres[c, i] / precision + rng.standard_normal() / np.sqrt(
                    precision
                )
            for g in members:
                share = variance / (error[g, k] + variance)
                sd = np.sqrt(share * error[g, k])
                for i in range(ends[k], ends[k + 1]):
                    expected = centres[c, i] + share * (contrasts[g, i] - centres[c, i])
                    contrasts[g, i] = expected + sd * rng.standard_normal()
    _take_out_averages(centres, ends)
    _take_out_averages(contrasts, ends)


@slice_sampler
def _draw_contrast_spread(step: float, terms: _Contrasts) -> float:
    spread = terms.spread * np.exp(step)
    result = log_spread_prior(spread)
    for g in range(terms.error.shape[0]):
        for k in range(terms.error.shape[1]):
            variance, dof = (
                terms.error[g, k] + spread * spread,
                terms.ends[k + 1] - terms.ends[k] - 1,
            )
            result -= (dof * np.log(variance) + terms.squares[g, k] / variance) / 2
    return result
