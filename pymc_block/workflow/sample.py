"""`sample`: NUTS for a model of your own."""

import logging
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor

from pymc_block._interop.interrupts import interruptible
from pymc_block._util.compat import get_group
from pymc_block._util.memory import check_memory
from pymc_block._util.messages import quote, warn, warning_once
from pymc_block._util.progress import progress
from pymc_block._util.types import FitResult, Seed
from pymc_block.engines.base import Sampling
from pymc_block.engines.mcmc.diagnostics import chain_doubts
from pymc_block.engines.nuts import sampler
from pymc_block.engines.nuts.any_model import PLAIN_TUNE, Target, UnsuitableModelError
from pymc_block.engines.nuts.engine import Nuts
from pymc_block.engines.nuts.interpreted import compiling
from pymc_block.engines.nuts.points import evaluate
from pymc_block.engines.nuts.scale_priors import pulls
from pymc_block.workflow.sample_densities import Densities, as_names, keeping_draws
from pymc_block.workflow.sample_options import SampleOptions, find_obstacle, read_options
from pymc_block.workflow.sample_result import Writer


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool | str = True,
    var_names: Sequence[str] | None = None,
    initvals: Any = None,
    idata_kwargs: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
    **kwargs: Any,
) -> FitResult:
    """Sample a PyMC model by NUTS, in coordinates that suit its block distributions.

    Use it as you would ``pm.sample``. The posterior is the same, but mixes far better: it starts
    from the closed-form estimates, and whitens the directions that shift a whole block's scales or
    coefficients. Where that cannot help, as in a funnel, it says so and runs plain NUTS.

    Parameters
    ----------
    draws : int, default 1000
        The draws to keep from each chain.
    tune : int, optional
        Each chain's warm-up. The default is 200, or 100 beyond 1,000 parameters, or 400 for plain
        NUTS. A few short pilot runs, which find the coordinates, come before it.
    chains, cores : int, optional
        The default is up to four cores, and a chain for each but at least two.
    random_seed : int, list of int, SeedSequence, BitGenerator or Generator, optional
        The same seed gives the same draws, on any number of cores.
    progressbar : bool, default True
        Show progress.
    var_names : list of str, optional
        The variables to record. The default is all free variables and deterministics.
    initvals : dict, optional
        Where the search for the posterior starts, in place of the estimates.
    idata_kwargs : dict, optional
        ``log_likelihood``, ``log_prior``, ``include_transformed``, ``save_warmup``, ``coords``
        and ``dims``, as for ``pm.to_inference_data``.
    model : pymc.Model, optional
        The default is the model on the context stack.
    **kwargs
        Any other argument of ``pm.sample``, such as ``target_accept``. What only that can do
        (``step``, ``callback``, ``trace``, another ``nuts_sampler`` or ``init``, discrete
        variables, minibatches, and so on) is handed over to it, with a warning. The model is
        compiled only if the sampling is long enough to repay that. To decide it yourself, pass
        ``compile_kwargs`` with the ``mode`` "NUMBA", or "FAST_COMPILE" for no compiling.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns. The posterior's ``attrs`` also hold ``doubts`` about the
        chains, the ``warnings`` given, whether the ``coordinates`` were "whitened" or "plain",
        whether the model was ``compiled``, and the number of ``gradients`` that the call took.

    Warns
    -----
    BlockWarning
        If the chains are poor, or if independent priors on many scales together move a
        within-block correlation by more than a posterior SD. Also in place of any error after
        the sampling, so that the draws are kept.

    Examples
    --------
    >>> blocks, data = list("aaabb"), np.random.default_rng(0).normal(size=(200, 5))
    >>> with pm.Model():
    ...     rho = pb.BlockCorrelationPrior("rho", blocks)
    ...     x = pb.BlockMvNormal("x", rho=rho, partition=blocks, observed=data)
    ...     idata = pb.sample(300, chains=2, random_seed=1, progressbar=False)
    >>> idata.posterior["rho"].shape
    (2, 300, 2, 2)
    """
    model = pm.modelcontext(model)
    given: dict[str, Any]
    given = {"tune": tune, "chains": chains, "cores": cores, "random_seed": random_seed}
    given |= {"var_names": var_names, "initvals": initvals, "idata_kwargs": idata_kwargs}
    given = {name: x for name, x in given.items() if x is not None}
    given |= {"draws": draws, "progressbar": progressbar, **kwargs}
    if not model.free_RVs:
        raise pm.exceptions.SamplingError("the model has no free variables to sample")
    densities = Densities.read(model, idata_kwargs or {}, var_names)
    if var_names is not None:
        given["var_names"] = [*as_names(var_names), *densities.borrowed]
    if not (reason := find_obstacle(model, given)):
        try:
            return _sample(model, read_options(given), densities)
        except UnsuitableModelError as error:
            reason = str(error)
            given["nuts_sampler"] = "pymc"  # nutpie, PyMC 6's default, fails on minibatches
    warn(f"{reason}, so pm.sample takes over, and whitens nothing")
    return _hand_over(model, given, densities)


def _hand_over(model: pm.Model, given: Mapping[str, Any], densities: Densities) -> FitResult:
    """``pm.sample``, except that it would lose the draws if it failed at the densities."""
    if not densities.groups or not given.get("return_inferencedata", True):
        return pm.sample(model=model, **given)
    rest = {key: x for key, x in given["idata_kwargs"].items() if key not in densities.groups}
    idata = pm.sample(model=model, **{**given, "idata_kwargs": rest})
    densities.add(idata, given.get("compile_kwargs") or {})
    return idata


