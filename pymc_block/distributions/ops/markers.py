"""Subgraphs that remember how a matrix was made, so that a logp need not factorise it again.

A marker dissolves into its plain graph when compiled. Where one is not recognised, the result is
the same, only slower.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType

from pymc_block.distributions.naming import partition_of, tagged_codes
from pymc_block.distributions.ops.correlation_factor import Factor
from pymc_block.distributions.ops.linalg import (
    correlation_to_canonical,
    invert_lower,
    spoilt_unless_symmetric,
    transpose,
)
from pymc_block.distributions.ops.patterns import gathered
from pymc_block.distributions.ops.rho_factor import correlations, rho_factor
from pymc_block.labels.partition import Partition

_RENAMING = ("TransformedValue", "TensorFromXTensor", "XTensorFromTensor")


class _Marker(OpFromGraph):
    @classmethod
    def _apply(cls, graph: Callable[..., Sequence[Variable]], *inputs: Variable) -> Any:
        inner = [x.type() for x in inputs]
        return cls(inner, list(graph(*inner)), inline=True, on_unused_input="ignore")(*inputs)

    @classmethod
    def inputs_of(cls, x: TensorVariable | None) -> list[TensorVariable] | None:
        """The marker's inputs, if ``x`` is still its output."""
        while x is not None and x.owner:
            if isinstance(x.owner.op, cls):
                return x.owner.inputs
            x = _original(x)
        return None


class BuiltFor(_Marker):
    """x itself, and the partition that its prior was given."""

    @classmethod
    def of(cls, x: TensorVariable, partition: Partition, **facts: bool) -> TensorVariable:
        # PyTensor merges equal constants. Another dtype keeps this tag off a distribution's codes.
        codes = tagged_codes(partition, np.int32)
        vars(codes.tag).update(facts)
        return cls._apply(lambda x, _: [x.copy()], x, codes)

    @classmethod
    def partition(cls, x: object) -> Partition | None:
        known = cls.inputs_of(x) if isinstance(x, Variable) else None
        return None if known is None else partition_of(known[1])

    @classmethod
    def says(cls, x: object, fact: str) -> bool:
        """Whether x's prior named this among the ``facts``."""
        known = cls.inputs_of(x) if isinstance(x, Variable) else None
        return known is not None and getattr(known[1].tag, fact, False)


class FromFactor(_Marker):
    """A = LL' for a Cholesky factor L."""

    @classmethod
    def of(cls, chol: TensorVariable) -> TensorVariable:
        return cls._apply(lambda L: [L @ transpose(L)], chol)


class FromWhitener(_Marker):
    """A = (W'W)⁻¹ for a lower triangular W."""

    @classmethod
    def of(cls, W: TensorVariable) -> TensorVariable:
        return cls._apply(lambda W: [(L := invert_lower(W)) @ transpose(L)], W)


class CanonicalToRho(_Marker):
    """ρ from the `Factor` of a correlation matrix, which is valid by construction."""

    @classmethod
    def of(cls, factor: Factor, sizes: np.ndarray) -> TensorVariable:
        def graph(L: TensorVariable, lam: TensorVariable, *_: Variable) -> list[TensorVariable]:
            return [correlations(L, lam, sizes)]

        return cls._apply(graph, *factor, pt.as_tensor(np.array(sizes)))

    @classmethod
    def factor(cls, rho: TensorVariable, sizes: np.ndarray) -> Factor | None:
        """What ρ was made from, if that was for blocks of these sizes."""
        known = cls.inputs_of(rho)
        return Factor(*known[:3]) if known and np.array_equal(known[-1].data, sizes) else None


class RhoToCanonical(_Marker):
    """The inverse of `CanonicalToRho`."""

    @classmethod
    def of(cls, rho: TensorVariable, sizes: np.ndarray) -> list[TensorVariable]:
        return cls._apply(lambda rho, _: factor_rho(rho, sizes), rho, pt.as_tensor(np.array(sizes)))

    @staticmethod
    def opened(rho: TensorVariable, sizes: TensorVariable) -> list[TensorVariable]:
        return factor_rho(rho, sizes.data)


class RhoToLam(_Marker):
    """λ alone, which needs no factorisation."""

    @classmethod
    def of(cls, rho: TensorVariable, sizes: np.ndarray) -> TensorVariable:
        def graph(rho: TensorVariable, _: Variable) -> list[TensorVariable]:
            return [1 - pt.where(np.diag(sizes > 1), rho, 0).sum(axis=-1)]

        return cls._apply(graph, rho, pt.as_tensor(np.array(sizes)))

    @staticmethod
    def opened(rho: TensorVariable, sizes: TensorVariable) -> list[TensorVariable]:
        known = CanonicalToRho.factor(rho, sizes.data)
        return [correlation_to_canonical(rho, sizes.data)[1] if known is None else known.lam]


