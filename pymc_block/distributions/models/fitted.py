"""The model that is built from data, and what stands in for it when PyMC is given a fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_block._interop.fit_as_trace import SwitchingModel
from pymc_block._util.messages import warn
from pymc_block.distributions.models.parts import Distributions, observe
from pymc_block.distributions.multivariate import BlockMvNormal, BlockMvStudentT
from pymc_block.distributions.ops.linalg import floats
from pymc_block.model.problem import Grouping, Problem
from pymc_block.model.structure import Blocks
from pymc_block.tables import Table
from pymc_block.tables.coordinates import BLOCK, COVARIATE, DIMS, FEATURE


@dataclass
class StandIn:
    """The same rows with a fit's variables as the free ones. ``names`` are the model's own."""

    problem: Problem
    table: Table
    coords: dict[str, Any]
    names: set[str]

    @cached_property
    def model(self) -> pm.Model:
        problem, table = self.problem, self.table
        with pm.Model(coords=self.coords, model=None) as model:
            arguments = {name: pm.Flat(name, dims=DIMS[name]) for name in ("rho", "sigma")}
            mu = pm.Flat("mu", dims=FEATURE) if problem.mean.intercept else 0.0
            if table.covariates is not None:
                X = floats(np.nan_to_num(table.covariates.values))
                mu = mu + X @ pm.Flat("beta", dims=(COVARIATE, FEATURE))
            arguments["partition"] = problem.partition.codes
            rows = Distributions(BlockMvNormal, BlockMvStudentT, arguments)
            observe(problem.observation, problem, table, rows, mu)
        return model

    def obstacle(self, fit: xr.Dataset, call: dict[str, Any], names: set[str]) -> str | None:
        """Why it cannot serve a call with these local variables, on a model with these names."""
        problem = self.problem
        plain = type(problem.structure) is Blocks and type(problem.grouping) is Grouping
        if not plain or not problem.observation.has_density:
            return "a fit with factors, groups or ordinal values holds too little for that"
        if names != self.names:
            return "variables were added to the model"
        asked = {*(call.get("var_names") or ()), *(call.get("sample_vars") or ())}
        if asked - {"x"} or call.get("kind") == "prior":
            return "that works only for the rows, 'x'"
        alike = all((name in names) == (name in fit) for name in (*DIMS, "beta"))
        if not alike or fit.attrs["likelihood"] != problem.observation.name:
            return "the model and the fit have different options"
        for dim in self.coords.keys() & {BLOCK, FEATURE, COVARIATE}:
            if list(map(str, self.coords[dim])) != list(map(str, fit[dim].values)):
                return f"the model and the fit differ along {dim!r}"
        return None

    def choose(
        self, fit: xr.Dataset, call: dict[str, Any], own: dict[str, Any], name: str
    ) -> pm.Model | None:
        """The model that answers for a `DefaultModel`, as `SwitchingModel` describes."""
        obstacle = self.obstacle(fit, call, set(own["named_vars"]))
        if obstacle is None:
            return self.model
        if name == "free_RVs":  # both functions read it, and seldom
            warn(
                f"PyMC cannot use this fit's draws, because {obstacle}, so it will fail or draw "
                "from the prior; use pymc_block.predict, pymc_block.log_predictive and the fit's "
                "own log_likelihood, or a trace of this very model"
            )
        return None


class DefaultModel(SwitchingModel):
    """The model of a problem, which remembers what it was built from."""

    stand_in: StandIn
