"""The steps of the Gibbs sweep, with means and variances in place of draws.

The rows' scores z are taken to be independent of the variables' coefficients b = (w, L). Each
variance of a prior is replaced by the inverse of its expected inverse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_block._util.batches import batches
from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.lowrank import Conditional
from pymc_block.algebra.triangular import inverse_root, invert_lower
from pymc_block.engines.factors.core import ScoreCovariance
from pymc_block.engines.factors.variables import Products, Variables, dot, turn
from pymc_block.labels.partition import Partition
from pymc_block.model.factors import prior as fp

_ROUGHLY = {"xatol": 0.01}


class _Expectations:
    """Stands in for a generator, and gives each gamma variable its mean."""

    @staticmethod
    def standard_gamma(shape: Any, size: Any = ()) -> Any:
        return shape + np.zeros(size)


_EXPECTED: Any = _Expectations()


class ScoreMoments(NamedTuple):
    """Weighted sums over the rows of E[zz'], over all of them and over some variables' own.

    For each variable that has missing values, ``own`` has those of its block's g and the factors,
    in its upper triangle.
    """

    total: np.ndarray
    own: np.ndarray


class ExpectedVariables(Variables):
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
        moments: ScoreMoments,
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
        """The variables' coefficients, and then their noise."""
        codes, d = self.blocks.codes[i], self.d[i]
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
        self._add_errors(i, w_variance / d, slope, gain, back, d)

    def _add_errors(
        self,
        i: np.ndarray,
        on_w: np.ndarray,
        slope: np.ndarray,
        gain: np.ndarray,
        back: np.ndarray,
        d: np.ndarray,
    ) -> None:
        """Put Cov(b) / d into ``variance`` and ``uncertainty``.

        It is ``on_w`` vv' for v = (1, −``slope``), plus ``back``' diag(``gain``) ``back`` for L.
        """
        K, codes, S = self.blocks.K, self.blocks.codes[i], self._typical
        along = S[codes, codes] - 2 * dot(slope, S[codes, K:]) + dot(slope @ S[K:, K:], slope)
        of_axes = (back @ S[K:, K:] * back).sum(axis=-1)
        self.variance[i] = d * (on_w * along + (gain * of_axes).sum(axis=1))

        # A row's scores meet the errors of only those variables that the row has.
        on_w, gain = self._share[i] * on_w, self._share[i, None] * gain
        total, cross = self.uncertainty, np.zeros((K, len(self.tau)))
        np.add.at(cross, codes, -on_w[:, None] * slope)
        total[:K, :K] += np.diag(np.bincount(codes, on_w, K))
        total[:K, K:] += cross
        total[K:, :K] += cross.T
        total[K:, K:] += slope.T * on_w @ slope
        if back.ndim == 2:
            total[K:, K:] += back.T * gain.sum(axis=0) @ back
        else:
            total[K:, K:] += np.tensordot(back * gain[..., None], back, ([0, 1], [0, 1]))

    def move_shape(self, target: Callable[[float], float], rng: Any) -> float:
        bounds = np.log(np.array(self.prior.shape_range) / self.shape)
        return optimize.minimize_scalar(lambda x: -target(x), bounds=bounds, options=_ROUGHLY).x


class ExpectedCore(ScoreCovariance):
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


def score_moments(
    given: Conditional,
    z: np.ndarray,
    weights: np.ndarray,
    gaps: Gaps,
    gappy: np.ndarray,
    kept: float,
) -> ScoreMoments:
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
    return ScoreMoments(total, own)
