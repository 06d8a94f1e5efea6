"""Variational EM for each variable's coefficients b = (w, L), its noise, and their priors.

These are the steps of the Gibbs sweep, with means and variances in place of draws. The rows' scores
are taken to be independent of the coefficients, and each variance of a prior is replaced by the
inverse of its expected inverse. `model.factors.prior` has the symbols.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_block._util.batches import batches
from pymc_block.engines.factors.core import expected_rate
from pymc_block.engines.factors.expectations import ScoreMoments
from pymc_block.labels.partition import Partition
from pymc_block.model.factors import prior as fp

_ROUGHLY = {"xatol": 0.01}


class Products(NamedTuple):
    """Weighted sums over the rows for some variables x, their blocks' g, and the factors f.

    The factors are scaled by √τ and rotated by ``axes``, so that f'f is diag(``ff``). Those two
    are shared, or have a leading axis for the variables.
    """

    xx: np.ndarray
    xg: np.ndarray
    gg: np.ndarray
    xf: np.ndarray
    gf: np.ndarray
    ff: np.ndarray
    axes: np.ndarray
    rows: np.ndarray | int

    def squares(self, w: np.ndarray, L: np.ndarray, left: np.ndarray) -> np.ndarray:
        """The sum of the squared residuals, where ``left`` is xf − w gf."""
        ff = self.ff.clip(0)
        return self.xx + w * (w * self.gg - 2 * self.xg) + dot(L, L * ff) - 2 * dot(L, left)


class ExpectedVariables:
    """``w`` and ``L`` are means. ``variance`` is that of each b'z, for scores like the rows'."""

    def __init__(self, prior: fp.FactorPrior, blocks: Partition) -> None:
        start, self.prior, self.blocks = prior.start, prior, blocks
        self.w, self.L, self.d = start.signs.copy(), start.loadings.copy(), start.noise.copy()
        self.spread, self.local = np.full(blocks.K, 0.1), np.ones(blocks.n)
        self.tau = (self.L**2).mean(axis=0) + prior.loading_scale
        self.delta, self.shape = blocks.sum(self.d) / blocks.sizes, 1.0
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
        self._fit_shrinkage()
        self._fit_noise_prior(logs.sum())

    def _expect(self, i: np.ndarray, p: Products) -> None:
        """The variables' coefficients, and then their noise.

        Given its sign, w has this ``precision`` and the mean (``linear`` + sign / t) / precision.
        Given w, L has the variances d ``gain`` and the mean ``gain`` xf − w ``slope``.
        """
        codes, d = self.blocks.codes[i], self.d[i]
        t = self.spread[codes]
        gain = np.reciprocal(p.ff.clip(0) + (d / self.local[i])[:, None])
        slope = gain * p.gf
        precision = (p.gg - dot(slope, p.gf)).clip(0) / d + 1 / t
        linear = (p.xg - dot(slope, p.xf)) / d
        mean_sign = np.tanh(linear / (t * precision))
        w = (linear + mean_sign / t) / precision
        pull = 1 / (t * precision)  # of the sign on w
        w_variance = 1 / precision + pull**2 * (1 - mean_sign**2)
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
        self._deviations[i] = (w - mean_sign) ** 2 + 1 / precision
        self._deviations[i] += (1 - pull) ** 2 * (1 - mean_sign**2)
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

    def _fit_shrinkage(self) -> None:
        """t, c and τ."""
        blocks, (n, q), squares = self.blocks, self.L.shape, self._squares
        scale = expected_rate(1 / self.spread, fp.SPREAD_SHAPE, fp.SPREAD_RATE)
        deviations = np.bincount(blocks.codes, self._deviations)
        self.spread = (scale + deviations / 2) / (fp.SPREAD_SHAPE + blocks.sizes / 2)
        self.local = (fp.LOCAL_SHAPE + squares @ (0.5 / self.tau)) / (fp.LOCAL_SHAPE + q / 2)
        scales = self.prior.loading_scale + (0.5 / self.local) @ squares
        self.tau = scales / (fp.FACTOR_SHAPE + n / 2)

    def _fit_noise_prior(self, logs: float) -> None:
        """The likeliest shape a, with each δ_k integrated out, and then those. ``logs`` is the
        expected sum of log d."""
        blocks = self.blocks
        rate = expected_rate(self.delta, fp.BLOCK_SHAPE, fp.BLOCK_RATE)
        precisions = np.bincount(blocks.codes, 1 / self.d)

        def energy(step: float) -> float:
            a = self.shape * np.exp(step)
            shapes = fp.BLOCK_SHAPE + a * blocks.sizes
            blockwise = special.gammaln(shapes) - shapes * np.log(rate + a * precisions)
            return a * logs - blocks.n * (a * np.log(a) - special.gammaln(a)) - blockwise.sum()

        bounds = np.log(np.array(self.prior.shape_range) / self.shape)
        self.shape *= np.exp(optimize.minimize_scalar(energy, bounds=bounds, options=_ROUGHLY).x)
        self.delta = (fp.BLOCK_SHAPE + self.shape * blocks.sizes) / (rate + self.shape * precisions)


def turn(L: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return L @ axes if axes.ndim == 2 else np.einsum("ij,ijk->ik", L, axes)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)
