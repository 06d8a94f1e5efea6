"""Our transforms for a variable of `pymc.dims`, whose axes have names."""

from collections.abc import Callable, Sequence
from typing import Self

import pytensor.tensor as pt
from pymc.dims.distributions.transforms import DimTransform
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.xtensor import as_xtensor
from pytensor.xtensor.type import XTensorVariable

from pymc_block.distributions.base import GraphRV


def to_axes(x: XTensorVariable, dims: Sequence[str]) -> TensorVariable:
    """x with these axes, of length one where it lacks them. It gains no leading axes."""
    own = [dim for dim in dims if dim in x.type.dims]
    values = (x if tuple(own) == x.type.dims else x.transpose(*own)).values
    dims = dims[dims.index(own[0]) :] if own else ()
    lacking = [axis for axis, dim in enumerate(dims) if dim not in own]
    return pt.expand_dims(values, lacking) if lacking else values


def plain_variable(x: Variable) -> TensorVariable:
    """The plain random variable that x names, and perhaps transposes."""
    while not isinstance(x.owner.op, GraphRV):
        x = x.owner.inputs[0]
    return x


class NamedTransform(DimTransform):
    """The plain transform that ``make`` gives for a plain random variable.

    The sampler's coordinates have the dimension ``free`` in place of the variable's core ones.
    """

    def __init__(self, name: str, make: Callable[[TensorVariable], Transform], free: str) -> None:
        self.name, self.make, self.free = name, make, free
        self.transform: Transform | None = None

    @classmethod
    def of_rows(cls, transform: Transform, rv: XTensorVariable) -> Self:
        """A transform of a row, whose coordinates keep the variable's own dimensions."""
        named = cls(transform.name, lambda _: transform, "")
        named._bind(rv)
        (named.free,) = named.core
        return named

    def _bind(self, rv: XTensorVariable) -> None:
        """Learn the variable's axes. PyMC calls `forward` on it as it joins the model."""
        self.transform, self.shown = self.make(plain_variable(rv)), rv.type.dims
        while isinstance(rv.owner.inputs[0], XTensorVariable):
            rv = rv.owner.inputs[0]
        cut = -self.transform.ndim_supp
        self.batch, self.core = rv.type.dims[:cut], rv.type.dims[cut:]

    def _apply(
        self,
        method: str,
        value: XTensorVariable,
        rv: Variable,
        ins: Sequence[str],
        outs: Sequence[str],
    ) -> XTensorVariable:
        function, inputs = getattr(self.transform, method), plain_variable(rv).owner.inputs
        result = function(to_axes(value, [*self.batch, *ins]), *inputs)
        dims = (*self.batch, *outs)
        return as_xtensor(result, dims=dims).transpose(*(d for d in self.shown if d in dims), ...)

    def forward(self, value: XTensorVariable, *inputs: Variable) -> XTensorVariable:
        if self.transform is None:
            self._bind(value)
        return self._apply("forward", value, inputs[0], self.core, [self.free])

    def backward(self, value: XTensorVariable, *inputs: Variable) -> XTensorVariable:
        return self._apply("backward", value, inputs[0], [self.free], self.core)

    def log_jac_det(self, value: XTensorVariable, *inputs: Variable) -> XTensorVariable:
        return self._apply("log_jac_det", value, inputs[0], [self.free], ())
