"""Structure that a user's graph has without saying so: a regression, or one entry for each group.

Where a pattern is not recognised, the result is the same, only slower.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

#: Up to this many groups, their means are quicker as a regression on indicators than as T × n.
_FEW_GROUPS = 12

#: The pairs (U, V) of a sum of products UV. One row of U, or one column of V, stands for all.
Products: TypeAlias = list[tuple[TensorVariable, TensorVariable]]


class MeanProduct(NamedTuple):
    """The mean ``design @ coefficients``, of the shapes (T, p) and (p, n)."""

    design: TensorVariable
    coefficients: TensorVariable


class Gathered(NamedTuple):
    """``table[index]``, for a vector of whole numbers."""

    table: TensorVariable
    index: TensorVariable


def is_data(x: Variable) -> bool:
    """Whether x depends on no parameter."""
    return all(isinstance(root, Constant | SharedVariable) for root in graph_inputs([x]))


def is_constant(x: Variable) -> bool:
    """Whether x depends on no parameter, and on no data that may be set anew."""
    return all(isinstance(root, Constant) for root in graph_inputs([x]))


def indexed_axes(x: Variable) -> list[int] | None:
    """The axes that were not taken whole, if x was made by indexing."""
    kind = x.owner and type(x.owner.op).__name__
    if kind not in ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
        return None
    entries = getattr(x.owner.op, "idx_list", None)
    if entries is None:  # PyTensor 2 has an input for each axis, a slice included
        entries = [_as_slice(v) for v in x.owner.inputs[1:]]
    return [axis for axis, entry in enumerate(entries) if entry != slice(None)]


def _as_slice(index: Variable) -> slice | None:
    """The slice that an index is known to be."""
    if isinstance(index, Constant) and isinstance(index.data, slice):
        return index.data
    is_slice = index.owner and type(index.owner.op).__name__ == "MakeSlice"
    whole = is_slice and all(isinstance(v, Constant) and v.data is None for v in index.owner.inputs)
    return slice(None) if whole else None


def gathered(x: TensorVariable, axis: int = 0) -> Gathered | None:
    """The table and the index, if x was made by indexing this one axis with a vector."""
    while x.owner and isinstance(x.owner.op, SpecifyShape):
        x = x.owner.inputs[0]
    if not x.owner or "AdvancedSubtensor" not in type(x.owner.op).__name__:
        return None
    table, *given = x.owner.inputs
    indices = [v for v in given if isinstance(v, TensorVariable)]
    if indexed_axes(x) != [axis] or len(indices) != 1:
        return None
    (index,) = indices
    if index.ndim != 1 or "int" not in index.dtype:
        return None
    if axis:
        return Gathered(table, index)
    return Gathered(pt.specify_shape(table, (None, *x.type.shape[1:])), index)


def by_group(
    function: Callable[[TensorVariable], TensorVariable], x: TensorVariable, core: int = 1
) -> TensorVariable:
    """A function of x's last ``core`` axes, computed once for each group if x is gathered."""
    found = gathered(x) if x.ndim > core else None
    return function(x) if found is None else function(found.table)[found.index]


def as_regression(mu: TensorVariable) -> MeanProduct | None:
    """A mean (T, n) as a product whose left factor is data. An intercept is a column of ones."""
    products = _products(mu) if mu.ndim == 2 else None
    if products is None:
        return None
    intercepts = [(U.T * V).sum(0, keepdims=True) for U, V in products if _is_row(U)]
    products = [(U, V) for U, V in products if not _is_row(U)]
    if not products or not all(is_data(U) for U, _ in products):
        return None
    if intercepts:
        products.append((_one(), pt.add(*intercepts)))
    ones = np.ones(mu.type.shape[1], mu.dtype)
    design = pt.concat_with_broadcast([U.astype(mu.dtype) for U, _ in products], axis=1)
    coefficients = pt.concatenate([V.astype(mu.dtype) * ones for _, V in products])
    return MeanProduct(design, coefficients)


def _is_row(x: TensorVariable) -> bool:
    return x.type.broadcastable[0]


def _is_vector(x: TensorVariable) -> bool:
    return any(x.type.broadcastable)


def _one() -> TensorVariable:
    return pt.constant(np.ones((1, 1), "int8"))


def _products(x: TensorVariable) -> Products | None:
    """A matrix as a sum of thin products, or None if it is not written as one."""
    if _is_vector(x):
        return [(_one(), x) if _is_row(x) else (x, _one())]
    if x.owner is None or not x.dtype.startswith("float"):
        return None
    op, inputs = x.owner.op, x.owner.inputs
    if isinstance(getattr(op, "core_op", op), Dot) and all(v.ndim == 2 for v in inputs):
        return [(inputs[0], inputs[1])]
    if type(op).__name__ == "Einsum":  # as pymc.dims writes a product
        return _einsum(op.subscripts, inputs)
    if isinstance(op, SpecifyShape):
        return _products(inputs[0])
    if isinstance(op, DimShuffle) and op.new_order == (1, 0) and inputs[0].ndim == 2:
        inner = _products(inputs[0])
        return inner and [(V.T, U.T) for U, V in inner]
    if columns := gathered(x, axis=1):
        inner = _products(columns.table)
        return inner and [(U, V if V.type.shape[1] == 1 else V[:, columns.index]) for U, V in inner]
    if rows := gathered(x):
        count = rows.table.type.shape[0]
        few = count is not None and count <= _FEW_GROUPS
        return [(pt.eye(count)[rows.index], rows.table)] if few else None
    return _arithmetic(getattr(op, "scalar_op", None), inputs)


def _einsum(subscripts: str, inputs: list[TensorVariable]) -> Products | None:
    operands, _, result = subscripts.partition("->")
    axes = operands.split(",")
    inner = set(operands) - {",", *result}
    if len(axes) != 2 or len(inner) != 1 or any(len(a) != 2 or not inner < set(a) for a in axes):
        return None
    left = 0 if result[0] in axes[0] else 1
    U = inputs[left] if axes[left][0] == result[0] else inputs[left].T
    V = inputs[1 - left] if axes[1 - left][1] == result[1] else inputs[1 - left].T
    return [(U, V)]


def _arithmetic(op: object, inputs: list[TensorVariable]) -> Products | None:
    """`_products` for a sum or a difference, and for scaling by rows and columns."""
    if isinstance(op, ps.Identity | ps.Cast):
        return _products(inputs[0])
    if isinstance(op, ps.Neg):
        return _scaled(_products(inputs[0]), -_one())
    if isinstance(op, ps.Add | ps.Sub):
        parts = [_products(x) for x in inputs]
        if isinstance(op, ps.Sub):
            parts[1] = _scaled(parts[1], -_one())
        return [pair for part in parts for pair in part or ()] if all(parts) else None
    if isinstance(op, ps.TrueDiv):
        return _scaled(_products(inputs[0]), 1 / inputs[1])
    if isinstance(op, ps.Mul):
        first, *others = sorted(inputs, key=_is_vector)
        products = _products(first)
        for factor in others:
            products = _scaled(products, factor)
        return products
    return None


def _scaled(products: Products | None, factor: TensorVariable) -> Products | None:
    if products is None or not _is_vector(factor):
        return None
    return [(U, V * factor) if _is_row(factor) else (U * factor, V) for U, V in products]
