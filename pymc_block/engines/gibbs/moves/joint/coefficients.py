"""Ordinal values with factors or covariates: lend the loadings and the slopes to the ordinal moves.

The weights and loadings are the first of the `Coefficients`, and the slopes the last.
"""

import numpy as np

from pymc_block.engines.gibbs.moves.factors.state import FactorSettings, FactorVariables, RowScores
from pymc_block.engines.gibbs.moves.ordinal.state import Coefficients
from pymc_block.engines.gibbs.moves.slopes.state import Slopes
from pymc_block.engines.gibbs.state import Arrangement
from pymc_block.model.regression.prior import SlopePrior


def add_loading_terms(
    free: Coefficients, loadings: FactorVariables, scores: RowScores
) -> list[object]:
    """Make room for each variable's weight and loadings."""
    (n, q), K = loadings.L.shape, len(loadings.spread)
    columns = np.column_stack([np.arange(K), np.tile(K + np.arange(q), (K, 1))])
    values, center, own, shared = np.zeros((4, n, 1 + q))
    terms = Coefficients(scores.z, columns, values, center, np.ones((n, 1 + q)), own, shared)
    return [free.joined(terms)]


def lend_loadings(
    free: Coefficients, settings: FactorSettings, loadings: FactorVariables, scores: RowScores
) -> None:
    """The weights are lent given their signs."""
    of_factors = slice(1, 1 + len(loadings.tau))
    free.design[: len(scores.z)] = scores.z + scores.slopes @ scores.design
    free.center[:, 0] = loadings.signs
    free.values[:, 0] = loadings.w - loadings.signs
    free.values[:, of_factors] = loadings.L
    free.own[:, 0] = 1 / loadings.spread[settings.codes]
    free.own[:, of_factors] = 1 / (loadings.local[:, None] * loadings.tau)


def return_loadings(free: Coefficients, loadings: FactorVariables) -> None:
    loadings.w[:] = free.values[:, 0] + loadings.signs
    loadings.L[:] = free.values[:, 1 : 1 + len(loadings.tau)]


def add_slope_terms(
    free: Coefficients, slopes: Slopes, prior: SlopePrior, arrangement: Arrangement
) -> list[object]:
    """Make room for each variable's slopes."""
    (K, p), codes = slopes.own.shape, arrangement.codes
    terms = Coefficients(
        design=slopes.design,
        columns=np.tile(np.arange(p), (K, 1)),
        values=slopes.effects,
        center=prior.center.T[arrangement.variables],
        unit=slopes.unit[:, None].repeat(p, axis=1),
        own=slopes.own[codes],
        shared=slopes.shared[codes],
    )
    return [free.joined(terms)]


def lend_slopes(free: Coefficients, slopes: Slopes) -> None:
    free.values[:, -len(slopes.design) :] = slopes.effects


def return_slopes(free: Coefficients, slopes: Slopes) -> None:
    slopes.effects[:] = free.values[:, -len(slopes.design) :]
