"""Each part's share of the PyMC model. A new kind registers its own, here or in its own file."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_block.distributions.ops.linalg import floats
from pymc_block.model.blocks.shrinkage import NU_RATE, NU_SHAPE
from pymc_block.model.observation import StudentT
from pymc_block.model.problem import Mean, Observation, Problem
from pymc_block.tables import Table
from pymc_block.tables.coordinates import FEATURE, OBS


class Distributions(NamedTuple):
    """The structure's two distributions of rows, and their arguments besides the mean."""

    normal: Any
    student: Any
    arguments: dict[str, Any]


@singledispatch
def add_mean(
    mean: Mean,
    problem: Problem,
    table: Table,
    constant: Callable[[str], TensorVariable],
    sigma: TensorVariable,
    unit: np.ndarray,
    B: TensorVariable | None = None,
) -> TensorVariable | float:
    """The mean of the table's rows. ``constant`` adds the structure's own, under a given name.

    ``unit`` (n,) is that of the structure's chain, and B (n, K + q) holds any weights and loadings.
    """
    return constant("mu") if mean.intercept else 0.0


@singledispatch
def observe(
    observation: Observation,
    problem: Problem,
    table: Table,
    rows: Distributions,
    mu: TensorVariable | float,
) -> None:
    """Add the observed variable ``x``."""
    rows.normal("x", mu=mu, **rows.arguments, observed=table.values, dims=(OBS, FEATURE))


@observe.register
def _(
    observation: StudentT,
    problem: Problem,
    table: Table,
    rows: Distributions,
    mu: TensorVariable | float,
) -> None:
    nu = pm.Gamma("nu", floats(NU_SHAPE), floats(NU_RATE))
    rows.student("x", nu=nu, mu=mu, **rows.arguments, observed=table.values, dims=(OBS, FEATURE))


def set_aside(name: str) -> TensorVariable:
    """Put "latent_" before the name of a variable that is on the unidentified scale."""
    model, new = pm.modelcontext(None), f"latent_{name}"
    variable = model.named_vars[new] = model.named_vars.pop(name)
    model.named_vars_to_dims[new] = model.named_vars_to_dims.pop(name)
    if (value := model.rvs_to_values.get(variable)) is not None:
        value.name = new + value.name.removeprefix(name)
    variable.name = new
    return variable
