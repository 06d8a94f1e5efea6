"""Judge the chains of a finished fit or trace."""

import numpy as np
import xarray as xr

from pymc_block._util.compat import get_group
from pymc_block.engines.mcmc.diagnostics import chain_doubts
from pymc_block.labels.partition import Partition
from pymc_block.workflow.result import SAMPLE

#: How the warning of `fit` about its chains begins.
UNRELIABLE = "the posterior is unreliable: "
#: In a fit, the first two restate ``rho``, and the data identify the third only in part.
_NOT_JUDGED = ("A", "lam", "weights")


def doubts_about_chains(idata: object, blocks: Partition | None) -> str:
    """What is wrong with the chains of a fit, a trace or some labelled draws, or nothing.

    The draws are judged as they are now, since they may have been thinned or cut.
    """
    if isinstance(idata, xr.DataArray):
        idata = idata.to_dataset(name=idata.name or "value")
    posterior = idata if isinstance(idata, xr.Dataset) else get_group(idata, "posterior")
    if (
        posterior is None
        or "draw" not in posterior.dims
        or posterior.attrs.get("method") == "exact"
    ):
        return ""
    if "chain" not in posterior.dims:
        posterior = posterior.expand_dims("chain")
    is_fit = "pymc_block_format" in posterior.attrs
    judged = {
        str(name): x.transpose(*SAMPLE, ...)
        for name, x in posterior.items()
        if not (is_fit and name in _NOT_JUDGED)
    }
    stats = get_group(idata, "sample_stats")
    diverging = np.zeros([posterior.sizes[dim] for dim in SAMPLE], dtype=bool)
    if stats is not None and "diverging" in stats and stats["diverging"].size == diverging.size:
        diverging = stats["diverging"].values.reshape(diverging.shape)
    labels = {name: [x[dim].values for dim in x.dims[2:]] for name, x in judged.items()}
    draws = {name: x.values for name, x in judged.items()}
    if doubts := chain_doubts(draws, diverging, blocks if is_fit else None, draws, labels):
        return doubts
    warnings = str(posterior.attrs.get("warnings", "")).splitlines()
    return next((x.removeprefix(UNRELIABLE) for x in warnings if x.startswith(UNRELIABLE)), "")
