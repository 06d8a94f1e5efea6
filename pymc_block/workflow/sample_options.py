"""Read the arguments of ``pm.sample``, and find what only ``pm.sample`` itself can do."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from threadpoolctl import threadpool_limits

from pymc_block._util.messages import check_count, quote, read_seed
from pymc_block._util.threads import count_cores, one_blas_thread
from pymc_block.engines.base import Sampling
from pymc_block.workflow.sample_result import IDATA_KEYS

#: PyMC's defaults.
_MOST_CORES, _LEAST_CHAINS, _MAX_TREEDEPTH = 4, 2, 10
#: Arguments that must have one of these values.
_ONLY: dict[str, tuple[object, ...]] = {
    "step": (None,),
    "trace": (None,),
    "callback": (None,),
    "init": ("auto",),
    "nuts_sampler": (None, "nutpie"),
    "return_inferencedata": (True,),
    "backend": (None, "numba"),
}
#: These mean nothing to a sampler that runs in threads and has no ADVI, as in ``pm.sample``.
_IDLE = ("progressbar_theme", "mp_ctx", "n_init", "jitter_max_retries", "keep_warning_stat")
_HONOURED = (
    *("draws", "tune", "chains", "cores", "random_seed", "progressbar", "quiet", "var_names"),
    *("initvals", "idata_kwargs", "discard_tuned_samples", "compute_convergence_checks"),
    *("blas_cores", "compile_kwargs", "nuts", "nuts_sampler_kwargs"),
)
_NUTS_KEYS = ("target_accept", "max_treedepth", "maxdepth")


@dataclass(frozen=True)
class SampleOptions:
    """The arguments of `sample`, checked and with their defaults."""

    sampling: Sampling
    rng: np.random.Generator
    progressbar: bool
    quiet: bool
    var_names: Sequence[str] | None
    initvals: Mapping[Any, Any]
    idata_kwargs: Mapping[str, Any]
    max_treedepth: int
    #: "FAST_COMPILE", "NUMBA", or None to compile where that repays the wait.
    mode: str | None
    #: Whether to judge the result.
    checks: bool
    blas_cores: int | str | None

    def blas_limit(self) -> AbstractContextManager[object]:
        if self.blas_cores == "auto":
            return one_blas_thread()
        running = min(count_cores(self.sampling.cores), self.sampling.chains)
        return threadpool_limits(self.blas_cores and max(1, int(self.blas_cores) // running))


def find_obstacle(model: pm.Model, given: Mapping[str, Any]) -> str:
    """What in the model or the arguments needs ``pm.sample``, or nothing."""
    if discrete := [model.values_to_rvs[x].name for x in model.discrete_value_vars]:
        return f"NUTS cannot move the discrete {quote(discrete)}"
    needs = [name for name, values in _ONLY.items() if given.get(name, values[0]) not in values]
    needs += [name for name in given if name not in (*_ONLY, *_IDLE, *_HONOURED, *_NUTS_KEYS)]
    for name, keys in [
        ("nuts", _NUTS_KEYS),
        ("nuts_sampler_kwargs", _NUTS_KEYS),
        ("idata_kwargs", IDATA_KEYS),
        ("compile_kwargs", ("mode",)),
    ]:
        needs += [f"{name}[{key!r}]" for key in given.get(name) or () if key not in keys]
    if (given.get("compile_kwargs") or {}).get("mode") not in (None, "NUMBA", "FAST_COMPILE"):
        needs.append("compile_kwargs['mode']")
    if not isinstance(given.get("initvals", {}), Mapping):
        needs.append("initvals for each chain")
    return f"pb.sample cannot honour {' and '.join(needs)} as given" if needs else ""


def read_options(given: Mapping[str, Any]) -> SampleOptions:
    """The options, from arguments in which `find_obstacle` found nothing."""
    nuts: dict[str, Any] = {}
    for source in (given, given.get("nuts") or {}, given.get("nuts_sampler_kwargs") or {}):
        for key in (key for key in _NUTS_KEYS if key in source):
            if key in nuts:
                raise ValueError(f"{key} was given twice; give it once")
            nuts[key] = source[key]
    depth = nuts.get("max_treedepth", nuts.get("maxdepth", _MAX_TREEDEPTH))
    check_count("max_treedepth", depth)
    cores = given.get("cores", min(_MOST_CORES, count_cores(None)))
    check_count("cores", cores)
    tune = given.get("tune")
    sampling = Sampling(
        given["draws"],
        given.get("chains", max(_LEAST_CHAINS, cores)),
        1 if tune == 0 else tune,  # nutpie needs one step
        nuts.get("target_accept"),
        cores,
    )
    if (blas_cores := given.get("blas_cores", "auto")) not in ("auto", None):
        check_count("blas_cores", blas_cores)
    default_mode = "NUMBA" if given.get("backend") else pytensor.config.mode
    mode = (given.get("compile_kwargs") or {}).get("mode") or default_mode
    keep_warm_up = not given.get("discard_tuned_samples", True)
    return SampleOptions(
        sampling=sampling,
        rng=read_seed(given.get("random_seed")),
        progressbar=bool(given["progressbar"]) and not given.get("quiet"),
        quiet=bool(given.get("quiet")),
        var_names=given.get("var_names"),
        initvals=given.get("initvals", {}),
        idata_kwargs={"save_warmup": keep_warm_up, **given.get("idata_kwargs", {})},
        max_treedepth=depth,
        mode=mode if mode in ("FAST_COMPILE", "NUMBA") else None,
        checks=bool(given.get("compute_convergence_checks", True)),
        blas_cores=blas_cores,
    )
