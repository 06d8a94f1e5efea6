"""One pass over the variables, which draws the scales θ, and the means of incomplete variables.

In the terms of `numerics.rows`, variable i's part of a row's energy is w (p z² / 2 + z f), where
f = e + M_kk s for the sums without it. A missing cell keeps its z while a scale or a mean moves:
given its own filled values, a mostly missing variable would mix poorly.

The log θ drift from their mean of zero in a block while it is visited. The priors here allow for
that drift, which is then moved into the block's scales.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.groups.log_scale import Coupled, ScaleTerms, draw_log_scale
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings, GroupVariables, update_rows
from pymc_block.model.groups.prior import BLOCK_MEAN, VARIABLE_MEAN
from pymc_block.numerics.rows import (
    BlockTerms,
    ConditionalRows,
    add_variable,
    block_terms,
    finish_block,
    missing_rows,
)
from pymc_block.numerics.stream import RandomStream


class _GroupSums(NamedTuple):
    """A group's weighted sums (G,) over a variable's observed cells: of p, pz, pz², f and zf."""

    mass: np.ndarray
    z: np.ndarray
    zz: np.ndarray
    f: np.ndarray
    zf: np.ndarray


class _MeanPrior(NamedTuple):
    """In a block, the groups' shifts ζ = θ (μ_g − μ_c) have the prior precision ``own`` I +
    ``shared`` 11', and each θ μ_c has the precision ``wide``. A drift divides them by exp(2 drift).
    """

    own: float
    shared: float
    wide: float
    #: The visited variable's ζ (G,), and the sum (G,) of the other members'.
    shift: np.ndarray
    rest: np.ndarray


@compiled
def draw_variables(
    rows: ConditionalRows, settings: GroupSettings, groups: GroupVariables, stream: RandomStream
) -> None:
    """It leaves the rows' ``within`` current."""
    rng = stream.generator
    (G, K), T, C = groups.logs.shape, len(rows.weights), len(groups.centre_mean)
    of_block, of_variable = groups.spreads[BLOCK_MEAN], groups.spreads[VARIABLE_MEAN]
    own, average = 1 / (of_variable * of_variable), 1 / (of_block * of_block)
    # Either the shifts or the groups' means stay while θ moves: those that say less of it.
    shifts_stay = settings.means and T * (1 / average + 1 / own) < G * own / average
    sums = _GroupSums(np.empty(G), np.empty(G), np.empty(G), np.empty(G), np.empty(G))
    for k in range(K):
        members = range(rows.ends[k], rows.ends[k + 1])
        terms, share = block_terms(rows, k), 1 / len(members)
        shared, wide = share * (share * average - own), 1 / (settings.mean_sd * settings.mean_sd)
        prior = _MeanPrior(own, shared, wide, np.empty(G), np.zeros(G))
        squares = drift = level = 0.0
        for i in members:
            squares += _count_means(rows, settings.parents, groups.centre_mean, i, 1.0, prior)
        for c in range(C):
            level += groups.centre_logs[c, k]
        for t in range(T):
            rows.within[k, t] = 0.0
        for i in members:
            missing = missing_rows(rows, i)
            _take_out(rows, i, k, missing, terms, sums)
            squares += _count_means(rows, settings.parents, groups.centre_mean, i, -1.0, prior)
            unit = np.exp(-2 * drift)
            if settings.means and len(missing) > 0:
                _draw_means(rows, settings.parents, groups.centre_mean, i, sums, prior, unit, rng)
            if settings.scales and share < 1:
                count = T - len(missing)
                slope = count - (G if shifts_stay else 0) - (np.log(rows.theta[i]) - drift)
                slope += share * (level - C * drift)
                square, linear = _scale_likelihood(sums, prior.shift, shifts_stay)
                target = ScaleTerms(slope, 1 - share + C * share * share, square, linear)
                of_centres = _centre_squares(groups.centre_mean, i, rows.theta[i])
                power = share if settings.means else 0.0
                coupled = _scale_prior(prior, squares, of_centres, shifts_stay, power, unit)
                step = draw_log_scale(target, coupled, 3.0 * count + 1, rng)
                rows.theta[i] *= np.exp(step)
                drift += share * step
                for g in range(G if shifts_stay else 0):
                    centre = groups.centre_mean[settings.parents[g], i]
                    rows.mean[g, i] = centre + prior.shift[g] / rows.theta[i]
            squares += _count_means(rows, settings.parents, groups.centre_mean, i, 1.0, prior)
            for t in missing:
                rows.cells[i, t] = rows.mean[rows.group[t], i] + rows.cells[i, t] / rows.theta[i]
            add_variable(rows, i, k)
        _move_drift(rows, groups, k, drift)
    update_rows(rows, settings, groups)


