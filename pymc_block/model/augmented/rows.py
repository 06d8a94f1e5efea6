"""The row model of values that tell only part of their latent normal row."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from pymc_block._util.batches import batches
from pymc_block._util.threads import each_in_threads
from pymc_block.model.rows import RowModel, Terms, Which

if TYPE_CHECKING:
    from pymc_block.model.augmented.scan import CodedRows

#: The kernel is fastest for between these many rows side by side.
_FEWEST_LANES, _MOST_LANES = 64, 256
#: The error at which a row's log probability is good enough, for each variable and at least.
_ERROR_EACH, _LEAST_ERROR = 0.0005, 0.003
#: A row gets at least this many simulations, and more until it has used this many cells.
_FEWEST_TRIES, _MOST_CELLS = 1000, 1_000_000
#: The Gibbs sweeps for given rows under the first draw, and under each later one.
_WARM_UP, _SWEEPS = 40, 2
#: Up to this share of a row, its gaps do not slow those sweeps.
_FEW_GAPS = 0.2


#: How many SDs a value moves its latent mean, and the share of the variance that it takes away.
Update = tuple[np.ndarray, np.ndarray]


class Integral(NamedTuple):
    """Each row's estimated log probability (T,), and the Monte Carlo error of that."""

    value: np.ndarray
    error: np.ndarray


