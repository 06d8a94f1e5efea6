"""What is being fitted: checked values, and a model of four parts.

A part owns its prior, its start and its stored variables. Its Gibbs moves are listed in
`engines.gibbs.plan`, and its share of the PyMC model is registered in `distributions.models`.
docs/architecture.md says how to add a kind.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from pymc_block._util.types import FitLikelihood, Kind, Scales
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.labels.partition import Partition
from pymc_block.model.rows import RowModel
from pymc_block.tables import Table
from pymc_block.tables.coding import Coding
from pymc_block.tables.coordinates import BLOCK, OTHER

Arrays = dict[str, np.ndarray]
Dims = tuple[str, ...]


@dataclass(frozen=True)
class Stored:
    """What a fit keeps of a part besides its draws, and all that the part is restored from."""

    attrs: Mapping[str, Any] = field(default_factory=dict)
    constants: Mapping[str, np.ndarray] = field(default_factory=dict)
    coords: Mapping[str, pd.Index] = field(default_factory=dict)
    #: The fit's blocks, once it is read back.
    partition: Partition | None = None


class Part:
    """A mean, a structure, an observation or a grouping. By default a part changes nothing."""

    #: What a message calls it, if some engine cannot fit it.
    title: ClassVar[str] = ""
    #: The dimensions of its draws and of its constants.
    dims: ClassVar[dict[str, Dims]] = {}
    #: If it rules out the exact method, the end of a sentence that says why.
    not_conjugate: ClassVar[str | None] = None

    @property
    def format(self) -> int:
        """The lowest format of a saved fit that holds it."""
        return 1

    def obstacle(self, problem: "Problem") -> str | None:
        """If it does not combine with the rest of the problem, why not and what to do."""
        return None

    def take(self, rows: np.ndarray) -> Self:
        """The same part for some of its rows."""
        return self

    def for_rows(self, table: Table) -> Self:
        """The same part for other rows, whose covariates and groups the table holds."""
        return self

    def attach(self, table: Table) -> Table:
        """The inverse of `for_rows`: add what it knows of its rows to a table of them."""
        return table

    def shapes(self, problem: "Problem") -> dict[str, tuple[int, ...]]:
        """The shape of each variable that its moves draw."""
        return {}

    def finish(self, problem: "Problem", draws: Arrays, summaries: Arrays) -> None:
        """Turn an engine's draws (chain, draw, ...) and summaries into a fit's, in place."""

    def rows(self, rows: RowModel, draws: Arrays, constants: Arrays) -> RowModel:
        """The distribution of its rows, given that without it and draws with the chains joined."""
        return rows

    def stored(self, problem: "Problem", table: Table) -> Stored:
        """``table`` has the problem's rows, and any empty ones."""
        return Stored()

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        """The part of a stored fit, or None if the fit has another kind in its place."""
        return cls()


