"""The joint-distribution test (Geweke, 2004), for any plan of the Gibbs sampler.

Parameters and rows that are drawn from the model are a draw from the posterior of those rows. So
after some sweeps the pair must still have the distribution that it had. The priors' own numbers
come from a first table, and stay fixed.
"""

import os

import numpy as np
from scipy import stats

from pymc_block.engines.base import Sampling
from pymc_block.engines.gibbs.plan import make_plan
from pymc_block.engines.gibbs.state import ChainOutput
from pymc_block.model.kinds import Options
from pymc_block.workflow.problem import read_data, read_problem

REPEATS = int(os.environ.get("TEST_REPEATS", 300))
#: Of 20,000 statistics, one passes this limit about once in 500 runs.
LIMIT = 5.3


def make_problem(x, blocks, covariates=None, continuous=None, by=None, censored=None, **options):
    table, options = read_data(x, Options(**options), covariates, continuous, by, None, censored)
    return read_problem(table, blocks, options)


def start_chain(problem, rng):
    """A plan, and one chain's state at the start of its warm-up."""
    plan = make_plan(problem)
    arrays = {name: x[0] for name, x in plan.structure.allocate(Sampling(1, 1)).items()}
    arrays |= {name: np.empty((1, *shape)) for name, shape in problem.shapes().items()}
    return plan, plan.start(ChainOutput(arrays), rng)


def drifts(before, after):
    """How far each statistic has moved, in standard errors, given their lists of descriptions.

    A statistic is an entry's rank, its distance from the middle rank, or the mean of either over a
    family of entries.
    """
    result = {}
    for name in before[0]:
        x = np.array([np.ravel(found[name]) for found in before + after])
        ranks = stats.rankdata(x, axis=0).reshape(2, len(before), -1) / len(x)
        for kind, y in {"size": ranks, "spread": np.abs(ranks - 0.5)}.items():
            change = y[1] - y[0]
            change = np.column_stack([change, change.sum(axis=1)])
            z = change.sum(axis=0) / np.sqrt((change**2).sum(axis=0) + 1e-300)
            result |= {f"{kind} of {name} {j}": z[j] for j in np.flatnonzero(change.any(axis=0))}
    return result


def assert_no_drift(before, after):
    found = drifts(before, after)
    assert len(found) > 100
    count, worst = (
        sum(abs(z) > LIMIT for z in found.values()),
        max(found, key=lambda x: abs(found[x])),
    )
    assert not count, f"{count} statistics drift, led by the {worst} at {found[worst]:.1f}"
