"""A row model: the distribution of rows at given parameters, batched over D draws.

A row is μ + z / √g, where z is normal with the scale matrix Σ, and g is 1 or, for Student-t rows,
χ²_ν / ν. A subclass supplies the algebra of Σ. Densities and conditional draws follow here.

A row model may be that of T particular rows, as when each has its own mean. Its methods then take
those rows, in order.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.special import gammaln, logsumexp

from pymc_block._util.batches import batches
from pymc_block._util.threads import each_in_threads
from pymc_block.algebra.lowrank import LowRank
from pymc_block.labels.partition import Partition
from pymc_block.model.cells import CellPrecision, Conditionals

Dof = np.ndarray | float | None
Which = slice | np.ndarray


class Terms(NamedTuple):
    """For the observed part of each row: (x − μ)'Σ⁻¹(x − μ), log det Σ, and its length."""

    distance: np.ndarray
    logdet: np.ndarray | float
    length: np.ndarray | int

    def log_density(self, nu: Dof) -> np.ndarray:
        """The normal log density, or with ``nu`` the Student-t's."""
        d, m = self.distance, self.length
        if nu is None:
            return (d + (m * np.log(2 * np.pi) + self.logdet)) * -0.5
        constant = gammaln((nu + m) / 2) - gammaln(nu / 2) - m / 2 * np.log(np.pi * nu)
        return constant - (self.logdet + (nu + m) * np.log1p(d / nu)) / 2

    def weights(self, nu: np.ndarray | float, rng: np.random.Generator | None = None) -> np.ndarray:
        """Each Student-t row's g, which is χ²(ν + length) / (ν + distance): its mean, or a draw."""
        dof = nu + self.length
        top = dof if rng is None else rng.chisquare(dof, self.distance.shape)
        return top / (nu + self.distance)

    def fitted_weights(self, grid: np.ndarray) -> np.ndarray:
        """The E step for one matrix: `weights` at the likeliest ν of a ``grid`` (m, 1)."""
        return self.weights(grid[self.log_density(grid).sum(axis=1).argmax(), 0])


#: `Terms` as a function of a batch of the draws, and about how many numbers it holds for each.
Prepared = tuple[Callable[[slice], Terms], int]


class Shift(Protocol):
    """What each of D draws adds to the means of T rows. It is computed a piece at a time."""

    def select(self, draws: Which, rows: Which) -> Self:
        """Some of the draws and rows."""

    def values(self) -> np.ndarray:
        """All of it (D, T, n)."""

    def average(self) -> np.ndarray:
        """Its mean (T, n) over the draws."""


