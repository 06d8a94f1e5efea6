"""The coords of a DataArray in ``pymc.dims.Data`` and in ``pm.observe``, which both drop them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.xtensor.type import XTensorType, XTensorVariable

from pymc_block._interop.dims_data import keeps_coords, remember_coords_of_data
from pymc_block._interop.type_filters import replace_filter_variable
from pymc_block._util.messages import warn
from pymc_block.distributions.naming import array_order, check_filters, last_coords
from pymc_block.distributions.new_data import reorder_data
from pymc_block.labels.names import flat_index


def prepare_data() -> None:
    """Let each later ``pymc.dims.Data`` keep its coords for `align_data`, or warn if it cannot."""
    remember_coords_of_data(flat_index)
    if not keeps_coords():
        warn(
            "with this version of PyMC, pymc.dims.Data takes a DataArray by position; put the "
            "array in the order of the model's coords first, with array.sel"
        )


def align_data(given: Sequence[object], dims: Sequence[str]) -> None:
    """Put the ``pymc.dims.Data`` behind these in the order of the model's coords for ``dims``."""
    for data in graph_inputs([x for x in given if isinstance(x, Variable)]):
        indexes = getattr(data.tag, "indexes", {})
        for dim in dims:
            if dim in indexes and (wanted := last_coords(dim)) is not None:
                length = data.get_value(borrow=True).shape[data.type.dims.index(dim)]
                if length == len(indexes[dim]):
                    reorder_data(data, dim, array_order(repr(data.name), indexes.pop(dim), wanted))


def aligned(name: str, x: Any, names: Mapping[str, pd.Index | None]) -> Any:
    """x in the order of these names for some of its dimensions, if it is a labelled DataArray."""
    for dim, wanted in names.items() if isinstance(x, xr.DataArray) else ():
        if wanted is not None and dim in x.indexes:
            x = x.isel({dim: array_order(name, flat_index(x.indexes[dim]), wanted)})
    return x


def take_by_coords(x: XTensorVariable, dims: Sequence[str]) -> XTensorVariable:
    """`take_by_name` for a variable with named dimensions, and the model's coords of those."""
    replace_filter_variable(x, _filter, {dim: last_coords(dim) for dim in dims})
    check_filters()
    return x


def _filter(
    plain: XTensorType, names: Mapping[str, pd.Index | None], given: Any, *args: Any, **kwargs: Any
) -> Variable:
    return plain.filter_variable(aligned("the array", given, names), *args, **kwargs)
