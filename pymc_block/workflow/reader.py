"""The one door for results: a fit, or a trace with its model."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import xarray as xr

from pymc_block._interop.imported import is_imported
from pymc_block._util.compat import get_group
from pymc_block.workflow.member import Member
from pymc_block.workflow.result import Result
from pymc_block.workflow.stored import Fit

if TYPE_CHECKING:
    from pymc import Model


def is_result(idata: object) -> bool:
    """Whether this is an ArviZ object, or the posterior group of one."""
    return isinstance(idata, xr.Dataset | xr.DataTree) or hasattr(idata, "posterior")


def read_result(
    idata: object, model: "Model | None" = None, var_name: str | None = None, group: Hashable = None
) -> Result:
    """What the tools need of a result, or of one ``group`` of its rows."""
    result = _read(idata, model, var_name)
    return result if group is None else Member(result, group)


def _read(idata: object, model: "Model | None", var_name: str | None) -> Result:
    """A fit holds its own model, and has no use for another."""
    if isinstance(idata, Result):
        return idata
    if hasattr(idata, "rho_interval"):
        raise TypeError(
            "a Track has no posterior draws, which this function needs. For its next rows, call "
            "path.forecast(horizon, given={name: value}), whose result has draw and quantile; for "
            "its past, see path.rho and path.log_predictive"
        )
    posterior = get_group(idata, "posterior")
    if not isinstance(posterior, xr.Dataset):
        raise TypeError(
            "expected a whole result of pymc_block.fit or of a sampler, with its posterior group, "
            f"but this {type(idata).__name__} is none"
        )
    if "pymc_block_format" in posterior.attrs:
        if var_name not in (None, "x"):
            raise ValueError(f"a fit has no variable {var_name!r} to choose; leave var_name out")
        return Fit.read(idata)
    if model is None and is_imported("pymc"):  # without PyMC loaded there is no context
        import pymc

        model = pymc.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError(
            "this trace is not a whole result of pymc_block.fit, so it needs the model that was "
            "sampled; pass model=, or make the call inside `with model:`"
        )
    from pymc_block.workflow.trace.reader import read_trace  # loads PyMC

    return read_trace(idata, model, var_name)
