"""Ops that pair a Numba kernel with the plain graph that says what it computes.

The C and Numba backends run the kernel. Every other backend, batching and second derivatives get
the plain graph in its place. So do all backends if PyTensor changes the private hooks that a kernel
needs.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad, grad_undefined
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.blockwise import Blockwise

from pymc_block._interop.inlining import register_inlining
from pymc_block._interop.op_hooks import register_op
from pymc_block._util.jit import source_digest
from pymc_block.distributions.compat import PYTENSOR_3, PullbackOp, Tensors

Array: TypeAlias = np.ndarray
Shapes: TypeAlias = list[tuple[TensorVariable, ...]]
#: A read-only input with more numbers than this is not copied.
_MOST_COPIED = 10_000


class KernelOp(PullbackOp):
    """Subclasses define ``make_node``, ``plain(*inputs)`` and ``kernel(*inputs, *options)``."""

    __props__ = ("options",)

    def __init__(self, *options: int) -> None:
        self.options = options
        self.registered = _register()

    def __call__(self, *inputs: TensorLike, **kwargs: Any) -> Any:
        if self.registered:
            return super().__call__(*inputs, **kwargs)
        outputs = self.plain(*map(pt.as_tensor, inputs))
        return outputs if outputs[1:] else outputs[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.options

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[Any]) -> None:
        results = self.kernel(*map(_writable, inputs), *self.options)
        for output, result in zip(outputs, results if outputs[1:] else [results], strict=True):
            output[0] = result

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        fresh = [x.copy() if _may_vary(x) else x for x in inputs]
        # Not for the constants: an equal one may also feed the graph before this Op.
        free = [x for x in fresh if _may_vary(x)]
        found = _pull_back(self.plain(*fresh), filled(outputs, cotangents), free) if free else []
        slopes = dict(zip(free, found, strict=True))
        return [slopes[x] if x in slopes else self._no_slope(i, x) for i, x in enumerate(fresh)]

    def _no_slope(self, position: int, x: TensorVariable) -> TensorVariable:
        """The gradient for a constant, or for an index, which changes only in steps."""
        if isinstance(x, Constant):
            return grad_undefined(self, position, x)
        return x.zeros_like(dtype=pytensor.config.floatX)


class PairedOp(KernelOp):
    """A kernel whose gradient is the kernel of the `GradientOp` class ``gradient``.

    Its first ``free`` inputs may vary, and the others must be constants.
    """

    free: int
    gradient: type["GradientOp"]

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> Tensors:
        slopes = self.gradient(*self.options)(*inputs, *filled(outputs, cotangents))
        slopes = slopes if self.free > 1 else [slopes]
        return slopes + [self._no_slope(i, x) for i, x in enumerate(inputs)][self.free :]


class GradientOp(KernelOp):
    """From the inputs of ``forward`` and its ``cotangents``, the gradients for the free ones."""

    forward: type[PairedOp]
    cotangents: int

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, inputs, [x.type() for x in inputs[: self.forward.free]])

    def infer_shape(self, *args: Shapes) -> Shapes:
        return list(args[-1][: self.forward.free])

    def plain(self, *inputs: TensorVariable) -> Tensors:
        free = [x.copy() for x in inputs[: self.forward.free]]
        outputs = self.forward(*self.options).plain(*free, *inputs[len(free) : -self.cotangents])
        return _pull_back(outputs, list(inputs[-self.cotangents :]), free)


class OpaqueOp(KernelOp):
    """A kernel without a plain graph, such as an iteration. JAX calls back into it.

    Subclasses define ``in_jax()``, which returns a JAX function made with `callback`.
    """

    #: The axes of the inputs and outputs, as for a generalised ufunc.
    signature: str

    def __call__(self, *inputs: TensorLike, **kwargs: Any) -> Any:
        return PullbackOp.__call__(self, *inputs, **kwargs)

    def callback(self, outputs: Any, *inputs: Any) -> Any:
        """The kernel's results inside a JAX function; ``outputs`` has their shapes and types."""
        import jax

        def run(*arrays: Any) -> Any:
            return self.kernel(*(_writable(np.asarray(x)) for x in arrays), *self.options)

        return jax.pure_callback(run, outputs, *inputs, vmap_method="sequential")


def _pull_back(outputs: Tensors, cotangents: Tensors, inputs: Tensors) -> Tensors:
    # Copies, because a known cotangent would hide what reaches one output through another.
    known = {x.copy(): slope for x, slope in zip(outputs, cotangents, strict=True)}
    return grad(None, inputs, known_grads=known, disconnected_inputs="ignore")


def _may_vary(x: TensorVariable) -> bool:
    return x.dtype.startswith("float") and not isinstance(x, Constant)


def _writable(x: Array) -> Array:
    """Numba would compile a kernel again for each mixture of read-only and writable arrays.

    It also recognises the writable ones several times as quickly.
    """
    return x if x.flags.writeable or x.size > _MOST_COPIED else np.array(x)


def filled(outputs: Tensors, cotangents: Tensors) -> Tensors:
    """The cotangents, with zeros for the outputs that nothing uses."""
    return [
        pt.zeros_like(out) if isinstance(g.type, DisconnectedType) else g
        for out, g in zip(outputs, cotangents, strict=True)
    ]


@cache
def _register() -> bool:
    """Tell PyTensor how to batch a kernel and how to compile it. False if it no longer listens."""
    return register_op(KernelOp, _vectorize, _funcify)


def _funcify(
    jit: Callable[..., Any], op: KernelOp, node: Apply, **kwargs: Any
) -> tuple[Callable[..., Any], str | None]:
    kernel, options = op.kernel, op.options
    if not options:  # each further wrapper makes LLVM optimise the whole kernel once more
        return kernel, _cache_key(op)

    @jit
    def run_kernel(*inputs: np.ndarray) -> Any:
        return kernel(*(inputs + options))

    return run_kernel, _cache_key(op)


@cache
def _cache_key(op: KernelOp) -> str | None:
    kind, options = type(op), op.options
    try:
        source = Path(inspect.getfile(kind)).read_text(encoding="utf-8")
    except OSError:
        return None
    reached = source_digest(kind.kernel.py_func)
    return sha256(f"{kind.__name__}{options}{source}{reached}".encode()).hexdigest()


def _vectorize(op: KernelOp, node: Apply, *batched: Variable) -> Apply | Tensors:
    if all(new.ndim == old.ndim for new, old in zip(batched, node.inputs, strict=True)):
        return op.make_node(*batched)
    if isinstance(op, OpaqueOp):
        return Blockwise(op, signature=op.signature).make_node(*batched)
    core = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    return vectorize_graph(op.plain(*core), dict(zip(core, batched, strict=True)))


@cache
def _register_in_jax() -> None:
    with suppress(ImportError):  # the rewrite below runs for other backends too
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(OpaqueOp)(lambda op, **kwargs: op.in_jax())


@node_rewriter([KernelOp, Blockwise])
def _use_plain_graph(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    if isinstance(getattr(node.op, "core_op", node.op), OpaqueOp):
        _register_in_jax()
        return None
    return node.op.plain(*node.inputs) if isinstance(node.op, KernelOp) else None


optdb.register("plain_block_ops", in2out(_use_plain_graph), "jax", "mlx", "pytorch", position=0.05)
if not PYTENSOR_3:
    register_inlining(KernelOp)