@dataclass(eq=False)
class AugmentedRows(RowModel):
    """The normal rows of ``latent``, as they are observed. All of them share one matrix.

    A row's density has a probability for each cell that does not show its latent value. Methods
    that take no generator simulate from a fixed seed. `noise`, `variances`, `times` and `regress`
    are those of the latent rows.
    """

    latent: RowModel

    @abstractmethod
    def observe(self, latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The rows (D, T, n) that these latent rows give."""

    @abstractmethod
    def coded(self, values: np.ndarray) -> "CodedRows":
        """Rows (T, n) as `scan` takes them. It refuses values that cannot be observed."""

    @abstractmethod
    def update(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Update:
        """What rows (T, n) say of latent values with this mean and SD, under the only draw."""

    def cuts(self, draws: slice) -> tuple[np.ndarray, np.ndarray]:
        """The bounds (D, n, ·) of the codes' intervals less an origin, and the origin (D, n, 1)."""
        shape = len(range(len(self))[draws]), self.partition.n, 1
        return np.full(shape, -np.inf), np.zeros(shape)

    def log_constant(self, values: np.ndarray) -> np.ndarray | float:
        """The term (T, n) that `scan` leaves out of the cells' log masses."""
        return 0.0

    def __post_init__(self) -> None:
        self.partition = self.latent.partition
        self.mu = self.latent.mu
        self.nu = None

    def __getitem__(self, which: Which) -> Self:
        return replace(self, latent=self.latent[which])

    def take(self, rows: Which) -> Self:
        return replace(self, latent=self.latent.take(rows))

    def whole(self) -> Which:
        return self.latent.whole()

    def noise(self, T: int, rng: np.random.Generator) -> np.ndarray:
        return self.latent.noise(T, rng)

    def variances(self) -> np.ndarray:
        return self.latent.variances()

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.latent.times(x)

    def regress(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self.latent.regress(x, observed)

    def terms(self, values: np.ndarray) -> Terms:
        raise ValueError(
            "rows with latent values have no distance; this needs a normal or Student-t fit"
        )

    def given_averages(
        self, which: np.ndarray, averages: np.ndarray, rng: np.random.Generator | None
    ) -> np.ndarray:
        raise ValueError(
            "block_means cannot apply to an ordinal fit, to counts or to censored values, whose "
            "averages are not normal; pass the values as given"
        )

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """One draw of the latent rows, less their mean, so that it has the latent correlations."""
        last = self[np.arange(len(self))[self.whole()][-1:]]
        return last.latent.residuals(last.latent_rows(values, np.random.default_rng(0))[0])

    def integrate(self, values: np.ndarray, cores: int | None = None) -> Integral:
        """The log probability of each row, averaged over the draws.

        Each simulation draws the cells in turn, within their intervals and given those before. The
        product of the intervals' probabilities is unbiased (Genz, 1992; the GHK simulator of
        Hajivassiliou, McFadden and Ruud, 1996).
        """
        result = Integral(np.empty(len(values)), np.empty(len(values)))

        def fill(piece: tuple[np.ndarray, Self]) -> None:
            some, rows = piece
            rng = np.random.default_rng(some[0])
            result.value[some], result.error[some] = rows._integrate(values[some], rng)

        each_in_threads(fill, list(self[self.whole()]._lanes(np.arange(len(values)))), cores)
        return result

    def log_average_density(self, values: np.ndarray) -> np.ndarray:
        return self.integrate(values).value

    def log_density(self, values: np.ndarray, cores: int | None = 1) -> np.ndarray:
        """The log probability (D, T) of each row under each draw, from some 250 simulations."""
        result, rng = np.empty((len(self), len(values))), np.random.default_rng(0)
        for some, rows in self._lanes(np.arange(len(values))):
            for t in range(len(some)):
                logs = rows._simulate(values[some], np.full(_MOST_LANES, t), rng)
                result[:, some[t]] = logsumexp(logs, axis=1) - np.log(_MOST_LANES)
        return result

    def cell_log_density(self, values: np.ndarray) -> np.ndarray:
        """Each cell's log probability (D, T, n), given a draw of the rest of its latent row.

        That draw is given the whole row, the cell included, just as the parameters are. So the
        reciprocals are importance weights for leaving the cell out; the plain average is too high.
        """
        (T, n), rng = values.shape, np.random.default_rng(0)
        result = np.empty((len(self), T, n))
        for some, rows in self._lanes(np.arange(T)):
            for draws, _, log_mass in rows._scan(values[some], np.arange(n), n, rng):
                result[draws, some] = log_mass
        return result

    def latent_rows(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws (D, T, n) of the latent rows, given the rows (T, n), with NaN in their gaps."""
        gaps = np.isnan(values)
        result = self._complete(values, np.arange(len(values)), rng)
        result[:, gaps] = np.nan
        return result

    def draw(self, T: int, rng: np.random.Generator) -> np.ndarray:
        return self.observe(self.latent.draw(T, rng), rng)

    def given_entries(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        gaps = np.isnan(values)
        self.coded(values)  # refuses what cannot be observed
        latent = self._complete(values, np.flatnonzero(gaps.any(axis=1)), rng)
        return np.where(gaps, self.observe(latent, rng), values)

    def given_the_rest(
        self, values: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (D, T, n) of each missing cell's latent value.

        They are given a draw of the rest of the latent row. So an expectation under them, averaged
        over the draws, is that given the row's observed cells.
        """
        gaps, shape = np.isnan(values), (len(self), *values.shape)
        self.coded(values)  # refuses what cannot be observed
        mean = np.broadcast_to(self.latent.mean(), shape).copy()
        variance = np.broadcast_to(self.latent.variances(), shape).copy()
        if len(some := np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1))):
            latent = self._complete(values, some, rng)[:, some]
            everywhere = np.ones(latent.shape[1:], dtype=bool)
            cells = self.latent.cell_precision.conditionals(latent - mean[:, some], everywhere)
            mean[:, some] = latent - cells.residual
            variance[:, some] = cells.variance
        return mean, variance

    def _complete(
        self, values: np.ndarray, which: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws (D, T, n) of the latent rows ``which``, with zeros in the others.

        A few gaps are drawn along with the rest of a row. Many would hold it still, so they are
        integrated out at first.
        """
        gaps, result = np.isnan(values[which]), np.zeros((len(self), *values.shape))
        later = gaps & (gaps.mean(axis=1, keepdims=True) > _FEW_GAPS)
        patterns, numbers = np.unique(later, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            order, joint = np.argsort(pattern, kind="stable"), int((~pattern).sum())
            for some, rows in self._lanes(which[numbers.ravel() == number]):
                for draws, latent, _ in rows._scan(values[some], order, joint, rng):
                    result[draws, some] = latent
        return result

    def _lanes(self, which: np.ndarray) -> Iterator[tuple[np.ndarray, Self]]:
        """Some of these rows at a time, and their model."""
        for some in np.array_split(which, -(-len(which) // _MOST_LANES)):
            yield some, self.take(some)

    def _integrate(self, values: np.ndarray, rng: np.random.Generator) -> Integral:
        """`integrate` for a few rows that share a matrix. Each goes on until it is precise."""
        (T, n), tries = values.shape, 0
        total, squares = np.full((2, T), -np.inf)
        result, left = Integral(np.empty(T), np.empty(T)), np.arange(T)
        while left.size:
            wanted = -(-_FEWEST_TRIES // len(self))
            copies = max(wanted, min(_FEWEST_LANES // len(left), _MOST_CELLS // (len(self) * n)))
            logs = self._simulate(values, np.tile(left, copies), rng).reshape(-1, len(left))
            tries += len(logs)
            total[left] = np.logaddexp(total[left], logsumexp(logs, axis=0))
            squares[left] = np.logaddexp(squares[left], logsumexp(2 * logs, axis=0))
            variance = np.exp(squares[left] - 2 * total[left]) - 1 / tries
            result.value[left] = total[left] - np.log(tries)
            result.error[left] = np.sqrt(variance.clip(0))
            rough = result.error[left] > max(_LEAST_ERROR, _ERROR_EACH * n)
            left = left[rough & (tries * n < _MOST_CELLS)]
        return result

    def _simulate(
        self, values: np.ndarray, which: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The logarithms (D, rows) of unbiased estimates of these rows' probabilities."""
        scans = self.take(which)._scan(values[which], np.arange(values.shape[1]), 0, rng)
        return np.concatenate([log_mass.sum(axis=2) for _, _, log_mass in scans])

    def _scan(
        self, values: np.ndarray, order: np.ndarray, joint: int, rng: np.random.Generator
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """`scan` a batch of the draws at a time, for their latent rows and log masses (D, T, n)."""
        from pymc_block.model.augmented.scan import PrecisionDraws, scan  # loads Numba

        def plain(x: np.ndarray) -> np.ndarray:
            return np.array(x, dtype=float, order="C")

        (T, n), inverse, cells = values.shape, self.latent.cell_precision.matrix, self.coded(values)
        state, constant = np.zeros((n, T)), self.log_constant(values)

        def run(draws: slice, joint: int, sweeps: int) -> tuple[slice, np.ndarray, np.ndarray]:
            diagonal, (_, w, L), core = inverse.at(draws)
            bounds, origin = self.cuts(draws)
            given = PrecisionDraws(*map(plain, (diagonal, w, L, core, bounds)))
            mean = self.latent[draws].mean().swapaxes(1, 2) - origin
            x = plain(np.broadcast_to(mean, (len(core), n, T)))
            log_mass = np.empty(x.shape)
            scan(given, cells, order, joint, sweeps, state, x, log_mass, rng)
            x += origin
            return draws, x.swapaxes(1, 2), log_mass.swapaxes(1, 2) + constant

        if joint:
            run(slice(1), 0, 1)
            run(slice(1), joint, _WARM_UP)
        for draws in batches(len(self), 4 * n * T + inverse.core[0].size):
            yield run(draws, joint, _SWEEPS)
