"""Start each chain around the variational solution, but apart from the others."""

import numpy as np

from pymc_block.engines.factors.variational import VariationalFit
from pymc_block.engines.gibbs.moves.factors.state import (
    ConditionalScores,
    FactorVariables,
    LoadingsFit,
    RowScores,
    ScoreCovariance,
)
from pymc_block.engines.gibbs.moves.tails import start_nu
from pymc_block.model.factors.start import disperse
from pymc_block.numerics.rows import ConditionalRows

#: The scores start so many of their posterior SDs from their means, and the priors' parameters
#: with this SD of their logarithms.
_SCORE_SCATTER, _PRIOR_SCATTER = 2.0, 0.5


def scattered_start(
    solution: VariationalFit, rows: ConditionalRows, order: np.ndarray, rng: np.random.Generator
) -> list[object]:
    """The first sweep draws the weights and loadings, so the scores set a chain apart."""
    variables, core, start = solution.variables, solution.core, solution.variables.prior.start
    (T, m), (n, q), blocks = solution.scores.shape, variables.L.shape, variables.blocks
    K = blocks.K

    def scatter(x: np.ndarray | float) -> np.ndarray:
        return np.atleast_1d(x) * np.exp(_PRIOR_SCATTER * rng.standard_normal(np.shape(x)))

    rows.mean[0] = solution.rows.mu[order]
    rows.theta[:] = variables.d[order] ** -0.5
    rows.weights[:] = solution.rows.weights
    noise = rng.standard_normal((T, m)) @ np.linalg.cholesky(solution.given.covariance()).T
    z = solution.scores + _SCORE_SCATTER * noise / np.sqrt(rows.weights[:, None])
    x = solution.rows.x.T
    z[:, :K] += blocks.sum(x * (disperse(start, x, blocks, rng) - start.signs)) / blocks.sizes

    loadings = FactorVariables(
        w=variables.w[order],
        signs=np.ones(n),
        L=variables.L[order],
        spread=scatter(variables.spread),
        local=variables.local[order],
        tau=scatter(variables.tau),
        delta=scatter(variables.delta),
        shape=np.array([variables.shape]),
    )
    loadings.signs[loadings.w < 0] = -1.0
    covariance = ScoreCovariance(
        Phi=core.Phi.copy(),
        root=np.linalg.cholesky(core.Phi),
        precision=np.linalg.inv(core.Phi),
        whitener=np.linalg.cholesky(core.joint_precision).T.copy(),
        psi=scatter(core.psi),
        rate=scatter(core.rate),
        kappa=scatter(core.kappa),
        strength=np.array([float(core.strength)]),
    )
    no_slopes = np.empty((m, 0)), np.empty((0, T)), 1.0
    return [
        loadings,
        covariance,
        RowScores(z.T.copy(), *no_slopes, start_nu(rng), np.ones(1)),
        LoadingsFit(np.empty(n), np.empty((n, q)), np.empty((q, q)), np.empty(K), np.empty(K)),
        ConditionalScores(*map(np.empty, [(m, m), (m, m), (m, T), (T, m), (T, m), T, T])),
    ]
