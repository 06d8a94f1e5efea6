"""Subgraphs that remember how a matrix was made, so that a logp need not factorise it again.

A marker dissolves into its plain graph when compiled. Where one is not recognised, the result is
the same, only slower.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.abstract import ValuedRV
from pymc.logprob.transform_value import TransformedValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise

from pymc_block.distributions.linalg import (
    correlation_to_canonical,
    fill_singles,
    floats,
    invert_lower,
    is_symmetric,
    transpose,
    with_diagonal,
)


class _Marker(OpFromGraph):
    @classmethod
    def _apply(cls, graph: Callable[..., Any], *inputs: Any) -> Any:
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


class FromFactor(_Marker):
    """A = LL' for a Cholesky factor L."""

    @classmethod
    def of(cls, chol: TensorVariable) -> TensorVariable:
        return cls._apply(lambda L: [L @ L.T], chol)


class FromWhitener(_Marker):
    """A = (W'W)⁻¹ for a lower triangular W."""

    @classmethod
    def of(cls, W: TensorVariable) -> TensorVariable:
        return cls._apply(lambda W: [(L := invert_lower(W)) @ L.T], W)


class CanonicalToRho(_Marker):
    """ρ from the Cholesky factor of a correlation matrix's A, and its λ."""

    @classmethod
    def of(cls, chol: TensorVariable, lam: TensorVariable, sizes: np.ndarray) -> TensorVariable:
        def graph(L: Any, lam: Any, _: Any) -> list[Any]:
            L = L / floats(np.sqrt(sizes))[:, None]
            means = L @ transpose(L)
            return [with_diagonal(means, fill_singles(1 - lam, means, sizes), len(sizes))]

        return cls._apply(graph, chol, lam, pt.as_tensor(np.array(sizes)))


class RhoToCanonical(_Marker):
    """The inverse of `CanonicalToRho`."""

    @classmethod
    def of(cls, rho: TensorVariable, sizes: np.ndarray) -> list[TensorVariable]:
        return cls._apply(lambda rho, _: factor_rho(rho, sizes), rho, pt.as_tensor(np.array(sizes)))


def factor_rho(rho: TensorVariable, sizes: np.ndarray) -> list[TensorVariable]:
    """The Cholesky factor of A, and λ, for the correlations ρ."""
    known = CanonicalToRho.inputs_of(rho)
    if known is not None and np.array_equal(known[2].data, sizes):
        return known[:2]
    return factor(*correlation_to_canonical(rho, sizes))


def factor(A: TensorVariable, lam: TensorVariable) -> list[TensorVariable]:
    """The Cholesky factor of A, and λ, which is spoilt if A is not symmetric."""
    if (known := FromFactor.inputs_of(A)) is not None:
        return [known[0], lam]
    if FromWhitener.inputs_of(A) is None:
        # The factorisation reads one triangle. A NaN makes logp refuse a bad other one.
        lam = pt.where(is_symmetric(A)[..., None], lam, floats(np.nan))
    return [pt.linalg.cholesky(A), lam]


def shortcut(chol: TensorVariable, lam: TensorVariable) -> list[TensorVariable]:
    """The same values, with each `RhoToCanonical` opened now that its ρ is known."""
    outputs = [
        x
        for x in ancestors([chol, lam])
        if isinstance(getattr(x.owner, "op", None), RhoToCanonical)
    ]
    opened = {x.owner: factor_rho(x.owner.inputs[0], x.owner.inputs[1].data) for x in outputs}
    return graph_replace([chol, lam], {x: opened[x.owner][x.index] for x in outputs}, strict=False)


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
    op = x.owner.op
    if isinstance(op, ValuedRV):
        return x.owner.inputs[1]
    identity = getattr(op, "scalar_op", None) == pytensor.scalar.identity
    return x.owner.inputs[0] if identity or isinstance(op, ViewOp | TransformedValue) else None