class FromRecorded(_Marker):
    """(A, λ, σ) from a model's recorded ρ and σ, so that ``pm.do`` on those reaches the density.

    Until then the density takes ``direct``, a quicker (A, λ, σ) of the same matrix. ``recorded``
    holds each ``pm.Deterministic`` on the way to ρ and σ, and ends with those two.
    """

    @classmethod
    def of(
        cls, recorded: list[TensorVariable], direct: list[TensorVariable], sizes: np.ndarray
    ) -> list[TensorVariable]:
        def graph(*inputs: TensorVariable) -> list[TensorVariable]:
            return cls._from_rho(inputs[-2], inputs[-1], sizes)

        sources = [x.owner.inputs[0] for x in recorded]
        return cls._apply(graph, pt.as_tensor(np.array(sizes)), *direct, *sources, *recorded)

    @classmethod
    def opened(cls, sizes: TensorVariable, *inputs: TensorVariable) -> list[TensorVariable]:
        count = (len(inputs) - 3) // 2
        direct, sources, recorded = inputs[:3], inputs[3:-count], inputs[-count:]
        if all(_source(a) is _source(b) for a, b in zip(sources, recorded, strict=True)):
            return list(direct)
        return cls._from_rho(recorded[-2], recorded[-1], sizes.data)

    @staticmethod
    def _from_rho(rho: TensorVariable, sigma: TensorVariable, sizes: np.ndarray) -> list[Variable]:
        A, lam = correlation_to_canonical(rho, sizes)
        return [A, spoilt_unless_symmetric(A, lam), sigma.copy()]


def factor_rho(rho: TensorVariable, sizes: np.ndarray) -> list[TensorVariable]:
    """The Cholesky factor of A, and λ, for the correlations ρ."""
    if (known := CanonicalToRho.factor(rho, sizes)) is not None:
        return [known.chol, known.lam]
    if rho.ndim > 2 and (groups := gathered(rho)):
        return [x[groups.index] for x in factor_rho(groups.table, sizes)]
    return rho_factor(rho, sizes)


def factor(A: TensorVariable, lam: TensorVariable) -> list[TensorVariable]:
    """The Cholesky factor of A, and λ, which is spoilt if A is not symmetric."""
    if (known := FromFactor.inputs_of(A)) is not None:
        return [known[0], lam]
    if A.ndim > 2 and (groups := gathered(A)):
        chol, spoilt = factor(groups.table, pt.zeros(1, dtype=lam.dtype))
        return [chol[groups.index], lam + spoilt[groups.index] if spoilt.ndim > 1 else lam]
    if FromWhitener.inputs_of(A) is None and FromRecorded.inputs_of(A) is None:
        lam = spoilt_unless_symmetric(A, lam)
    return [pt.linalg.cholesky(A), lam]


def shortcut(*values: TensorVariable) -> list[TensorVariable]:
    """The same values, with the markers opened that waited to see what their ρ would be."""
    result = list(values)
    for kind in (RhoToCanonical, RhoToLam, FromRecorded):
        found = [x for x in walk(result, _own_inputs) if x.owner and isinstance(x.owner.op, kind)]
        opened = {x.owner: kind.opened(*x.owner.inputs) for x in found}
        result = graph_replace(result, {x: opened[x.owner][x.index] for x in found}, strict=False)
    return result


def _own_inputs(x: Variable) -> list[Variable]:
    """The inputs of x, unless it is random: a copy of that would be another random variable."""
    inputs = x.owner.inputs if x.owner else []
    return [] if any(isinstance(v.type, RandomType) for v in inputs) else inputs


def is_valid(chol: TensorVariable, lam: TensorVariable) -> bool:
    """Whether both come straight from `BlockCorrelationPrior`'s coordinates, and need no check."""
    return all(x.owner and isinstance(x.owner.op, RhoToCanonical) for x in (chol, lam)) and (
        CanonicalToRho.factor(chol.owner.inputs[0], chol.owner.inputs[1].data) is not None
        and chol.owner is lam.owner
    )


def factored_matrix(chol: TensorVariable) -> TensorVariable | None:
    """A, if ``chol`` was computed as its lower Cholesky factor."""
    op = chol.owner and chol.owner.op
    core = op.core_op if isinstance(op, Blockwise) else op
    return chol.owner.inputs[0] if type(core).__name__ == "Cholesky" and core.lower else None


def whitener(chol: TensorVariable) -> TensorVariable | None:
    """The inverse of ``chol``, if that is what it was made from."""
    known = FromWhitener.inputs_of(factored_matrix(chol))
    return None if known is None else known[0]


def _original(x: TensorVariable) -> TensorVariable | None:
    """What ``x`` only renames, as ``pm.Deterministic`` does, and PyMC while it derives a logp."""
    # By name, as PyMC may move these classes. One that is not recognised only costs time.
    op, kind = x.owner.op, type(x.owner.op).__name__
    if kind == "ValuedRV":
        return x.owner.inputs[1]
    identity = getattr(op, "scalar_op", None) == pytensor.scalar.identity
    renames = identity or isinstance(op, ViewOp | BuiltFor) or kind in _RENAMING
    return x.owner.inputs[0] if renames else None


def _source(x: TensorVariable) -> TensorVariable:
    while x.owner and (original := _original(x)) is not None:
        x = original
    return x
