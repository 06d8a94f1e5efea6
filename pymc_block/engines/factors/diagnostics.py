"""Judge the chains of blocks with factors, whose weights the data identify only in part."""

import numpy as np

from pymc_block._util.messages import quote
from pymc_block.engines.mcmc.diagnostics import feature_labels, fit_doubts
from pymc_block.model.problem import Arrays, Problem

#: A chain holds a weight to one side if its mean is this many of its SDs from zero.
_CLEAR = 2.5
#: With fewer draws, those SDs are too rough.
_LEAST_DRAWS = 20


def factor_doubts(problem: Problem, draws: Arrays, factors: int) -> str:
    """What is wrong with the chains, or nothing.

    A weight's size is identified in a block of three or more, without common factors. With them it
    trades against the loadings, slowly and without changing the matrix, so only its sign counts.
    """
    blocks, judged = problem.partition, dict(draws)
    weights, names = judged.pop("weights"), feature_labels(blocks)
    if factors == 0:
        judged["weights"] = np.where(blocks.sizes[blocks.codes] > 2, weights, np.nan)
    found = [fit_doubts(problem, judged, labels={"weights": [names]})]
    if weights.shape[1] >= _LEAST_DRAWS:
        mean, margin = weights.mean(axis=1), _CLEAR * weights.std(axis=1)
        if (torn := (mean > margin).any(axis=0) & (mean < -margin).any(axis=0)).any():
            which = quote(names[torn], 3)
            found.append(f"chains that disagree on the sign of the weight of {which}")
    return " and ".join(filter(None, found))
