"""What a chain for groups of rows holds, in the terms of `model.groups.prior`."""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.numerics.rows import ConditionalRows


class GroupSettings(NamedTuple):
    """The numbers of `GroupPrior`, and which of the G groups belong to each of the C centres."""

    lam: np.ndarray
    rotation: np.ndarray
    scale: np.ndarray
    dof: np.ndarray
    mean_sd: float
    means: bool
    scales: bool
    parents: np.ndarray
    #: Centre c has the groups ``members[member_ends[c] : member_ends[c + 1]]``.
    member_ends: np.ndarray
    members: np.ndarray
    #: Each group's number of rows, the distinct ones among those, and how many groups have each.
    rows: np.ndarray
    lengths: np.ndarray
    repeats: np.ndarray


class GroupVariables(NamedTuple):
    """All but the groups' means and θ, which the rows hold."""

    spreads: np.ndarray
    #: The inverses (G, K, K) of the Ã, and log D (G, K).
    inverse: np.ndarray
    logs: np.ndarray
    #: The centres' L⁻¹ (C, K, K) for the rotated C = LL', their log scales (C, K), and their means
    #: (C, n) in the units of the cells.
    whitener: np.ndarray
    centre_logs: np.ndarray
    centre_mean: np.ndarray
    #: (1,)
    nu: np.ndarray


@subroutine
def members_of(settings: GroupSettings, c: int) -> np.ndarray:
    """The groups of centre c."""
    return settings.members[settings.member_ends[c] : settings.member_ends[c + 1]]


@compiled
def update_rows(rows: ConditionalRows, settings: GroupSettings, groups: GroupVariables) -> None:
    """Give the rows each group's λ and A⁻¹, after its Ã or its scales have moved."""
    G, K = groups.logs.shape
    reciprocal = np.empty(K)
    for g in range(G):
        for k in range(K):
            reciprocal[k] = np.exp(-groups.logs[g, k])
            rows.lam[g, k] = settings.lam[k] / (reciprocal[k] * reciprocal[k])
        for k in range(K):
            for j in range(K):
                rows.inverse[g, k, j] = groups.inverse[g, k, j] * reciprocal[k] * reciprocal[j]
