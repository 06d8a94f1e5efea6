"""The model that is built from data, and what stands in for it when PyMC is given a fit."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_block._interop.fit_as_trace import SwitchingModel
from pymc_block._util.messages import warn
from pymc_block.distributions.models.of_fit import add_fitted_rows
from pymc_block.distributions.ops.linalg import floats
from pymc_block.model.problem import Grouping, Problem
from pymc_block.model.structure import Blocks
from pymc_block.tables import Table
from pymc_block.tables.coordinates import BLOCK, COVARIATE, DIMS, FEATURE

#: These warnings arise within a call of PyMC's, and point at the line that made that call.
_LIBRARIES = tuple(library.__path__[0] + os.sep for library in (pm, pytensor))
_ADVICE = "pass model=pymc_block.block_model(idata), where idata is the whole fit"


@dataclass
class StandIn:
    """The same rows with a fit's variables as the free ones. ``names`` are the model's own."""

    problem: Problem
    table: Table
    coords: dict[str, Any]
    names: set[str]

    @cached_property
    def model(self) -> pm.Model:
        covariates = self.table.covariates
        design = None if covariates is None else floats(np.nan_to_num(covariates.values))
        with pm.Model(coords=self.coords, model=None) as model:
            add_fitted_rows(self.problem, self.table.values, self.problem.partition.codes, design)
        return model

    def obstacle(self, fit: xr.Dataset, call: dict[str, Any], names: set[str]) -> str | None:
        """Why it cannot serve a call with these local variables, on a model with these names."""
        problem = self.problem
        plain = type(problem.structure) is Blocks and type(problem.grouping) is Grouping
        if not plain or not problem.observation.has_density:
            return "the model was built from data with factors, groups or latent values"
        if names != self.names:
            return "variables were added to the model"
        asked = {*(call.get("var_names") or ()), *(call.get("sample_vars") or ())}
        if asked - {"x"} or call.get("kind") == "prior":
            return "that works only for the rows, 'x'"
        if any((name in names) != (name in fit) for name in (*DIMS, "beta", "cutpoints")):
            return "the model and the fit have different options"
        for dim in self.coords.keys() & {BLOCK, FEATURE, COVARIATE}:
            if list(map(str, self.coords[dim])) != list(map(str, fit[dim].values)):
                return f"the model and the fit differ along {dim!r}"
        return None

    def choose(
        self, trace: xr.Dataset, call: dict[str, Any], own: dict[str, Any], name: str
    ) -> pm.Model | None:
        """The model that answers for a `DefaultModel`, as `SwitchingModel` describes."""
        # A fit is told by its variables, since ``az.thin`` drops its attrs.
        unrecorded = self.names - {*DIMS, *self.problem.dims}
        free = unrecorded.intersection(rv.name for rv in own["free_RVs"])
        if "rho" not in trace or not free.isdisjoint(trace.data_vars):
            return None
        obstacle = self.obstacle(trace, call, set(own["named_vars"]))
        if name == "free_RVs":  # both functions read it, and seldom
            _warn_of_fit(obstacle)
        return self.model if obstacle is None else None


class DefaultModel(SwitchingModel):
    """The model of a problem, which remembers what it was built from."""

    stand_in: StandIn


def warn_of_prior_draws(trace: xr.Dataset) -> None:
    """For a model or its copy, one of whose free variables PyMC is about to draw from the prior."""
    if "rho" in trace:
        warn(
            "these draws are from the prior, because the trace lacks the free variables of a "
            f"model that was built from data; {_ADVICE}, and change that model instead",
            through=_LIBRARIES,
        )


def _warn_of_fit(obstacle: str | None) -> None:
    if obstacle is None:
        message = (
            "a model that was built from data takes a fit only by relying on PyMC's internals, "
            f"and its copies do not; {_ADVICE}. For new rows, use pm.observe on that model"
        )
    else:
        message = (
            f"PyMC cannot use this fit's draws, because {obstacle}, so it will fail or draw from "
            f"the prior; {_ADVICE}, or use pymc_block.predict and pymc_block.log_predictive"
        )
    warn(message, through=_LIBRARIES)
