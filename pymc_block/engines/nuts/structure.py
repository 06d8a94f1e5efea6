"""What the sampler can learn from the block distributions in a model's graph."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_block.distributions.base import constant
from pymc_block.distributions.naming import partition_of
from pymc_block.distributions.rows import RowRV
from pymc_block.engines.nuts.points import Shapes, positions
from pymc_block.engines.nuts.whitening import CoordinateLayout
from pymc_block.labels.partition import Partition

#: The most parameters of one variable, and of all the blocks' shifts, that get a dense matrix.
_MOST_EACH, _MOST_SHIFTS = 64, 2048


@dataclass(frozen=True)
class Rows:
    """One of a model's variables that has a block distribution, with or without factors."""

    variable: Variable
    #: The distribution's parameters, of which the first two are ``mu`` and ``sigma``.
    params: list[TensorVariable]
    blocks: Partition


def plain_variable(x: Variable) -> Variable:
    """The variable that x is, without the names and the order of axes that `pymc.dims` gave it."""
    while x.owner and type(x.owner.op).__name__ in ("XTensorFromTensor", "Transpose"):
        x = x.owner.inputs[0]
    return x


def in_plain_order(x: Variable, values: np.ndarray) -> np.ndarray:
    """Values of x, with their axes in the order of its `plain_variable`."""
    named = x
    while hasattr(named.type, "dims") and hasattr(named.owner.inputs[0].type, "dims"):
        named = named.owner.inputs[0]
    return values if named is x else values.transpose(*map(x.type.dims.index, named.type.dims))


def find_rows(model: pm.Model) -> list[Rows]:
    """The observed block variables, and then the latent ones."""
    found = []
    for variable in model.observed_RVs + model.free_RVs:
        node = plain_variable(variable).owner
        if isinstance(node.op, RowRV):
            params = list(node.op.dist_params(node))
            codes = params[node.op.codes_index]
            blocks = partition_of(codes)
            found.append(
                Rows(variable, params, Partition(constant(codes, 1)) if blocks is None else blocks)
            )
    return found


def parents(model: pm.Model, graphs: list[Variable]) -> list[Variable]:
    """The free variables that these graphs depend on directly."""
    reached = set(ancestors(graphs, blockers=model.basic_RVs))
    return [rv for rv in model.free_RVs if rv in reached]


def observed_below(model: pm.Model, rv: Variable) -> list[Variable]:
    """The observed variables that depend on a free one directly."""
    return [x for x in model.observed_RVs if rv in parents(model, x.owner.inputs)]


def places(model: pm.Model, shapes: Shapes) -> dict[Variable, np.ndarray]:
    """The `positions` in a point of each free variable's coordinates."""
    return dict(zip(map(model.values_to_rvs.get, model.value_vars), positions(shapes), strict=True))


def layouts(model: pm.Model, shapes: Shapes) -> list[CoordinateLayout]:
    """For each block distribution, the coordinates that come one or a few to each variable."""
    left, found = places(model, shapes), []
    for rows in find_rows(model):
        n, K = rows.blocks.n, rows.blocks.K
        upstream = set(ancestors([rows.variable, *observed_below(model, rows.variable)]))
        candidates = [rv for rv, at in left.items() if rv in upstream and n in at.shape]
        columns = np.empty((n, 0), dtype=int)
        for rv in sorted(candidates, key=lambda rv: left[rv].size):
            axis = left[rv].ndim - 1 - left[rv].shape[::-1].index(n)
            more = np.hstack([columns, np.moveaxis(left[rv], axis, 0).reshape(n, -1)])
            if more.shape[1] <= min(_MOST_EACH, _MOST_SHIFTS // K):
                columns = more
                del left[rv]
        if columns.size:
            found.append(CoordinateLayout(columns, np.array(rows.blocks.codes)))
    return found