class RowModel(ABC):
    """D draws of the mean ``mu`` (D, n), of Σ, and for Student-t rows of ``nu`` (D,)."""

    partition: Partition
    mu: np.ndarray
    nu: np.ndarray | None

    @abstractmethod
    def __getitem__(self, which: Which) -> Self:
        """Some of the draws."""

    @abstractmethod
    def terms(self, values: np.ndarray) -> Terms:
        """The terms (D, T) of rows (T, n) with NaN for gaps."""

    @abstractmethod
    def noise(self, T: int, rng: np.random.Generator) -> np.ndarray:
        """Normal rows (D, T, n) with mean zero and covariance Σ."""

    @abstractmethod
    def variances(self) -> np.ndarray:
        """The diagonal (D, 1, n) of Σ, or (D, T, n) if each row has its own."""

    @abstractmethod
    def times(self, x: np.ndarray) -> np.ndarray:
        """Σx along the last axis of x (D, m, n)."""

    @abstractmethod
    def regress(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The mean of each gap in zero-mean rows x (D, T, n), given what is ``observed`` (T, n).

        The result has x's shape. Only observed entries are read, and only the others mean anything.
        """

    def __len__(self) -> int:
        return len(self.mu)

    def take(self, rows: Which) -> Self:
        """The model of some of its rows."""
        return self

    def pieces(self) -> Iterator[tuple[Which, "RowModel"]]:
        """The positions of rows that share Σ, and their model."""
        yield slice(None), self

    def whole(self) -> Which:
        """The draws that borrow no parameter from another draw."""
        return slice(None)

    def mean(self) -> np.ndarray:
        """The mean of each row (D, T, n), or of all rows (D, 1, n)."""
        return self.mu[:, None]

    def draw(self, T: int, rng: np.random.Generator) -> np.ndarray:
        """T rows (D, T, n) under each draw, as they would be observed."""
        x = self.noise(T, rng)
        if self.nu is not None:
            x *= self._tails(Terms(np.zeros((len(self), T)), 0.0, 0), rng)
        x += self.mean()
        return x

    def deviations(self, tables: np.ndarray) -> np.ndarray:
        """Tables (M, T, n) less what the model's only draw expects, with heavy tails taken out."""
        x = tables - self.mean()
        if self.nu is not None:
            weights = [self.terms(table).weights(self.nu[:, None])[0] for table in tables]
            x *= np.sqrt(weights)[..., None]
        return x

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Rows (T, n) less the posterior mean of their mean."""
        return values - self.mu.mean(axis=0)

    def inverse(self) -> LowRank:
        """Each draw's Σ⁻¹, if all rows share it."""
        raise NotImplementedError

    @cached_property
    def cell_precision(self) -> CellPrecision:
        inverse = self.inverse()
        return CellPrecision(inverse, np.ascontiguousarray(inverse.variances()))

    def conditionals(self, x: np.ndarray, observed: np.ndarray) -> Conditionals:
        """Each cell of zero-mean rows x (D, T, n), given the others that are ``observed``."""
        return self.cell_precision.conditionals(x, observed)

    def cell_log_density(self, values: np.ndarray) -> np.ndarray:
        """The log density (D, T, n) of each cell of a few rows, given the rest of its row.

        The entries for gaps mean nothing.
        """
        (T, n), observed = values.shape, ~np.isnan(values)
        mean = np.broadcast_to(self.mean(), (len(self), T, n))
        result = np.empty((len(self), T, n))
        for rows in batches(T, len(self) * n):
            for draws in batches(len(self), 16 * values[rows].size):  # pieces that stay in cache
                x = values[rows] - mean[draws, rows]
                cells = self.cell_precision[draws].conditionals(x, observed[rows])
                result[draws, rows] = cells.log_density(None if self.nu is None else self.nu[draws])
        return result

    def prepare(self, values: np.ndarray) -> Prepared:
        """`terms`, with the work that all draws share done once."""
        return lambda batch: self[batch].terms(values), len(values)

    def prepare_shifted(self, values: np.ndarray, shift: Shift) -> Prepared:
        """`prepare`, if the ``shift`` were added to the mean. By default, a draw at a time."""
        length = (~np.isnan(values)).sum(axis=1)

        def terms(batch: slice) -> Terms:
            draws = range(len(self))[batch]
            distance, logdet = np.empty((2, len(draws), len(values)))
            for i, one in enumerate(slice(d, d + 1) for d in draws):
                found = self[one].terms(values - shift.select(one, slice(None)).values()[0])
                distance[[i]] = found.distance
                logdet[[i]] = found.logdet
            return Terms(distance, logdet, length)

        return terms, values.size // 8 + len(values)  # small batches, for threads to share

    def log_density(self, values: np.ndarray, cores: int | None = 1) -> np.ndarray:
        """The log density (D, T) of the observed part of each row, under each draw."""
        result, (terms, floats) = np.empty((len(self), len(values))), self.prepare(values)

        def fill(batch: slice) -> None:
            result[batch] = terms(batch).log_density(
                None if self.nu is None else self.nu[batch, None]
            )

        each_in_threads(fill, list(batches(len(self), floats)), cores)
        result[:, np.isnan(values).all(axis=1)] = 0.0
        return result

    def log_average_density(self, values: np.ndarray) -> np.ndarray:
        """The logarithm (T,) of each row's density, averaged over the draws."""
        return self.average_density(values)[0]

    def integrate(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`log_average_density`, and the error (T,) of any simulation that it takes."""
        return self.log_average_density(values), np.zeros(len(values))

    def average_density(
        self, values: np.ndarray, densities: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`log_average_density`, and the importance-sampling ESS (T,) of that average.

        ``densities`` (D, T) are the rows' log densities, if those are at hand.
        """
        result, effective = np.empty((2, len(values)))
        for batch in batches(len(values), len(self) // 4 + 1):
            if densities is None:
                each = self.take(batch).log_density(values[batch])
            else:
                each = densities[:, batch]
            total = logsumexp(each, axis=0)
            result[batch] = total - np.log(len(self))
            effective[batch] = 1 / np.exp(2 * (each - total)).sum(axis=0)
        return result, effective

    def expected_entries(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The mean (D, T, n) of `given_entries`."""
        observed, mu = ~np.isnan(values), self.mean()
        return np.where(observed, values, mu + self.regress(values - mu, observed))

    # Both use Matheron's rule: draw a whole row, and move it by the regression on what is known.

    def given_entries(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Rows (D, T, n) that equal ``values`` (T, n) wherever those are not NaN."""
        observed = ~np.isnan(values)
        mu = self.mean()
        free = self.noise(len(values), rng)
        if self.nu is not None:
            free *= self._tails(self.terms(values), rng)
        return np.where(observed, values, mu + free + self.regress(values - mu - free, observed))

    def given_averages(
        self, which: np.ndarray, averages: np.ndarray, rng: np.random.Generator | None
    ) -> np.ndarray:
        """Rows (D, T, n) in which the blocks ``which`` (m,) have these ``averages`` (T, m).

        Without a generator, these are the rows' means.
        """
        blocks = self.partition
        mu = self.mean()
        H = (blocks.codes == which[:, None]) / blocks.sizes[which, None]
        cross = self.times(np.broadcast_to(H, (len(self), *H.shape)))
        precision = np.linalg.inv(cross @ H.T)
        known = averages - mu @ H.T
        if rng is None:
            return mu + known @ precision @ cross
        free = self.noise(len(averages), rng)
        if self.nu is not None:
            distance = (known @ precision * known).sum(axis=-1)
            free *= self._tails(Terms(distance, 0.0, len(which)), rng)
        return mu + free + (known - free @ H.T) @ precision @ cross

    def _tails(self, terms: Terms, rng: np.random.Generator) -> np.ndarray:
        assert self.nu is not None
        return terms.weights(self.nu[:, None], rng)[..., None] ** -0.5
