"""What the tools need of a result, be it a fit or the trace of a PyMC model."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from pymc_block._util.messages import check_count
from pymc_block._util.types import CovariatesLike, ExposureLike, Kind, TableLike
from pymc_block.algebra.factored import Covariance
from pymc_block.labels.partition import Partition
from pymc_block.model.rows import RowModel
from pymc_block.tables import Table, read_new_rows
from pymc_block.tables.coordinates import BLOCK, FEATURE, OTHER, as_text
from pymc_block.tables.groups import GroupsLike
from pymc_block.tables.ordinal_categories import Categories

SAMPLE = ("chain", "draw")


class DiffersByRow(ValueError):
    """A tool needs one value of a parameter for all rows, and the model has one for each."""


class Result(ABC):
    """Draws of the distribution of some rows. Arrays of draws have their chains joined."""

    #: Its labels and variables are spelt as a netCDF file would hold them.
    partition: Partition
    #: The labels of ``chain``, ``draw`` and ``feature``.
    coords: dict[str, np.ndarray]
    #: Whether the partition was learned, so that its labels say nothing.
    learned: bool = False
    #: Whether the rows are a free variable of a model, and whether they depend on one another.
    latent: bool = False
    related: bool = False

    @property
    @abstractmethod
    def observed(self) -> Table | None:
        """The rows that it was fitted to, if it has any."""

    @property
    @abstractmethod
    def kind(self) -> Kind | None:
        """What ``A`` and ``lam`` describe, or None if the matrix is no pure block matrix."""

    @property
    @abstractmethod
    def mean_dof(self) -> int:
        """The rows' degrees of freedom that the mean used up."""

    @abstractmethod
    def values(self, name: str) -> np.ndarray:
        """The draws of ``rho``, or for a pure block matrix of ``A`` or ``lam``, as in `fit`."""

    @abstractmethod
    def rows(self, new: Table | None = None) -> RowModel:
        """The distribution of the ``new`` rows under each draw, or of the observed ones."""

    @abstractmethod
    def log_predictive(self, new: Table) -> tuple[np.ndarray, np.ndarray | None]:
        """Each row's log predictive density (T,), and its Monte Carlo error if it is simulated."""

    @abstractmethod
    def covariance(self) -> Covariance:
        """That of a new row, about whatever differs from row to row in its mean."""

    @abstractmethod
    def nu(self) -> np.ndarray | None:
        """The draws of ν, for Student-t rows."""

    @property
    def fixed_scales(self) -> bool:
        """Whether the scales within a block were taken from the rows, and have no uncertainty."""
        return False

    @property
    def discrete(self) -> np.ndarray:
        """Which columns (n,) have probabilities, and no density."""
        return np.zeros(self.partition.n, dtype=bool)

    @property
    def augmented(self) -> bool:
        """Whether latent values lie behind the observed ones."""
        return False

    @property
    def unitless(self) -> np.ndarray:
        """Which columns (n,) have a latent mean and scale that are only a convention."""
        return np.zeros(self.partition.n, bool) if self.categories is None else self.discrete

    @property
    def categories(self) -> Categories | None:
        """Those of the columns, for an ordinal fit."""
        return None

    @abstractmethod
    def default_rows(self, covariates: CovariatesLike | None) -> pd.Index:
        """The rows to draw if the user gives none."""

    @abstractmethod
    def describe(
        self, new: Table, covariates: CovariatesLike | None, by: GroupsLike = None
    ) -> Table:
        """New rows, with what the model must know of each."""

    def expose(self, new: Table, exposure: ExposureLike) -> Table:
        """New rows, with the exposure of any counts."""
        if exposure is not None:
            raise ValueError("exposure applies to a fit with likelihood='poisson'; leave it out")
        return new

    def residuals(self) -> np.ndarray:
        """The observed rows (T, n), or their latent values, as one sample about zero."""
        return self.rows().residuals(self.require_rows("this").values)

    def make_independent(self, draw: int, x: np.ndarray) -> np.ndarray:
        """Observed rows (T, n) about a draw's mean, mixed so that they are independent under it."""
        return x

    def require_one_matrix(self) -> None:  # noqa: B027
        """Raise `DiffersByRow` unless the rows' residuals can be taken for one sample."""

    def _why_no_rows(self) -> str:
        return "the fit has no observed_data group; pass the whole fit"

    def require_rows(self, tool: str) -> Table:
        """The observed rows, on behalf of a tool that cannot do without them."""
        if self.observed is None:
            raise ValueError(f"{tool} needs the observed rows, but {self._why_no_rows()}")
        return self.observed

    def spaced_draws(self, draws: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The positions of so many evenly spaced draws of each chain, and their coords."""
        chains, length = (len(self.coords[dim]) for dim in SAMPLE)
        check_count("draws", draws)
        if draws > length:
            raise ValueError(f"draws is {draws}, but each chain has only {length}")
        kept = np.arange(draws) * length // draws
        coords = {"chain": self.coords["chain"], "draw": self.coords["draw"][kept]}
        return (length * np.arange(chains)[:, None] + kept).ravel(), coords

    def labels(self, *dims: str) -> dict[str, np.ndarray]:
        """The coords of an array with these dimensions."""
        blocks = np.asarray(self.partition.labels)
        return {dim: blocks if dim in (BLOCK, OTHER) else self.coords[dim] for dim in dims}

    @property
    def features(self) -> pd.Index:
        """The names of the variables, or their numbers."""
        return pd.Index(self.coords[FEATURE])

    def read_rows(self, rows: TableLike, *, partial: bool = False) -> Table:
        """New rows, with their columns matched to the result's."""
        blocks = self.partition
        return read_new_rows(rows, blocks.n, blocks.variables, partial=partial, spell=self.spell)

    def spell(self, names: pd.Index, among: pd.Index | None = None) -> pd.Index:
        """Names as the result holds them, among its columns or its blocks."""
        among = self.partition.variables if among is None else among
        return as_text(names) if among is not None and among.inferred_type == "string" else names
