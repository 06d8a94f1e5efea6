"""Tables drawn from a fit, to compare with the observed one (Gelman, Meng and Stern, 1996).

A few tables are drawn under each of some posterior draws. They have the observed table's
covariates, groups and missing values. Their spread under one draw is sampling error alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from pymc_block.model.rows import RowModel, Which
from pymc_block.tables.groups import groups_of
from pymc_block.workflow.check.correlations import ratio
from pymc_block.workflow.result import Result

_TABLES_PER_DRAW = 4
#: The posterior draws are as many as make this many cells, within these bounds.
_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 2**25, 12, 100
#: Visiting a group of rows takes as long as drawing this many cells.
_CELLS_PER_GROUP = 5000


class Simulated(NamedTuple):
    """A statistic's value in the ``observed`` table, and its distribution in the replicates.

    ``expected`` is its mean there. Its variance is split into that ``within`` a posterior draw and
    that ``between`` draws. ``p`` is the share of replicates that lie at least as far from what
    their draw expects as the observed table does, in the sum of squares of the statistic's entries.
    """

    observed: np.ndarray
    expected: np.ndarray
    within: np.ndarray
    between: np.ndarray
    p: float


@dataclass(frozen=True)
class Replicates:
    """The observed ``values`` (T, n), and the model of each group of rows under the ``draws``."""

    fit: Result
    values: np.ndarray
    draws: np.ndarray
    pieces: list[tuple[Which, RowModel]]

    @classmethod
    def of(cls, fit: Result, tool: str) -> Self:
        table, model = fit.require_rows(tool), fit.rows()
        groups = 1 if table.groups is None else groups_of(table).count
        count = _CELLS // (_TABLES_PER_DRAW * (table.values.size + _CELLS_PER_GROUP * groups))
        count = int(np.clip(count, _FEWEST_DRAWS, _MOST_DRAWS))
        whole = np.arange(len(model))[model.whole()]
        draws = whole[np.arange(count) * len(whole) // count]
        return cls(fit, table.values, draws, [(rows, x[draws]) for rows, x in model.pieces()])

    @cached_property
    def seen(self) -> np.ndarray:
        """Ones (T, n) where a value is observed, and else zeros."""
        return (~np.isnan(self.values)).astype(float)

    @property
    def count(self) -> int:
        """The number of replicated tables."""
        return _TABLES_PER_DRAW * len(self.draws)

    @property
    def dof(self) -> int:
        """The degrees of freedom of `Simulated.within`."""
        return self.count - len(self.draws)

    def residuals(self) -> Iterator[np.ndarray]:
        """For each draw, the centred residuals (tables, T, n), with zeros for missing values.

        The first table is the observed one. Every call gives the same tables.
        """
        rng, missing = np.random.default_rng(0), np.isnan(self.values)
        rows_seen = (~missing).sum(axis=0)
        for number, draw in enumerate(self.draws):
            x = np.empty((1 + _TABLES_PER_DRAW, *missing.shape))
            for rows, piece in self.pieces:
                observed = self.values[rows]
                drawn = piece[np.full(_TABLES_PER_DRAW, number)].draw(len(observed), rng)
                drawn[:, missing[rows]] = np.nan
                tables = np.concatenate([observed[None], drawn])
                x[:, rows] = piece[number : number + 1].deviations(tables)
            x[:, missing] = 0.0
            x[0] = self.fit.make_independent(draw, x[0])
            if self.fit.mean_dof:
                x -= ratio(x.sum(axis=1, keepdims=True), rows_seen)
                x[:, missing] = 0.0
            yield x

    def simulate(self, statistic: Callable[[np.ndarray], np.ndarray]) -> Simulated:
        """Compare the tables by a statistic, which maps `residuals` to an array for each table."""
        M, D = _TABLES_PER_DRAW, len(self.draws)
        sums, as_far = np.array(0.0), 0
        for x in self.residuals():
            each = statistic(x)
            observed, mean = each[0], each[1:].mean(axis=0)
            spread = each[1:] - mean
            sums = sums + np.array([observed, mean, mean**2, (spread**2).sum(axis=0) / (M - 1)])
            # The mean of the other replicates stands for what the draw expects.
            others = mean - spread / (M - 1)
            as_far += int((_squares(each[1:] - others) >= _squares(observed - others)).sum())
        observed, expected, squares, within = sums / D
        between = (squares - expected**2) * D / (D - 1) - within / M
        return Simulated(observed, expected, within, between, as_far / self.count)


def _squares(x: np.ndarray) -> np.ndarray:
    return (x**2).reshape(len(x), -1).sum(axis=1)
