"""The Gibbs step of the slopes."""

import numpy as np

from pymc_block.algebra.triangular import inverse_root
from pymc_block.model.chain import Chain, Coefficients, Common, ConditionalRows, ScoreSlopes, Step
from pymc_block.model.regression.kernel import draw_effects
from pymc_block.model.regression.prior import SlopePrior
from pymc_block.model.regression.shift import draw_shift


class SlopeStep(Step):
    """``effects`` (n, p) are the prior's, less their centre. They start at least squares."""

    def __init__(self, prior: SlopePrior, observed: np.ndarray, chain: Chain) -> None:
        order, fit = chain.order, prior.fit
        self.chain, self.prior = chain, prior
        self.unit = prior.unit[order] / chain.unit
        self.effects = np.ascontiguousarray((fit.slopes / prior.unit - prior.center).T[order])
        self.design = np.ascontiguousarray(fit.design.T)
        self.own, self.shared = (np.ascontiguousarray(x.T) for x in prior.precision)
        variables, rows = np.nonzero(~observed.T[order])
        self.gaps = np.searchsorted(variables, np.arange(len(order) + 1)), np.array(rows)
        # Combinations of the covariates that are uncorrelated, and the shrinkage of each.
        self.directions = np.ascontiguousarray(np.linalg.cholesky(prior.between).T)
        self.along = self.directions @ self.design
        pooled = self.directions**2 @ (self.own * prior.lam[:, None]).T
        self.shrinkage = pooled / (1 + pooled)
        self._root_sizes = np.sqrt(prior.partition.sizes)[:, None]
        self._place = np.argsort(order)
        self._codes = prior.partition.codes[order]
        if prior.score_width:
            slopes = np.zeros((len(chain.common().scores), len(self.design)))
            chain.score_slopes = ScoreSlopes(slopes, self.design, prior.score_width)
        chain.offers += (self,)

    def coefficients(self) -> Coefficients:
        sizes, p = self.prior.partition.sizes, len(self.design)
        columns = np.tile(np.arange(p), (len(sizes), 1))
        unit = self.unit[:, None].repeat(p, axis=1)
        prior = (x.repeat(sizes, axis=0) for x in (self.own, self.shared))
        center = self.prior.center.T[self.chain.order]
        return Coefficients(self.design, columns, self.effects, center, unit, *prior)

    def add(self, change: np.ndarray) -> None:
        self.effects += change

    def update(self, rng: np.random.Generator) -> None:
        given = self.chain.conditional()
        common = self.chain.common()
        common = common._replace(scores=np.ascontiguousarray(common.scores))
        prior = self.unit, self.own, self.shared
        noise = rng.standard_normal((len(self.design), len(common.scores)))
        change, bend, rise = draw_shift(
            given, common, self.directions, self.along, self.shrinkage, *prior, self.effects, noise
        )
        sums = (common.scores + change)[: len(rise)] * self._root_sizes
        if self.chain.score_slopes is not None:
            change += self._update_score_slopes(given, common, common.scores + change, rng)
        self.chain.shift(change)
        white = rng.standard_normal((len(self.effects), len(self.design)))
        draw_effects(given, sums, bend, rise, self.design, *self.gaps, *prior, self.effects, white)
        self.chain.absorb(given)
        self.chain.trade(self.design, self.effects, self.unit, (self.own, self.shared))

    def draw(self) -> dict[str, np.ndarray]:
        effects = self.effects
        if self.chain.score_slopes is not None:
            common, slopes = self.chain.common(), self.chain.score_slopes.slopes
            through = common.w[:, None] * slopes[self._codes] + common.L @ slopes[len(self.own) :]
            effects = effects + through / self.unit[:, None]
        effects = np.take(effects, self._place, axis=0).T + self.prior.center
        return {"beta": self.prior.to_beta(effects)}

    def _update_score_slopes(
        self, given: ConditionalRows, common: Common, scores: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw Γ with the whole slopes fixed, and then with the whole scores fixed.

        That interweaves two parametrisations (Yu and Meng, 2011). Returns the scores' change.
        """
        assert self.chain.score_slopes is not None
        slopes, design, width = self.chain.score_slopes
        m, p = slopes.shape
        # To `draw_shift`, Γ is the scores of p rows, each of which has one covariate to itself.
        rows = Common(
            slopes, np.eye(m)[None] / width**2, np.ones(p), np.zeros(p, np.intp), common.w, common.L
        )
        prior, unbent = (self.unit, self.own, self.shared), np.zeros_like(self.shrinkage)
        noise = rng.standard_normal((p, m))
        slopes += draw_shift(
            given, rows, np.eye(p), np.eye(p), unbent, *prior, self.effects, noise
        )[0]

        # This proposal is exact for a flat prior, so the wide one alone decides on it.
        root = inverse_root(design * common.weights @ design.T)
        noise = inverse_root(common.precision[0]).T @ rng.standard_normal((m, p))
        step = (scores * common.weights @ design.T @ root.T + noise) @ root
        if (step * (step + 2 * slopes)).sum() / (2 * width**2) > rng.standard_exponential():
            return np.zeros_like(scores)
        slopes += step
        return -step @ design
