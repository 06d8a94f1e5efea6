"""`correlation_from_log`: block correlation matrices from unconstrained ones."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block._util.messages import quote
from pymc_block.distributions.ops.exponential import UnitExponential
from pymc_block.distributions.ops.linalg import (
    diagonal,
    fill_singles,
    floats,
    shape_of,
    with_diagonal,
)
from pymc_block.distributions.ops.markers import BuiltFor
from pymc_block.distributions.parameters import block_matrix
from pymc_block.labels.partition import Partition, PartitionLike, as_partition


def correlation_from_log(gamma: TensorLike, blocks: PartitionLike) -> TensorVariable:
    """The block correlation matrix C whose matrix logarithm has the entries ``gamma``.

    Every symmetric ``gamma`` gives exactly one valid matrix, and every valid matrix has a
    ``gamma`` (Archakov and Hansen, 2021). So ``gamma`` can be a regression on age or dose. Zero
    gives the identity, and for two variables ``gamma`` is Fisher's z.

    Its entries shrink as blocks grow: a block of n alone, with the correlation r, has
    γ = log(1 + n r / (1 − r)) / n. So divide a prior's scale for γ_kl by √(n_k n_l).

    Parameters
    ----------
    gamma : tensor_like, shape (..., K, K)
        The entry of log C for two different variables, for each pair of blocks. The diagonal is
        for two members of one block, and is ignored for one-variable blocks. A tensor that is not
        symmetric is averaged with its transpose.
    blocks : Partition or labels
        The block of each variable.

    Returns
    -------
    TensorVariable, shape (..., K, K)
        ``rho``, with the within-block correlations on its diagonal. It has first derivatives.

    See Also
    --------
    BlockMatrix.to_log_correlation : The inverse.

    Examples
    --------
    >>> rho = pb.correlation_from_log([[0.4, 0.1], [0.1, 0.2]], list("aaabb")).eval()
    >>> pb.BlockMatrix.from_correlation(rho, list("aaabb")).to_log_correlation().round(9)
    array([[0.4, 0.1],
           [0.1, 0.2]])
    """
    given = as_partition(blocks)
    partition, tensor = block_matrix("gamma", gamma, given)
    sizes, K = partition.sizes, partition.K
    used = ~np.diag(sizes == 1)
    if isinstance(tensor, Constant) or not isinstance(gamma, TensorVariable):
        _check_numbers(np.where(used, tensor.eval(mode="FAST_COMPILE"), 0), partition)
    tensor = tensor if used.all() else pt.where(used, tensor, 0)
    batch = shape_of(tensor)[:-2]

    flat = pt.specify_shape(tensor.reshape((-1, K, K)), (None, K, K))
    A, d = UnitExponential()(flat, pt.as_tensor(np.array(sizes)))
    within = fill_singles(-pt.expm1(d - diagonal(flat)), A, sizes)
    rho = with_diagonal(A / floats(np.sqrt(np.outer(sizes, sizes))), within, K)
    rho = pt.specify_shape(rho.reshape((*batch, K, K)), tensor.type.shape)
    if isinstance(gamma, TensorVariable):
        return BuiltFor.of(rho, partition)
    order = partition.labels.get_indexer(given.labels)
    return rho if partition is given else rho[..., order, :][..., order]


def _check_numbers(gamma: np.ndarray, blocks: Partition) -> None:
    for bad, rule in (
        (~np.isfinite(gamma), "finite"),
        (~np.isclose(gamma, np.swapaxes(gamma, -1, -2)), "symmetric"),
    ):
        if bad.any():
            pair = quote(blocks.labels[np.argwhere(bad)[0, -2:]])
            raise ValueError(f"gamma must be {rule}, but is not for the blocks ({pair})")
