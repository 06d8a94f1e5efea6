"""A trace with its model, as a `Result`."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_block._util.compat import get_group
from pymc_block._util.messages import quote, warn
from pymc_block._util.types import CovariatesLike, Kind
from pymc_block.algebra.factored import Covariance
from pymc_block.engines.nuts.structure import in_plain_order
from pymc_block.engines.predictive import plain_average
from pymc_block.model.groups.rows import GroupedRows
from pymc_block.model.rows import RowModel
from pymc_block.model.shifted import Linear, ShiftedRows
from pymc_block.tables import Table
from pymc_block.tables.coordinates import FEATURE
from pymc_block.tables.groups import GroupsLike
from pymc_block.workflow.result import SAMPLE, Result
from pymc_block.workflow.trace.graph import Graph, same_data
from pymc_block.workflow.trace.matrices import BlockMatrices, FactorMatrices
from pymc_block.workflow.trace.parameters import Parameters
from pymc_block.workflow.trace.variable import RowVariable, names_of

#: Each kind of distribution, by the position of the codes among its parameters.
_MATRICES = {len(kind.parameters): kind for kind in (BlockMatrices, FactorMatrices)}
#: The row models of so many groups are kept between calls.
_KEPT_GROUPS = 16


class Trace(Result):
    """The draws of one block distribution, evaluated from those of the model's variables."""

    def __init__(
        self,
        graph: Graph,
        variable: RowVariable,
        stored: xr.DataArray | None,
        new: bool = False,
        for_scoring: bool = True,
    ) -> None:
        """``stored`` are the trace's observations. ``new`` rows have none.

        ``for_scoring`` is as for `Parameters`.
        """
        self.new = new
        self.latent = variable.named not in graph.model.observed_RVs
        self._as_observed = False
        self.for_scoring = for_scoring
        self.graph = graph
        self.variable = variable
        self.stored = stored
        self.partition = blocks = variable.partition
        self.coords = {dim: graph.posterior[dim].values for dim in SAMPLE}
        names = np.arange(blocks.n) if blocks.variables is None else blocks.variables
        self.coords[FEATURE] = np.asarray(names)
        self._kind = _MATRICES[variable.plain.owner.op.codes_index]
        self.matrices = self._kind(blocks, lambda *names: self._parameters.shared(*names))

    def _tensors(self) -> list[TensorVariable]:
        """The parameters of a row."""
        return self.variable.parameters

    @cached_property
    def _parameters(self) -> Parameters:
        core_axes = self._kind.parameters | {"codes": 1, "nu": 0}
        tensors = dict(zip(core_axes, self._tensors(), strict=False))
        shape = None if self._observations is None else self._observations.shape[:-1]
        return Parameters(self.graph, tensors, core_axes, shape, self.for_scoring)

    @classmethod
    def read(cls, idata: object, model: pm.Model, variable: RowVariable) -> Self:
        """The model's data are taken as the trace recorded them, whatever was set since."""
        posterior = get_group(idata, "posterior")
        assert posterior is not None
        posterior = posterior.expand_dims([dim for dim in SAMPLE if dim not in posterior.dims])
        constants = get_group(idata, "constant_data") or {}
        observed = get_group(idata, "observed_data") or {}
        data = {name: x.values for name, x in {**constants, **observed}.items()}
        for x in model.observed_RVs:  # a container of observations goes by its variable's name
            if isinstance(value := model.rvs_to_values[x], SharedVariable) and x.name in observed:
                data[value.name] = data[x.name]
        return cls(Graph(model, posterior, data), variable, observed.get(variable.name))

    @cached_property
    def _observations(self) -> np.ndarray | None:
        """Shaped as the plain variable is."""
        model, named = self.graph.model, self.variable.named
        if self.new or self.latent:
            return np.atleast_2d(self.latent_draws()[0]) if self._as_observed else None
        self.graph.check_observed(named)
        value = model.rvs_to_values[named]
        values = self.graph.first(value) if self.stored is None else self.stored.values
        return np.array(in_plain_order(named, values), float, ndmin=2)

    def latent_draws(self) -> np.ndarray:
        """The draws (D, ...) of a latent variable, shaped as the plain variable is."""
        named = self.variable.named
        return np.array([in_plain_order(named, x) for x in self.graph.values(named)], float)

    def for_cells(self, most_draws: int) -> Self:
        """At most so many draws. A latent variable's first one stands for the observed rows."""
        posterior, step = self.graph.posterior, -(-len(self.graph) // most_draws)
        graph = replace(self.graph, posterior=posterior.isel(draw=slice(None, None, step)))
        thinned = type(self)(graph, self.variable, self.stored)
        thinned._as_observed = self.latent
        return thinned

    def given_other_rows(self, draw: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Zero-mean rows (T, n) less their mean given the others, and the factor on their SDs."""
        return x, np.ones((len(x), 1))

    @cached_property
    def observed(self) -> Table | None:
        if (values := self._observations) is None:
            return None
        rows, dims = None, self.variable.dims
        if values.ndim == len(dims) == 2:
            rows = names_of(self.graph.model, dims[0], len(values))
            if self.stored is not None and dims[0] in self.stored.indexes:
                rows = self.stored.indexes[dims[0]].rename(None)
        values = values.reshape(-1, self.partition.n)
        rows = pd.RangeIndex(len(values)) if rows is None else rows
        return Table(values, rows, self.partition.variables)

    def _why_no_rows(self) -> str:
        return f"{self.variable.name!r} is not observed in this model"

    @property
    def kind(self) -> Kind | None:
        return self.matrices.kind

    @property
    def mean_dof(self) -> int:
        if not self.graph.is_drawn(self._parameters.tensors["mu"]):
            return 0
        if isinstance(shift := self._parameters.shift, Linear):
            return int(np.linalg.matrix_rank(np.nan_to_num(shift.design)))
        return 1

    def values(self, name: str) -> np.ndarray:
        return self.matrices.values(name)

    def nu(self) -> np.ndarray | None:
        return self._parameters.shared("nu")[0] if "nu" in self._parameters.tensors else None

    def covariance(self) -> Covariance:
        self.require_one_matrix()
        if self._parameters.unknown("sigma").any():
            raise ValueError("sigma has NaN, so the covariance is unknown; give it a number there")
        return self.matrices.covariance(self._parameters.mu(), self.nu())

    def default_rows(self, covariates: CovariatesLike | None) -> pd.Index:
        count, dims = int(np.prod(self._now._parameters.shape)), self.variable.dims
        rows = names_of(self.graph.model, dims[0], count) if len(dims) == 2 else None
        return pd.RangeIndex(count) if rows is None else rows

    def describe(
        self, new: Table, covariates: CovariatesLike | None, by: GroupsLike = None
    ) -> Table:
        if covariates is not None or by is not None:
            raise ValueError(
                "covariates and by are for a result of fit; a trace takes what is known of the new "
                "rows from its model, so give it to that with pm.set_data"
            )
        return new

    def rows(self, new: Table | None = None) -> RowModel:
        if new is not None:
            self._check_new_rows(new)
            return self._now.rows()
        parameters = self._parameters
        mu, shift = parameters.mu(), parameters.shift
        if not (varying := [name for name in parameters.by_row if name != "mu"]):
            rows = self.matrices.rows(mu, self.nu())
            return rows if shift is None else ShiftedRows(rows, shift)
        places, own = parameters.distinct(varying)
        rest = [name for name in parameters.tensors if name not in (*varying, "mu", "codes")]
        shared = dict(zip(rest, parameters.shared(*rest), strict=True))

        @lru_cache(_KEPT_GROUPS)
        def of_place(place: int) -> RowModel:
            draws = shared | {name: x[:, place] for name, x in own.items()}
            matrices = self._kind(self.partition, lambda *names: [draws[x] for x in names])
            rows = matrices.rows(mu, draws.get("nu"))
            if shift is None:
                return rows
            return ShiftedRows(rows, shift.select(slice(None), np.flatnonzero(places == place)))

        numbers = pd.Series(places).groupby(places).cumcount().to_numpy()
        return GroupedRows(of_place(0), of_place, places, numbers)

    def require_one_matrix(self) -> None:
        self._parameters.require_shared(*(x for x in self._parameters.tensors if x != "mu"))

    def log_predictive(self, new: Table) -> tuple[np.ndarray, None]:
        self._check_new_rows(new)
        scoring = Trace(self._now.graph, self.variable, None, new=True)
        unknown = scoring._parameters.unknown("mu") | scoring._parameters.unknown("sigma")
        spoilt = (unknown & ~np.isnan(new.values)).any(axis=1)
        if spoilt.any():
            warn(
                f"mu or sigma is NaN at observed cells of the rows {quote(new.rows[spoilt])}, so "
                "their density is NaN; fill in their covariates, or make those cells missing"
            )
        return np.where(spoilt, np.nan, plain_average(scoring.rows(), new.values)), None

    @cached_property
    def _now(self) -> "Trace":
        """The same draws with the model's current data, which describe the new rows."""
        graph = replace(self.graph, data={})
        return type(self)(graph, self.variable, None, new=True, for_scoring=False)

    def _check_new_rows(self, new: Table) -> None:
        """Refuse, or doubt, rows that the model's parameters are not for."""
        now = self._now._parameters
        if not now.by_row:
            return
        leaves = self.graph.leaves([now.tensors[name] for name in now.by_row])
        data = [
            x for x in self.graph.model.data_vars if isinstance(x, SharedVariable) and x in leaves
        ]
        fix = "put its covariates in pm.Data, and give them the new rows' values with pm.set_data"
        if data:
            fix = f"give {quote(x.name for x in data)} the new rows' values with pm.set_data"
        if (count := int(np.prod(now.shape))) != len(new.values):
            raise ValueError(
                f"the parameters of {self.variable.name!r} differ by row, and the model has them "
                f"for {count} rows, not for {len(new.values)}; {fix}"
            )
        known = self.graph.data
        changed = any(not same_data(known[x.name], x.get_value()) for x in data if x.name in known)
        fitted = None if changed or self._is_rebuilt else self.observed
        if fitted is None or fitted.values.shape != new.values.shape:
            return
        both = ~np.isnan(new.values + fitted.values)
        if not same_data(new.values[both], fitted.values[both]):
            warn(
                "these are not the rows that were fitted, but they get those rows' parameters; "
                f"unless their covariates are the same, {fix}"
            )

    @property
    def _is_rebuilt(self) -> bool:
        """Whether the model was written for other observations than the trace has."""
        value = self.graph.model.rvs_to_values[self.variable.named]
        if self.stored is None or not isinstance(value, Constant):
            return False
        return not same_data(value.data, self.stored.values)
