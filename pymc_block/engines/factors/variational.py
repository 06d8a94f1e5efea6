"""Variational EM for blocks with factors (Bishop, 1999), under the prior of `fit`."""

from typing import NamedTuple

import numpy as np

from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.lowrank import Conditional, Design, LowRank
from pymc_block.engines.factors.core import ExpectedCore
from pymc_block.engines.factors.expectations import score_moments
from pymc_block.engines.factors.variables import ExpectedVariables, dot
from pymc_block.model.factors import prior as fp
from pymc_block.model.factors.start import components
from pymc_block.model.problem import Problem
from pymc_block.model.rows import Terms
from pymc_block.model.tails import NU_GRID, NewRow

_MOST_ROUNDS = 300
#: EM ends when a round moves the matrix by less than this share of its sampling error.
#: The rounds that remain add up to several times that, which at 0.1 raises the error visibly.
_TOLERANCE = 0.03
#: The residuals' leading directions that the loadings may turn toward, for each factor.
_DIRECTIONS = 2
#: A linear response is infinite where a feedback reaches one, and holds only well below that.
_MOST_FEEDBACK = 0.9


class WeightedRows:
    """The standardised columns ``x`` (n, T) less their mean ``mu``, with zeros for missing values.

    ``terms`` and ``weights`` are those of Student-t rows.
    """

    def __init__(self, problem: Problem, prior: fp.FactorPrior) -> None:
        self.problem, seen = problem, problem.observed
        self.values = np.where(seen, (problem.residuals - prior.mean) / prior.unit, 0.0).T.copy()
        self.gaps = Gaps(seen, problem.partition.K + prior.start.f.shape[1])
        self.x, self.mu = self.values.copy(), np.zeros(len(self.values))
        self.weights = np.ones(len(seen))
        self.terms: Terms | None = None

    def expected_scores(self, given: Conditional) -> np.ndarray:
        """The means (T, K + q) of z. It updates the weights and μ too."""
        problem, (rows, columns) = self.problem, self.gaps.cells
        z, _, distance, logdet = given.scores(self.x.T, self.gaps)
        if problem.observation.heavy_tails:
            self.terms = Terms(distance, logdet, self.gaps.length)
            self.weights = self.terms.fitted_weights(NU_GRID)
            # Their mean is one at the fixed point, and imposing that speeds EM up.
            self.weights /= self.weights.mean()
        if not problem.mean.intercept or (self.terms is None and not rows.size):
            return z
        # The scores' own mean moves into μ, which EM would take many rounds to do.
        z -= self.weights @ z / len(z)
        totals = self.values @ self.weights
        if rows.size:
            fitted = self.weights[rows] * given.design.times(z)[rows, columns]
            totals += np.bincount(columns, fitted, len(totals))
        self.mu = totals / (self.weights @ problem.observed)
        self.x = np.where(problem.observed.T, self.values - self.mu[:, None], 0.0)
        return z


class VariationalFit(NamedTuple):
    """Where EM ended. The scores have the distribution ``given``, and the means (T, K + q)."""

    rows: WeightedRows
    variables: ExpectedVariables
    core: ExpectedCore
    given: Conditional
    scores: np.ndarray
    converged: bool


def variational_em(problem: Problem, prior: fp.FactorPrior, most_rounds: int) -> VariationalFit:
    """Nothing is random, so it repeats exactly."""
    blocks, T = problem.partition, len(problem.values)
    rows = WeightedRows(problem, prior)
    counts, used = problem.observed.sum(axis=0), problem.mean.dof
    gappy, kept = np.flatnonzero(counts < T), 1 - used / T
    variables, core = ExpectedVariables(prior, blocks), ExpectedCore(prior)
    z = np.hstack([prior.start.g, prior.start.f])
    core.fit(kept * (z.T @ z + T * np.diag((0.3 * z.std(axis=0) + 0.003) ** 2)), T - used)

    design = Design(blocks, variables.w, variables.L)  # which change in place
    before = np.array(np.inf)
    for _ in range(most_rounds):
        matrix = LowRank(variables.d, design, core.harmonic)
        given = Conditional(matrix, extra=variables.uncertainty)
        now = _landmarks(LowRank(variables.d + variables.variance, design, core.Phi), given)
        z = rows.expected_scores(given)
        if converged := T * ((now - before) ** 2).mean(axis=1).max() < _TOLERANCE**2:
            break
        before, moments = now, score_moments(given, z, rows.weights, rows.gaps, gappy, kept)
        variables.fit(rows.x, z, rows.weights, moments, gappy, counts - used)
        core.fit(moments.total, T - used)
    return VariationalFit(rows, variables, core, given, z, bool(converged))


