"""Keeps PyTensor 2 from running a kernel several times in one gradient.

It inlines a subgraph by copying the whole graph behind that subgraph too. The copies are then
simplified in different ways, and never merge again. So a graph with kernels has its subgraphs
inlined here first, without such copies.

The two rewrites join PyTensor's global list, at positions that depend on its own, and leave graphs
without a kernel alone. Run at any other position they change the speed, and not the result.
"""

import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.basic import GraphRewriter, in2out, node_rewriter
from pytensor.tensor.basic import AllocDiag
from pytensor.tensor.blockwise import Blockwise

#: Just before PyTensor inlines most subgraphs, and just before "specialize" inlines `AllocDiag`.
#: Its own shortcuts for diagonal matrices have run by then.
_EARLY, _LATE = -0.02, 1.9


@node_rewriter([OpFromGraph])
def _inline(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    op = node.op
    if not op.is_inline:
        return None
    fresh = [x.type() for x in op.inner_inputs]
    outputs = clone_replace(op.inner_outputs, dict(zip(op.inner_inputs, fresh, strict=True)))
    return graph_replace(outputs, dict(zip(fresh, node.inputs, strict=True)), strict=False)


@node_rewriter([AllocDiag, Blockwise])
def write_out_diagonal(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """The gradients of a diagonal and of a Cholesky factor build such matrices."""
    op = getattr(node.op, "core_op", node.op)
    if not isinstance(op, AllocDiag) or op.offset:
        return None
    (d,) = node.inputs
    size = d.type.shape[-1] or d.shape[-1]
    matrix = pt.where(pt.eye(size, dtype="bool"), d[..., None], 0).astype(d.dtype)
    core = op.inner_outputs[0].ndim
    return [pt.moveaxis(matrix, (-2, -1), (op.axis1 - core, op.axis2 - core))]


class _OnlyWith(GraphRewriter):
    """A rewrite that leaves graphs without this kind of Op alone."""

    def __init__(self, kind: type, rewriter: GraphRewriter) -> None:
        self.kind = kind
        self.rewriter = rewriter

    def apply(self, fgraph: FunctionGraph) -> None:
        if any(isinstance(node.op, self.kind) for node in fgraph.apply_nodes):
            self.rewriter.rewrite(fgraph)


def register_inlining(kernel: type) -> None:
    """Add both rewrites to PyTensor's, for graphs that have an Op of the class ``kernel``."""
    early = _OnlyWith(kernel, in2out(_inline))
    optdb.register("inline_beside_kernels", early, "fast_run", "fast_compile", position=_EARLY)
    late = _OnlyWith(kernel, in2out(write_out_diagonal))
    optdb.register("diagonals_beside_kernels", late, "fast_run", position=_LATE)