@dataclass(frozen=True, eq=False)
class Mean(Part):
    """By default a constant ``mu`` for each variable, or without an ``intercept`` zero.

    The structure draws the constant, in the pass over the variables that it makes anyway.
    """

    intercept: bool

    @property
    def dof(self) -> int:
        """The rows' degrees of freedom that it uses up."""
        return int(self.intercept)

    @property
    def coding(self) -> Coding | None:
        """How new rows' covariates are read, if it has any."""
        return None

    def remove_slopes(self, problem: "Problem") -> np.ndarray:
        """The latent rows (T, n), less an estimate of what varies from row to row in their mean."""
        return problem.observation.latent(problem)

    def shrunk_residuals(self, problem: "Problem", latent: np.ndarray) -> np.ndarray:
        """`remove_slopes` for any latent rows (T, n), with the slopes shrunk by their prior."""
        return latent

    def exact_draws(
        self, problem: "Problem", draws: Arrays, rng: np.random.Generator, cores: int | None
    ) -> Arrays:
        """Its variables, given the exact method's draws of the structure."""
        return {}

    def information_on_lam(self, problem: "Problem") -> tuple[np.ndarray, np.ndarray]:
        """The squares and degrees of freedom (K,) that it adds to the exact posterior of λ."""
        return np.zeros(problem.partition.K), np.zeros(problem.partition.K)

    def summaries(self, problem: "Problem") -> Arrays:
        """What `at_average` and `reduce` need, in closed form."""
        return {}

    def at_average(self, draws: Arrays, summaries: Arrays) -> Arrays:
        """Draws in which ``mu`` is the mean of an average row."""
        return draws

    def reduce(self, new: "Problem", summaries: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """New rows (T, n) mapped to average ones that are as likely, and the log Jacobians (T,)."""
        return new.values, np.zeros(len(new.values))

    def stored(self, problem: "Problem", table: Table) -> Stored:
        return Stored({"center": int(self.intercept)})

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        return cls(bool(stored.attrs["center"]))


@dataclass(frozen=True, eq=False)
class Structure(Part):
    """The blocks, and the options of `fit` that concern their matrix.

    ``prior_center`` is a fixed matrix, a grouping of the blocks, or None for the default. The
    prior and the row model are in `model.blocks` and `model.factors`, and the chain in the engine.
    """

    partition: Partition
    kind: Kind = "correlation"
    scales: Scales = "auto"
    prior_center: BlockMatrix | Partition | None = None
    prior_strength: float | None = None
    factors: int | Literal["auto"] | None = None

    #: Whether a variable may move against its block.
    signed: ClassVar[bool] = False
    dims: ClassVar[dict[str, Dims]] = {
        "prior_group": (BLOCK,),
        "prior_A": (BLOCK, OTHER),
        "prior_lam": (BLOCK,),
    }

    @property
    def samples_scales(self) -> bool:
        """Whether a sampler gives each variable a scale of its own."""
        return self.kind == "correlation" and self.scales != "fixed"

    def signs(self, problem: "Problem") -> np.ndarray:
        """Whether each variable seems to move with its block (1) or against it (−1)."""
        return np.ones(self.partition.n)

    def stored(self, problem: "Problem", table: Table) -> Stored:
        center = self.prior_center
        form, constants = "default", {}
        if isinstance(center, Partition):
            form, constants = "partition", {"prior_group": np.array(center.codes)}
        elif isinstance(center, BlockMatrix):
            form, constants = "matrix", {"prior_A": center.A, "prior_lam": center.lam}
        attrs = {"kind": self.kind, "prior_center": form}
        if self.kind == "covariance":
            attrs["scales"] = "per block"
        return Stored(attrs, constants)


class Observation(Part):
    """How a latent normal row is observed. Any kind may have gaps."""

    #: What ``likelihood=`` calls it.
    name: ClassVar[FitLikelihood]
    #: Whether each row has a weight, which the structure draws with its overall size.
    heavy_tails: ClassVar[bool] = False
    #: Whether a row's density is a formula. If it must be simulated, fits store no log-likelihood.
    has_density: ClassVar[bool] = True

    def encode(self, rows: Any) -> Any:
        """New rows as the user gave them, with numbers in place of any names of categories."""
        return rows

    def latent(self, problem: "Problem") -> np.ndarray:
        """A first guess at the latent rows (T, n), with NaN for gaps."""
        return problem.values

    def linearised(self, problem: "Problem") -> tuple["Problem", np.ndarray]:
        """The problem with numbers in place of what is observed, and nothing imputed.

        A `unitless` column has the variance 1, and keeps a share (n,) of its latent values'.
        """
        return problem, np.ones(problem.partition.n)

    def known(self, problem: "Problem") -> np.ndarray:
        """The latent cells (T, n) that are observed, or that its own moves draw."""
        return ~np.isnan(problem.values)

    def unitless(self, problem: "Problem") -> np.ndarray:
        """The columns (n,) whose location and scale the data do not identify."""
        return np.zeros(problem.partition.n, dtype=bool)

    def discrete(self, n: int) -> np.ndarray:
        """Which of the n columns have probabilities, and no density."""
        return np.zeros(n, dtype=bool)

    def sweeps(self, problem: "Problem") -> int:
        """How many sweeps of a Gibbs sampler make one draw."""
        return 1

    def stored(self, problem: "Problem", table: Table) -> Stored:
        return Stored({"likelihood": self.name})

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        return cls() if stored.attrs["likelihood"] == cls.name else None


class Grouping(Part):
    """Which rows share a matrix. By default all of them do."""


@dataclass(frozen=True, eq=False)
class Model:
    """The four parts, for particular rows."""

    mean: Mean
    structure: Structure
    observation: Observation
    grouping: Grouping

    @property
    def partition(self) -> Partition:
        return self.structure.partition

    @property
    def parts(self) -> tuple[Part, Part, Part, Part]:
        """From the latent row outwards, which is the order in which they act on it."""
        return self.structure, self.grouping, self.mean, self.observation

    @property
    def dims(self) -> dict[str, Dims]:
        return {name: dims for part in self.parts for name, dims in part.dims.items()}

    def with_rows(self, table: Table) -> "Problem":
        """The same model for the rows of a table."""
        return Problem(
            self.mean.for_rows(table),
            self.structure,
            self.observation.for_rows(table),
            self.grouping.for_rows(table),
            table.values,
        )


@dataclass(frozen=True, eq=False)
class Problem(Model):
    """Rows (T, n) with NaN for gaps, and their model. If they are to be fitted, none is empty."""

    values: np.ndarray

    @cached_property
    def observed(self) -> np.ndarray:
        """The cells that are no gaps to the structure and the mean."""
        return self.observation.known(self)

    @property
    def has_gaps(self) -> bool:
        return not self.observed.all()

    @cached_property
    def residuals(self) -> np.ndarray:
        """A first guess at the rows that the structure models, on which its prior rests."""
        return self.mean.remove_slopes(self)

    def check(self) -> None:
        """Refuse parts that do not combine."""
        for part in self.parts:
            if obstacle := part.obstacle(self):
                raise ValueError(obstacle)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each variable that the parts' moves draw."""
        return {name: shape for part in self.parts for name, shape in part.shapes(self).items()}

    def finish(self, draws: Arrays, summaries: Arrays) -> None:
        for part in self.parts:
            part.finish(self, draws, summaries)

    def stored(self, table: Table) -> Stored:
        """What a fit keeps of all four parts."""
        each = [part.stored(self, table) for part in self.parts]
        return Stored(
            {name: x for stored in each for name, x in stored.attrs.items()},
            {name: x for stored in each for name, x in stored.constants.items()},
            {name: x for stored in each for name, x in stored.coords.items()},
        )

    def table(self) -> Table:
        """Its rows as a table without names, with what the parts know of each."""
        table = Table(self.values, pd.RangeIndex(len(self.values)), None)
        for part in self.parts:
            table = part.attach(table)
        return table

    def take(self, rows: np.ndarray) -> Self:
        """The same model for some of the rows, picked by position or by a mask."""
        return replace(
            self,
            mean=self.mean.take(rows),
            observation=self.observation.take(rows),
            grouping=self.grouping.take(rows),
            values=self.values[rows],
        )

    def without(self, rows: np.ndarray) -> Self:
        """The same model for the other rows."""
        return self.take(np.delete(np.arange(len(self.values)), rows))
