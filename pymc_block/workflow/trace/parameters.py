"""A distribution's parameters under all draws, be they shared by the rows or given for each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_block._util.messages import quote
from pymc_block.distributions.ops.patterns import as_regression, gathered
from pymc_block.model.rows import Shift
from pymc_block.model.shifted import Linear
from pymc_block.workflow.result import DiffersByRow
from pymc_block.workflow.trace.graph import Evaluated, Graph

#: A mean with more numbers than this, over all draws, repays the time of compiling it.
_WORTH_COMPILING = 2**25
#: How many numbers the distinct values of other parameters may take, which is half a gigabyte.
_MOST_FLOATS = 2**26
#: The parameters that may be NaN where the data are missing, and a number that does no harm there.
_STAND_INS = {"mu": 0.0, "sigma": 1.0}


@dataclass(frozen=True)
class Parameters:
    """The ``tensors`` of one variable, and the number of ``core_axes`` of each.

    ``observed_shape`` has the leading axes of its observations, if it has any. If the parameters
    are ``for_scoring`` observed cells, `_STAND_INS` replace any NaN that would spread to those.
    """

    graph: Graph
    tensors: dict[str, TensorVariable]
    core_axes: dict[str, int]
    observed_shape: tuple[int, ...] | None
    for_scoring: bool

    @cached_property
    def by_row(self) -> dict[str, tuple[int, ...]]:
        """The leading axes of those that have a value for each row."""
        found = {}
        for name, x in self.tensors.items():
            count = x.ndim - self.core_axes[name]
            shape = x.type.shape[:count]
            found[name] = self.graph.first(x).shape[:count] if None in shape else shape
        return {name: shape for name, shape in found.items() if np.prod(shape) != 1}

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The axes along which the rows lie."""
        own = np.broadcast_shapes(*self.by_row.values())
        if self.observed_shape is None:
            return own
        if any(a not in (1, b) for a, b in zip(own[::-1], self.observed_shape[::-1], strict=False)):
            raise ValueError(
                f"the model's parameters are for {np.prod(own)} other rows than were fitted, and "
                "the trace lacks the data to restore them; put those back with pm.set_data"
            )
        return self.observed_shape

    def require_shared(self, *names: str) -> None:
        for name in filter(self.by_row.__contains__, names):
            what = "the matrix" if name in ("chol", "lam") else name
            raise DiffersByRow(
                f"{what} has the batch shape {self.by_row[name]}, so it differs from row to row, "
                "and this tool describes one matrix; loo, predict and log_predictive allow for "
                "that. For the matrix of a group, use fit(..., by=), or the trace's draws of it"
            )

    def shared(self, *names: str) -> list[np.ndarray]:
        """The draws (D, ...) of parameters that all rows share."""
        self.require_shared(*names)
        lead = {name: self.tensors[name].ndim - self.core_axes[name] for name in names}
        return self._draws(names, [self.tensors[name][(0,) * lead[name]] for name in names])

    def unknown(self, name: str) -> np.ndarray:
        """Where the mean or the scale is NaN: (T, n) if it differs by row, and otherwise (1, n)."""
        x = self._flat(name) if name in self.by_row else self.tensors[name]
        unknown = np.isnan(self.graph.first(x))
        return unknown.reshape(-1, unknown.shape[-1])

    def mu(self) -> np.ndarray:
        """The mean (D, n) that all rows share, or zero if each has its own."""
        if "mu" not in self.by_row:
            return self.shared("mu")[0]
        return np.broadcast_to(0.0, (len(self.graph), self.tensors["mu"].type.shape[-1]))

    @cached_property
    def shift(self) -> Shift | None:
        """The mean, if it differs by row."""
        if "mu" not in self.by_row:
            return None
        mu = self._flat("mu")
        if (regression := as_regression(mu)) and not self.graph.is_drawn(regression.design):
            design = np.asarray(self.graph.first(regression.design), float)
            return Linear(design, *self.graph.draws([regression.coefficients]))
        D, T, n = len(self.graph), int(np.prod(self.shape)), self.tensors["mu"].type.shape[-1]
        start, stop = pt.lscalars("start", "stop")
        function = self.graph.function(
            [mu[start:stop]], [start, stop], D * T * n > _WORTH_COMPILING
        )
        return Evaluated(function, np.arange(D), np.arange(T))

    def distinct(self, names: list[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each row's group (T,), as in ``rho[group]``, and the groups' draws (D, G, ...).

        A group's rows have equal parameters under every draw.
        """
        tables, D = [self._table(name) for name in names], len(self.graph)
        keys = [self._keys(table)[index] for table, index in tables]
        _, first, groups = np.unique(keys, return_index=True, return_inverse=True, axis=1)
        own = [table[index[first]] for table, index in tables]
        if D * sum(x.size for x in self.graph.function(own)(0)) > _MOST_FLOATS:
            raise DiffersByRow(
                f"the rows have {len(first):,} different values of {quote(names)}, too many to "
                f"hold for {D:,} draws; thin the trace, as with idata.sel(draw=slice(0, None, 10))"
            )
        return groups.ravel(), dict(zip(names, self._draws(names, own), strict=True))

    def _draws(self, names: Sequence[str], tensors: list[TensorVariable]) -> list[np.ndarray]:
        draws = self.graph.draws(tensors)
        for i, name in enumerate(names):
            if self.for_scoring and name in _STAND_INS and (unknown := np.isnan(draws[i][0])).any():
                draws[i] = np.where(unknown, _STAND_INS[name], draws[i])
        return draws

    def _table(self, name: str) -> tuple[TensorVariable, np.ndarray]:
        """A parameter as a table, and each row's entry (T,) in that."""
        x = self._flat(name)
        if (found := gathered(x)) and not self.graph.is_drawn(found.index):
            return found.table, self.graph.first(found.index)
        return x, np.arange(np.prod(self.shape))

    def _keys(self, table: TensorVariable) -> np.ndarray:
        """A hash of each entry's draws, which finds equal ones however the graph is written."""
        function, rng = self.graph.function([table]), np.random.default_rng(0)
        keys = np.zeros(len(function(0)[0]), np.uint64)
        for d in range(len(self.graph)):
            bits = (
                np.ascontiguousarray(function(d)[0], float).reshape(len(keys), -1).view(np.uint64)
            )
            odd = rng.integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
            keys += (bits ^ (bits >> 32)) @ odd
        return keys

    def _flat(self, name: str) -> TensorVariable:
        """A parameter with one leading axis, for all the rows."""
        x, shape = self.tensors[name], self.shape
        if self.by_row[name] == shape and len(shape) == 1:
            return x
        core = x.type.shape[x.ndim - self.core_axes[name] :]
        return pt.broadcast_to(x, (*shape, *core)).reshape((-1, *core))
