"""The censored observation, which makes the model a multivariate Tobit."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtri

from pymc_block.model.augmented.cells import AugmentedCells
from pymc_block.model.augmented.part import Augmented, Guess, Information
from pymc_block.model.augmented.truncation import truncate
from pymc_block.model.censored.rows import CensoredRows
from pymc_block.model.problem import Arrays, Dims, Problem, Stored
from pymc_block.model.rows import RowModel
from pymc_block.tables import Table
from pymc_block.tables.coordinates import FEATURE

_LIMITS = ("lower_limit", "upper_limit")


@dataclass(frozen=True, eq=False)
class Censored(Augmented):
    """As it is, but at or beyond its column's ``limits`` (2, n) known only to lie there."""

    limits: np.ndarray = field(repr=False)

    name = "normal"
    title = "censored"
    not_conjugate = "some values are censored"
    dims: ClassVar[dict[str, Dims]] = dict.fromkeys(_LIMITS, (FEATURE,))

    def attach(self, table: Table) -> Table:
        return replace(table, limits=self.limits)

    def sides(self, values: np.ndarray) -> np.ndarray:
        """Whether each cell (T, n) is censored below (−1), above (1) or not (0)."""
        return (values >= self.limits[1]).astype(np.int8) - (values <= self.limits[0])

    def rough_rows(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each column's values are matched to the normal quantiles of their ranks (Helsel, 2012).

        The limits count among those values, at the quantile of the share that lies beyond them.
        """
        result, sides = values.copy(), self.sides(values)
        for i in np.flatnonzero(sides.any(axis=0)):
            side, count = sides[:, i], (~np.isnan(values[:, i])).sum()
            below, above = (side < 0).sum(), (side > 0).sum()
            exact = np.sort(values[(side == 0) & ~np.isnan(values[:, i]), i])
            known = np.r_[self.limits[0, i], exact, self.limits[1, i]]
            ranks = np.r_[below, below + 0.5 + np.arange(len(exact)), count - above]
            used = (ranks > 0) & (ranks < count)
            sd = np.ptp(known[used]) and known[used].std() / ndtri(ranks[used] / count).std()
            for sign, number, limit in ((-1, below, known[0]), (1, above, known[-1])):
                if number:
                    share = number / (count + 1)
                    beyond = ndtri(share) - ndtri(share * (1 - rng.random(number)))
                    result[side == sign, i] = limit + sign * (sd or 1.0) * beyond
        return result

    def cells(
        self, values: np.ndarray, guess: Guess, rows: np.ndarray, order: np.ndarray
    ) -> AugmentedCells:
        s, limits = ((x - guess.mean) / guess.sd for x in (guess.latent, self.limits))
        s, seen, side = (x[rows].T[order] for x in (s, ~np.isnan(values), self.sides(values)))
        known = {"censored": side.any(axis=1), "side": side, "limits": limits[:, order]}
        return AugmentedCells.of(s, seen, seen & (side == 0), **known)

    def information(self, cells: AugmentedCells) -> Information:
        """That of a censored value is the share of the variance that its interval takes away."""
        (lower, upper), side = cells.limits[..., None], cells.side
        infinite = np.full(lower.shape, np.inf)
        below, above = truncate(-infinite, lower)[1], truncate(upper, infinite)[1]
        share = np.select([side < 0, side > 0], [below, above], 1.0)
        return Information(share * cells.seen, cells.values.clip(lower, upper))

    def rows(self, rows: RowModel, draws: Arrays, constants: Arrays) -> RowModel:
        return CensoredRows(rows, self.limits)

    def stored(self, problem: Problem, table: Table) -> Stored:
        limits = dict(zip(_LIMITS, self.limits, strict=True))
        return Stored(super().stored(problem, table).attrs, limits)

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        if _LIMITS[0] not in stored.constants:
            return None
        return cls(np.array([stored.constants[name] for name in _LIMITS]))
