"""How far a term's coefficients spread, by empirical Bayes.

An estimate with the sampling variance v is normal about its prior mean with the variance τ² + v,
for one τ per term and block (Efron and Morris, 1975). The blocks' log τ scatter about the term's
own with heavy tails, so that a small block borrows from the others and a block that stands out does
not have to. That common τ has a flat prior (Gelman, 2006).
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from pymc_block._util.batches import batches
from pymc_block.labels.partition import Partition

#: τ over the typical standard error: from no visible spread to no visible shrinkage.
_KNOTS = np.geomspace(0.02, 200, 29)
#: Many levels pin τ more closely than that, so the log-likelihood is interpolated to this grid.
_GRID = np.geomspace(_KNOTS[0], _KNOTS[-1], 225)
_INTERPOLATE = CubicSpline(np.log(_KNOTS), np.eye(len(_KNOTS)))(np.log(_GRID)).T
#: The Student-t of a block's log τ about the common one has this scale and degrees of freedom.
_SCALE, _DOF = 0.4, 3
_SCATTER = (1 + (np.log(_GRID[:, None] / _GRID) / _SCALE) ** 2 / _DOF) ** (-(_DOF + 1) / 2)
_SCATTER /= _SCATTER.sum(axis=0)


class Estimates(NamedTuple):
    """The ``values`` (m, n) of one term, which has ``dof`` coefficients, and their ``variance``.

    A categorical has a value for each level, which is one more than its coefficients. Their
    likelihoods are multiplied as if they were independent, and tempered by dof / m.
    """

    values: np.ndarray
    variance: np.ndarray
    dof: int


def spread_within_blocks(estimates: Estimates, blocks: Partition) -> np.ndarray:
    """τ (K,) of the variables' coefficients about their block's mean, which is integrated out."""
    typical = np.median(estimates.variance)
    logs = np.zeros((len(_KNOTS), blocks.K))
    for part in batches(len(estimates.values), len(_KNOTS) * blocks.n):
        values = estimates.values[part, None] / np.sqrt(typical)
        values = values - (blocks.sum(values) / blocks.sizes)[..., blocks.codes]
        precision = 1 / (estimates.variance[part, None] / typical + _KNOTS[:, None] ** 2)
        total = blocks.sum(precision)
        squares = blocks.sum(precision * values**2) - blocks.sum(precision * values) ** 2 / total
        logs += (blocks.sum(np.log(precision)) - np.log(total) - squares).sum(axis=0) / 2
    return np.sqrt(typical) * _choose(logs.T * estimates.dof / len(estimates.values))


def spread_about_zero(estimates: Estimates) -> np.ndarray:
    """τ (K,) of the blocks' mean coefficients, from estimates (m, K)."""
    typical = np.median(estimates.variance)
    variance = estimates.variance[..., None] / typical + _KNOTS**2
    logs = -(np.log(variance) + estimates.values[..., None] ** 2 / typical / variance) / 2
    return np.sqrt(typical) * _choose(logs.mean(axis=0) * estimates.dof)


def _choose(log_likelihood: np.ndarray) -> np.ndarray:
    """τ (K,) in typical standard errors, from each block's log-likelihood (K, knots).

    It gives a typical estimate the posterior mean of its shrinkage v / (v + τ²). Unlike the mode,
    that is never complete, which keeps the intervals wide enough (Morris, 1983).
    """
    likelihood = softmax(log_likelihood @ _INTERPOLATE, axis=-1)
    evidence = likelihood @ _SCATTER
    common = softmax(np.log(evidence).sum(axis=0) + np.log(_GRID))
    posterior = likelihood * (common / evidence @ _SCATTER.T)
    shrinkage = posterior @ (1 / (1 + _GRID**2))
    return np.sqrt(1 / shrinkage - 1)
