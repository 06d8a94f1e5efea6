"""The linear map from white noise to a block-correlated row."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_block._util.jit import compiled
from pymc_block.distributions.compat import Tensors
from pymc_block.distributions.ops.kernel_op import Array, KernelOp, Shapes
from pymc_block.distributions.ops.linalg import matvec
from pymc_block.distributions.ops.sums import block_sums


def colour(
    z: TensorVariable,
    chol: TensorVariable,
    lam: TensorVariable,
    codes: TensorVariable | np.ndarray,
    root_sizes: TensorVariable | np.ndarray,
) -> TensorVariable:
    """Q diag(chol, √λ_1 I, …, √λ_K I) Q′z, in O(n + K²) for each row of z (..., n).

    The scaled block sums are the first K entries of Q′z, and the deviations from the block means
    hold the rest. So all of z is scaled by √λ, and then the sums are corrected.
    """
    white = block_sums(z, codes, chol.type.shape[-1]) / root_sizes
    correction = (matvec(chol, white) - pt.sqrt(lam) * white) / root_sizes
    return pt.sqrt(lam)[..., codes] * z + correction[..., codes]


def colour_draws(
    z: TensorVariable, chol: TensorVariable, lam: TensorVariable, codes: TensorVariable
) -> TensorVariable:
    """`colour` as one kernel where it can be, which compiles far sooner than the graph does."""
    if (z.ndim, chol.ndim, lam.ndim, codes.ndim) == (2, 2, 1, 1):
        return _Colour()(z, chol, lam, codes)
    return _Colour().plain(z, chol, lam, codes)[0]


class _Colour(KernelOp):
    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [inputs[0].type()])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [args[-1][0]]

    def plain(self, *inputs: TensorVariable) -> Tensors:
        z, chol, lam, codes = inputs
        ones = (codes >= 0).astype(z.dtype)  # PyTensor 2's JAX backend fails on pt.ones here
        return [colour(z, chol, lam, codes, pt.sqrt(block_sums(ones, codes, chol.type.shape[-1])))]

    @staticmethod
    @compiled
    def kernel(z: Array, chol: Array, lam: Array, codes: Array) -> Array:
        (T, n), K = z.shape, len(lam)
        sizes, white, correction, root_lam = np.zeros(K), np.zeros(K), np.zeros(K), np.zeros(K)
        rows = np.empty((T, n), z.dtype)
        for i in range(n):
            sizes[codes[i]] += 1
            root_lam[codes[i]] = np.sqrt(lam[codes[i]])
        for t in range(T):
            white.fill(0.0)
            for i in range(n):
                white[codes[i]] += z[t, i]
            for k in range(K):
                white[k] /= np.sqrt(sizes[k])
                total = -root_lam[k] * white[k]
                for j in range(k + 1):
                    total += chol[k, j] * white[j]
                correction[k] = total / np.sqrt(sizes[k])
            for i in range(n):
                rows[t, i] = root_lam[codes[i]] * z[t, i] + correction[codes[i]]
        return rows
