"""Variational EM for blocks with factors (Bishop, 1999), under the prior of `model.factors.prior`.

A round has the steps of the Gibbs sweep, with means and variances in place of draws. The rows'
scores z are taken to be independent of the variables' coefficients b = (w, L), and each variance of
a prior is replaced by the inverse of its expected inverse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_block._util.batches import batches
from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.lowrank import Conditional, Design, LowRank
from pymc_block.algebra.triangular import inverse_root, invert_lower
from pymc_block.engines.factors.core import ScoreCovariance
from pymc_block.engines.factors.variables import Products, Variables, dot, turn
from pymc_block.labels.partition import Partition
from pymc_block.model.factors import prior as fp
from pymc_block.model.factors.start import components
from pymc_block.model.problem import Problem
from pymc_block.model.rows import Terms
from pymc_block.model.tails import NU_GRID, NewRow

_MOST_ROUNDS = 300
#: EM ends when a round moves the matrix by less than this share of its sampling error.
_TOLERANCE = 0.1
_ROUGHLY = {"xatol": 0.01}
#: The residuals' leading directions that the loadings may turn toward, for each factor.
_DIRECTIONS = 2
#: A linear response is infinite where a feedback reaches one, and holds only well below that.
_MOST_FEEDBACK = 0.9


class _Expectations:
    """Stands in for a generator, and gives each gamma variable its mean."""

    @staticmethod
    def standard_gamma(shape: Any, size: Any = ()) -> Any:
        return shape + np.zeros(size)


_EXPECTED: Any = _Expectations()


class _ScoreMoments(NamedTuple):
    """Weighted sums over the rows of E[zz'], over all of them and over some variables' own.

    For each variable that has missing values, ``own`` has those of its block's g and the factors,
    in its upper triangle.
    """

    total: np.ndarray
    own: np.ndarray


class _ExpectedVariables(Variables):
    """``w`` and ``L`` are means. ``variance`` is that of each b'z, for scores like the rows'."""

    def __init__(self, prior: fp.FactorPrior, blocks: Partition) -> None:
        super().__init__(prior, blocks)
        size = blocks.K + self.L.shape[1]
        #: Σ Cov(b_i) / d_i, which the scores' precision gains.
        self.uncertainty, self.variance = np.zeros((size, size)), np.zeros(blocks.n)

    def fit(
        self,
        x: np.ndarray,
        z: np.ndarray,
        weights: np.ndarray,
        moments: _ScoreMoments,
        gappy: np.ndarray,
        rows: np.ndarray,
    ) -> None:
        """Given columns x (n, T) with zeros for missing values, and the ``rows`` (n,) of each."""
        (n, q), K, codes, root = self.L.shape, self.blocks.K, self.blocks.codes, np.sqrt(self.tau)
        weighted = np.ascontiguousarray(z.T * weights)
        xx, xg, xf = np.empty(n), np.empty(n), x @ (weighted[K:].T * root)
        for b in batches(n, 64 * len(z)):  # pieces that stay in the cache
            xx[b], xg[b] = x[b] ** 2 @ weights, dot(x[b], weighted[codes[b]])
        self.uncertainty[:] = 0.0
        self._squares, self._deviations = np.empty((n, q)), np.empty(n)
        self._typical, self._share = moments.total / rows.max(), rows / rows.max()

        i, S = np.delete(np.arange(n), gappy), moments.total
        ff, axes = np.linalg.eigh(S[K:, K:] * np.outer(root, root))
        gg, gf = np.diag(S)[codes[i]], (S[:K, K:] * root @ axes)[codes[i]]
        self._expect(i, Products(xx[i], xg[i], gg, xf[i] @ axes, gf, ff, axes, rows[i]))
        for b in batches(len(gappy), 4 * (q + 1) ** 2):
            i, S = gappy[b], moments.own[b]
            ff, axes = np.linalg.eigh(S[:, 1:, 1:] * np.outer(root, root))
            products = xx[i], xg[i], S[:, 0, 0], turn(xf[i], axes), turn(S[:, 0, 1:] * root, axes)
            self._expect(i, Products(*products, ff, axes, rows[i]))
        shapes = self.shape + rows / 2
        logs = np.log(self.d * shapes) - special.digamma(shapes)
        self.update_shrinkage(self._squares, self._deviations, logs.sum(), _EXPECTED)

    def _expect(self, i: np.ndarray, p: Products) -> None:
        K, codes, d = self.blocks.K, self.blocks.codes[i], self.d[i]
        given = self.regression(i, p, d)
        gain, slope, w = given.gain, given.slope, given.mean_w
        pull = 1 / (self.spread[codes] * given.precision)  # of the sign on w
        w_variance = 1 / given.precision + pull**2 * (1 - given.mean_sign**2)
        left = p.xf - w[:, None] * p.gf
        L = gain * left
        # L moves against w by the slope, so an error of w leaves this much of g unexplained.
        unexplained = p.gg - 2 * dot(slope, p.gf) + dot(slope, slope * p.ff)
        errors = d * (gain * p.ff).sum(axis=1) + w_variance * unexplained
        squares = (p.squares(w, L, left) + errors).clip(0) + fp.JITTER * p.rows
        self.d[i] = (self.shape * self.delta[codes] + squares / 2) / (self.shape + p.rows / 2)

        back = p.axes.swapaxes(-1, -2) * np.sqrt(self.tau)
        self.w[i], self.L[i], slope = w, turn(L, back), turn(slope, back)
        self._squares[i] = self.L[i] ** 2 + turn(d[:, None] * gain, back**2)
        self._squares[i] += w_variance[:, None] * slope**2
        self._deviations[i] = (w - given.mean_sign) ** 2 + 1 / given.precision
        self._deviations[i] += (1 - pull) ** 2 * (1 - given.mean_sign**2)

        def spread_of(S: np.ndarray) -> np.ndarray:
            along = S[codes, codes] - 2 * dot(slope, S[codes, K:]) + dot(slope @ S[K:, K:], slope)
            return w_variance * along + d * (gain * (back @ S[K:, K:] * back).sum(axis=-1)).sum(1)

        self.variance[i] = spread_of(self._typical)
        share, k = self._share[i], np.arange(K)
        on_w, total = share * w_variance / d, self.uncertainty
        total[k, k] += np.bincount(codes, on_w, K)
        cross = np.zeros((K, len(self.tau)))
        np.add.at(cross, codes, -on_w[:, None] * slope)
        total[:K, K:] += cross
        total[K:, :K] += cross.T
        total[K:, K:] += slope.T * on_w @ slope
        if back.ndim == 2:
            total[K:, K:] += back.T * (share @ gain) @ back
        else:
            total[K:, K:] += np.tensordot(
                back * (share[:, None] * gain)[..., None], back, ([0, 1], [0, 1])
            )

    def move_shape(self, target: Callable[[float], float], rng: Any) -> float:
        bounds = np.log(np.array(self.prior.shape_range) / self.shape)
        return optimize.minimize_scalar(lambda x: -target(x), bounds=bounds, options=_ROUGHLY).x


class _ExpectedCore(ScoreCovariance):
    """``Phi`` is the mean of Φ, and ``harmonic`` the inverse of the mean of its inverse.

    The strength s stays at its prior's median. Expected scores lack the noise of real ones, so they
    would drive it to infinity.
    """

    def fit(self, S: np.ndarray, T: float) -> None:
        """Given the sum S of zz' over T rows."""
        K, q, p, S = self.K, self.q, len(self.kappa), self._with_hidden(S, T)
        ff = S[K:, K:]
        shrunk = inverse_root(ff + np.diag(1 / self.kappa))
        explained = S[:K, K:] @ shrunk.T
        scatter = S[:K, :K] - explained @ explained.T
        root = np.linalg.cholesky(scatter + np.diag(self.strength * self.psi))
        dof = K + 1 + self.strength
        white, Gamma = np.sqrt(dof + T) * invert_lower(root), explained @ shrunk
        factors = ff + fp.FACTOR_STRENGTH * np.eye(p)
        white_f = np.sqrt(p + 1 + fp.FACTOR_STRENGTH + T) * inverse_root(factors)
        links = white @ Gamma
        self.update_hyperparameters(white, (links**2).sum(0) + K * (shrunk**2).sum(0), _EXPECTED)
        self.links = white, links, np.vstack([white_f, np.sqrt(K) * shrunk])

        factors /= fp.FACTOR_STRENGTH + T
        both = np.vstack([Gamma, np.eye(q, p)])
        self.Phi = both @ factors @ both.T
        residual = root @ root.T / (self.strength + T)
        self.Phi[:K, :K] += residual * (1 + (shrunk @ factors * shrunk).sum())
        side = np.hstack([white, -links])
        precision = side.T @ side
        precision[K:, K:] += self.links[2].T @ self.links[2]
        self.harmonic = np.linalg.inv(precision)[: K + q, : K + q]

    def _with_hidden(self, S: np.ndarray, T: float) -> np.ndarray:
        """The same sum for z and the hidden factors, whose mean is linear in z."""
        if self.links is None:
            start = self.prior.start
            cross = np.hstack([start.g, start.f]).T @ self.hidden * T / len(self.hidden)
            return np.block([[S, cross], [cross.T, T * np.eye(cross.shape[1])]])
        if not self.hidden.size:
            return S
        cross, root = self.hidden_given_scores()
        variance = root.T @ root
        both = np.hstack([np.eye(len(S)), -cross @ variance])
        result = both.T @ S @ both
        result[len(S) :, len(S) :] += T * variance
        return result


class _Rows:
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
            self.weights /= (
                self.weights.mean()
            )  # one at the fixed point; imposing that speeds EM up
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


def fit_variational(problem: Problem) -> NewRow:
    """A new row's mean and scale matrix. Nothing is random, so it repeats exactly."""
    blocks, prior, T = problem.partition, fp.FactorPrior.of(problem), len(problem.values)
    rows, counts, used = _Rows(problem, prior), problem.observed.sum(axis=0), problem.mean.dof
    gappy, kept = np.flatnonzero(counts < T), 1 - used / T
    variables, core = _ExpectedVariables(prior, blocks), _ExpectedCore(prior)
    z = np.hstack([prior.start.g, prior.start.f])
    core.fit(kept * (z.T @ z + T * np.diag((0.3 * z.std(axis=0) + 0.003) ** 2)), T - used)

    design = Design(blocks, variables.w, variables.L)  # which change in place
    before = np.array(np.inf)
    for _ in range(_MOST_ROUNDS):
        matrix = LowRank(variables.d, design, core.harmonic)
        given = Conditional(matrix, extra=variables.uncertainty)
        now = _landmarks(LowRank(variables.d + variables.variance, design, core.Phi), given)
        z = rows.expected_scores(given)
        if converged := T * ((now - before) ** 2).mean(axis=1).max() < _TOLERANCE**2:
            break
        before, moments = now, _score_moments(given, z, rows.weights, rows.gaps, gappy, kept)
        variables.fit(rows.x, z, rows.weights, moments, gappy, counts - used)
        core.fit(moments.total, T - used)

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
    return NewRow(mean, matrix.scaled(prior.unit), rows.terms, bool(converged))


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


def _score_moments(
    given: Conditional,
    z: np.ndarray,
    weights: np.ndarray,
    gaps: Gaps,
    gappy: np.ndarray,
    kept: float,
) -> _ScoreMoments:
    """A share ``kept`` of the rows' degrees of freedom is left after the mean."""
    blocks, size = given.design.blocks, z.shape[1]
    complete = gaps.length == blocks.n
    total = z.T * weights @ z + kept * complete.sum() * given.covariance()
    codes = blocks.codes[gappy]
    places = np.column_stack(
        [np.arange(blocks.K), np.tile(np.arange(blocks.K, size), (blocks.K, 1))]
    )
    lacking = np.zeros((len(gappy), *[places.shape[1]] * 2))
    for rows, covariances in given.covariances(gaps):
        total += kept * covariances.sum(axis=0)
        each = kept * covariances + (weights[rows, None] * z[rows])[:, :, None] * z[rows, None]
        missing = (~gaps.observed[np.ix_(rows, gappy)]).T.astype(float)
        lacking[:, 1:, 1:] += np.tensordot(missing, each[:, blocks.K :, blocks.K :], 1)
        for k in np.unique(codes):
            lacking[codes == k, 0] += missing[codes == k] @ each[:, k, places[k]]
    own = total[places[:, :, None], places[:, None]][codes] - lacking
    return _ScoreMoments(total, own)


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
