"""The scales of `BlockScalePrior`: σ_i = center_i exp(raw_i − r̄_k) level_k / √λ_k.

r̄_k is the mean of block k's raw values, weighted by ``share``, which sums to one in each block.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block._util.jit import compiled
from pymc_block.distributions.compat import Tensors
from pymc_block.distributions.ops.kernel_op import Array, KernelOp, Shapes
from pymc_block.distributions.ops.linalg import floats
from pymc_block.distributions.ops.sums import block_sums


def block_scales(
    raw: TensorVariable,
    level: TensorLike,
    lam: TensorLike,
    center: Array,
    share: Array,
    codes: Array,
) -> TensorVariable:
    """σ (..., n), from ``raw`` (..., n), and from ``level`` and ``lam`` (..., K)."""
    free = [pt.as_tensor(x) for x in (raw, level, lam)]
    inputs = [*free, *map(pt.as_tensor, (floats(center), floats(share), np.array(codes)))]
    if all(x.ndim == 1 and x.dtype == inputs[3].dtype for x in free):
        return _Scales()(*inputs)
    return _Scales().plain(*inputs)[0]


class _Scales(KernelOp):
    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [inputs[3].type()])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [args[-1][3]]

    def plain(self, *inputs: TensorVariable) -> Tensors:
        raw, level, lam, center, share, codes = inputs
        means = block_sums(raw * share, codes.data, codes.data.max() + 1)
        return [center * pt.exp(raw - means[..., codes]) * (level / pt.sqrt(lam))[..., codes]]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        _, level, lam, _, share, codes = inputs
        slopes = _ScalesGradient()(outputs[0], cotangents[0], level, lam, share, codes)
        return slopes + [self._no_slope(i, x) for i, x in enumerate(inputs)][3:]

    @staticmethod
    @compiled
    def kernel(
        raw: Array, level: Array, lam: Array, center: Array, share: Array, codes: Array
    ) -> Array:
        if len(raw) != len(codes):
            raise ValueError("the raw scales do not have one entry for each variable")
        factor, sigma = np.zeros(len(level), raw.dtype), np.zeros(len(raw), raw.dtype)
        means = np.zeros(len(level), raw.dtype)
        for i in range(len(raw)):
            means[codes[i]] += share[i] * raw[i]
        for k in range(len(level)):
            factor[k] = level[k] / np.sqrt(lam[k])
        for i in range(len(raw)):
            sigma[i] = center[i] * np.exp(raw[i] - means[codes[i]]) * factor[codes[i]]
        return sigma


class _ScalesGradient(KernelOp):
    """From σ and its cotangent, whose product is the slope in log σ."""

    def make_node(self, *inputs: TensorVariable) -> Apply:
        sigma, _, level, lam, *_ = inputs
        return Apply(self, inputs, [sigma.type(), level.type(), lam.type()])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [args[-1][0], args[-1][2], args[-1][3]]

    def plain(self, *inputs: TensorVariable) -> Tensors:
        sigma, cotangent, level, lam, share, codes = inputs
        totals = block_sums(sigma * cotangent, codes.data, codes.data.max() + 1)
        return [sigma * cotangent - share * totals[codes], totals / level, -totals / (2 * lam)]

    @staticmethod
    @compiled
    def kernel(
        sigma: Array, cotangent: Array, level: Array, lam: Array, share: Array, codes: Array
    ) -> tuple[Array, Array, Array]:
        for_raw, totals = np.zeros(len(sigma), sigma.dtype), np.zeros(len(level), sigma.dtype)
        for_level, for_lam = np.zeros(len(level), sigma.dtype), np.zeros(len(level), sigma.dtype)
        for i in range(len(sigma)):
            totals[codes[i]] += sigma[i] * cotangent[i]
        for i in range(len(sigma)):
            for_raw[i] = sigma[i] * cotangent[i] - share[i] * totals[codes[i]]
        for k in range(len(level)):
            for_level[k] = totals[k] / level[k]
            for_lam[k] = -totals[k] / (2 * lam[k])
        return for_raw, for_level, for_lam
