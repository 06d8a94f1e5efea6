"""Evaluate parts of a model's graph under the draws of a trace."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from threading import Lock
from typing import Self

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_block._util.memory import check_memory
from pymc_block._util.messages import quote
from pymc_block.model.rows import Which
from pymc_block.workflow.result import SAMPLE

#: Gives the values of some tensors under one draw. It takes the draw's number and any arguments.
Function = Callable[..., list[np.ndarray]]


@dataclass(frozen=True)
class Graph:
    """A model, its draws, and the values of its data, where they are not the current ones."""

    model: pm.Model
    posterior: xr.Dataset
    data: Mapping[str, np.ndarray]

    def __len__(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    def leaves(self, outputs: Sequence[Variable]) -> list[Variable]:
        """The drawn variables and the data from which the outputs follow."""
        model = self.model
        stops = [*model.basic_RVs, *filter(self._is_recorded, model.deterministics)]
        found = list(ancestors(outputs, stops))
        if any(isinstance(x.type, RandomType) for x in found):
            raise ValueError(
                "a parameter of the distribution is random without being a variable of the model, "
                "as a minibatch is; pass a model that is written for all the rows"
            )
        return [x for x in found if x in stops or isinstance(x, SharedVariable)]

    def is_drawn(self, x: Variable) -> bool:
        """Whether x may differ from draw to draw."""
        return any(self._is_drawn(leaf) for leaf in self.leaves([x]))

    def function(
        self, outputs: Sequence[Variable], arguments: Sequence[Variable] = (), quick: bool = False
    ) -> Function:
        """``quick`` compiles it, which takes seconds. Otherwise it runs in NumPy."""
        leaves = self.leaves(outputs)
        inputs = [leaf.type() for leaf in leaves]
        compiled = pytensor.function(
            [*inputs, *arguments],
            clone_replace(list(outputs), dict(zip(leaves, inputs, strict=True))),
            mode=None if quick else "FAST_COMPILE",
            on_unused_input="ignore",
            accept_inplace=True,
        )
        arrays, lock = [self.values(leaf) for leaf in leaves], Lock()

        def call(draw: int, *values: object) -> list[np.ndarray]:
            with lock:
                return compiled(*(x[draw] for x in arrays), *values)

        return call

    def first(self, x: Variable) -> np.ndarray:
        """x under the first draw."""
        return np.asarray(self.function([x])(0)[0])

    def draws(self, outputs: Sequence[Variable]) -> list[np.ndarray]:
        """Each output under all D draws, as (D, ...)."""
        function, D = self.function(outputs), len(self)
        first = function(0)
        drawn = [i for i, x in enumerate(outputs) if self.is_drawn(x)]
        check_memory(
            D * sum(first[i].size for i in drawn),
            f"the distribution's parameters under {D:,} draws",
            "thin the trace first, as with idata.sel(draw=slice(None, None, 10))",
        )
        results = [np.broadcast_to(np.asarray(x, float), (D, *x.shape)) for x in first]
        for i in drawn:
            results[i] = np.empty(results[i].shape)
        for d in range(D if drawn else 0):
            values = function(d)
            for i in drawn:
                results[i][d] = values[i]
        return results

    def check_observed(self, rv: Variable) -> None:
        """Refuse a model that was written for other observations than the trace has."""
        value = self.model.rvs_to_values[rv]
        if isinstance(value, Constant) and not same_data(value.data, self.values(rv)[0]):
            raise ValueError(
                f"the trace was sampled with other observations of {rv.name!r} than this model "
                "has; pass the model that was sampled, and select only chains and draws"
            )

    def _is_drawn(self, leaf: Variable) -> bool:
        return not isinstance(leaf, SharedVariable) and leaf not in self.model.observed_RVs

    def _is_recorded(self, x: Variable) -> bool:
        """Whether the trace has a deterministic that still holds if the data change."""
        inputs = ancestors([x], self.model.free_RVs)
        return x.name in self.posterior and set(self.model.data_vars).isdisjoint(inputs)

    def values(self, leaf: Variable) -> np.ndarray:
        """A leaf (D, ...) under each draw."""
        if self._is_drawn(leaf):
            return self._drawn(leaf)
        if leaf.name in self.data:
            value = self.data[leaf.name]
        elif isinstance(leaf, SharedVariable):
            value = leaf.get_value()
        else:
            value = self.first(self.model.rvs_to_values[leaf])
        value = np.asarray(value, leaf.type.dtype)
        return np.broadcast_to(value, (len(self), *value.shape))

    def _drawn(self, leaf: Variable) -> np.ndarray:
        if leaf.name not in self.posterior:
            raise ValueError(
                f"the trace has no draws of {leaf.name!r}, on which the distribution depends; "
                "pass the model that was sampled, and keep that variable in the trace"
            )
        draws, shape = self.posterior[leaf.name].transpose(*SAMPLE, ...), leaf.type.shape
        dims = self.model.named_vars_to_dims.get(leaf.name) or ()
        if len(dims) == len(shape) and set(dims) <= set(draws.dims):
            draws = draws.transpose(*SAMPLE, *dims)
        for dim in dims:
            wanted = self.model.coords.get(dim)
            if wanted is not None and dim in draws.indexes:
                own = list(draws.indexes[dim])
                if own != list(wanted) and set(own) == set(wanted):
                    draws = draws.sel({dim: list(wanted)})
        found = draws.shape[2:]
        if len(found) != len(shape) or any(
            size not in (None, own) for size, own in zip(shape, found, strict=True)
        ):
            raise ValueError(
                f"{quote([leaf.name])} has the shape {found} in the trace, but {shape} in the "
                "model; pass the model that was sampled, and select only chains and draws"
            )
        return np.asarray(draws.values, leaf.type.dtype).reshape(len(self), *found)


@dataclass(frozen=True)
class Evaluated:
    """The `Shift` of any mean: ``function`` gives the rows from a start to a stop."""

    function: Function
    draws: np.ndarray
    rows: np.ndarray

    def select(self, draws: Which, rows: Which) -> Self:
        return replace(self, draws=self.draws[draws], rows=self.rows[rows])

    def values(self) -> np.ndarray:
        return np.array([self._one(d) for d in self.draws])

    def average(self) -> np.ndarray:
        return sum(self._one(d) / len(self.draws) for d in self.draws)  # type: ignore[return-value]

    def _one(self, draw: int) -> np.ndarray:
        start = self.rows.min()
        return np.asarray(self.function(draw, start, self.rows.max() + 1)[0])[self.rows - start]


def same_data(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether these are the same data, of which one may have been stored in single precision."""
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
