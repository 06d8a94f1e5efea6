"""Replicated data, for ArviZ's predictive checks."""

import numpy as np
import xarray as xr

from pymc_block._util.compat import get_group, with_group
from pymc_block._util.memory import available_bytes, check_memory
from pymc_block._util.messages import read_seed
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import FitResult, Seed
from pymc_block.tables.coordinates import FEATURE, OBS
from pymc_block.workflow.predict import fill_by_draw
from pymc_block.workflow.stored import Fit

#: By default the draws take at most this many bytes, and this share of the free memory.
_MOST_BYTES, _MOST_SHARE = 2**29, 0.25


def sample_posterior_predictive(
    idata: FitResult, *, draws: int | None = None, random_seed: Seed = None
) -> FitResult:
    """Draw tables like the observed one from a fit, for ArviZ's predictive plots.

    Each posterior draw gives one table. Its rows have the covariates, the groups and the missing
    values of the observed rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`, fresh or loaded from a netCDF file. It is not changed. For the trace of
        your own model, call ``pm.sample_posterior_predictive``.
    draws : int, optional
        Use this many evenly spaced draws of each chain. The default is all of them, or as many as
        fit in half a gigabyte and in a quarter of the free memory.
    random_seed : int or Generator, optional
        Makes the result reproducible.

    Returns
    -------
    InferenceData or DataTree
        The fit, with a ``posterior_predictive`` group. That holds ``x``, with the dims
        (chain, draw, obs, feature) and in the units of ``observed_data``.

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(100, 4))
    >>> idata = pb.fit(data, list("aabb"), random_seed=1, progressbar=False)
    >>> pb.sample_posterior_predictive(idata, draws=25).posterior_predictive["x"].shape
    (4, 25, 100, 4)
    """
    posterior = get_group(idata, "posterior")
    if isinstance(posterior, xr.Dataset) and "pymc_block_format" not in posterior.attrs:
        raise TypeError(
            "this is no result of pymc_block.fit; for the trace of your own model, call "
            "pm.sample_posterior_predictive(idata, model=model, extend_inferencedata=True)"
        )
    fit, rng = Fit.read(idata), read_seed(random_seed)
    table = fit.require_rows("sample_posterior_predictive")
    (T, n), missing = table.values.shape, np.isnan(table.values)
    if draws is None:
        room = min(_MOST_BYTES, _MOST_SHARE * available_bytes()) / table.values.nbytes
        draws = int(np.clip(room // len(fit.coords["chain"]), 1, len(fit.coords["draw"])))
    chosen, coords = fit.spaced_draws(draws)
    what = f"{len(chosen):,} tables of {T:,} rows and {n:,} variables"
    check_memory((len(chosen) + 4) * T * n, what, "lower draws")
    with one_blas_thread():
        x = fill_by_draw(
            fit.rows(), chosen, (T, n), lambda model, rows: model.draw(len(missing[rows]), rng)
        )
    x[:, missing] = np.nan
    coords |= {OBS: np.asarray(table.rows), FEATURE: fit.coords[FEATURE]}
    group = xr.Dataset({"x": (list(coords), x.reshape(-1, draws, T, n))}, coords)
    return with_group(idata, "posterior_predictive", group)
