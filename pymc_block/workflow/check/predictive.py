"""Replicated data, for ArviZ's predictive checks."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_block._util.compat import with_group
from pymc_block._util.memory import available_bytes, check_memory
from pymc_block._util.messages import read_seed
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import FitResult, Seed
from pymc_block.tables.coordinates import FEATURE, OBS
from pymc_block.workflow.predict import fill_by_draw
from pymc_block.workflow.reader import read_result
from pymc_block.workflow.stored import Fit

if TYPE_CHECKING:
    from pymc import Model

#: By default the draws take at most this many bytes, and this share of the free memory.
_MOST_BYTES, _MOST_SHARE = 2**29, 0.25


def sample_posterior_predictive(
    idata: FitResult,
    *,
    draws: int | None = None,
    random_seed: Seed = None,
    model: "Model | None" = None,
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
    model : pymc.Model, optional
        For a trace of `block_model` with latent values, which PyMC cannot replicate: that model.
        The default is the one on the context stack.

    Returns
    -------
    InferenceData or DataTree
        The fit, with a ``posterior_predictive`` group. That holds ``x``, with the dims
        (chain, draw, obs, feature) and in the units of ``observed_data``. If all columns are
        counts or categories and no value is missing, both groups hold integers.

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(100, 4))
    >>> idata = pb.fit(data, list("aabb"), random_seed=1, progressbar=False)
    >>> pb.sample_posterior_predictive(idata, draws=25).posterior_predictive["x"].shape
    (4, 25, 100, 4)
    """
    fit, rng = read_result(idata, model), read_seed(random_seed)
    if not isinstance(fit, Fit):
        raise TypeError(
            "this is no result of pymc_block.fit; for the trace of your own model, call "
            "pm.sample_posterior_predictive(idata, model=model, extend_inferencedata=True)"
        )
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
    observed = table.values
    if fit.discrete.all() and (observed % 1 == 0).all():  # ArviZ picks its plots by the dtype
        x, observed = x.astype(np.int64), observed.astype(np.int64)
    cells = {OBS: np.asarray(table.rows), FEATURE: fit.coords[FEATURE]}
    idata = with_group(idata, "observed_data", xr.Dataset({"x": (list(cells), observed)}, cells))
    coords |= cells
    group = xr.Dataset({"x": (list(coords), x.reshape(-1, draws, T, n))}, coords)
    return with_group(idata, "posterior_predictive", group)
