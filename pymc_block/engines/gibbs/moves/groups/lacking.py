"""Draw a block that a group lacks, with its parameters there, which its filled cells would pin."""

from math import log

import numpy as np

from pymc_block.engines.gibbs.moves.groups.state import GroupSettings, GroupVariables, update_rows
from pymc_block.engines.gibbs.state import Arrangement
from pymc_block.model.groups.prior import BLOCK_MEAN, SCALE, VARIABLE_MEAN, Strengths
from pymc_block.model.problem import Problem
from pymc_block.numerics.rows import ConditionalRows


def lacking_blocks(problem: Problem, arrangement: Arrangement) -> np.ndarray:
    """The pairs (m, 2) of a group and a block of which it has no value."""
    counts = np.zeros((arrangement.group[-1] + 1, problem.partition.K))
    np.add.at(counts, arrangement.group, problem.partition.sum(problem.observed)[arrangement.rows])
    return np.argwhere(counts == 0)


def draw_lacking_blocks(
    rows: ConditionalRows,
    settings: GroupSettings,
    groups: GroupVariables,
    rng: np.random.Generator,
    pairs: np.ndarray,
) -> None:
    """Draw each from the prior, given the group's other blocks and its centre."""
    for g, k in pairs:
        c, members = settings.parents[g], slice(*rows.ends[k : k + 2])
        groups.logs[g, k] = groups.centre_logs[c, k] + groups.spreads[SCALE] * rng.standard_normal()
        _draw_matrix_row(settings, groups, g, k, rng)
        if settings.means:
            noise = groups.spreads[VARIABLE_MEAN] * rng.standard_normal(
                members.stop - members.start
            )
            shift = noise - noise.mean() + groups.spreads[BLOCK_MEAN] * rng.standard_normal()
            rows.mean[g, members] = groups.centre_mean[c, members] + shift / rows.theta[members]
        _draw_cells(rows, settings, groups, g, k, rng)
    update_rows(rows, settings, groups)


def _draw_matrix_row(
    settings: GroupSettings, groups: GroupVariables, g: int, k: int, rng: np.random.Generator
) -> None:
    """Under an inverse-Wishart, block k's regression on the other blocks is independent of their
    matrix. A Metropolis step restores the overall average's own degrees of freedom."""
    K, whitener, rotation = (
        len(settings.lam),
        groups.whitener[settings.parents[g]],
        settings.rotation,
    )
    w, rest = Strengths.of(groups.spreads, K), np.delete(np.arange(K), k)
    factor = (np.sqrt(w.columns)[:, None] * np.linalg.inv(whitener).T @ rotation)[:, [*rest, k]]
    root = np.linalg.cholesky(factor.T @ factor)
    deviation = root[-1, -1] / np.sqrt(rng.chisquare(w.columns[-1] + K))
    noise = deviation * rng.standard_normal(K - 1)
    slopes = np.linalg.solve(root[:-1, :-1].T, root[-1, :-1] + noise)
    old = np.linalg.inv(groups.inverse[g])
    new = old.copy()
    new[k, rest] = new[rest, k] = old[np.ix_(rest, rest)] @ slopes
    new[k, k] = new[k, rest] @ slopes + deviation**2
    after, before = (rotation[0] @ A @ rotation[0] for A in (new, old))
    gain = (w.columns[-1] - w.average) * log(after / before)
    gain += (w.columns[0] - w.average) * (1 / after - 1 / before) / whitener[0, 0] ** 2
    if gain / 2 > -rng.standard_exponential():
        groups.inverse[g] = np.linalg.inv(new)


def _draw_cells(
    rows: ConditionalRows,
    settings: GroupSettings,
    groups: GroupVariables,
    g: int,
    k: int,
    rng: np.random.Generator,
) -> None:
    own, members = slice(*rows.bounds[g : g + 2]), slice(*rows.ends[k : k + 2])
    scales, inverse = np.exp(groups.logs[g]), groups.inverse[g, k]
    root_sizes = np.sqrt(np.diff(rows.ends))
    y0 = rows.sums[:, own] / (root_sizes * scales)[:, None]
    noise = rng.standard_normal(rows.cells[members, own].shape) / np.sqrt(rows.weights[own])
    average = noise.mean(axis=0)
    expected = y0[k] - inverse @ y0 / inverse[k]
    contrasts = (noise - average) * np.sqrt(settings.lam[k])
    z = scales[k] * (contrasts + expected / root_sizes[k] + average / np.sqrt(inverse[k]))
    rows.cells[members, own] = rows.mean[g, members, None] + z / rows.theta[members, None]
    rows.sums[k, own] = z.sum(axis=0)
