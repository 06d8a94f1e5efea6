"""The PyMC model of a problem."""

from collections.abc import Callable

import pymc as pm

from pymc_block.distributions.models import (
    augmented,  # noqa: F401  It registers its parts.
    ordinal,  # noqa: F401  It registers its part.
    regression,  # noqa: F401  It registers its graph.
)
from pymc_block.distributions.models.blocks import add_blocks
from pymc_block.distributions.models.factors import add_factors
from pymc_block.distributions.models.fitted import DefaultModel, StandIn
from pymc_block.distributions.models.groups import add_groups
from pymc_block.distributions.naming import take_by_name
from pymc_block.labels.names import flat_index
from pymc_block.model.groups.part import ByGroup
from pymc_block.model.problem import Grouping, Problem
from pymc_block.model.structure import Blocks, BlocksWithFactors
from pymc_block.tables import Table
from pymc_block.tables.coordinates import DIMS, coordinates

#: For each structure and grouping, what adds its variables and asks the other parts for theirs.
GRAPHS: dict[tuple[type, type], Callable[[Problem, Table], float]] = {
    (Blocks, Grouping): add_blocks,
    (BlocksWithFactors, Grouping): add_factors,
    (Blocks, ByGroup): add_groups,
}


def build_model(problem: Problem, table: Table | None = None) -> tuple[pm.Model, float]:
    """The model, and the strength of its prior. ``table`` has the labels and any empty rows."""
    table = table or problem.table()
    coords = coordinates(table, problem.partition) | dict(problem.stored(table).coords)
    with DefaultModel(coords=coords, model=None) as model:
        strength = GRAPHS[type(problem.structure), type(problem.grouping)](problem, table)
    for name, dims in (DIMS | problem.dims).items():
        if dims and name in model.named_vars:
            take_by_name(model[name], *(flat_index(model.coords[dim]) for dim in dims))
    model.stand_in = StandIn(problem, table, coords, set(model.named_vars))
    return model, strength
