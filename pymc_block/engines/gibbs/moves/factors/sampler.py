"""One chain. A sweep costs O(nTq + (K + q)²T + (K + q)³), and more for rows with many gaps."""

from collections.abc import Callable, Container
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.lowrank import Conditional, Design, LowRank
from pymc_block.engines.factors.core import ScoreCovariance
from pymc_block.engines.factors.variables import Variables
from pymc_block.engines.gibbs.moves.tails import update_tails
from pymc_block.model.chain import Chain, Coefficients, Common, ConditionalRows, NoisePrior
from pymc_block.model.factors.prior import BLOCK_SHAPE, JITTER, LEVEL_SD, FactorPrior
from pymc_block.model.factors.start import disperse
from pymc_block.model.problem import Problem
from pymc_block.model.rows import Terms

#: Minus the correlation between overrelaxed scores and their predecessors (Adler, 1981).
_OPPOSITE = 0.85


@dataclass(frozen=True)
class FactorData:
    """Standardised ``values`` (n, T) with zeros in the gaps, which all chains share.

    The ``short`` columns have many gaps, and are ``seen`` in these cells. Each gap has a ``place``
    among the ``gappy`` columns.
    """

    values: np.ndarray
    gaps: Gaps
    short: np.ndarray
    seen: np.ndarray
    gappy: np.ndarray
    place: np.ndarray

    @classmethod
    def of(cls, problem: Problem, prior: FactorPrior) -> Self:
        seen, width = problem.observed, problem.partition.K + prior.start.f.shape[1]
        values = np.where(seen, (problem.residuals - prior.mean) / prior.unit, 0.0)
        short, gaps = np.flatnonzero(seen.mean(axis=0) < 0.6), Gaps(seen, width)
        gappy, place = np.unique(gaps.cells[1], return_inverse=True)
        return cls(np.ascontiguousarray(values.T), gaps, short, seen.T[short], gappy, place)


class ChainStore(NamedTuple):
    """What stores a chain's draws, and the numbers of those that it keeps whole."""

    add: Callable[[int, "FactorChain"], None]
    slots: Container[int]


