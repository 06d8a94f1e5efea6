"""`to_dense`: the n × n tensor, for the parts of PyMC that take nothing else."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block.distributions.ops.linalg import floats, outer
from pymc_block.distributions.parameters import block_matrix, variable_vectors
from pymc_block.labels.partition import PartitionLike, as_partition


def to_dense(
    rho: TensorLike, partition: PartitionLike, sigma: TensorLike | None = None
) -> TensorVariable:
    """The correlation or covariance of every pair of variables, as a tensor.

    Use it for ``pm.gp.cov.Coregion`` and the like. What takes the result has the cost of a dense
    matrix, so prefer `BlockMvNormal` or `BlockMatrixNormal` where one of them will do.

    Parameters
    ----------
    rho : tensor_like, shape (..., K, K)
        Within-block correlations on the diagonal, and between-block correlations off it.
    partition : Partition or labels
        The block of each variable. The result has the variables in this order.
    sigma : tensor_like, shape (..., n), optional
        A standard deviation for each variable. The default gives the correlation matrix.

    Returns
    -------
    TensorVariable, shape (..., n, n)

    Examples
    --------
    >>> pb.to_dense([[0.5, 0.1], [0.1, 1.0]], list("aba")).eval()
    array([[1. , 0.1, 0.5],
           [0.1, 1. , 0.1],
           [0.5, 0.1, 1. ]])
    """
    blocks, matrix = block_matrix("rho", rho, as_partition(partition))
    codes = np.array(blocks.codes)
    dense = pt.where(np.eye(blocks.n, dtype=bool), floats(1), matrix[..., codes[:, None], codes])
    return dense if sigma is None else dense * outer(*variable_vectors(blocks, sigma=sigma))
