"""Hyperparameters that may be tensors, and so have priors of their own."""

from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block._util.messages import check_positive
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.classical.mle import Estimate
from pymc_block.distributions.block_names import (
    check_unnamed_center,
    partition_behind,
    variables_of,
)
from pymc_block.distributions.ops.linalg import floats
from pymc_block.distributions.ops.markers import BuiltFor, factor, factor_rho
from pymc_block.distributions.parameters import block_matrix, block_vector, known_length
from pymc_block.labels import labelled
from pymc_block.labels.partition import Partition

Pair: TypeAlias = tuple[TensorVariable, TensorVariable]
Center: TypeAlias = ArrayLike | BlockMatrix | Estimate | TensorVariable | Pair | None


class Canonical(NamedTuple):
    """The Cholesky factor of A (..., K, K), and λ (..., K), as arrays or as tensors."""

    chol: TensorVariable | np.ndarray
    lam: TensorVariable | np.ndarray

    @classmethod
    def of(cls, matrix: BlockMatrix) -> "Canonical":
        return cls(np.linalg.cholesky(matrix.A), matrix.lam)


def is_symbolic(center: object) -> bool:
    """Whether this is a tensor, or a pair of them."""
    is_pair = isinstance(center, tuple | list) and len(center) == 2
    return all(isinstance(x, Variable) for x in (center if is_pair else [center]))  # type: ignore[attr-defined]


def positive(name: str, value: TensorLike) -> TensorVariable | np.ndarray:
    """A tensor as it is, for the density to check. Numbers are checked here."""
    if isinstance(value, Variable):
        return pt.as_tensor(value).astype(floats(0).dtype)
    for number in np.ravel(value).tolist() or [value]:
        check_positive(name, number)
    return floats(value)


def number_or(value: TensorVariable | np.ndarray, otherwise: float) -> float:
    """The value if it is one number. A transform needs one, and any will leave the prior as is."""
    return float(value) if isinstance(value, np.ndarray) and value.ndim == 0 else otherwise


def leading_shape(name: str, x: TensorVariable | np.ndarray, core: int = 0) -> tuple[int, ...]:
    """The lengths of the axes before the last ``core``."""
    x = pt.as_tensor(x)
    return tuple(known_length(x, i, "the size of the batch", name) for i in range(x.ndim - core))


def matrix_center(center: TensorVariable | Pair, given: Partition, blocks: Partition) -> Canonical:
    """A symbolic ρ, or a symbolic (A, λ), on the ``blocks``.

    If it comes from a prior, it has that prior's partition. Otherwise it has the ``given`` one,
    which is ``blocks`` in the order of the labels.
    """
    if not isinstance(center, Variable):
        return _from_covariance(center[0], center[1], given, blocks)
    if BuiltFor.says(center, "is_canonical"):
        raise ValueError(
            "center is the A of a BlockCovariancePrior, which is no matrix of correlations; "
            "pass the pair that the prior returned, as center=(A, lam)"
        )
    K = blocks.K
    if center.ndim == 0 or (center.ndim > 1 and center.type.shape[-2:] == (1, 1)):
        rho = center * floats(np.ones((K, K)))
    else:
        own, rho = block_matrix("center", center, _partition_of(center, given, blocks))
        rho = _refined(rho, _parents(blocks, own))
    rho = pt.specify_shape(rho.astype(floats(0).dtype), (*rho.type.shape[:-2], K, K))
    return Canonical(*factor_rho(rho, blocks.sizes))


def _from_covariance(
    A: TensorVariable, lam: TensorVariable, given: Partition, blocks: Partition
) -> Canonical:
    """By Theorem 1, (A − diag λ) / √(n_k n_l) holds the entries, which finer blocks inherit."""
    if A.ndim != lam.ndim + 1:
        raise ValueError(
            "a pair of tensors as center must be (A, lam), of the shapes (..., K, K) and (..., K), "
            f"not {A.type.shape} and {lam.type.shape}"
        )
    built_for = _partition_of(A, given, blocks)
    own, A = block_matrix("center", A, built_for)
    lam, parents = block_vector(lam, built_for, own), _parents(blocks, own)
    entries = _refined(A - lam[..., None] * floats(np.eye(own.K)), parents)
    share, lam = np.sqrt(blocks.sizes / own.sizes[parents]), lam[..., parents]
    A = entries * floats(np.outer(share, share)) + lam[..., None] * floats(np.eye(blocks.K))
    return Canonical(*factor(A, lam))


def _partition_of(matrix: TensorVariable, given: Partition, blocks: Partition) -> Partition:
    K = known_length(matrix, -1, "the number of blocks", "center")
    if matrix.ndim > 1 and (own := partition_behind(matrix, K)) is not None:
        return own
    if matrix.ndim < 2 or K != given.K:
        raise ValueError(
            f"center has the shape {matrix.type.shape}, but the partition has {given.K} blocks; "
            f"give one number, a {given.K} × {given.K} matrix, or the variable of a "
            "BlockCorrelationPrior on coarser blocks"
        )
    check_unnamed_center(matrix, given, blocks)
    return given


def _parents(blocks: Partition, coarser: Partition) -> np.ndarray:
    """The position (K,) in ``coarser`` of the block that holds each of the ``blocks``."""
    try:
        parents = blocks.parents(coarser)
    except ValueError as error:
        raise ValueError(f"center must be on the same blocks or on coarser ones: {error}") from None
    return coarser.labels.get_indexer(parents.labels)[parents.codes]


def _refined(matrix: TensorVariable, parents: np.ndarray) -> TensorVariable:
    if np.array_equal(parents, np.arange(matrix.type.shape[-1])):
        return matrix
    return matrix[..., parents[:, None], parents]


def scales_center(center: TensorVariable, blocks: Partition) -> TensorVariable:
    """A symbolic value for each variable, in the order of the ``blocks``' variables."""
    center = pt.atleast_1d(center).astype(floats(0).dtype)
    length, names = known_length(center, -1, "its length", "center"), variables_of(center)
    if length not in (1, blocks.n):
        raise ValueError(
            f"center must be one number, or {blocks.n}: one per variable, but its last axis has "
            f"length {length}; for a value per block, pass center[pb.Partition(labels).codes]"
        )
    if length == 1 or names is None or blocks.variables is None or names.equals(blocks.variables):
        return center
    return center[..., labelled.positions(names, blocks.variables, "center")]
