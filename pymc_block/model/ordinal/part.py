"""The ordinal observation, which makes the model a multivariate probit.

The data do not identify a latent column's mean and scale. The samplers leave both free, which keeps
every step for the rest of the model as it is and helps it mix (McCulloch and Rossi, 1994; Liu and
Wu, 1999). Each draw is then reported for latent columns with intercept 0 and residual SD 1.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np

from pymc_block.model.observation import Normal
from pymc_block.model.ordinal.rows import OrdinalRows
from pymc_block.model.ordinal.start import FirstGuess, NormalScores, drawn_cells
from pymc_block.model.problem import Arrays, Dims, Observation, Problem, Stored
from pymc_block.model.rows import RowModel
from pymc_block.tables import Table
from pymc_block.tables.coordinates import FEATURE
from pymc_block.tables.ordinal_categories import Categories

CATEGORY, RANK = "category", "rank"
#: The draws and summaries, with variables on their last axis, that locate and scale a column.
_LOCATIONS, _SCALES = ("mu", "average_mu"), ("sigma", "kept_sigma")

_guesses: WeakKeyDictionary[Problem, FirstGuess] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Ordinal(Observation):
    """Cut into categories. A category's cutpoint is the top of its interval."""

    categories: Categories = field(repr=False)

    name = "ordinal"
    title = "likelihood='ordinal'"
    format = 3
    not_conjugate = "the likelihood is ordinal"
    has_density = False
    dims: ClassVar[dict[str, Dims]] = {
        "cutpoints": (FEATURE, CATEGORY),
        "category_number": (FEATURE, RANK),
        "category_name": (FEATURE, RANK),
    }

    def obstacle(self, problem: Problem) -> str | None:
        if problem.structure.kind == "covariance":
            return (
                "kind='covariance' cannot apply to likelihood='ordinal', since categories say "
                "nothing of a variance; leave kind out"
            )
        return None

    def guess(self, problem: Problem) -> FirstGuess:
        if problem not in _guesses:
            _guesses[problem] = FirstGuess.of(problem, self.categories)
        return _guesses[problem]

    def latent(self, problem: Problem) -> np.ndarray:
        return self.guess(problem).latent

    def linearised(self, problem: Problem) -> tuple[Problem, np.ndarray]:
        margins = NormalScores.of(problem.values, self.categories)
        scores = margins.standardised(np.random.default_rng(0))
        values = np.where(
            self.unitless(problem) & ~np.isnan(problem.values), scores, problem.values
        )
        return replace(problem, observation=Normal(), values=values), margins.information

    def known(self, problem: Problem) -> np.ndarray:
        return drawn_cells(problem, self.categories)

    def unitless(self, problem: Problem) -> np.ndarray:
        return self.categories.counts > 0

    def discrete(self, n: int) -> np.ndarray:
        return self.categories.counts > 0

    def sweeps(self, problem: Problem) -> int:
        return self.guess(problem).sweeps

    def shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        return {"cutpoints": (problem.partition.n, len(self.categories.layout[0]))}

    def finish(self, problem: Problem, draws: Arrays, summaries: Arrays) -> None:
        ordinal = self.unitless(problem)
        unit = np.where(ordinal, draws["sigma"], 1.0)
        if "mu" in draws:
            draws["cutpoints"] -= draws["mu"][..., None]
        draws["cutpoints"] /= unit[..., None]
        if "beta" in draws:
            draws["beta"] /= unit[:, :, None]
        for arrays in (draws, summaries):
            for name in arrays.keys() & _LOCATIONS:
                arrays[name][..., ordinal] = 0.0
            for name in arrays.keys() & _SCALES:
                arrays[name][..., ordinal] = 1.0
        if ordinal.all():
            del draws["sigma"]
            draws.pop("mu", None)

    def rows(self, rows: RowModel, draws: Arrays, constants: Arrays) -> RowModel:
        places, cutpoints = self.categories.layout[1], draws["cutpoints"]
        bounds = np.full((len(cutpoints), len(places), places.shape[1] + 2), np.inf)
        bounds[..., 0] = -np.inf
        i, j = np.nonzero(places >= 0)
        bounds[:, i, j + 1] = cutpoints[:, i, places[i, j]]
        return OrdinalRows(rows, bounds, self.categories)

    def encode(self, rows: object) -> object:
        return self.categories.encode(rows)

    def stored(self, problem: Problem, table: Table) -> Stored:
        known = self.categories
        names = np.full(known.padded.shape, "", dtype=object)
        for row, own in zip(names, known.names, strict=True):
            row[: len(own)] = own
        constants = {"category_number": known.padded}
        if any(known.names):
            constants["category_name"] = names
        return Stored({"likelihood": self.name}, constants, {CATEGORY: known.layout[0]})

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        if stored.attrs["likelihood"] != cls.name:
            return None
        assert stored.partition is not None
        numbers = tuple(x[~np.isnan(x)] for x in stored.constants["category_number"])
        text = stored.constants.get("category_name", [()] * len(numbers))
        names = tuple(
            tuple(map(str, row[: len(x)])) if any(row) else ()
            for row, x in zip(text, numbers, strict=True)
        )
        categories = Categories(numbers, names, stored.partition.variables)
        if not categories.layout[0].equals(stored.coords[CATEGORY]):
            raise ValueError(
                f"the fit was cut or reordered along {CATEGORY!r}; select only chains and draws"
            )
        return cls(categories)
