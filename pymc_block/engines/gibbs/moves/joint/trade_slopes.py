"""Covariates with groups: trade one that is constant within each group against the groups' means.

A subject's age is one. Given the means, every row would pin its slopes, which in truth rest on the
groups alone. So a slope moves with the means making up for it. That keeps the likelihood, and
leaves two normal priors. In a block each has the precision own I + shared 11'.
"""

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings, GroupVariables
from pymc_block.engines.gibbs.moves.slopes.state import Slopes
from pymc_block.engines.gibbs.state import Arrangement
from pymc_block.model.groups.prior import BLOCK_MEAN, VARIABLE_MEAN
from pymc_block.numerics.rows import ConditionalRows

#: A standardised covariate that varies by less than this within each group is constant there.
_ROUNDING = 1e-12


def constant_in_groups(design: np.ndarray, arrangement: Arrangement) -> np.ndarray:
    """Which columns of a design (T, p) are."""
    steps = np.diff(design[arrangement.rows], axis=0)[np.diff(arrangement.group) == 0]
    return np.flatnonzero((np.abs(steps) < _ROUNDING).all(axis=0))


def trade_slopes(
    rows: ConditionalRows,
    slopes: Slopes,
    settings: GroupSettings,
    groups: GroupVariables,
    rng: np.random.Generator,
    column: int,
) -> None:
    """For that ``column`` of the design. A centre makes up for its groups' average covariate."""
    parents, starts, sizes = settings.parents, rows.ends[:-1], np.diff(rows.ends)
    covariate, effects = slopes.design[column, rows.bounds[:-1]], slopes.effects[:, column]
    outer = np.bincount(parents, covariate) / np.bincount(parents)
    inner = covariate - outer[parents]
    own, average = groups.spreads[[VARIABLE_MEAN, BLOCK_MEAN]] ** -2
    shared, wide = (average / sizes - own) / sizes, settings.mean_sd**-2
    shifts = inner @ (rows.mean - groups.centre_mean[parents]) * rows.theta
    pulls = own * shifts + wide * (outer @ groups.centre_mean) * rows.theta
    pulls += np.repeat(shared * np.add.reduceat(shifts, starts), sizes)
    steps = draw_steps(
        rows.ends,
        effects.copy(),
        (slopes.own[:, column].copy(), slopes.shared[:, column].copy()),
        slopes.unit * rows.theta,
        pulls,
        (own * (inner @ inner) + wide * (outer @ outer), shared * (inner @ inner)),
        rng.standard_normal(len(effects) + len(sizes)),
    )
    effects += steps
    change = slopes.unit * steps
    rows.mean[:] -= np.outer(covariate, change)
    groups.centre_mean[:] -= np.outer(outer, change)
    rows.cells[:] -= np.outer(change, slopes.design[column])


@compiled
def draw_steps(
    ends: np.ndarray,
    effects: np.ndarray,
    effect_prior: tuple[np.ndarray, np.ndarray],
    loads: np.ndarray,
    pulls: np.ndarray,
    mean_prior: tuple[float, np.ndarray],
    noise: np.ndarray,
) -> np.ndarray:
    """Steps δ (n,) for the ``effects`` (n,), whose prior's (own, shared) are each (K,).

    With v = ``loads`` × δ, the means' prior changes its energy by v'Qv / 2 − v' ``pulls``, where Q
    has the (own, shared) of ``mean_prior``. ``noise`` (n + K,) is standard normal.
    """
    steps, mean_own = np.zeros(len(effects)), mean_prior[0]
    for k in range(len(ends) - 1):
        own, shared, mean_shared = effect_prior[0][k], effect_prior[1][k], mean_prior[1][k]
        total = moved = 0.0
        for i in range(ends[k], ends[k + 1]):
            total += effects[i]
        for i in range(ends[k], ends[k + 1]):
            precision = own + shared + (mean_own + mean_shared) * loads[i] ** 2
            pull = loads[i] * (pulls[i] - mean_shared * moved) - own * effects[i] - shared * total
            steps[i] = pull / precision + noise[i] / np.sqrt(precision)
            total += steps[i]
            moved += loads[i] * steps[i]
        # One at a time, their common part would hardly move.
        size, precision, pull, load = ends[k + 1] - ends[k], 0.0, 0.0, 0.0
        for i in range(ends[k], ends[k + 1]):
            precision += mean_own * loads[i] ** 2
            pull += loads[i] * (pulls[i] - mean_own * loads[i] * steps[i] - mean_shared * moved)
            load += loads[i]
        precision += size * (own + size * shared) + mean_shared * load**2
        pull -= (own + size * shared) * total
        step = pull / precision + noise[len(effects) + k] / np.sqrt(precision)
        for i in range(ends[k], ends[k + 1]):
            steps[i] += step
    return steps