@interruptible()
def _sample(model: pm.Model, options: SampleOptions, densities: Densities) -> FitResult:
    rng, sampling, idata_kwargs = options.rng, options.sampling, options.idata_kwargs
    with warning_once() as messages:
        with compiling, progress("Preparing", None, options.progressbar):
            with pytensor.config.change_flags(mode="FAST_COMPILE"):
                transformed = bool(idata_kwargs.get("include_transformed"))
                target = Target(model, options.initvals, rng, same_coordinates=transformed)
                variables = _recorded(model, options.var_names, transformed)
                write = Writer(target, variables, idata_kwargs)
                width = write.width + _density_width(target, densities)
            _check_memory(sampling, len(target.start), width, idata_kwargs["save_warmup"])
            with pytensor.config.change_flags(mode="FAST_COMPILE"), options.blas_limit():
                if target.centre_latent_variables(rng):
                    write = Writer(target, variables, idata_kwargs)
        if options.mode == "NUMBA":
            target.compile(options.progressbar)
        elif options.mode is None:
            target.compile_if_it_repays(sampling, options.progressbar, whitened=True)
        began = time.perf_counter()
        with options.blas_limit():
            run = target.sample(
                sampling,
                rng,
                options.progressbar,
                may_compile=options.mode is None,
                save_warmup=idata_kwargs["save_warmup"],
                maxdepth=options.max_treedepth,
            )
        attrs = {
            "sampling_time": time.perf_counter() - began,
            "tuning_steps": run.tune,
            "coordinates": "plain" if run.obstacle else "whitened",
            "compiled": int(target.compiled),
            "gradients": run.gradients,
        }
        idata, doubts = write(run, attrs), ""
        densities.add(idata, {"mode": None if target.compiled else "FAST_COMPILE"})
        if options.checks:
            with keeping_draws("judge the chains"):
                doubts = _judge(idata)
        if run.obstacle:
            note = f"{run.obstacle}, so whitening cannot help, and plain NUTS was used"
            if doubts:
                warn(f"{note}; if a scale has a hierarchy beneath it, try the non-centred form")
            elif not options.quiet:  # there is nothing to mend
                logging.getLogger("pymc").info(note)
        for reason in Nuts().explain(doubts):
            warn(f"the posterior is unreliable: {reason}")
        if options.checks:
            with keeping_draws("judge the priors of the scales"):
                _warn_of_scale_priors(target, sampler.points(run.trace))
        idata.posterior.attrs |= {"doubts": doubts, "warnings": "\n".join(messages)}
    return idata


def _recorded(model: pm.Model, names: Sequence[str] | None, transformed: bool) -> dict[str, Any]:
    known = {x.name: x for x in model.unobserved_RVs}
    if names is not None:
        if unknown := [name for name in names if name not in known]:
            raise ValueError(
                f"var_names has {quote(unknown)}, but the model's free variables and "
                f"deterministics are {quote(known, 10)}"
            )
        if not names:
            raise ValueError("var_names is empty; name a variable, or leave it out to record all")
        known = {name: x for name, x in known.items() if name in names}
    values = [model.rvs_to_values[rv] for rv in model.free_RVs if rv.name in known and transformed]
    return known | {x.name: x for x in values if x.name not in known}


def _density_width(target: Target, densities: Densities) -> int:
    """How many numbers the densities hold for each draw."""
    model = target.model
    variables = [model[name] for names in densities.groups.values() for name in names]
    terms = model.logp(variables, sum=False) if variables else []
    return sum(evaluate(model, target.shapes, target.start, x).size for x in terms)


def _check_memory(sampling: Sampling, size: int, width: int, warm_up_too: bool) -> None:
    # nutpie keeps its warm-up, and its result is a copy of its buffers.
    steps = sampling.draws + sampling.warm_up(PLAIN_TUNE)
    recorded = steps if warm_up_too else sampling.draws
    check_memory(
        sampling.chains * (2 * steps * size + recorded * width),
        f"{sampling.chains * sampling.draws:,} draws of {width:,} numbers",
        "lower draws or chains, or leave out large deterministics (by var_names) or log_likelihood",
    )


def _judge(idata: FitResult) -> str:
    posterior = get_group(idata, "posterior")
    assert posterior is not None
    draws = {str(name): x.values for name, x in posterior.items()}
    labels = {str(k): [x[dim].to_index() for dim in x.dims[2:]] for k, x in posterior.items()}
    return chain_doubts(draws, idata.sample_stats["diverging"].values, None, draws, labels)


def _warn_of_scale_priors(target: Target, points: np.ndarray) -> None:
    with compiling, pytensor.config.change_flags(mode="FAST_COMPILE"):
        found = list(pulls(target.model, target.shapes, points))
    for pull in found:
        worst = np.abs(pull.shifts).argmax()
        if abs(shift := pull.shifts[worst]) > 1:
            warn(
                f"the {pull.blocks.n:,} independent priors of {pull.name!r} together "
                f"{'raise' if shift > 0 else 'lower'} the correlation within block "
                f"{quote(pull.blocks.labels[[worst]])} by about {abs(shift):.1f} posterior "
                f"SDs; use pb.BlockScalePrior({pull.name!r}, blocks, rho=rho) instead"
            )
