"""The model of a fit's rows, whose free variables are the fit's own."""

from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.distributions.distribution import Continuous
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike, TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_block._util.messages import quote, warn
from pymc_block.distributions.multivariate import BlockMvNormal, BlockMvStudentT
from pymc_block.distributions.naming import take_by_name
from pymc_block.distributions.ops.linalg import floats
from pymc_block.labels.names import flat_index
from pymc_block.labels.partition import PartitionLike
from pymc_block.model.problem import Model
from pymc_block.tables.coordinates import DIMS, FEATURE, OBS

_NO_PRIOR = (
    "the parameters of block_model(idata) have no prior, and take their values from the fit's "
    "draws; pass the fit to pm.sample_posterior_predictive or pm.compute_log_likelihood, with its "
    "blocks and variables as they were. To sample, or to draw from the prior, use "
    "block_model(data, blocks)"
)


def _refuse(*args: object) -> NoReturn:
    raise ValueError(_NO_PRIOR)


class FittedRV(RandomVariable):
    name = "fitted"
    signature = "->()"
    dtype = "floatX"
    _print_name = ("Fitted", "\\operatorname{Fitted}")
    rng_fn = _refuse


class Fitted(Continuous):
    """A variable whose values come from a trace.

    Unlike ``pm.Flat`` it has no density, so no sampler can take it for a flat prior.
    """

    rv_op = FittedRV()
    support_point = _refuse

    @classmethod
    def dist(cls, **kwargs: Any) -> TensorVariable:
        return super().dist([], **kwargs)

    def logp(value: TensorVariable) -> TensorVariable:
        """It raises only when evaluated, since PyMC builds it beside the rows' density too."""
        return CheckAndRaise(ValueError, _NO_PRIOR)(value, False)


def model_of_fit(
    parts: Model, posterior: xr.Dataset, constants: xr.Dataset, rows: xr.DataArray
) -> pm.Model:
    """The model of normal or Student-t ``rows`` (obs, feature) with a pure block matrix."""
    groups = (constants, posterior.drop_vars(["chain", "draw"], errors="ignore"), rows)
    coords = {dim: group[dim].values for group in groups for dim in group.indexes}
    with pm.Model(coords=coords, model=None) as model:
        # With extend_inferencedata, PyMC 6 replaces the fit's constant_data by the model's data. So
        # the model has all of it, though the rows depend only on their covariates and groups.
        for name, x in constants.items():
            values = _design(x) if name == "covariates" else x.values
            model.register_data_var(pytensor.shared(values, name), dims=x.dims)
        design, group = (model.named_vars.get(name) for name in ("covariates", "group_index"))
        add_fitted_rows(parts, rows.values, parts.partition, design, group)
    return model


def add_fitted_rows(
    parts: Model,
    values: np.ndarray,
    partition: PartitionLike,
    design: TensorLike | None,
    group: TensorVariable | None = None,
) -> None:
    """Add the parameters, and the rows ``x`` with their covariates (T, p) and groups (T,)."""
    model, all_dims = pm.modelcontext(None), DIMS | parts.dims

    def fitted(name: str) -> TensorVariable:
        x = Fitted(name, dims=all_dims[name] or None)
        if all_dims[name]:
            take_by_name(x, *(flat_index(model.coords[dim]) for dim in all_dims[name]))
        return x

    rho = fitted("rho") if group is None else fitted("group_rho")[group]
    sigma = fitted("sigma")
    mu = fitted("mu") if parts.mean.intercept else 0.0
    if group is not None:
        if parts.mean.intercept:
            mu = (mu + sigma * fitted("group_shift"))[group]
        sigma = (sigma * fitted("group_scale")[:, np.array(parts.partition.codes)])[group]
    if design is not None:
        mu = mu + design @ fitted("beta")
    arguments = {"mu": mu, "rho": rho, "sigma": sigma, "partition": partition}
    if parts.observation.heavy_tails:
        BlockMvStudentT("x", nu=fitted("nu"), **arguments, observed=values, dims=(OBS, FEATURE))
    else:
        BlockMvNormal("x", **arguments, observed=values, dims=(OBS, FEATURE))


def _design(covariates: xr.DataArray) -> np.ndarray:
    """The covariates (T, p). A fit keeps none for a row whose values are all missing."""
    values = covariates.values
    if (unknown := np.isnan(values).any(axis=1)).any():
        rows = quote(covariates.indexes[OBS][unknown])
        warn(
            f"the fit has no covariates for the empty rows {rows}, so their draws are at the "
            "average covariates; give others with pm.set_data"
        )
    return floats(np.where(np.isnan(values), np.nanmean(values, axis=0), values))
