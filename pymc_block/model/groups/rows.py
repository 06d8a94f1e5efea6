"""The row model of particular rows, each of which has its own group's parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_block._util.threads import each_in_threads
from pymc_block.model.rows import RowModel, Terms, Which


@dataclass(eq=False)
class GroupedRows(RowModel):
    """Row t is row ``numbers[t]`` of the model that ``of_place(places[t])`` gives.

    A group's model is built when it is needed, since each holds draws of n means and n scales.
    ``mu`` and ``nu`` are those of the ``common`` model.
    """

    common: RowModel
    of_place: Callable[[int], RowModel]
    places: np.ndarray
    numbers: np.ndarray
    #: Which of those models' draws it has, or None for all.
    draws: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.partition = self.common.partition
        self.mu = self.common.mu
        self.nu = self.common.nu

    def __getitem__(self, which: Which) -> Self:
        draws = np.arange(len(self)) if self.draws is None else self.draws
        return replace(self, common=self.common[which], draws=draws[which])

    def take(self, rows: Which) -> Self:
        return replace(self, places=self.places[rows], numbers=self.numbers[rows])

    def pieces(self) -> Iterator[tuple[np.ndarray, RowModel]]:
        """The positions of each group's rows, and their model."""
        for rows in split_by(self.places):
            yield rows, self._piece(rows)

    def mean(self) -> np.ndarray:
        return self._join(lambda _, piece: piece.mean(), self.partition.n)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        result = np.empty(values.shape)
        for rows, piece in self.pieces():
            result[rows] = piece.residuals(values[rows])
        return result

    def terms(self, values: np.ndarray) -> Terms:
        distance, logdet = np.empty((2, len(self), len(values)))
        for rows, piece in self.pieces():
            distance[:, rows], logdet[:, rows], _ = piece.terms(values[rows])
        return Terms(distance, logdet, (~np.isnan(values)).sum(axis=1))

    def log_density(self, values: np.ndarray, cores: int | None = 1) -> np.ndarray:
        result = np.empty((len(self), len(values)))

        def fill(rows: np.ndarray) -> None:
            result[:, rows] = self._piece(rows).log_density(values[rows])

        each_in_threads(fill, split_by(self.places), cores)
        return result

    def log_average_density(self, values: np.ndarray) -> np.ndarray:
        result = np.empty(len(values))
        for rows, piece in self.pieces():
            result[rows] = piece.log_average_density(values[rows])
        return result

    def cell_log_density(self, values: np.ndarray) -> np.ndarray:
        return self._join(lambda rows, piece: piece.cell_log_density(values[rows]), values.shape[1])

    def noise(self, T: int, rng: np.random.Generator) -> np.ndarray:
        return self._join(lambda rows, piece: piece.noise(len(rows), rng), self.partition.n)

    def variances(self) -> np.ndarray:
        return self._join(lambda _, piece: piece.variances(), self.partition.n)

    def times(self, x: np.ndarray) -> np.ndarray:
        """Each row's own Σ times its x (D, T, n)."""
        return self._join(lambda rows, piece: piece.times(x[:, rows]), x.shape[-1])

    def regress(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        n = x.shape[-1]
        return self._join(lambda rows, piece: piece.regress(x[:, rows], observed[rows]), n)

    def given_entries(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        n = values.shape[1]
        return self._join(lambda rows, piece: piece.given_entries(values[rows], rng), n)

    def given_averages(
        self, which: np.ndarray, averages: np.ndarray, rng: np.random.Generator | None
    ) -> np.ndarray:
        n = self.partition.n
        return self._join(lambda rows, piece: piece.given_averages(which, averages[rows], rng), n)

    def _piece(self, rows: np.ndarray) -> RowModel:
        piece = self.of_place(int(self.places[rows[0]])).take(self.numbers[rows])
        return piece if self.draws is None else piece[self.draws]

    def _join(self, compute: Callable[[np.ndarray, RowModel], np.ndarray], n: int) -> np.ndarray:
        """An array (D, T, n), from that of each group's rows."""
        result = np.empty((len(self), len(self.places), n))
        for rows, piece in self.pieces():
            result[:, rows] = compute(rows, piece)
        return result


def split_by(places: np.ndarray) -> list[np.ndarray]:
    """The positions of each distinct place."""
    order = np.argsort(places, kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(places[order]))) if len(order) else []
