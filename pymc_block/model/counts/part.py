"""The Poisson observation, which makes the model Poisson-lognormal."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from pymc_block.model.augmented.cells import AugmentedCells
from pymc_block.model.augmented.part import Augmented, Guess, Information
from pymc_block.model.counts.rows import CountRows
from pymc_block.model.problem import Arrays, Dims, Problem, Stored
from pymc_block.model.rows import RowModel
from pymc_block.tables import Table
from pymc_block.tables.coordinates import FEATURE, OBS
from pymc_block.tables.table import Counts

#: A column that shows no more than Poisson noise starts with log rates of about this SD.
_LEAST_SD = 0.3
#: The spread of a block's log SDs is estimated with one degree of freedom at the first value. It is
#: at least the second, which leaves the expansions room to move.
_SPREAD, _LEAST_SPREAD = 1.0, 0.25


@dataclass(frozen=True, eq=False)
class Poisson(Augmented):
    """As a count, whose rate is its exposure times the exponential of its latent value."""

    counts: Counts = field(repr=False)

    name = "poisson"
    title = "likelihood='poisson'"
    not_conjugate = "the likelihood is Poisson"
    dims: ClassVar[dict[str, Dims]] = {
        "counted": (FEATURE,),
        "row_exposure": (OBS,),
        "cell_exposure": (OBS, FEATURE),
    }

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, counts=self.counts.take(rows))

    def for_rows(self, table: Table) -> Self:
        assert table.counts is not None
        return replace(self, counts=table.counts)

    def attach(self, table: Table) -> Table:
        return replace(table, counts=self.counts)

    def discrete(self, n: int) -> np.ndarray:
        return self.counts.counted

    def rough_rows(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The first two factorial moments give a log-normal rate, which each count then updates."""
        y, offset = self.counts.evidence(values)
        E, tiny = np.exp(offset), np.finfo(float).tiny
        rate = (y.sum(axis=0) + 0.5) / E.sum(axis=0)
        dispersion = (y * (y - 1)).sum(axis=0) / (rate**2 * (E**2).sum(axis=0)) + tiny
        variance = np.maximum(np.log(dispersion), _LEAST_SD**2)
        precision = 1 / variance + y
        mean = (
            (np.log(rate) - variance / 2) / variance + y * (np.log(y + tiny) - offset)
        ) / precision
        logs = mean + rng.standard_normal(y.shape) / np.sqrt(precision)
        return np.where(self.counts.counted & ~np.isnan(values), logs, values)

    def cells(
        self, values: np.ndarray, guess: Guess, rows: np.ndarray, order: np.ndarray
    ) -> AugmentedCells:
        """A count is pinned if it says more of its latent value than the column's spread does."""
        counted, seen = self.counts.counted, ~np.isnan(values)
        y, offset = self.counts.evidence(values)
        pinned = seen & (~counted | (y * guess.sd**2 > 1))
        s, offset = (guess.latent - guess.mean) / guess.sd, offset + guess.mean * counted
        s, seen, pinned, y, offset = (x[rows].T[order] for x in (s, seen, pinned, y, offset))
        known = {"counted": counted[order], "counts": y, "offset": offset, "sd": guess.sd[order]}
        return AugmentedCells.of(s, seen, pinned, **known)

    def information(self, cells: AugmentedCells) -> Information:
        sd = np.where(cells.counted, cells.sd, 0.0)[:, None]
        own = sd**2 * np.exp(cells.offset + sd * cells.values)
        share = np.where(cells.counted[:, None], own / (1 + own), 1.0)
        return Information(share * cells.seen, cells.values)

    def stretch_prior(self, problem: Problem) -> np.ndarray:
        """Log rates have no units, so the members of a block can borrow their SDs from one another.

        Low counts say little of an SD, which under a wide prior could sink to zero.
        """
        blocks, counted = problem.partition, self.counts.counted
        prior = super().stretch_prior(problem)
        logs = counted * np.log(np.nanstd(problem.residuals, axis=0))
        members = blocks.sum(counted)
        apart = counted * (logs - (blocks.sum(logs) / members.clip(1))[blocks.codes])
        spread = np.sqrt((apart @ apart + _SPREAD**2) / ((members - 1).clip(0).sum() + 1))
        pooled = counted & (members > 1)[blocks.codes]
        return np.where(pooled, [apart, np.full(blocks.n, max(spread, _LEAST_SPREAD))], prior)

    def rows(self, rows: RowModel, draws: Arrays, constants: Arrays) -> RowModel:
        return CountRows(rows, self.counts)

    def stored(self, problem: Problem, table: Table) -> Stored:
        assert table.counts is not None
        constants, E = {"counted": table.counts.counted.astype(np.int8)}, table.counts.exposure
        if table.counts.given:
            constants |= {"row_exposure": E[:, 0]} if E.shape[1] == 1 else {"cell_exposure": E}
        return Stored({**super().stored(problem, table).attrs, "rows": len(E)}, constants)

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        if stored.attrs["likelihood"] != cls.name:
            return None
        known, T = stored.constants, int(stored.attrs["rows"])
        given = known.get("cell_exposure", known.get("row_exposure"))
        E = np.ones((T, 1)) if given is None else given.reshape(len(given), -1)
        return cls(Counts(known["counted"].astype(bool), E, given is not None))
