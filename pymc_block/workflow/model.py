"""The default PyMC model."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import ParamSpec

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.initial_point import make_initial_point_fn

from pymc_block._interop.fit_as_trace import report_prior_draws, sees_traces
from pymc_block._util.aliases import blocks_or_partition
from pymc_block._util.compat import get_group
from pymc_block._util.messages import quote, warn, warning_once
from pymc_block._util.types import (
    CovariatesLike,
    ExposureLike,
    FitLikelihood,
    FitResult,
    Kind,
    Limits,
    Name,
    Scales,
    TableLike,
)
from pymc_block.distributions.models.build import build_model
from pymc_block.distributions.models.fitted import warn_of_prior_draws
from pymc_block.distributions.models.of_fit import model_of_fit
from pymc_block.model.kinds import Options
from pymc_block.tables.coordinates import FEATURE, OBS
from pymc_block.tables.groups import GroupsLike
from pymc_block.workflow.problem import (
    BlocksLike,
    PriorCenter,
    read_data,
    read_problem,
    warn_of_findings,
)
from pymc_block.workflow.stored import Fit

P = ParamSpec("P")


def _no_options_beside_a_fit(function: Callable[P, pm.Model]) -> Callable[P, pm.Model]:
    """A decorator, since the function itself cannot tell a default from the same value passed."""

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> pm.Model:
        given = dict(zip(("data", "blocks"), args, strict=False)) | kwargs
        if _has_posterior(given.pop("data", None)) and given:
            raise TypeError(
                f"a fit holds its own blocks and options, so leave out {quote(given)}; to change "
                "the model, use pm.observe, pm.set_data or pm.do"
            )
        return function(*args, **kwargs)

    return checked


@_no_options_beside_a_fit
@blocks_or_partition
@warning_once()
def block_model(
    data: "TableLike | FitResult",
    blocks: BlocksLike | None = None,
    *,
    kind: Kind = "correlation",
    likelihood: FitLikelihood = "normal",
    continuous: Name | Iterable[Name] | None = None,
    exposure: ExposureLike = None,
    censored: Limits = None,
    center: bool = True,
    by: GroupsLike = None,
    covariates: CovariatesLike | None = None,
    pool: bool = True,
    scales: Scales = "auto",
    prior_center: PriorCenter = None,
    prior_strength: float | None = None,
) -> pm.Model:
    """A ``pm.Model``: that of a fit's rows, or the one that ``fit(method="nuts")`` samples.

    ``block_model(idata)`` is for ``pm.sample_posterior_predictive`` and
    ``pm.compute_log_likelihood``. It observes ``x``, and its free variables are those of the fit's
    ``rho``, ``sigma``, ``mu``, ``nu`` and ``beta`` that exist. With groups, ``group_rho``,
    ``group_scale`` and ``group_shift`` replace ``rho``. ``covariates`` and ``group_index`` are
    data for ``pm.set_data``. It has no priors, so it cannot be sampled. For `BlockFactors` or
    latent values, use `predict` and `log_predictive` instead.

    ``block_model(data, blocks)`` is for sampling. It records ``rho``, ``A``, ``lam``, ``sigma``,
    ``mu`` and ``nu`` as `fit` does, and observes ``x``. Every sampler starts it at the MLE, or at a
    regularised estimate where there is none.

    For `BlockFactors` it is the model of the Gibbs sampler, and records ``weights`` in place of
    ``A`` and ``lam``. Only the weights' signs start from the data. It suits small problems.

    So do ordinal values, counts and censored values, under which cells have latent variables and
    nothing is observed. Variables whose names begin with ``latent_`` serve only the sampler.

    Parameters
    ----------
    data : table, or a result of `fit`
        A fit takes no other argument.
    blocks, kind, likelihood, continuous, exposure, censored, center, by, covariates, pool
        As for `fit`.
    scales, prior_center, prior_strength
        As for `fit`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(50, 5))
    >>> model = pb.block_model(data, list("aaabb"))
    >>> [variable.name for variable in model.deterministics]
    ['rho', 'A', 'lam', 'sigma']
    >>> idata = pb.fit(data, list("aaabb"), progressbar=False)
    >>> [variable.name for variable in pb.block_model(idata).free_RVs]
    ['rho', 'sigma', 'mu']
    """
    if _has_posterior(data):
        return _model_of_fit(data)
    if blocks is None:
        raise TypeError(
            "block_model needs data and their blocks, or a whole result of pymc_block.fit. What "
            "az.thin or az.extract returns is only its draws: build the model from the whole fit, "
            "and pass those draws to PyMC's function"
        )
    options = Options(kind, likelihood, center, scales, prior_strength, pool)
    table, options = read_data(data, options, covariates, continuous, by, exposure, censored)
    problem = read_problem(table, blocks, options, prior_center)
    problem.check()
    warn_of_findings(table, problem.partition, options, signs=not problem.structure.signed)
    model = build_model(problem, table)[0]
    report_prior_draws(model, warn_of_prior_draws)
    if not sees_traces():
        warn(
            "with this version of PyMC, a model that is built from data takes only a trace of its "
            "own, and given a fit it draws from the prior; for a fit, use block_model(idata)"
        )
    return model


def _has_posterior(data: object) -> bool:
    return isinstance(get_group(data, "posterior"), xr.Dataset)


def _model_of_fit(idata: object) -> pm.Model:
    fit = Fit.read(idata)
    if fit.model.structure.signed or not fit.model.observation.has_density:
        what = (
            "BlockFactors"
            if fit.model.structure.signed
            else "ordinal values, counts or censored values"
        )
        raise ValueError(
            f"block_model cannot give the model of a fit with {what}; use "
            "pymc_block.predict(idata) for new rows, pymc_block.log_predictive(idata, rows) for "
            "their density, and pymc_block.loo(idata) to compare fits"
        )
    fit.require_rows("block_model")
    assert fit.data is not None
    rows = fit.data["x"].transpose(OBS, FEATURE)
    return model_of_fit(fit.model, fit.posterior, fit.constants, rows)


def initial_values(model: pm.Model | None = None) -> dict[str, np.ndarray]:
    """The point where a model starts, as a dict for ``pm.sample(initvals=...)``.

    For a `block_model` that is the MLE, or a regularised estimate where there is none. In a
    model of your own, the priors that were given ``start=`` are at that estimate, and all other
    variables at PyMC's support points.

    Parameters
    ----------
    model : pymc.Model, optional
        The default is the model on the context stack.

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(50, 5))
    >>> start = pb.initial_values(pb.block_model(data, list("aaabb")))
    >>> np.allclose(start["mu"], data.mean(axis=0))
    True
    """
    model = pm.modelcontext(model)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return make_initial_point_fn(model=model, return_transformed=False)(0)
