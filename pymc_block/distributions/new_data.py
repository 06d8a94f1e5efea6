"""What ``pm.set_data`` hands to the data of a distribution of rows.

It passes the values to the ``filter`` of the type in the variable's container, which copies of the
model keep. So that is where they are looked at.
"""

import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_block._interop.type_filters import replace_filter
from pymc_block._util.messages import quote, warn
from pymc_block.distributions.naming import check_filters
from pymc_block.distributions.ops.linalg import floats
from pymc_block.labels.names import are_numbered, flat_index


@dataclass
class _Reordered:
    """A container's first ``values`` as they were given, and the ``orders`` that its dims took."""

    values: np.ndarray
    dims: tuple[str, ...]
    orders: dict[str, np.ndarray]

    def aligned(self) -> np.ndarray:
        values = self.values
        for dim, order in self.orders.items():
            values = values.take(order, self.dims.index(dim))
        return values


class _Watch:
    """A container's ``filter``. ``dim`` has the ``names`` that the labels were matched with."""

    reordered: _Reordered | None = None

    def __init__(self, data: SharedVariable, model: pm.Model) -> None:
        self.plain, self.name = data.container.type, data.name
        self.model: weakref.ref | None = weakref.ref(model)
        self.observed = False
        self.dim: str | None = None
        self.names = pd.Index([])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"model": None}  # a copy belongs to another model

    def __call__(self, values: Any, *args: Any, **kwargs: Any) -> np.ndarray:
        if np.ma.isMaskedArray(values):  # PyMC masks NaN, and Numba refuses any masked array
            values = np.ma.filled(values.astype(self.plain.dtype), np.nan)
            if not self.observed:
                warn(
                    f"the new values of {self.name!r} have NaN, which can make the mean and the "
                    "density of their rows NaN; fill them in, or drop those rows from all the data"
                )
        own = None if self.model is None else self.model()
        model = pm.Model.get_context(error_if_none=False) or own
        if model is not None and (coords := model.coords.get(self.dim)) is not None:
            self._check_order(flat_index(coords))
        # PyTensor passes ``strict`` when it checks the values of a container that it has copied.
        if self.reordered is not None and not kwargs.get("strict"):
            values = self._in_order_of_coords(values, self.reordered)
        return self.plain.filter(values, *args, **kwargs)

    def _in_order_of_coords(self, values: np.ndarray, first: _Reordered) -> np.ndarray:
        """PyMC has dropped the names by now, so only the first array can be told by its values."""
        aligned = first.aligned()
        if any(np.array_equal(floats(values), floats(x), True) for x in (first.values, aligned)):
            return aligned
        selection = ", ".join(f"{dim!r}: list(model.coords[{dim!r}])" for dim in first.orders)
        warn(
            f"{self.name!r} was built from an array in another order than the coords of "
            f"{quote(first.orders)}. pm.set_data drops the names of the new values, so they are "
            f"taken to be in the order of the coords; pass array.sel({{{selection}}}), both to "
            "pm.set_data and to pymc.dims.Data"
        )
        return values

    def _check_order(self, coords: pd.Index) -> None:
        if not coords.equals(self.names) and not set(coords).isdisjoint(self.names):
            warn(
                f"the coords of {self.dim!r} are now {quote(coords, 3)}, but the labels and the "
                f"parameters keep the order {quote(self.names, 3)}, so the columns of "
                f"{self.name!r} are matched by position; put the new columns in that order and "
                "keep the coords, or build a new model"
            )


def watch_data(observed: object, parameters: Iterable[object], dim: str | None) -> None:
    """Watch the current model's ``pm.Data`` behind these. ``dim`` is that of the variables."""
    model = pm.modelcontext(None)
    for data in _data_behind(parameters, model):
        _watch(data, model)
    for data in _data_behind([observed], model):
        watch = _watch(data, model)
        watch.observed = True
        own = model.named_vars_to_dims.get(data.name) or (None,)
        watched = dim if dim in own or own[-1] is None else own[-1]
        coords = model.coords.get(watched)
        if coords is not None and not are_numbered(names := flat_index(coords)):
            watch.dim, watch.names = watched, names


def reorder_data(data: SharedVariable, dim: str, order: np.ndarray) -> None:
    """Put a ``pymc.dims.Data`` in this order, now and whenever it is set to its present values."""
    if np.array_equal(order, np.arange(len(order))):
        return
    watch = _watch(data, pm.modelcontext(None))
    first = watch.reordered or _Reordered(data.get_value(), data.type.dims, {})
    watch.reordered = None  # these values are not the user's
    data.set_value(data.get_value().take(order, first.dims.index(dim)))
    first.orders[dim] = order
    watch.reordered = first


def _data_behind(given: Iterable[object], model: pm.Model) -> list[SharedVariable]:
    roots = graph_inputs([x for x in given if isinstance(x, Variable)], blockers=model.basic_RVs)
    data = [x for x in roots if isinstance(x, SharedVariable) and model.named_vars.get(x.name) is x]
    return [x for x in data if x.type.dtype.startswith("float")]


def _watch(data: SharedVariable, model: pm.Model) -> _Watch:
    if not isinstance(data.container.type.filter, _Watch):
        replace_filter(data, _Watch(data, model))
        check_filters()
    return data.container.type.filter
