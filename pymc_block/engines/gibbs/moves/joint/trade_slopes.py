"""Trade a covariate that is constant within each group, such as a subject's age, against the means.

Given the groups' means, every row would pin its slopes, which in truth rest on the groups alone.
So a slope moves with the means making up for it. That keeps the likelihood, and leaves two normal
priors. In a block each has the precision own I + shared 11'.
"""

import numpy as np

from pymc_block._util.jit import compiled


@compiled
def trade_slopes(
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
