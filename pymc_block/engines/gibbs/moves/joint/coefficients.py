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
    free: Coefficients, variables: FactorVariables, scores: RowScores
) -> list[object]:
    """Make room for each variable's weight and loadings."""
    (n, q), K = variables.L.shape, len(variables.spread)
    columns = np.column_stack([np.arange(K), np.tile(K + np.arange(q), (K, 1))])
    values, center, own, shared = np.zeros((4, n, 1 + q))
    terms = Coefficients(scores.z, columns, values, center, np.ones((n, 1 + q)), own, shared)
    return [free.joined(terms)]


def lend_loadings(
    free: Coefficients, settings: FactorSettings, variables: FactorVariables, scores: RowScores
) -> None:
    """The weights are lent given their signs."""
    of_factors = slice(1, 1 + len(variables.tau))
    free.design[: len(scores.z)] = scores.z + scores.slopes @ scores.design
    free.center[:, 0] = variables.signs
    free.values[:, 0] = variables.w - variables.signs
    free.values[:, of_factors] = variables.L
    free.own[:, 0] = 1 / variables.spread[settings.codes]
    free.own[:, of_factors] = 1 / (variables.local[:, None] * variables.tau)


def return_loadings(free: Coefficients, variables: FactorVariables) -> None:
    variables.w[:] = free.values[:, 0] + variables.signs
    variables.L[:] = free.values[:, 1 : 1 + len(variables.tau)]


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
