"""Keep the coords of the DataArray that a ``pymc.dims.Data`` is made from.

PyMC drops them and has no hook, so this wraps the function with which it makes the variable. The
wrapper adds a tag, and does no more. If PyMC makes the variable another way, `keeps_coords` is
false, and importing ``pymc_block.dims`` warns.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import pandas as pd
import pymc.dims.model
import xarray as xr
from pytensor.graph.basic import Variable


def remember_coords_of_data(read: Callable[[pd.Index], pd.Index]) -> None:
    """Give each later ``pymc.dims.Data`` the ``tag.indexes``, each as ``read`` returns it."""
    make = getattr(pymc.dims.model, "xtensor_shared", None)
    if make is None:
        return

    @wraps(make)
    def make_and_tag(x: Any, *args: Any, **kwargs: Any) -> Variable:
        data = make(x, *args, **kwargs)
        if isinstance(x, xr.DataArray):
            data.tag.indexes = {dim: read(x.indexes[dim]) for dim in x.dims if dim in x.indexes}
        return data

    pymc.dims.model.xtensor_shared = make_and_tag


def keeps_coords() -> bool:
    """Whether a ``pymc.dims.Data`` gets its tag, tried on a tiny one."""
    with pymc.Model(coords={"dim": ["a"]}, model=None):
        data = pymc.dims.Data("data", xr.DataArray([0.0], {"dim": ["a"]}, "dim"), dims=("dim",))
    return hasattr(data.tag, "indexes")
