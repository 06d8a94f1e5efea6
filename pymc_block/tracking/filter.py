"""One pass over the rows: forecast a row, score it, and only then learn from it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pymc_block.labels.partition import Partition
from pymc_block.model.rows import Terms
from pymc_block.tracking.blocks import BlockForecast, MovingBlocks
from pymc_block.tracking.evidence import Evidence
from pymc_block.tracking.factors import FactorForecast, MovingFactors
from pymc_block.tracking.loadings import WINDOW
from pymc_block.tracking.margins import CLIP, Margin, Margins
from pymc_block.tracking.tails import Tails

#: The half-lives, in rows, whose blend is learned unless the user fixes one.
SIGMA_HALF_LIVES = (2.0, 8.0, 32.0, 128.0, 1000.0)
RHO_HALF_LIVES = (6.0, 24.0, 96.0, 1000.0)
#: A row is scaled down, before the update, to a mean square of this many times its forecast.
_ROW_CAP = 4.0
#: A row's size is the inverse of its weight as a Student-t row with these degrees of freedom.
_SIZE_NU = 4.0
#: The median of a standard normal's absolute value.
_QUARTILE = 0.6745


@dataclass(frozen=True)
class Settings:
    """``factors`` is None for a pure block matrix. The half-lives are in ascending order."""

    factors: int | Literal["auto"] | None = None
    heavy_tails: bool = True
    center: bool = True
    sigma_half_lives: tuple[float, ...] = SIGMA_HALF_LIVES
    rho_half_lives: tuple[float, ...] = RHO_HALF_LIVES


class Ahead(NamedTuple):
    """The next row is mean + scale · z, where z has the scale matrix ``size`` × the structure's."""

    margin: Margin
    structure: BlockForecast | FactorForecast
    nu: float | None
    size: float

    @property
    def spread(self) -> np.ndarray:
        """What multiplies the structure's rows and columns (n,) to give the covariance."""
        tails = 1.0 if self.nu is None else self.nu / (self.nu - 2)
        return self.margin.scale * np.sqrt(self.size * tails) * ~self.margin.riskless


class Outcome(NamedTuple):
    """A row's log density, and the median of its sizes over that expected: NaN without news.

    ``residuals`` (n,) are in forecast SDs, and NaN for a gap or a series that is too new.
    """

    log_density: float
    surprise: float
    residuals: np.ndarray


class Filter:
    """All that is remembered of the rows so far. Its size does not depend on their number."""

    STATE = ("margins", "structure", "tails", "evidence")

    def __init__(self, blocks: Partition, settings: Settings) -> None:
        sigma, rho = np.array(settings.sigma_half_lives), np.array(settings.rho_half_lives)
        self.blocks, self.settings = blocks, settings
        self.margins = Margins(blocks, sigma, settings.center)
        self.tails = Tails(settings.heavy_tails)
        self.structure: MovingBlocks | MovingFactors
        if (factors := settings.factors) is None:
            self.structure = MovingBlocks(blocks, rho)
        else:
            self.structure = MovingFactors(
                blocks, rho, sigma, None if factors == "auto" else factors
            )
            # A half-life of h is worth 2h / log 2 rows, and there are no more than the window's.
            rho = np.minimum(rho, WINDOW * np.log(2) / 2)
        self.evidence = Evidence(blocks.K, rho)

    def ahead(self) -> Ahead:
        """The forecast of the next row. It holds until the next `step`."""
        margin = self.margins.forecast()
        return Ahead(margin, self.structure.forecast(margin), *self.tails.best())

    def step(self, ahead: Ahead, x: np.ndarray) -> Outcome:
        """Score a row (n,) with NaN for gaps under its forecast, and learn from it."""
        margin, structure, nu, size = ahead
        x = np.where(margin.riskless & (x == margin.mean), np.nan, x)  # certain, so not scored
        observed = ~np.isnan(x)
        if not (length := int(observed.sum())):
            return Outcome(0.0, np.nan, x)
        z = np.where(observed, (x - margin.mean) / margin.scale, 0.0)
        residuals = np.where(observed & self.margins.started, z, np.nan)
        logdet = structure.observe(observed) + np.log(size * margin.scale**2) @ observed
        distance = structure.distance(z)
        score = Terms(np.asarray(distance / size), logdet, length).log_density(nu)

        news, surprise = self.margins.trading(x), np.nan
        if (used := news & self.margins.started).any():
            if (used != observed).any():
                structure.observe(used)
                distance = structure.distance(z := z * used)
            surprise = self._learn(ahead, z, used, distance)
        if (ready := self.margins.start_series(x, news)).any():
            self.structure.start_series(ready, self.margins.forecast().scale)
        return Outcome(float(score), surprise, residuals)

    def _learn(self, ahead: Ahead, z: np.ndarray, used: np.ndarray, distance: float) -> float:
        length = int(used.sum())
        surprise = float(np.median(np.abs(z[used]))) / _QUARTILE
        # A cell is an outlier only beside the rest of its row: on a volatile day all are large.
        reach = CLIP * (max(1.0, surprise) if length > 2 else 1.0)
        winsorised = distance
        if np.abs(z).max() > reach:
            winsorised = ahead.structure.distance(z := np.clip(z, -reach, reach))
        self.tails.learn(min(distance, winsorised + length), length)
        size = 1 / float(Terms(np.asarray(winsorised), 0.0, length).weights(_SIZE_NU))
        weight = min(1.0, _ROW_CAP / size)
        ahead.structure.learn(z, weight, size)
        self.margins.learn(ahead.margin, z, used, weight)
        self.evidence.learn((np.bincount(self.blocks.codes, used) > 0) * weight * size)
        return surprise
