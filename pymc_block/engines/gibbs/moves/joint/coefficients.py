"""Ordinal values with factors or covariates: lend the loadings and the slopes to the ordinal moves.

The weights and loadings are the first of the `Coefficients`, and the slopes the last.
"""

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs.moves.factors.state import (
    FactorSettings,
    FactorVariables,
    RowScores,
    whole_scores,
)
from pymc_block.engines.gibbs.moves.ordinal.state import Coefficients
from pymc_block.engines.gibbs.moves.slopes.state import Slopes
from pymc_block.engines.gibbs.state import Arrangement
from pymc_block.model.regression.prior import SlopePrior
from pymc_block.numerics.cholesky import assign


def add_loading_terms(
    free: Coefficients, variables: FactorVariables, scores: RowScores
) -> list[object]:
    """Make room for each variable's weight and loadings."""
    (n, q), K = variables.L.shape, len(variables.spread)
    columns = np.column_stack([np.arange(K), np.tile(K + np.arange(q), (K, 1))])
    values, center, own, shared = np.zeros((4, n, 1 + q))
    terms = Coefficients(scores.z, columns, values, center, np.ones((n, 1 + q)), own, shared)
    return [free.joined(terms)]


@compiled
def lend_loadings(
    free: Coefficients, settings: FactorSettings, variables: FactorVariables, scores: RowScores
) -> None:
    """The weights are lent given their signs."""
    assign(free.design, whole_scores(scores))
    for i in range(len(variables.w)):
        free.center[i, 0] = variables.signs[i]
        free.values[i, 0] = variables.w[i] - variables.signs[i]
        free.own[i, 0] = 1 / variables.spread[settings.codes[i]]
        for j in range(len(variables.tau)):
            free.values[i, 1 + j] = variables.L[i, j]
            free.own[i, 1 + j] = 1 / (variables.local[i] * variables.tau[j])


@compiled
def return_loadings(free: Coefficients, variables: FactorVariables) -> None:
    for i in range(len(variables.w)):
        variables.w[i] = free.values[i, 0] + variables.signs[i]
        for j in range(len(variables.tau)):
            variables.L[i, j] = free.values[i, 1 + j]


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
