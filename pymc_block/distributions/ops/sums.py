"""Block sums of standardised values: the only step of logp that touches all T × n numbers.

`block_sums` is plain PyTensor and takes any shapes. `BlockSums` is the same computation as one
compiled pass over a matrix, and its gradient as another.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from pymc_block._util.jit import compiled, subroutine
from pymc_block.distributions.compat import Tensors
from pymc_block.distributions.ops.kernel_op import Array, KernelOp, Shapes, filled
from pymc_block.distributions.ops.linalg import shape_of


def block_sums(z: TensorVariable, codes: TensorVariable | np.ndarray, K: int) -> TensorVariable:
    """Sum the last axis within each block: (..., n) to (..., K)."""
    z = pt.moveaxis(z, -1, 0)
    zeros = pt.zeros((K, *shape_of(z)[1:]), dtype=z.dtype)
    return pt.moveaxis(pt.inc_subtensor(zeros[codes], z), 0, -1)


def block_order(codes: np.ndarray) -> np.ndarray | slice:
    """An index that puts the variables in block order, and adds no Op if they are in it."""
    return np.argsort(codes, kind="stable") if (np.diff(codes) < 0).any() else slice(None)


def rotate(sums: TensorVariable, squares: TensorVariable, counts: np.ndarray) -> Tensors:
    """y₀ and y_k'y_k, from each block's sum and sum of squares."""
    y0 = sums * (1 / np.sqrt(np.maximum(counts, 1))).astype(sums.dtype)
    return [y0, (squares - y0**2) * (counts > 1)]


def _deviations(x: TensorVariable, mu: TensorVariable, gaps: int) -> TensorVariable:
    if not gaps:
        return x - mu[:, None]
    # No NaN may enter the arithmetic, even where it is dropped: JAX's gradient would keep it.
    return (pt.where(pt.isnan(x), 0, x) - mu[:, None]) * ~pt.isnan(x)


def block_codes(ends: TensorVariable) -> np.ndarray:
    """The codes of variables in block order, from the constant that says where each block ends."""
    return np.repeat(np.arange(len(ends.data)), np.diff(ends.data, prepend=0))


@subroutine
def _deviation(x: float, mu: float, gaps: int) -> float:
    return 0.0 if gaps and x != x else x - mu


class BlockSums(KernelOp):
    """The sums of z and of z², each (K, T), for z = (x − mu) · weight and x of shape (n, T).

    The rows of x are in block order, and the constant ``ends`` (K,) says where each block ends.
    The one option is whether x has gaps.
    """

    def make_node(
        self, x: TensorVariable, mu: TensorVariable, weight: TensorVariable, ends: TensorVariable
    ) -> Apply:
        inputs = [pt.as_tensor(v) for v in (x, mu, weight, ends)]
        sums = pt.TensorType(inputs[2].dtype, (inputs[3].type.shape[0], inputs[0].type.shape[1]))
        return Apply(self, inputs, [sums(), sums()])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [(args[-1][3][0], args[-1][0][1])] * 2

    def plain(
        self, x: TensorVariable, mu: TensorVariable, weight: TensorVariable, ends: TensorVariable
    ) -> list[TensorVariable]:
        z = (_deviations(x, mu, *self.options) * weight[:, None]).T
        return [block_sums(v, block_codes(ends), len(ends.data)).T for v in (z, z**2)]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        grads = super().pullback(inputs, outputs, cotangents)
        grads[1:3] = BlockSumsGrad(*self.options)(*inputs, *filled(outputs, cotangents))
        return grads

    @staticmethod
    @compiled
    def kernel(x: Array, mu: Array, weight: Array, ends: Array, gaps: int) -> tuple[Array, Array]:
        x = np.ascontiguousarray(x)
        K, T, first = len(ends), x.shape[1], 0
        sums, squares = np.zeros((K, T), weight.dtype), np.zeros((K, T), weight.dtype)
        for k in range(K):
            s, ss, last = sums[k], squares[k], ends[k] - 1
            # Two variables at a time halve the traffic to the sums. An odd one is paired with
            # itself at weight zero.
            for i in range(first, last + 1, 2):
                j = min(i + 1, last)
                p, q, mp, mq, wp, wq = x[i], x[j], mu[i], mu[j], weight[i], weight[j] * (j - i)
                for t in range(T):
                    a, b = _deviation(p[t], mp, gaps) * wp, _deviation(q[t], mq, gaps) * wq
                    s[t] += a + b
                    ss[t] += a * a + b * b
            first = last + 1
        return sums, squares


class BlockSumsGrad(KernelOp):
    """The gradient of `BlockSums` for mu and weight, from the cotangents of its outputs."""

    def make_node(self, *inputs: TensorVariable) -> Apply:
        tensors = [pt.as_tensor(v) for v in inputs]
        return Apply(self, tensors, [tensors[2].type(), tensors[2].type()])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return [args[-1][2]] * 2

    def plain(
        self,
        x: TensorVariable,
        mu: TensorVariable,
        weight: TensorVariable,
        ends: TensorVariable,
        g1: TensorVariable,
        g2: TensorVariable,
    ) -> Tensors:
        d, codes = _deviations(x, mu, *self.options), block_codes(ends)
        g = g1[codes] + 2 * weight[:, None] * d * g2[codes]
        g = pt.where(pt.isnan(x), 0, g) if self.options[0] else g
        return [-weight * g.sum(axis=1), (g * d).sum(axis=1)]

    @staticmethod
    @compiled
    def kernel(
        x: Array, mu: Array, weight: Array, ends: Array, g1: Array, g2: Array, gaps: int
    ) -> tuple[Array, Array]:
        x, g1, g2 = np.ascontiguousarray(x), np.ascontiguousarray(g1), np.ascontiguousarray(g2)
        (n, T), first = x.shape, 0
        for_mu, for_weight = np.empty(n, weight.dtype), np.empty(n, weight.dtype)
        for k in range(len(ends)):
            a, b = g1[k], g2[k]
            for i in range(first, ends[k]):
                row, m, w = x[i], mu[i], weight[i]
                total = weighted = 0.0
                for t in range(T):
                    d = row[t] - m
                    g = a[t] + 2 * w * d * b[t]
                    seen = not gaps or d == d
                    total += g if seen else 0.0
                    weighted += g * d if seen else 0.0
                for_mu[i], for_weight[i] = -w * total, weighted
            first = ends[k]
        return for_mu, for_weight