class FactorChain(Chain):
    """A row is μ + (Bz + e) / √weight, and a Student-t row's weight is its g over ``level``.

    ``z`` holds the scores over the root of the weight, and ``x`` the filled columns less μ.
    """

    def __init__(
        self,
        problem: Problem,
        prior: FactorPrior,
        columns: FactorData,
        record: ChainStore,
        rng: np.random.Generator,
    ) -> None:
        self.blocks, self.problem, self.columns = problem.partition, problem, columns
        self.order, self._record = self.blocks.indicator.indices, record
        self.mean, self.unit = prior.mean[self.order], prior.unit[self.order]
        self._values = columns.values
        #: The cells as a step left them, which the next one may have as they are.
        self._cells: np.ndarray | None = None
        self._ends = self.blocks.indicator.indptr.astype(np.intp)
        prior = replace(prior, start=disperse(prior.start, columns.values.T, self.blocks, rng))
        self.variables = Variables(prior, self.blocks)
        self.core = ScoreCovariance(prior)
        self.rng = rng
        self.x, self.mu = columns.values.copy(), np.zeros(self.blocks.n)
        self.weights, self.nu, self.level = np.ones(len(problem.values)), 5.0, 1.0
        z = np.hstack([prior.start.g, prior.start.f])
        self.core.update(z + 0.3 * (z.std(axis=0) + 0.01) * rng.standard_normal(z.shape), 1.0, rng)
        self.z: np.ndarray = z
        self._update_scores()
        self.offers = (self,)

    @property
    def draw(self) -> LowRank:
        """The scale matrix over ``level``."""
        variables = self.variables
        return LowRank(variables.d, Design(self.blocks, variables.w, variables.L), self.core.Phi)

    def sweep(self, first: int, last: int) -> None:
        if self._cells is not None:
            if self._values is self.columns.values:  # all chains share those
                self._values = np.empty(self.x.shape)
            self._exchange(self._cells, opening=False)
            self._cells = None
        for draw in range(first, last):
            self._sweep(kept=draw in self._record.slots)
            if draw >= 0:
                self._record.add(draw, self)

    def conditional(self) -> ConditionalRows:
        """Given the scores, the cells are independent."""
        K, T, cells = self.blocks.K, len(self.weights), self._cells
        if cells is None:
            self._fill()
            cells = np.empty(self.x.shape)
            self._exchange(cells, opening=True)
        return ConditionalRows(
            cells=cells,
            offset=np.zeros((self.blocks.n, 1)),
            ends=self._ends,
            theta=self.variables.d[self.order] ** -0.5,
            weights=self.weights,
            group=np.zeros(T, np.intp),
            lam=np.ones((1, K)),
            M=np.zeros((1, K, K)),
        )

    def absorb(self, given: ConditionalRows) -> None:
        self._cells = given.cells

    def common(self) -> Common:
        w, L = self.variables.w[self.order], self.variables.L[self.order]
        precision = np.linalg.inv(self.core.Phi)[None]
        return Common(self.z.T, precision, self.weights, np.zeros(len(self.z), np.intp), w, L)

    def shift(self, change: np.ndarray) -> None:
        self.z += change.T

    def coefficients(self) -> Coefficients:
        """The weights, given their signs, and the loadings."""
        own, blocks = self.variables, self.blocks
        columns = np.tile(np.arange(blocks.K - 1, self.z.shape[1]), (blocks.K, 1))
        columns[:, 0] = np.arange(blocks.K)
        center = np.column_stack([own.signs, np.zeros(own.L.shape)])[self.order]
        values = np.column_stack([own.w, own.L])[self.order] - center
        variances = np.column_stack([own.spread[blocks.codes], np.outer(own.local, own.tau)])
        unit, shared = np.ones(values.shape), np.zeros(values.shape)
        scores = self.z.T
        if self.score_slopes is not None:
            scores = scores + self.score_slopes.slopes @ self.score_slopes.design
        precision = 1 / variances[self.order]
        return Coefficients(scores, columns, values, center, unit, precision, shared)

    def add(self, change: np.ndarray) -> None:
        self.variables.w[self.order] += change[:, 0]
        self.variables.L[self.order] += change[:, 1:]

    def noise_prior(self) -> NoisePrior:
        own = self.variables
        rate = own.shape * own.delta[self.blocks.codes] + JITTER * len(self.z) / 2
        origin = self.mean / self.unit + self.mu[self.order]
        return NoisePrior(own.shape, rate[self.order], origin)

    def rescale(self, factors: np.ndarray) -> None:
        self.variables.d[self.order] *= factors**2

    def _exchange(self, cells: np.ndarray, *, opening: bool) -> None:
        from pymc_block.engines.gibbs.moves.factors.residuals import (
            exchange,  # only a step needs Numba
        )

        w, L, z = map(np.ascontiguousarray, (self.variables.w, self.variables.L, self.z.T))
        exchange(cells, self.x, self._values, self.mu, self.order, self._ends, w, L, z, opening)

    def _sweep(self, *, kept: bool) -> None:
        """A draw that will be ``kept`` also has the means of its loadings."""
        core, rng = self.core, self.rng
        self._fill()
        self.variables.wants_means = kept
        stretch = self._update_variables()
        core.update(self.z * np.sqrt(self.weights)[:, None], stretch, rng)
        self.z[:, : self.blocks.K] *= stretch
        if self.problem.mean.intercept:
            self._update_means()
        self._update_scores()

    def _update_variables(self) -> np.ndarray:
        """Draw w, L and d. Returns the factors (K,) by which the blocks' scores must stretch."""
        others = self.weights, self.columns.short, self.columns.seen
        pull, power = self.core.rate * self.core.psi, 2 * BLOCK_SHAPE - 1
        if self.score_slopes is None:
            return self.variables.update(self.x, self.z, *others, pull, power, self.rng)
        slopes, design, width = self.score_slopes
        stretched = slopes[: self.blocks.K]
        pull = pull + (stretched**2).sum(axis=1) / (2 * width**2)
        self.x += self.draw.design.times(slopes.T).T @ design
        z = self.z + (slopes @ design).T
        stretch = self.variables.update(self.x, z, *others, pull, power + len(design), self.rng)
        stretched *= stretch[:, None]
        self.x -= self.draw.design.times(slopes.T).T @ design
        self._values = self.x + self.mu[:, None]
        return stretch

    def _update_scores(self) -> None:
        """ν, the level and the weights with z and the gaps integrated out, and then z."""
        white = self.rng.standard_normal((len(self.weights), len(self.core.Phi)))
        scores = Conditional(self.draw).scores(self.x.T, self.columns.gaps, white)
        distance, logdet, length = scores.distance, scores.logdet, self.columns.gaps.length
        if self.problem.observation.heavy_tails:
            log_level = np.log(self.level)
            self.nu, factor, g = update_tails(
                distance / self.level,
                length,
                self.nu,
                lambda shift: -(((log_level + shift) / LEVEL_SD) ** 2) / 2,
                self.rng,
            )
            self.level *= factor
            self.weights = g / self.level
        self.terms = Terms(distance / self.level, logdet + length * np.log(self.level), length)
        error = scores.error / np.sqrt(self.weights)[:, None]
        if self.overrelaxed:
            error = np.sqrt(1 - _OPPOSITE**2) * error - _OPPOSITE * (self.z - scores.mean)
        self.z = scores.mean + error

    def _fill(self) -> None:
        d, (blocks, w, L), _ = self.draw
        t, i = self.columns.gaps.cells
        if len(t):
            gappy, place = self.columns.gappy, self.columns.place
            mean = w[i] * self.z[t, blocks.codes[i]]
            mean += (L[gappy] @ self.z[:, blocks.K :].T)[place, t]
            self.x[i, t] = mean + np.sqrt(d[i] / self.weights[t]) * self.rng.standard_normal(len(t))

    def _update_means(self) -> None:
        """Each μ_i given z. Then all along the span of B, with z moving the other way."""
        d, design, Phi = self.draw
        (blocks, w, L), rng, u = design, self.rng, self.weights
        short, own = self.columns.short, self.columns.seen * u
        total, sums = np.full(blocks.n, u.sum()), u @ self.z
        residual = self.x @ u - design.times(sums)
        if short.size:
            total[short], theirs = own.sum(axis=1), own @ self.z
            fitted = w[short] * theirs[np.arange(len(short)), blocks.codes[short]]
            fitted += (L[short] * theirs[:, blocks.K :]).sum(axis=1)
            residual[short] = (self.x[short] * own).sum(axis=1) - fitted
        prior = self.variables.prior.mean_sd**-2
        precision = total / d + prior
        mu = (residual + total * self.mu) / d + np.sqrt(precision) * rng.standard_normal(blocks.n)
        mu /= precision
        # The proposal is exact for a flat prior, so the true one alone decides on it.
        error = np.linalg.cholesky(Phi) @ rng.standard_normal(len(Phi))
        shift = sums / u.sum() + error / np.sqrt(u.sum())
        moved = mu + design.times(shift)
        accept = prior @ (mu**2 - moved**2) / 2 > -rng.standard_exponential()
        self.mu = moved if accept else mu
        self.z -= accept * shift
        np.subtract(self._values, self.mu[:, None], out=self.x)