def fit_variational(problem: Problem) -> NewRow:
    """A new row's mean and scale matrix."""
    blocks, prior, T = problem.partition, fp.FactorPrior.of(problem), len(problem.values)
    rows, variables, core, given, z, converged = variational_em(problem, prior, _MOST_ROUNDS)
    counts, used = problem.observed.sum(axis=0), problem.mean.dof
    design = Design(blocks, variables.w, variables.L)
    residuals = np.where(problem.observed, rows.x.T - design.times(z), 0.0)
    residuals *= np.sqrt(rows.weights[:, None] / variables.d)
    error = variables.uncertainty / blocks.n
    extra = _shared_error(residuals, error, given.covariance(), core.Phi, blocks.K)
    loadings = np.hstack([variables.L, extra * np.sqrt(variables.d)[:, None]])
    shapes = variables.shape + (counts - used) / 2  # of the inverse gamma of d, for its mean
    noise = variables.d * shapes / np.maximum(shapes - 1, shapes / 2) + variables.variance
    Phi = np.eye(len(core.Phi) + extra.shape[1])
    Phi[: len(core.Phi), : len(core.Phi)] = core.Phi
    # An estimated mean adds its own variance.
    matrix = LowRank(
        noise * (1 + used / counts), design._replace(loadings=loadings), Phi * (1 + used / T)
    )
    mean = prior.mean + prior.unit * rows.mu
    return NewRow(mean, matrix.scaled(prior.unit), rows.terms, converged)


def _shared_error(
    residuals: np.ndarray, error: np.ndarray, of_scores: np.ndarray, Phi: np.ndarray, K: int
) -> np.ndarray:
    """Further loadings (n, r), for the errors that the variables' loadings have in common.

    All were fitted to the same uncertain scores, which have the covariance C in ``of_scores``. Let
    G be the covariance of a typical variable's ``error``. Along a direction in which the whitened
    ``residuals`` (T, n) have the variance v, the scores follow the loadings, and by linear response
    the error's covariance is (G⁻¹ − v T C)⁻¹ (Giordano, Broderick and Jordan, 2018).
    """
    (T, n), (G, C, Phi) = residuals.shape, (M[K:, K:] for M in (error, of_scores, Phi))
    count = min(_DIRECTIONS * len(G), T, n)
    if not count:
        return np.empty((n, 0))
    directions = residuals.T @ components(residuals, count, n, rounds=2)[0] / T
    root = np.linalg.cholesky(G)
    rates, axes = np.linalg.eigh(T * root.T @ C @ root)
    weights = np.diag(axes.T @ root.T @ Phi @ root @ axes)
    feedback = (directions**2).sum(axis=0)[:, None] * rates
    gain = (weights * rates / (1 - feedback.clip(0, _MOST_FEEDBACK))).sum(axis=1)
    return directions * np.sqrt(gain.clip(0))


def _landmarks(matrix: LowRank, given: Conditional) -> np.ndarray:
    """Some of the matrix, in units in which the sampling error of each is about 1 / √T.

    These are the logs of each variable's variance and precision, and its correlations with the next
    variable in the order of the blocks and with one from elsewhere. The parts of the matrix would
    not do: the data cannot tell the noise of a lone variable from its factor, for one.
    """
    (blocks, w, L), core = matrix.design, matrix.core
    K, codes, order = blocks.K, blocks.codes, blocks.indicator.indices
    sd, on_factors = np.sqrt(matrix.variances()), w[:, None] * core[codes, K:] + L @ core[K:, K:]
    precision = given.precision * (1 - given.precision * given.design.diagonal(given.covariance()))
    found = [np.sqrt(2) * np.log(sd), np.log(precision.clip(1e-12)) / np.sqrt(2)]
    for distance in (1, blocks.n // 2):
        j = np.empty(blocks.n, np.intp)
        j[order] = np.roll(order, distance)
        on_block = w * core[codes, codes[j]] + dot(L, core[codes[j], K:])
        found.append((w[j] * on_block + dot(on_factors, L[j])) / (sd * sd[j]))
    return np.array(found)
