"""The layout of a fit, which is also the format of a saved one. docs/formats.md describes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pymc_block._util.compat import get_group, make_result
from pymc_block._util.types import CovariatesLike, ExposureLike, FitResult, Kind, TableLike
from pymc_block._util.version import __version__
from pymc_block.algebra.factored import Covariance
from pymc_block.engines.base import Engine, Posterior
from pymc_block.engines.choice import engine_named
from pymc_block.labels.partition import Partition, from_codes
from pymc_block.model.counts.part import Poisson
from pymc_block.model.kinds import restore_model
from pymc_block.model.ordinal.part import Ordinal
from pymc_block.model.problem import Dims, Model, Problem, Stored
from pymc_block.model.rows import RowModel
from pymc_block.tables import Table
from pymc_block.tables.coordinates import BLOCK, DIMS, FEATURE, OBS, OTHER, coordinates
from pymc_block.tables.counts import add_exposure
from pymc_block.tables.covariates import add_new_covariates, covariate_rows
from pymc_block.tables.groups import GroupsLike, add_new_groups
from pymc_block.tables.ordinal_categories import Categories
from pymc_block.workflow.result import SAMPLE, Result

#: The highest. A fit gets the lowest that holds it, so that older releases read all that they can.
FORMAT = 4


def write(
    table: Table,
    problem: Problem,
    engine: Engine,
    posterior: Posterior,
    log_likelihood: np.ndarray | None,
    warnings: Sequence[str] = (),
) -> FitResult:
    """The ArviZ object."""
    blocks, parts = problem.partition, problem.stored(table)
    dims = DIMS | problem.dims | engine.dims
    coords = coordinates(table, blocks) | dict(parts.coords)

    def group(variables: dict[str, tuple[Dims, np.ndarray]]) -> xr.Dataset:
        dataset = xr.Dataset(variables)
        labels = {dim: coords.get(dim, np.arange(size)) for dim, size in dataset.sizes.items()}
        return dataset.assign_coords({dim: np.asarray(x) for dim, x in labels.items()})

    constants: dict[str, tuple[Dims, np.ndarray]] = {
        "block_index": ((FEATURE,), np.array(blocks.codes)),
        "block_size": ((BLOCK,), np.array(blocks.sizes)),
    }
    constants |= {name: (dims[name], x) for name, x in parts.constants.items()}
    constants |= {name: (dims[name], x) for name, x in posterior.summaries.items()}

    groups = {
        "posterior": group({name: (SAMPLE + dims[name], x) for name, x in posterior.draws.items()}),
        "sample_stats": group({name: (SAMPLE, x) for name, x in posterior.stats.items()}),
        "observed_data": group({"x": ((OBS, FEATURE), table.values)}),
        "constant_data": group(constants),
    }
    if log_likelihood is not None:
        groups["log_likelihood"] = group({"x": ((*SAMPLE, OBS), log_likelihood)})
    groups["posterior"].attrs = {
        "pymc_block_format": max(part.format for part in problem.parts),
        "pymc_block_version": __version__,
        "method": engine.method,
        "named_columns": int(table.columns is not None),
        "learned_blocks": int(bool(blocks.learned_from)),
        "warnings": "\n".join(warnings),
        **posterior.facts,
        **parts.attrs,
    }
    return make_result(groups)


def score_rows(
    engine: Engine, posterior: Posterior, new: Problem
) -> tuple[np.ndarray, np.ndarray | None]:
    """As `Result.log_predictive`. Latent values are integrated out by simulation."""
    if new.observation.has_density:
        return engine.log_predictive(posterior, new), None
    result, error = np.empty((2, len(new.values)))
    for rows, piece in engine.row_model(posterior, new).pieces():
        result[rows], error[rows] = piece.integrate(new.values[rows])
    return result, error


@dataclass(eq=False)
class Fit(Result):
    """A result of `fit`, fresh or loaded, read back."""

    posterior: xr.Dataset
    constants: xr.Dataset
    data: xr.Dataset | None
    partition: Partition

    def __post_init__(self) -> None:
        self.coords = {dim: self.posterior[dim].values for dim in (*SAMPLE, FEATURE)}
        self.learned = bool(self.posterior.attrs.get("learned_blocks"))

    @classmethod
    def read(cls, idata: object) -> "Fit":
        posterior, constants = get_group(idata, "posterior"), get_group(idata, "constant_data")
        if posterior is None or constants is None or "pymc_block_format" not in posterior.attrs:
            raise TypeError(
                "expected a whole result of pymc_block.fit, with its posterior and constant_data "
                f"groups, but this {type(idata).__name__} is none"
            )
        if (found := int(posterior.attrs["pymc_block_format"])) > FORMAT:
            raise ValueError(
                f"this fit has format {found}, and this release reads up to {FORMAT}; "
                "upgrade pymc_block"
            )
        posterior = posterior.expand_dims([dim for dim in SAMPLE if dim not in posterior.dims])
        labels, codes = constants.indexes[BLOCK], constants["block_index"].values
        features = constants.indexes[FEATURE]
        for dim, whole in {BLOCK: labels, OTHER: labels, FEATURE: features}.items():
            if dim not in posterior.indexes or not posterior.indexes[dim].equals(whole):
                raise ValueError(
                    f"the fit was cut or reordered along {dim!r}; select only chains and draws"
                )
        if not np.array_equal(np.bincount(codes), constants["block_size"]):
            raise ValueError(
                "the fit was cut to some of its blocks or variables; select only chains and draws"
            )
        variables = features.rename(None) if posterior.attrs["named_columns"] else None
        partition = from_codes(np.array(codes, np.intp), labels.rename(None), variables)
        return cls(posterior, constants, get_group(idata, "observed_data"), partition)

    def values(self, name: str) -> np.ndarray:
        x = self.posterior[name].transpose(*SAMPLE, *DIMS[name]).values
        return x.reshape(-1, *x.shape[2:])

    @cached_property
    def model(self) -> Model:
        """Its four parts, for the rows that it was fitted to."""
        constants = {str(name): x.values for name, x in self.constants.items()}
        coords = {
            str(dim): x for dim, x in {**self.constants.indexes, **self.posterior.indexes}.items()
        }
        return restore_model(Stored(self.posterior.attrs, constants, coords, self.partition))

    @property
    def engine(self) -> Engine:
        return engine_named(self.posterior.attrs["method"], self.model)

    @cached_property
    def observed(self) -> Table | None:
        if self.data is None:
            return None
        x = self.data["x"].transpose(OBS, FEATURE)
        values = np.asarray(x.values, float)  # `sample_posterior_predictive` may store integers
        table = Table(values, x.get_index(OBS).rename(None), self.partition.variables)
        for part in self.model.parts:
            table = part.attach(table)
        return table

    @property
    def kind(self) -> Kind | None:
        return None if self.model.structure.signed else self.model.structure.kind

    @property
    def mean_dof(self) -> int:
        return self.model.mean.dof

    @property
    def fixed_scales(self) -> bool:
        attrs = self.posterior.attrs
        fixed = attrs["scales"] == "fixed" and not attrs.get("scale_error")
        return fixed and not self.unitless.all() and self.partition.n > self.partition.K

    @property
    def discrete(self) -> np.ndarray:
        return self.model.observation.discrete(self.partition.n)

    @property
    def augmented(self) -> bool:
        return not self.model.observation.has_density

    @property
    def categories(self) -> Categories | None:
        observation = self.model.observation
        return observation.categories if isinstance(observation, Ordinal) else None

    def nu(self) -> np.ndarray | None:
        return self.values("nu") if "nu" in self.posterior else None

    def arrays(self) -> Posterior:
        """What the engine returned, without the sampler's statistics."""
        dims = DIMS | self.model.dims | self.engine.dims
        draws, summaries = (
            {
                name: group[name].transpose(*lead, *dims[name]).values
                for name in dims
                if name in group
            }
            for group, lead in ((self.posterior, SAMPLE), (self.constants, ()))
        )
        chain, draw = (
            x if x.dtype.kind in "iu" else np.arange(len(x))
            for x in (self.posterior[dim].values for dim in SAMPLE)
        )
        facts = dict(self.posterior.attrs)
        return Posterior(self.partition, draws, {}, summaries, facts, (chain, draw))

    def rows(self, new: Table | None = None) -> RowModel:
        model = self.model if new is None else self.model.with_rows(new)
        return self.engine.row_model(self.arrays(), model)

    def log_predictive(self, new: Table) -> tuple[np.ndarray, np.ndarray | None]:
        return score_rows(self.engine, self.arrays(), self.model.with_rows(new))

    def read_rows(self, rows: TableLike, *, partial: bool = False) -> Table:
        return super().read_rows(self.model.observation.encode(rows), partial=partial)

    def default_rows(self, covariates: CovariatesLike | None) -> pd.Index:
        coding = self.model.mean.coding
        rows = None if coding is None else covariate_rows(covariates, coding)
        return pd.RangeIndex(1) if rows is None else rows

    def describe(
        self, new: Table, covariates: CovariatesLike | None, by: GroupsLike = None
    ) -> Table:
        if by is not None and self.model.grouping.attach(new).groups is None:
            raise ValueError("by was given, but the fit has no groups of rows; leave it out")
        return add_new_groups(add_new_covariates(new, covariates, self.model.mean.coding), by)

    def expose(self, new: Table, exposure: ExposureLike) -> Table:
        if not isinstance(observation := self.model.observation, Poisson):
            return super().expose(new, exposure)
        if exposure is None and observation.counts.given:
            raise ValueError(
                "the fit has an exposure; pass that of the new rows as exposure=, or exposure=1 "
                "for counts in one unit of it"
            )
        named = replace(new, columns=self.partition.variables)
        return add_exposure(named, observation.counts.counted, exposure)

    def residuals(self) -> np.ndarray:
        residuals = super().residuals()
        if "group_scale" not in self.posterior:
            return residuals
        scales = self.posterior["group_scale"].mean(SAMPLE).transpose(..., BLOCK).values
        return residuals / scales[self.constants["group_index"].values][:, self.partition.codes]

    def covariance(self) -> Covariance:
        arrays = self.arrays()
        draws = self.model.mean.at_average(arrays.draws, arrays.summaries)
        if "mu" in draws and self.unitless.any():
            draws = draws | {"mu": np.where(self.unitless, 0.0, draws["mu"])}
        return self.engine.covariance(replace(arrays, draws=draws))
