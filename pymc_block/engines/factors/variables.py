"""Given the scores, each variable is a regression. `model.factors.prior` has the symbols."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_block._util.batches import batches
from pymc_block.engines.factors.core import draw_rate, inverse_gamma
from pymc_block.labels.partition import Partition
from pymc_block.model.factors import prior as fp
from pymc_block.numerics.slice import slice_step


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


class CoefficientPosterior(NamedTuple):
    """The posterior of some variables' coefficients, given their noise variances d.

    Given its sign, w has this ``precision`` and the mean (``linear`` + sign / t) / ``precision``.
    Given w, L has the variances d ``gain`` and the mean ``gain`` xf − w ``slope``.
    """

    gain: np.ndarray
    slope: np.ndarray
    precision: np.ndarray
    linear: np.ndarray
    mean_sign: np.ndarray
    mean_w: np.ndarray


class Variables:
    """One chain's w, L and d. ``mean_w`` and ``mean_L`` are their conditional means."""

    def __init__(self, prior: fp.FactorPrior, blocks: Partition) -> None:
        start, self.prior, self.blocks = prior.start, prior, blocks
        self.w, self.L, self.d = start.signs.copy(), start.loadings.copy(), start.noise.copy()
        self.mean_w, self.mean_L, self.signs = self.w.copy(), self.L.copy(), self.w.copy()
        #: Only some draws need ``mean_L``.
        self.wants_means = False
        self.spread, self.local = np.full(blocks.K, 0.1), np.ones(blocks.n)
        self.tau = (self.L**2).mean(axis=0) + prior.loading_scale
        self.delta, self.shape = blocks.sum(self.d) / blocks.sizes, 1.0

    def update(
        self,
        x: np.ndarray,
        z: np.ndarray,
        weights: np.ndarray,
        short: np.ndarray,
        seen: np.ndarray,
        pull: np.ndarray,
        power: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Given centred and filled columns x (n, T), scores (T, K + q) and row weights (T,).

        The columns ``short`` use only the cells that are ``seen`` (len(short), T): their own
        filled cells would hold them still. First each g_k is multiplied by `_stretch`'s α_k, and
        those (K,) are returned.
        """
        K, codes, T = self.blocks.K, self.blocks.codes, len(z)
        g, f, old = np.ascontiguousarray(z[:, :K].T), z[:, K:] * np.sqrt(self.tau), self.d.copy()
        ff, axes = np.linalg.eigh(f.T * weights @ f)
        turned, ug = weights[:, None] * f @ axes, g * weights
        xx, xg = np.empty((2, len(x)))
        for b in batches(len(x), 64 * T):  # pieces that stay in the cache
            xx[b], xg[b] = x[b] ** 2 @ weights, dot(x[b], ug[codes[b]])
        gg, gf = dot(g, ug), g @ turned
        alpha = self._stretch(xg, gg, ug @ z[:, K:], pull, power, rng)
        g = g * alpha[:, None]
        xg, gg, gf = xg * alpha[codes], (gg * alpha**2)[codes], (gf * alpha[:, None])[codes]
        self._draw(slice(None), Products(xx, xg, gg, x @ turned, gf, ff, axes, T), old, rng)
        for b in batches(len(short), T * (f.shape[1] + 1)):
            i, u = short[b], seen[b] * weights
            ff, axes = np.linalg.eigh(f.T * u[:, None] @ f)
            own = g[codes[i]]
            xx, xg, gg = ((u * a).sum(axis=1) for a in (x[i] ** 2, x[i] * own, own**2))
            xf, gf = (turn(u * a @ f, axes) for a in (x[i], own))
            self._draw(i, Products(xx, xg, gg, xf, gf, ff, axes, seen[b].sum(axis=1)), old, rng)
        self.update_shrinkage(self.L**2, (self.w - self.signs) ** 2, np.log(self.d).sum(), rng)
        return alpha

    def _stretch(
        self,
        xg: np.ndarray,
        gg: np.ndarray,
        gf: np.ndarray,
        pull: np.ndarray,
        power: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """A factor α for each g_k, for its rows of Γ and Ω, and for √ψ_k.

        Where the members say little about g_k, it and its variance would hold each other still.
        The likelihood is normal in α. The priors that change, with the Jacobian,
        give α^``power`` exp(−``pull`` α²). Metropolis's rule deals with the power.
        """
        blocks, share = self.blocks, self.w / self.d
        precision = gg * np.bincount(blocks.codes, share * self.w) + 2 * pull
        linear = np.bincount(blocks.codes, share * (xg - dot(self.L, gf[blocks.codes])))
        alpha = (linear + np.sqrt(precision) * rng.standard_normal(blocks.K)) / precision
        return np.where(rng.random(blocks.K) < alpha.clip(0) ** power, alpha, 1)

    def regression(self, i: slice | np.ndarray, p: Products, d: np.ndarray) -> CoefficientPosterior:
        """For the variables i."""
        t = self.spread[self.blocks.codes[i]]
        gain = np.reciprocal(p.ff.clip(0) + (d / self.local[i])[:, None])
        slope = gain * p.gf
        precision = (p.gg - dot(slope, p.gf)).clip(0) / d + 1 / t
        linear = (p.xg - dot(slope, p.xf)) / d
        mean_sign = np.tanh(linear / (t * precision))
        mean_w = (linear + mean_sign / t) / precision
        return CoefficientPosterior(gain, slope, precision, linear, mean_sign, mean_w)

    def _draw(
        self, i: slice | np.ndarray, p: Products, noise: np.ndarray, rng: np.random.Generator
    ) -> None:
        """The sign with w and L integrated out, then w with L integrated out, then L, then d."""
        codes, d = self.blocks.codes[i], noise[i]
        t = self.spread[codes]
        gain, slope, precision, linear, mean_sign, mean_w = self.regression(i, p, d)
        signs = np.where(rng.uniform(-1, 1, len(d)) < mean_sign, 1.0, -1.0)
        w = (linear + signs / t) / precision + rng.standard_normal(len(d)) / np.sqrt(precision)
        left = p.xf - w[:, None] * p.gf
        L = rng.standard_normal(gain.shape)
        L *= np.sqrt(gain * d[:, None])
        L += gain * left
        squares = p.squares(w, L, left).clip(0) + fp.JITTER * p.rows
        self.d[i] = inverse_gamma(
            self.shape + p.rows / 2, self.shape * self.delta[codes] + squares / 2, rng
        )
        self.signs[i], self.w[i], self.mean_w[i] = signs, w, mean_w
        back = p.axes.swapaxes(-1, -2) * np.sqrt(self.tau)
        self.L[i] = turn(L, back)
        if self.wants_means:
            self.mean_L[i] = turn(gain * p.xf - mean_w[:, None] * slope, back)

    def update_shrinkage(
        self, squares: np.ndarray, deviations: np.ndarray, logs: float, rng: np.random.Generator
    ) -> None:
        """The priors' parameters, given L², (w − sign)² and the sum of log d."""
        blocks, (n, q) = self.blocks, self.L.shape

        def total(x: np.ndarray) -> np.ndarray:
            return np.bincount(blocks.codes, x)

        scale = draw_rate(1 / self.spread, fp.SPREAD_SHAPE, fp.SPREAD_RATE, rng)
        self.spread = inverse_gamma(
            fp.SPREAD_SHAPE + blocks.sizes / 2, scale + total(deviations) / 2, rng
        )
        self.local = inverse_gamma(
            fp.LOCAL_SHAPE + q / 2, fp.LOCAL_SHAPE + squares @ (0.5 / self.tau), rng
        )
        self.tau = inverse_gamma(
            fp.FACTOR_SHAPE + n / 2, self.prior.loading_scale + (0.5 / self.local) @ squares, rng
        )

        # The shape a, with each δ_k integrated out, and then those.
        rate = draw_rate(self.delta, fp.BLOCK_SHAPE, fp.BLOCK_RATE, rng)
        precisions = total(1 / self.d)
        low, high = self.prior.shape_range

        def target(step: float) -> float:
            if not low <= (a := self.shape * np.exp(step)) <= high:
                return -np.inf
            shapes = fp.BLOCK_SHAPE + a * blocks.sizes
            blockwise = gammaln(shapes) - shapes * np.log(rate + a * precisions)
            return n * (a * np.log(a) - gammaln(a)) - a * logs + blockwise.sum()

        self.shape *= np.exp(self.move_shape(target, rng))
        shapes = fp.BLOCK_SHAPE + self.shape * blocks.sizes
        self.delta = rng.standard_gamma(shapes) / (rate + self.shape * precisions)

    def move_shape(self, target: Callable[[float], float], rng: np.random.Generator) -> float:
        """A step of log a, whose log density is ``target``."""
        return slice_step(target, target(0.0), 8 / np.sqrt(self.blocks.n), rng)[0]


def turn(L: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return L @ axes if axes.ndim == 2 else np.einsum("ij,ijk->ik", L, axes)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)
