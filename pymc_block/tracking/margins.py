"""Each variable's own mean and volatility, and its start in life."""

from typing import NamedTuple

import numpy as np

from pymc_block.labels.partition import Partition
from pymc_block.tracking.blend import decay
from pymc_block.tracking.variances import Variances

#: A series stands on its own once it has this many values, not all alike.
FIRST_VALUES = 8
#: A value is winsorised at this many standard deviations before the update.
CLIP = 5.0
#: From this many zeros in a row, a series is taken to be halted.
_HALTED = 5
#: A block is taken to be closed if all its values are zero, and it has at least this many.
CLOSED = 4
#: After this many rows without a value, a series no longer counts among its block's members.
_GONE = 20
_MEAN_HALF_LIFE = 1000.0


class Margin(NamedTuple):
    """The forecast of each variable, and the candidates that its variance was blended from.

    One that is ``riskless`` has only ever had its ``mean``. Its ``scale`` is for if it should move.
    """

    mean: np.ndarray
    scale: np.ndarray
    candidates: np.ndarray
    riskless: np.ndarray
    #: The scale by the slowest average alone.
    long_run: np.ndarray


def group_average(blocks: Partition, x: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each variable, the average of the ``known`` x in its block, or else in all blocks."""
    sums, counts = blocks.sum(np.stack([np.where(known, x, 0.0), known]))
    overall = np.full(blocks.K, sums.sum() / max(counts.sum(), 1))
    return np.divide(sums, counts, overall, where=counts > 0)[blocks.codes]


class Margins:
    """Means and volatilities. A newcomer has its block's, and moves to its own as values come."""

    STATE = ("variances", "first", "started", "zeros", "idle", "mean", "count")

    def __init__(self, blocks: Partition, half_lives: np.ndarray, center: bool) -> None:
        n = blocks.n
        self.blocks, self.center = blocks, center
        self.variances = Variances(blocks, half_lives)
        self.first = np.full((FIRST_VALUES, n), np.nan)
        self.started = np.zeros(n, dtype=bool)
        #: For how many rows each series has been zero, and has brought no news.
        self.zeros, self.idle = np.zeros(n, dtype=np.int64), np.zeros(n, dtype=np.int64)
        self.mean, self.count = np.zeros(n), np.zeros(n)

    @property
    def live(self) -> np.ndarray:
        return self.started & (self.idle < _GONE)

    def forecast(self) -> Margin:
        candidates, started = self.variances.candidates(), self.started
        variance = self.variances.blend.weights @ candidates
        slowest = candidates[len(self.variances.keep) - 1]
        mean = self._shrunk_mean(slowest)
        riskless = young = ~started
        if young.any():
            usual = np.exp(group_average(self.blocks, np.log(variance), started))[young]
            level = group_average(self.blocks, mean, started)[young]
            first = self.first[:, young] - level
            count = (~np.isnan(first)).sum(axis=0)
            # The block is worth three values. One value alone says nothing about the mean.
            shift = np.nansum(first, axis=0) / np.maximum(count, 1) * self.center * (count > 1)
            spread = np.nansum((first - shift) ** 2, axis=0)
            shift *= shift**2 > CLIP**2 * (usual + spread) / np.maximum(count, 1)
            mean[young] = level + shift
            variance[young] = (3 * usual + np.nansum((first - shift) ** 2, axis=0)) / (3 + count)
            # `first` takes in only the beginning of a run of zeros.
            known = np.nan_to_num(self.first)
            zero = (self.zeros >= FIRST_VALUES) & ~known.any(axis=0)
            riskless = young & (zero | (np.ptp(self.first, axis=0) == 0))
            mean[riskless] = known[-1, riskless]
        long_run = np.sqrt(np.where(started, slowest, variance))
        return Margin(mean, np.sqrt(variance), candidates, riskless, long_run)

    def trading(self, x: np.ndarray) -> np.ndarray:
        """Which values of a row are news. Zeros that fill a row, a block or a long run are not.

        They are what a closed market or a halted stock leaves behind when prices are carried over.
        """
        observed, zero = ~np.isnan(x), x == 0
        codes = self.blocks.codes
        values, zeros = (np.bincount(codes, mask) for mask in (observed, zero))
        if not observed.any() or zeros.sum() == values.sum() > 1:
            return np.zeros_like(observed)
        closed = ((zeros == values) & (values >= CLOSED))[codes]
        counted = observed & ~(closed & self.started)
        self.zeros = np.where(counted, (self.zeros + 1) * zero, self.zeros)
        news = observed & ~closed & (self.zeros < _HALTED)
        self.idle = (self.idle + 1) * ~news
        return news

    def learn(self, margin: Margin, z: np.ndarray, used: np.ndarray, weight: float) -> None:
        """Take in the ``used`` entries of a standardised and winsorised row."""
        deviation = z * margin.scale
        self.variances.learn(margin.candidates, weight * deviation**2, used.astype(float))
        self.count = np.where(used, decay(_MEAN_HALF_LIFE) * self.count + weight, self.count)
        if self.center:
            step = weight * (margin.mean + deviation - self.mean) / np.maximum(self.count, 1)
            self.mean = self.mean + used * step

    def start_series(self, x: np.ndarray, news: np.ndarray) -> np.ndarray:
        """Keep the first values of newcomers. Start those that have enough, and say which."""
        young = news & ~self.started
        if not young.any():
            return young
        self.first[:, young] = np.vstack([self.first[1:, young], x[young]])
        ready = young & (np.ptp(self.first, axis=0) > 0)
        if ready.any():
            first = self.first[:, ready]
            middle = np.median(first, axis=0) * self.center
            # The third largest deviation stands for the spread, so that two may be outliers.
            sizes = np.sort(np.abs(first - middle), axis=0)
            reach = CLIP * np.where(sizes[-3] > 0, sizes[-3], sizes[-1])
            first = np.clip(first, middle - reach, middle + reach)
            self.mean[ready], self.count[ready] = first.mean(axis=0) * self.center, FIRST_VALUES
            dof = FIRST_VALUES - self.center
            self.variances.start(ready, ((first - self.mean[ready]) ** 2).sum(axis=0) / dof, dof)
            self.started = self.started | ready
        return ready

    def _shrunk_mean(self, variance: np.ndarray) -> np.ndarray:
        """Means that are mostly noise, as those of returns are, shrink to zero (James-Stein)."""
        if not (self.center and self.started.any()):
            return np.zeros(len(variance))
        noise = 1 / np.maximum(self.count, 1)
        squares = self.mean**2 / variance
        signal = max(np.average(squares - noise, weights=self.count**2), 0.0)
        # A mean that is plainly there stays, whatever the others do.
        signal = np.maximum(signal, squares - 16 * noise)
        return self.mean * signal / (signal + noise)
