"""One group of a fit, as a result of its own."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_block._util.types import CovariatesLike, ExposureLike, Kind, TableLike
from pymc_block.algebra.factored import Covariance
from pymc_block.engines.base import Posterior
from pymc_block.engines.groups.base import at_place, by_group, of_member, with_canonical
from pymc_block.model.rows import RowModel
from pymc_block.tables import Table
from pymc_block.tables.groups import GroupsLike
from pymc_block.tables.ordinal_categories import Categories
from pymc_block.workflow.groups import require_groups
from pymc_block.workflow.result import Result
from pymc_block.workflow.stored import Fit


class Member(Result):
    """A group with its rows, or an outer group's centre with the rows of all its groups."""

    def __init__(self, fit: Result, label: Hashable) -> None:
        groups = require_groups(fit, "group=")
        assert isinstance(fit, Fit)
        self.fit = fit
        self.label = label
        self.partition = fit.partition
        self.coords = fit.coords
        self.learned = fit.learned
        self.place = groups.place_of(label)
        self.centre = self.place - groups.count
        if self.centre < 0:
            self.own = np.flatnonzero(groups.codes == self.place)
        else:
            self.own = np.flatnonzero(groups.parents[groups.codes] == self.centre)

    @cached_property
    def _posterior(self) -> Posterior:
        arrays, model = self.fit.arrays(), self.fit.model
        if self.centre < 0:
            return at_place(arrays, model, self.place)
        draws = {name: arrays.flat(name) for name in arrays.draws}
        return of_member(arrays, by_group(model).centre(draws, self.centre))

    @cached_property
    def observed(self) -> Table | None:
        return self.fit.observed and self.fit.observed.take(self.own)

    @property
    def kind(self) -> Kind | None:
        return self.fit.kind

    @property
    def mean_dof(self) -> int:
        return self.fit.mean_dof

    @property
    def discrete(self) -> np.ndarray:
        return self.fit.discrete

    @property
    def augmented(self) -> bool:
        return self.fit.augmented

    @property
    def categories(self) -> Categories | None:
        return self.fit.categories

    def nu(self) -> np.ndarray | None:
        return self.fit.nu()

    def values(self, name: str) -> np.ndarray:
        posterior = self._posterior
        return (posterior if name == "rho" else with_canonical(posterior, self.fit.model)).flat(
            name
        )

    def covariance(self) -> Covariance:
        posterior = self._posterior
        draws = self.fit.model.mean.at_average(posterior.draws, posterior.summaries)
        return self.fit.engine.covariance(replace(posterior, draws=draws))

    def residuals(self) -> np.ndarray:
        return self.fit.residuals()[self.own]

    def rows(self, new: Table | None = None) -> RowModel:
        return self.fit.rows().take(self.own) if new is None else self.fit.rows(new)

    def log_predictive(self, new: Table) -> tuple[np.ndarray, np.ndarray | None]:
        return self.fit.log_predictive(new)

    def read_rows(self, rows: TableLike, *, partial: bool = False) -> Table:
        return self.fit.read_rows(rows, partial=partial)

    def default_rows(self, covariates: CovariatesLike | None) -> pd.Index:
        return self.fit.default_rows(covariates)

    def expose(self, new: Table, exposure: ExposureLike) -> Table:
        return self.fit.expose(new, exposure)

    def describe(
        self, new: Table, covariates: CovariatesLike | None, by: GroupsLike = None
    ) -> Table:
        return self.fit.describe(new, covariates, self.label if by is None else by)
