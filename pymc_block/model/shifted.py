"""The row model of particular rows, each with a mean of its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_block.model.cells import CellPrecision
from pymc_block.model.rows import Prepared, RowModel, Shift, Terms, Which


@dataclass(frozen=True)
class Linear:
    """The shift of a regression: ``design`` (T, p) times ``coefficients`` (D, p, n)."""

    design: np.ndarray
    coefficients: np.ndarray

    def select(self, draws: Which, rows: Which) -> Self:
        return type(self)(self.design[rows], self.coefficients[draws])

    def values(self) -> np.ndarray:
        return self.design @ self.coefficients

    def average(self) -> np.ndarray:
        return self.design @ self.coefficients.mean(axis=0)


@dataclass(eq=False)
class ShiftedRows(RowModel):
    """The rows of ``base``, with the ``shift`` added to their mean."""

    base: RowModel
    shift: Shift

    def __post_init__(self) -> None:
        self.partition = self.base.partition
        self.mu = self.base.mu
        self.nu = self.base.nu

    def __getitem__(self, which: Which) -> Self:
        return type(self)(self.base[which], self.shift.select(which, slice(None)))

    def take(self, rows: Which) -> Self:
        return type(self)(self.base.take(rows), self.shift.select(slice(None), rows))

    def pieces(self) -> Iterator[tuple[Which, RowModel]]:
        for rows, piece in self.base.pieces():
            yield rows, ShiftedRows(piece, self.shift.select(slice(None), rows))

    def whole(self) -> Which:
        return self.base.whole()

    def mean(self) -> np.ndarray:
        return self.base.mean() + self.shift.values()

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return self.base.residuals(values) - self.shift.average()

    @property
    def cell_precision(self) -> CellPrecision:
        return self.base.cell_precision

    def terms(self, values: np.ndarray) -> Terms:
        return self.prepare(values)[0](slice(0, len(self)))

    def prepare(self, values: np.ndarray) -> Prepared:
        return self.base.prepare_shifted(values, self.shift)

    def noise(self, T: int, rng: np.random.Generator) -> np.ndarray:
        return self.base.noise(T, rng)

    def variances(self) -> np.ndarray:
        return self.base.variances()

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.base.times(x)

    def regress(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return self.base.regress(x, observed)
