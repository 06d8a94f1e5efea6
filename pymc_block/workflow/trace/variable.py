"""Find the block distribution in a model, and the names of its blocks, variables and rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors

from pymc_block._util.messages import quote
from pymc_block.distributions.naming import partition_of
from pymc_block.distributions.rows import RowRV
from pymc_block.labels.names import flat_index
from pymc_block.labels.partition import Partition, from_codes
from pymc_block.tables.coordinates import storable

_BY_ROW = (
    "Compare models by pm.compute_log_likelihood and az.loo, which leave out whole rows, and "
    "predict by pm.sample_posterior_predictive"
)
#: What to do without the tools, for each thing that a block distribution may lie within.
_BY_HAND = {
    "Mixture": _BY_ROW,
    "RandomWalk": (
        "If the walk is observed, model its steps, as in pb.BlockMvNormal(..., "
        "observed=data.diff()[1:]). Or write it as a pb.BlockMatrixNormal with "
        "rowchol=np.tri(T), which sums the steps; the tools take both"
    ),
    "CustomDist": _BY_ROW,
}
#: What ``pymc.dims`` wraps a random variable in. By name, as PyTensor may move these classes.
_WRAPPERS = ("XTensorFromTensor", "Transpose", "SpecifyShape")


@dataclass(frozen=True)
class RowVariable:
    """A variable of a model, and the `RowRV` that it is or wraps."""

    named: Variable
    plain: Variable
    #: The names of the plain variable's axes, or None for an axis that has none.
    dims: tuple[str | None, ...]
    partition: Partition

    @property
    def name(self) -> str:
        return self.named.name

    @property
    def parameters(self) -> list[Variable]:
        return list(self.plain.owner.op.dist_params(self.plain.owner))


def find_variable(model: pm.Model, var_name: str | None) -> RowVariable:
    """The model's one block distribution, or the one that is named."""
    if not hasattr(model, "basic_RVs"):  # a frozen model is no pm.Model
        raise TypeError(f"model must be a pymc.Model, not a {type(model).__name__}")
    found = {x.name: (x, *inner) for x in model.basic_RVs if (inner := _unwrap(x, model))}
    if (var_name not in found) if var_name else not found:
        _refuse_wrapped(model, var_name)
    if not found:
        raise ValueError(
            "the model has no variable with a block distribution, such as BlockMvNormal; pass the "
            "model that was sampled. A density in a Potential cannot be read, so give the data to "
            "the distribution with observed=, or for ordinal values with BlockFactors use fit"
        )
    if var_name is None and len(found) > 1:
        raise ValueError(
            f"the model has several block distributions, {quote(found)}; choose one with var_name="
        )
    if var_name is not None and var_name not in found:
        raise ValueError(
            f"{var_name!r} is no variable with a block distribution; var_name can be {quote(found)}"
        )
    named, plain, dims = found[var_name or next(iter(found))]
    parameters = plain.owner.op.dist_params(plain.owner)
    blocks = partition_of(parameters[plain.owner.op.codes_index])
    assert blocks is not None
    labels, variables = blocks.labels, blocks.variables
    if labels.equals(pd.RangeIndex(blocks.K)):
        related = model.named_vars.values() if len(found) == 1 else ancestors(parameters)
        labels = _block_coords(model, [x.name for x in related], labels)
    if variables is None:
        variables = names_of(model, dims[-1], blocks.n)
    variables = None if variables is None else storable(variables)
    partition = from_codes(np.array(blocks.codes), storable(labels), variables, blocks.learned_from)
    return RowVariable(named, plain, dims, partition)


def _refuse_wrapped(model: pm.Model, var_name: str | None) -> None:
    """Say what to do instead, if a block distribution lies within another of the model's."""
    for x in model.basic_RVs:
        others = [rv for rv in model.basic_RVs if rv is not x]
        ops = [v.owner.op for v in ancestors([x], others) if v.owner and v not in others]
        if var_name not in (None, x.name) or not any(map(_holds_rows, ops)):
            continue
        names = " ".join(type(op).__name__ for op in ops)
        kind = next((kind for kind in _BY_HAND if kind in names), "CustomDist")
        raise ValueError(
            f"{x.name!r} has a block distribution inside a {kind}, where the tools cannot read "
            f"it: they describe and score the rows of one block distribution. {_BY_HAND[kind]}. "
            "The matrix of one draw is pb.BlockMatrix.from_correlation(rho, labels)"
        )


def _holds_rows(op: Op) -> bool:
    if isinstance(op, RowRV):
        return True
    inner = ancestors(op.inner_outputs) if isinstance(op, HasInnerGraph) else ()
    return any(_holds_rows(v.owner.op) for v in inner if v.owner)


def names_of(model: pm.Model, dim: str | None, length: int) -> pd.Index | None:
    """The coords of a dimension, if it has that many."""
    names = model.coords.get(dim)
    return None if names is None or len(names) != length else flat_index(names)


def _unwrap(x: Variable, model: pm.Model) -> tuple[Variable, tuple[str | None, ...]] | None:
    dims = tuple(model.named_vars_to_dims.get(x.name) or [None] * x.type.ndim)
    while x.owner and type(x.owner.op).__name__ in _WRAPPERS:
        dims = getattr(x.type, "dims", dims)
        x = x.owner.inputs[0]
    return (x, dims) if x.owner and isinstance(x.owner.op, RowRV) else None


def _block_coords(model: pm.Model, names: list[str], numbers: pd.Index) -> pd.Index:
    """For numbered blocks, the coords of the K × K matrices among these variables, if alike."""
    found = set()
    for dims in filter(None, map(model.named_vars_to_dims.get, names)):
        last = [names_of(model, dim, len(numbers)) for dim in dims[-2:]]
        if len(last) == 2 and last[0] is not None and last[0].equals(last[1]):
            found.add(tuple(last[0]))
    return flat_index(found.pop()) if len(found) == 1 else numbers
