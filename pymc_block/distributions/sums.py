"""Block sums of standardised values: the only step of logp that touches all T × n numbers.

`block_sums` is plain PyTensor and takes any shapes. `BlockSums` is the same computation as one
compiled pass over a matrix, and its gradient as another. Backends other than C and Numba get
the plain graph in its place.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorVariable

from pymc_block._compat import PullbackOp

# All of fast math but "nnan" and "ninf": NaN marks a gap, and must otherwise propagate.
_kernel = numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc", "nsz"})


def block_sums(z: TensorVariable, codes: Any, K: int) -> TensorVariable:
    """Sum the last axis within each block: (..., n) to (..., K)."""
    z = pt.moveaxis(z, -1, 0)
    zeros = pt.zeros((K, *tuple(z.shape)[1:]), dtype=z.dtype)
    return pt.moveaxis(pt.inc_subtensor(zeros[codes], z), 0, -1)


class _OnePass(PullbackOp):
    """An Op with a Numba kernel, and a plain graph that says what the kernel computes."""

    __props__ = ("K", "gaps")

    def __init__(self, K: int, gaps: bool) -> None:
        self.K, self.gaps = K, gaps
        _register_with_numba()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.K, self.gaps)

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[Any]) -> None:
        outputs[0][0], outputs[1][0] = self.kernel(*inputs, self.K, self.gaps)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        fresh = [x.copy() if x.dtype.startswith("float") else x for x in inputs]
        known = dict(zip(self.plain(*fresh), _filled(outputs, cotangents), strict=True))
        return grad(None, fresh, known_grads=known, disconnected_inputs="ignore")

    def deviations(self, x: Any, mu: Any) -> TensorVariable:
        return pt.where(pt.isnan(x), 0, x - mu[:, None]) if self.gaps else x - mu[:, None]


class BlockSums(_OnePass):
    """The sums of z and of z², each (T, K), for z = (x − mu) · weight and x of shape (n, T)."""

    def make_node(self, x: Any, mu: Any, weight: Any, codes: Any) -> Apply:
        inputs = [pt.as_tensor(v) for v in (x, mu, weight, codes)]
        sums = pt.TensorType(inputs[2].dtype, (inputs[0].type.shape[1], self.K))
        return Apply(self, inputs, [sums(), sums()])

    def infer_shape(self, *args: Any) -> list[tuple[Any, ...]]:
        return [(args[-1][0][1], self.K)] * 2

    def plain(self, x: Any, mu: Any, weight: Any, codes: Any) -> list[TensorVariable]:
        z = (self.deviations(x, mu) * weight[:, None]).T
        return [block_sums(z, codes, self.K), block_sums(z**2, codes, self.K)]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        grads = super().pullback(inputs, outputs, cotangents)
        grads[1:3] = BlockSumsGrad(self.K, self.gaps)(*inputs, *_filled(outputs, cotangents))
        return grads

    @staticmethod
    @_kernel
    def kernel(x: Any, mu: Any, weight: Any, codes: Any, K: int, gaps: bool) -> Any:
        x = np.ascontiguousarray(x)
        n, T = x.shape
        sums, squares = np.zeros((K, T), weight.dtype), np.zeros((K, T), weight.dtype)
        for i in range(n):
            row, m, w, s, ss = x[i], mu[i], weight[i], sums[codes[i]], squares[codes[i]]
            for t in range(T):
                z = ((m if gaps and row[t] != row[t] else row[t]) - m) * w
                s[t] += z
                ss[t] += z * z
        return np.ascontiguousarray(sums.T), np.ascontiguousarray(squares.T)


class BlockSumsGrad(_OnePass):
    """The gradient of `BlockSums` for mu and weight, from the cotangents of its outputs."""

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor(v) for v in inputs]
        return Apply(self, tensors, [tensors[2].type(), tensors[2].type()])

    def infer_shape(self, *args: Any) -> list[tuple[Any, ...]]:
        return [args[-1][2]] * 2

    def plain(self, x: Any, mu: Any, weight: Any, codes: Any, g1: Any, g2: Any) -> list[Any]:
        d = self.deviations(x, mu)
        g = g1.T[codes] + 2 * weight[:, None] * d * g2.T[codes]
        g = pt.where(pt.isnan(x), 0, g) if self.gaps else g
        return [-weight * g.sum(axis=1), (g * d).sum(axis=1)]

    @staticmethod
    @_kernel
    def kernel(
        x: Any, mu: Any, weight: Any, codes: Any, g1: Any, g2: Any, K: int, gaps: bool
    ) -> Any:
        x, g1, g2 = np.ascontiguousarray(x), np.ascontiguousarray(g1.T), np.ascontiguousarray(g2.T)
        n, T = x.shape
        for_mu, for_weight = np.empty(n, weight.dtype), np.empty(n, weight.dtype)
        for i in range(n):
            row, m, w, a, b = x[i], mu[i], weight[i], g1[codes[i]], g2[codes[i]]
            total = weighted = 0.0
            for t in range(T):
                d = row[t] - m
                g = a[t] + 2 * w * d * b[t]
                seen = not gaps or d == d
                total += g if seen else 0.0
                weighted += g * d if seen else 0.0
            for_mu[i], for_weight[i] = -w * total, weighted
        return for_mu, for_weight


def _filled(outputs: list[Any], cotangents: list[Any]) -> list[Any]:
    return [
        pt.zeros_like(out) if isinstance(g.type, DisconnectedType) else g
        for out, g in zip(outputs, cotangents, strict=True)
    ]


@cache
def _register_with_numba() -> None:
    # Importing PyTensor's Numba backend adds warning filters, so it waits until first use.
    from pytensor.link.numba.dispatch import basic

    @basic.register_funcify_and_cache_key(_OnePass)
    def funcify(op: _OnePass, node: Apply, **kwargs: Any) -> tuple[Any, str]:
        kernel, K, gaps = op.kernel, op.K, op.gaps

        @basic.numba_njit
        def one_pass(*inputs: Any) -> Any:
            return kernel(*inputs, K, gaps)

        code = kernel.py_func.__code__.co_code.hex()
        return one_pass, basic.default_hash_key_from_props(op, code=code)


@_vectorize_node.register(_OnePass)
def _vectorize(op: _OnePass, node: Apply, *batched: Any) -> Any:
    if all(new.ndim == old.ndim for new, old in zip(batched, node.inputs, strict=True)):
        return op.make_node(*batched)
    core = [x.type() for x in node.inputs]
    outputs = vectorize_graph(op.plain(*core), dict(zip(core, batched, strict=True)))
    return outputs


@node_rewriter([_OnePass])
def _use_plain_graph(fgraph: Any, node: Apply) -> list[TensorVariable]:
    return node.op.plain(*node.inputs)


optdb.register("plain_block_sums", in2out(_use_plain_graph), "jax", "mlx", "pytorch", position=0.05)
