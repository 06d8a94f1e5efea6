"""Blocks with factors that move: slow weights and loadings, under a quick core and quick noise."""

import numpy as np

from pymc_block.algebra.lowrank import Conditional, LowRank
from pymc_block.labels.partition import Partition
from pymc_block.tracking.core import Core
from pymc_block.tracking.exposures import Exposures
from pymc_block.tracking.loadings import Loadings
from pymc_block.tracking.margins import Margin
from pymc_block.tracking.variances import Variances

#: The weights and loadings are improved once in this many rows.
_EVERY = 8
#: A squared residual is winsorised at this many times its variance before the update.
_CLIP = 16.0


class MovingFactors:
    """z = By + e. The core is the covariance Φ of y = (g, f), and e has a variance per variable."""

    STATE = ("loadings", "core", "noise", "exposures")

    def __init__(
        self,
        blocks: Partition,
        half_lives: np.ndarray,
        noise_half_lives: np.ndarray,
        factors: int | None,
    ) -> None:
        self.blocks = blocks
        self.loadings = Loadings(blocks, half_lives[0] if len(half_lives) == 1 else None, factors)
        self.core = Core(self.loadings.phi, half_lives)
        self.noise = Variances(blocks, noise_half_lives, anchored=True)
        self.exposures = Exposures(blocks.n, len(noise_half_lives))

    def forecast(self, margin: Margin) -> "FactorForecast":
        return FactorForecast(self, margin)

    def start_series(self, which: np.ndarray, scale: np.ndarray) -> None:
        """Start the noise of newcomers at their block's share of their variance."""
        self.noise.start(which, (self.loadings.noise * scale**2)[which], 2.0)


class FactorForecast:
    """One row's forecast. `observe` says which entries will come, and the rest works on those."""

    def __init__(self, model: MovingFactors, margin: Margin) -> None:
        self.model, self.variance, self.long_run_scale = model, margin.scale**2, margin.long_run
        slow = model.loadings.noise
        # A volatility that has just risen may mean more exposure, or only more noise.
        own = np.log(margin.candidates[: len(model.noise.keep)] / self.variance) / 2
        started = model.noise.counts[-1] > 0
        self.predictors, self.shift = model.exposures.forecast(own, started)
        design = model.loadings.design.scaled(np.exp(self.shift))
        self.for_core = model.core.candidates(model.loadings.market)
        # The noise is followed in the data's units, so that it owes nothing to the volatilities.
        self.for_noise = model.noise.candidates(slow * self.variance)
        noise = model.noise.blend.weights @ self.for_noise / self.variance
        noise = np.where(started, np.maximum(noise, 1e-6), slow)
        self.matrix = LowRank(noise, design, self.for_core.blended(model.core.blend.weights))

    def long_run(self) -> LowRank:
        """The matrix by the slowest averages alone, for rows over the margins' long-run scales."""
        model = self.model
        noise = self.for_noise[len(model.noise.keep) - 1] / self.long_run_scale**2
        noise = np.where(model.noise.counts[-1] > 0, np.maximum(noise, 1e-6), model.loadings.noise)
        return LowRank(noise, model.loadings.design, model.core.long_run(self.for_core))

    def observe(self, observed: np.ndarray) -> float:
        """The log determinant of the observed entries' covariance."""
        self.observed = observed
        self.given = Conditional(self.matrix, observed)
        self.V = self.given.covariance()
        return self.given.logdet

    def distance(self, z: np.ndarray) -> float:
        """z'Σ⁻¹z, for a row with zeros in its gaps, as two terms that cannot cancel."""
        y, e = self._split(z)
        return float(e**2 @ self.given.precision + y @ self.given.prior @ y)

    def learn(self, z: np.ndarray, weight: float, size: float) -> None:
        model, (noise, design, _) = self.model, self.matrix
        V, prior = self.V, self.given.prior
        y, e = self._split(z)
        filled = z - e * ~self.observed
        fitted, y, e = (np.sqrt(weight) * x for x in (z - e, y, e))
        model.core.learn(self.for_core, prior @ y, prior - prior @ V @ prior, np.outer(y, y) + V)
        e = np.clip(e, -np.sqrt(_CLIP * noise), np.sqrt(_CLIP * noise))
        error = design.diagonal(V)  # the variance of the fitted values
        squares = (e**2 + error) * self.variance
        model.noise.learn(self.for_noise, squares, self.observed.astype(float), 1 - error / noise)
        precision = self.given.precision / max(size * weight, 0.5)
        gradient = precision * (e * fitted - error)
        information = precision * (fitted**2 + error)
        model.exposures.learn(self.predictors, self.shift, gradient, information)
        model.loadings.add(filled * np.sqrt(weight), self.observed, size * weight)
        if model.loadings.rows % _EVERY == 0:
            model.core.rebase(*model.loadings.refit(model.core.keep[-1]))

    def _split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of y and e, given z."""
        design = self.matrix.design
        y = self.V @ design.project(self.given.precision * z)
        return y, z - design.times(y)
