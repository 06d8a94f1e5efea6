"""What the package's random variables share."""

from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import constant_fold, normalize_rng_param
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_block._interop.pymc_hooks import register_resize

#: The lengths of a draw's leading axes.
Batch: TypeAlias = tuple[TensorVariable, ...]


class GraphRV(SymbolicRandomVariable):
    """A random variable whose draws are a graph of existing Ops, so that every backend has it."""

    @staticmethod
    def draw(
        rng: Variable, batch: Batch, *params: TensorVariable
    ) -> tuple[Variable, TensorVariable]:
        """The next generator, and draws whose leading axes are ``batch``."""
        raise NotImplementedError

    @classmethod
    def rv_op(
        cls, *params: TensorLike, size: TensorLike | None = None, rng: Variable | None = None
    ) -> TensorVariable:
        outer = [pt.as_tensor(p) for p in params]
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        # Fresh inner inputs, because one tensor may be passed for several parameters.
        inner = [p.type() for p in outer]
        batch = size
        if rv_size_is_none(size):
            batch = implicit_size_from_params(*inner, ndims_params=cls.ndims_params)
        outputs = list(cls.draw(rng, tuple(batch), *inner))
        return cls(inputs=[rng, size, *inner], outputs=outputs)(rng, size, *outer)


@register_resize(GraphRV)
def _resize(op: GraphRV, rv: TensorVariable, new_size: Batch, expand: bool) -> TensorVariable:
    """PyMC's own rule expands ``size`` alone, and so loses the axes that the parameters imply."""
    if expand:
        new_size = (*new_size, *tuple(rv.shape)[: rv.ndim - op.ndim_supp])
    return op.rv_op(*op.dist_params(rv.owner), size=new_size)


def constant(x: TensorVariable, ndim: int) -> np.ndarray:
    """The numbers of a constant parameter, without any batch axes that PyMC has added."""
    values = np.asarray(x.data if isinstance(x, Constant) else constant_fold([x])[0])
    return values.reshape(values.shape[values.ndim - ndim :])
