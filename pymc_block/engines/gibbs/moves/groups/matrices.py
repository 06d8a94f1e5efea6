"""One chain's matrices and block scales, for the groups and their centres."""

from math import log

import numpy as np
from scipy.special import gammaln

from pymc_block.algebra.canonical import diagonal, outer
from pymc_block.algebra.triangular import inverse_root, invert_lower
from pymc_block.engines.gibbs.moves.groups.centres import carry_groups, leave_groups, update_scales
from pymc_block.engines.gibbs.moves.groups.spreads import draw_spread, draw_spread_of
from pymc_block.model.groups.prior import (
    AVERAGE,
    LOADING,
    RESIDUAL,
    SCALE,
    GroupPrior,
    Strengths,
    draw_bartlett,
    strength,
)


class Matrices:
    """The state in the terms of `model.groups.prior`.

    ``inverse`` (G, K, K) holds the inverses of the Ã, and ``logs`` (G, K) the log D. The centres
    have ``centre_logs`` (C, K), and ``whitener`` (C, K, K), which is L⁻¹ for the rotated C = LL'.
    """

    def __init__(
        self,
        prior: GroupPrior,
        rows: np.ndarray,
        parents: np.ndarray,
        spreads: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """The groups have these numbers of ``rows``. They start at their scattered centres."""
        self.rows, self.parents, self.spreads, self.rng = rows, parents, spreads, rng
        self.sizes = prior.centre.sizes
        self.reference = prior.lam
        self.rotation = prior.rotation
        self.prior_scale = prior.scale
        self.prior_dof = prior.dof
        self.members = [np.flatnonzero(parents == c) for c in range(parents.max() + 1)]
        self.counts = np.outer(rows, self.sizes).astype(float)
        self._lengths, self._repeats = np.unique(rows, return_counts=True)

        C, K = len(self.members), len(self.sizes)
        dof = np.full((C, K), rows.sum() / 4 + 2.0 * K)
        start = inverse_root(self.rotation @ prior.start @ self.rotation)
        self.whitener = draw_bartlett(dof, rng) / np.sqrt(dof[..., None]) @ start
        self.centre_logs = rng.standard_normal((C, K)) / np.sqrt(dof)
        self.inverse = _gram(self.whitener @ self.rotation)[parents]
        self.logs = self.centre_logs[parents]

    @property
    def lam(self) -> np.ndarray:
        """Each group's λ (G, K)."""
        return self.reference * np.exp(2 * self.logs)

    @property
    def precision(self) -> np.ndarray:
        """Each group's A⁻¹ (G, K, K)."""
        return self.inverse * outer(np.exp(-self.logs))

    @property
    def M(self) -> np.ndarray:
        """Each group's M (G, K, K), as in `model.blocks.precision`."""
        M, K = self.precision, len(self.sizes)
        M.reshape(len(M), -1)[:, :: K + 1] -= 1 / self.lam
        return M / outer(np.sqrt(self.sizes))

    @property
    def centre_inverse(self) -> np.ndarray:
        """Each centre's C⁻¹ (C, K, K)."""
        return _gram(self.whitener @ self.rotation)

    def rescale(self, logs: np.ndarray | float) -> None:
        """Add to the log block scales of all groups and centres."""
        self.logs += logs
        self.centre_logs += logs

    def update(self, between: np.ndarray, within: np.ndarray) -> None:
        """Draw it all, given each group's weighted sums of y₀y₀' (G, K, K) and y_k'y_k (G, K)."""
        self._update_matrices(between * outer(np.exp(-self.logs)))
        self._update_scales(between, within)

    def redraw_block(self, group: int, k: int) -> None:
        """Draw block k's scale and its row of Ã from their prior, for a group that lacks it.

        Under an inverse-Wishart, its regression on the other blocks is independent of their
        matrix. A Metropolis step restores the overall average's own degrees of freedom.
        """
        rng, c, K = self.rng, self.parents[group], len(self.sizes)
        self.logs[group, k] = self.centre_logs[c, k] + self.spreads[SCALE] * rng.standard_normal()
        w, rest = Strengths.of(self.spreads, K), np.delete(np.arange(K), k)
        scale = _gram(
            np.sqrt(w.columns)[:, None] * np.linalg.inv(self.whitener[c]).T @ self.rotation
        )
        root = np.linalg.cholesky(scale[np.ix_(np.append(rest, k), np.append(rest, k))])
        deviation = root[-1, -1] / np.sqrt(rng.chisquare(w.columns[-1] + K))
        noise = deviation * rng.standard_normal(K - 1)
        slopes = np.linalg.solve(root[:-1, :-1].T, root[-1, :-1] + noise)
        old = np.linalg.inv(self.inverse[group])
        new = old.copy()
        new[k, rest] = new[rest, k] = old[np.ix_(rest, rest)] @ slopes
        new[k, k] = new[k, rest] @ slopes + deviation**2
        after, before = (self.rotation[0] @ A @ self.rotation[0] for A in (new, old))
        gain = (w.columns[-1] - w.average) * log(after / before)
        gain += (w.columns[0] - w.average) * (1 / after - 1 / before) / self.whitener[c, 0, 0] ** 2
        if gain / 2 > -rng.standard_exponential():
            self.inverse[group] = np.linalg.inv(new)

    def _update_matrices(self, between: np.ndarray) -> None:
        rng, K = self.rng, len(self.sizes)
        whiten = (self.whitener @ self.rotation)[self.parents]
        scatter = whiten @ between @ _transpose(whiten)
        prior_scale = self.whitener @ self.prior_scale @ _transpose(self.whitener)
        shrink = 1 / self._update_strengths(scatter, diagonal(prior_scale))
        self.whitener *= shrink[:, None]
        scatter *= outer(shrink)
        prior_scale *= outer(shrink)

        w = Strengths.of(self.spreads, K)
        dof = w.dof(K)
        bartlett = draw_bartlett(dof + self.rows[:, None], rng)
        own = bartlett @ inverse_root(scatter + np.diag(w.columns))
        own[:, 0, 0] = bartlett[:, 0, 0] / np.sqrt(scatter[:, 0, 0] + w.average)
        precision = _gram(own)
        for c, members in enumerate(self.members):
            all_dof = self.prior_dof + self.rows[members].sum()
            V = carry_groups(precision[members], scatter[members], prior_scale[c], all_dof, rng)
            self.whitener[c] = V @ self.whitener[c]
            self.inverse[members] = _gram(own[members] @ (self.whitener[c] @ self.rotation))
            powers = len(members) * (dof + np.arange(K)[::-1]) - self.prior_dof - np.arange(K)
            corner = (w.average - w.columns[0]) * (own[members, 0, 0] ** 2).sum()
            total = precision[members].sum(axis=0)
            F = leave_groups(total, V @ prior_scale[c] @ V.T, w.columns, corner, powers, rng)
            self.whitener[c] = invert_lower(F) @ self.whitener[c]

    def _update_strengths(self, scatter: np.ndarray, prior_squares: np.ndarray) -> np.ndarray:
        """Draw the spreads of Ã, with Ã integrated out. Returns a factor for L's columns (K,).

        Each likelihood is a ratio of conjugate normalisers, in the groups' whitened ``scatter``.
        Groups that differ much fix the mean of their inverses rather than their centre. So every
        other step of the residual spread stretches the centres, to keep that mean as it is.
        """
        spreads, rows, rng, K = self.spreads, self.rows, self.rng, len(self.sizes)
        first, stretch = scatter[:, 0, 0].copy(), np.ones(K)

        def of_average(spread: float) -> float:
            w = strength(spread)
            logs = (w + 1 + rows) @ np.log1p(first / w) + rows.sum() * log(w)
            return self._log_gamma_ratios(np.array([w + 1])) - logs / 2

        spreads[AVERAGE] = draw_spread(spreads[AVERAGE], of_average, rng)
        if K == 1:
            return stretch
        # Given the average, the other coordinates have the scatter R − ss' / (first + w₁).
        s, R, before = scatter[:, 1:, :1], scatter[:, 1:, 1:], strength(spreads[RESIDUAL])
        whitened = np.linalg.solve(R + before * np.eye(K - 1), s)
        explained = (s * whitened).sum(axis=(1, 2))

        def of_loading(spread: float) -> float:
            w = strength(spread)
            residual = (before + K + rows) @ np.log1p(-explained / (first + w))
            return -(residual + (K - 1) * np.log1p(first / w).sum()) / 2

        spreads[LOADING] = draw_spread(spreads[LOADING], of_loading, rng)
        R = R - s * _transpose(s) / (first + strength(spreads[LOADING]))[:, None, None]
        spectrum, stretches = np.maximum(np.linalg.eigvalsh(R), 0.0), rng.random() < 0.5
        power = len(self.members) * (self.prior_dof + np.arange(K))[1:].sum()
        squares, offsets = prior_squares[:, 1:].sum(), np.arange(2, K + 1)

        def variance(w: float) -> float:
            return (1 + K / w) / (1 + K / before) if stretches else 1.0

        def of_residual(spread: float) -> float:
            w = strength(spread)
            v = variance(w)
            logs = (w + K + rows) @ np.log1p(spectrum / (v * w)).sum(axis=1)
            logs += (K - 1) * rows.sum() * log(v * w) + power * log(v) + squares / v
            return self._log_gamma_ratios(w + offsets) - logs / 2

        spreads[RESIDUAL] = draw_spread(spreads[RESIDUAL], of_residual, rng)
        stretch[1:] = np.sqrt(variance(strength(spreads[RESIDUAL])))
        return stretch

    def _log_gamma_ratios(self, dof: np.ndarray) -> float:
        """The sum of log Γ((dof + rows) / 2) − log Γ(dof / 2), over the groups and the ``dof``."""
        return (
            self._repeats @ (gammaln((dof + self._lengths[:, None]) / 2) - gammaln(dof / 2))
        ).sum()

    def _update_scales(self, between: np.ndarray, within: np.ndarray) -> None:
        spreads, rng, K = self.spreads, self.rng, len(self.sizes)
        H = between * self.inverse
        H.reshape(len(H), -1)[:, :: K + 1] += within / self.reference
        update_scales(
            H, self.counts, self.parents, self.logs, self.centre_logs, spreads[SCALE], rng
        )
        centres = self.centre_logs[self.parents]
        spread = draw_spread_of(self.logs - centres, spreads[SCALE], rng)
        standard = (self.logs - centres) / spread
        slope = np.vdot(self.counts, standard)

        def log_likelihood(spread: float) -> float:
            u = np.exp(-centres - spread * standard)
            return -spread * slope - np.vdot(u, H @ u[..., None]) / 2

        spreads[SCALE] = draw_spread(spread, log_likelihood, rng)
        self.logs = centres + spreads[SCALE] * standard


def _transpose(X: np.ndarray) -> np.ndarray:
    return X.swapaxes(-1, -2)


def _gram(W: np.ndarray) -> np.ndarray:
    return _transpose(W) @ W
