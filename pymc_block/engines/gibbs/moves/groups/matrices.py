"""Draw the groups' matrices Ã, their centres, and the spreads of those.

All matrices here are rotated, and whitened by the present centre.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.groups.centres import carry_groups, leave_groups
from pymc_block.engines.gibbs.moves.groups.spreads import strength
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings, GroupVariables, members_of
from pymc_block.engines.gibbs.moves.groups.strengths import draw_strengths
from pymc_block.model.groups.prior import AVERAGE, LOADING, RESIDUAL
from pymc_block.numerics.cholesky import assign, cholesky, invert_lower, submatrix
from pymc_block.numerics.rows import ConditionalRows, moments
from pymc_block.numerics.stream import RandomStream
from pymc_block.numerics.wishart import draw_bartlett


@compiled
def draw_matrices(
    rows: ConditionalRows, settings: GroupSettings, groups: GroupVariables, stream: RandomStream
) -> None:
    """Draw them given the block scales. The rows get the result from `update_rows`."""
    rng = stream.generator
    (G, K), C = groups.logs.shape, len(groups.whitener)
    scatter, prior_scale = np.empty((G, K, K)), np.empty((C, K, K))
    for c in range(C):
        assign(prior_scale[c], _congruent(groups.whitener[c], settings.scale))
    for g in range(G):
        whiten = np.dot(groups.whitener[settings.parents[g]], settings.rotation)
        for j in range(K):
            reciprocal = np.exp(-groups.logs[g, j])
            for k in range(K):
                whiten[k, j] *= reciprocal
        assign(scatter[g], _congruent(whiten, moments(rows, g)[0]))
    stretch = draw_strengths(settings, groups.spreads, scatter, prior_scale, rng)
    _stretch_centres(1 / stretch, groups.whitener, scatter, prior_scale)

    # `Strengths`: the rows that a centre is worth, and the degrees of freedom of Bartlett's matrix.
    average, columns, dof = strength(groups.spreads[AVERAGE]), np.empty(K), np.empty(K)
    for k in range(K):
        columns[k] = strength(groups.spreads[LOADING if k == 0 else RESIDUAL])
        dof[k] = (average if k == 0 else columns[k]) + k + 1
    roots, precision = np.empty((G, K, K)), np.empty((G, K, K))
    for g in range(G):
        root = _draw_group(scatter[g], settings.rows[g], average, columns, dof, rng)
        assign(roots[g], root)
        assign(precision[g], np.dot(root.T, root))

    for c in range(C):
        members = members_of(settings, c)
        V = carry_groups(members, precision, scatter, prior_scale[c], settings, rng)
        whitener = np.dot(V, groups.whitener[c])
        unrotated = np.dot(whitener, settings.rotation)
        total, corner = np.zeros((K, K)), 0.0
        for g in members:
            root = np.dot(roots[g], unrotated)
            assign(groups.inverse[g], np.dot(root.T, root))
            corner += (average - columns[0]) * roots[g, 0, 0] * roots[g, 0, 0]
            for k in range(K):
                for j in range(K):
                    total[k, j] += precision[g, k, j]
        powers = np.empty(K)
        for k in range(K):
            powers[k] = len(members) * (dof[k] + K - 1 - k) - settings.dof[k] - k
        F = leave_groups(total, _congruent(V, prior_scale[c]), columns, corner, powers, rng)
        assign(groups.whitener[c], np.dot(invert_lower(F), whitener))


@subroutine
def _congruent(W: np.ndarray, S: np.ndarray) -> np.ndarray:
    """WSW'."""
    return np.dot(np.dot(W, S), W.T)


@subroutine
def _stretch_centres(
    factor: float, whitener: np.ndarray, scatter: np.ndarray, prior_scale: np.ndarray
) -> None:
    """Multiply all but the first row of each ``whitener``, and so what it has whitened."""
    K = whitener.shape[1]
    for k in range(1, K):
        for j in range(K):
            for c in range(len(whitener)):
                whitener[c, k, j] *= factor
            for matrices in (scatter, prior_scale):
                for g in range(len(matrices)):
                    matrices[g, k, j] *= factor
                    matrices[g, j, k] *= factor


@subroutine
def _draw_group(
    scatter: np.ndarray,
    rows: float,
    average: float,
    columns: np.ndarray,
    dof: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """A triangular W, where W'W is the inverse of a draw from the group's conjugate posterior."""
    K = len(scatter)
    root, posterior_dof = submatrix(scatter, K, K), np.empty(K)
    for k in range(K):
        root[k, k] += columns[k]
        posterior_dof[k] = dof[k] + rows
    cholesky(root)
    bartlett = draw_bartlett(posterior_dof, rng)
    result = np.dot(bartlett, invert_lower(root))
    result[0, 0] = bartlett[0, 0] / np.sqrt(scatter[0, 0] + average)
    return result