@subroutine
def _take_out(
    rows: ConditionalRows, i: int, k: int, missing: np.ndarray, terms: BlockTerms, sums: _GroupSums
) -> None:
    """Take variable i out of its block, find its ``sums``, and put z in its missing cells."""
    theta, x, s, w = rows.theta[i], rows.cells[i], rows.sums[k], rows.weights
    for g in range(len(rows.mean)):
        first = rows.bounds[g]
        mean, coupling = rows.mean[g, i], terms.coupling[first]
        mass = z1 = zz = f1 = zf = 0.0
        for t in range(np.uintp(first), np.uintp(rows.bounds[g + 1])):
            z = theta * (x[t] - mean)
            s[t] -= z
            f = terms.pull[t] + coupling * s[t]
            mass += w[t]
            z1 += w[t] * z
            zz += w[t] * z * z
            f1 += w[t] * f
            zf += w[t] * z * f
        p = terms.own[first] + coupling
        sums.mass[g] = p * mass
        sums.z[g] = p * z1
        sums.zz[g] = p * zz
        sums.f[g] = f1
        sums.zf[g] = zf
    for t in missing:
        g, p = rows.group[t], terms.own[t] + terms.coupling[t]
        z = x[t] = theta * (x[t] - rows.mean[g, i])
        f = terms.pull[t] + terms.coupling[t] * s[t]
        sums.mass[g] -= p * w[t]
        sums.z[g] -= p * w[t] * z
        sums.zz[g] -= p * w[t] * z * z
        sums.f[g] -= w[t] * f
        sums.zf[g] -= w[t] * z * f


@subroutine
def _centre_squares(centre_mean: np.ndarray, i: int, theta: float) -> float:
    total = 0.0
    for c in range(len(centre_mean)):
        total += centre_mean[c, i] * centre_mean[c, i]
    return theta * theta * total


@subroutine
def _count_means(
    rows: ConditionalRows,
    parents: np.ndarray,
    centre_mean: np.ndarray,
    i: int,
    sign: float,
    prior: _MeanPrior,
) -> float:
    """Find variable i's shifts, and with the ``sign`` add them to the rest. It returns the
    variable's own squares in the means' prior, with that sign."""
    squares = prior.wide * _centre_squares(centre_mean, i, rows.theta[i])
    for g in range(len(parents)):
        shift = rows.theta[i] * (rows.mean[g, i] - centre_mean[parents[g], i])
        prior.shift[g] = shift
        prior.rest[g] += sign * shift
        squares += prior.own * shift * shift
    return sign * squares


@subroutine
def _draw_means(
    rows: ConditionalRows,
    parents: np.ndarray,
    centre_mean: np.ndarray,
    i: int,
    sums: _GroupSums,
    prior: _MeanPrior,
    unit: float,
    rng: np.random.Generator,
) -> None:
    """Draw variable i's mean in each group, and then in each centre along with its groups."""
    own, shared, wide = unit * prior.own, unit * prior.shared, unit * prior.wide
    theta, C, shift = rows.theta[i], len(centre_mean), prior.shift
    mass, pull, steps = np.zeros(C), np.zeros(C), np.empty(len(parents))
    for g in range(len(parents)):
        slope, precision = sums.z[g] + sums.f[g], sums.mass[g] + own + shared
        steps[g] = (slope - own * shift[g] - shared * (shift[g] + prior.rest[g])) / precision
        steps[g] += rng.standard_normal() / np.sqrt(precision)
        shift[g] += steps[g]
        mass[parents[g]] += sums.mass[g]
        pull[parents[g]] += slope - sums.mass[g] * steps[g]
    for c in range(C):
        precision = mass[c] + wide
        pull[c] = (pull[c] - wide * theta * centre_mean[c, i]) / precision
        pull[c] += rng.standard_normal() / np.sqrt(precision)
        centre_mean[c, i] += pull[c] / theta
    for g in range(len(parents)):
        step = steps[g] + pull[parents[g]]
        rows.mean[g, i] += step / theta
        sums.zz[g] += step * (step * sums.mass[g] - 2 * sums.z[g])
        sums.z[g] -= step * sums.mass[g]
        sums.zf[g] -= step * sums.f[g]


@subroutine
def _scale_likelihood(
    sums: _GroupSums, shift: np.ndarray, shifts_stay: bool
) -> tuple[float, float]:
    """The ``square`` and the ``linear`` term of `ScaleTerms`."""
    square = linear = 0.0
    for g in range(len(shift)):
        kept = shift[g] if shifts_stay else 0.0
        square += sums.zz[g] + kept * (2 * sums.z[g] + kept * sums.mass[g])
        linear += sums.zf[g] + kept * (sums.f[g] - sums.z[g] - kept * sums.mass[g])
    return square, linear


@subroutine
def _scale_prior(
    prior: _MeanPrior,
    others: float,
    of_centres: float,
    shifts_stay: bool,
    power: float,
    unit: float,
) -> Coupled:
    """The means' prior, in which the other variables have the squares ``others``."""
    constant, linear, square = others, 0.0, prior.wide * of_centres
    for g in range(len(prior.shift)):
        kept = prior.shift[g] if shifts_stay else 0.0
        moving, total = prior.shift[g] - kept, prior.rest[g] + kept
        constant += prior.own * kept * kept + prior.shared * total * total
        linear += prior.shared * prior.rest[g] * moving
        square += (prior.own + prior.shared) * moving * moving
    return Coupled(power, unit * constant, unit * linear, unit * square)


@subroutine
def _move_drift(rows: ConditionalRows, groups: GroupVariables, k: int, drift: float) -> None:
    """Take it out of block k's θ and sums, and put it into the block's scales."""
    finish_block(rows, k, np.exp(-drift))
    for logs in (groups.logs, groups.centre_logs):
        for g in range(len(logs)):
            logs[g, k] -= drift
    factor = np.exp(drift)
    for g in range(len(rows.inverse)):  # the later blocks' pull needs these at once
        for j in range(len(rows.sums)):
            rows.inverse[g, k, j] *= factor
            rows.inverse[g, j, k] *= factor
