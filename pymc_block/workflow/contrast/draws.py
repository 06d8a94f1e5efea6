"""A contrast from the posterior draws of two groups."""

import numpy as np

from pymc_block.tables.coordinates import BLOCK, OTHER
from pymc_block.tables.groups import GROUP, OUTER, Groups
from pymc_block.workflow.intervals import distinct_pairs
from pymc_block.workflow.result import SAMPLE
from pymc_block.workflow.stored import Fit

#: The degrees of freedom that the model's variance among an outer group's members is worth.
MODEL_DOF = 4


def draws_at(fit: Fit, groups: Groups, place: int) -> np.ndarray:
    """Draws (D, pairs) of a group's correlations, or of the mean ones of an outer group."""
    k, other = distinct_pairs(fit.partition)

    def pairs(name: str, dim: str, which: np.ndarray | int) -> np.ndarray:
        rho = fit.posterior[name].isel({dim: which}).transpose(*SAMPLE, ..., BLOCK, OTHER).values
        return rho[..., k, other].reshape(-1, *rho.shape[2:-2], len(k))

    if (centre := place - groups.count) < 0:
        return pairs("group_rho", GROUP, place)
    members = pairs("group_rho", GROUP, np.flatnonzero(groups.parents == centre))
    lag = len(members) * (centre + 1) // (groups.centres + 1)
    return population_mean(members, pairs("outer_rho", OUTER, centre), lag)


def population_mean(members: np.ndarray, centre: np.ndarray, lag: int) -> np.ndarray:
    """Draws (D, pairs) of the mean correlations of all who might have been the ``members``.

    Given the m members (D, m, pairs), that is their mean, with an error whose variance is theirs
    over m. The ``centre`` (D, pairs) has such an error, but with the variance that three spreads
    imply for all pairs at once, and real subjects vary more in some. So each pair's error takes
    the members' own variance, moderated by the model's as in Smyth (2004).

    The errors come from ``lag`` draws earlier. That makes them independent of the mean, and of
    those of another centre, with which they share the spreads.
    """
    m, mean = members.shape[1], members.mean(axis=1)
    error = np.roll(centre - mean, lag, axis=0)
    error -= error.mean(axis=0)
    own = members.var(axis=1).mean(axis=0)  # (m − 1) times the variance of their mean
    # Two degrees of freedom fewer give it the variance of the Student-t that it stands for.
    variance = ((MODEL_DOF - 2) * error.var(axis=0) + own) / (MODEL_DOF + m - 3)
    return mean + error * np.sqrt(variance / error.var(axis=0))
