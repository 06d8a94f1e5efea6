"""Sample a PyMC model with nutpie."""

from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import xarray as xr

from pymc_block._interop.interrupts import interruptible
from pymc_block._interop.nutpie_target import target
from pymc_block._util.compat import get_group
from pymc_block._util.threads import count_cores
from pymc_block.engines.base import Sampling
from pymc_block.engines.nuts.interpreted import compiling
from pymc_block.engines.nuts.points import join
from pymc_block.engines.nuts.recorder import Recorder

Draws = dict[str, np.ndarray]
#: What ``nutpie.sample`` takes, and a function from its posterior group to the recorded variables.
Compiled = tuple[Any, Callable[[xr.Dataset], Draws]]


@interruptible()
def sample(
    build: Callable[[], tuple[pm.Model, float]],
    recorded: list[str],
    sampling: Sampling,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[Draws, Draws, float]:
    """Draws (chain, draw, ...) by name, the sampler's statistics, and the prior's strength."""
    # Only logp is worth Numba's compilation. The start and the recorded variables are computed
    # a few times, and NumPy does that in less time than compiling them would take.
    with compiling, pytensor.config.change_flags(mode="FAST_COMPILE"):
        model, strength = build()
        names = [name for name in recorded if name in model.named_vars]
        try:
            compiled, record = compile_for_all_data(model, names)
        except (ImportError, AttributeError, TypeError, KeyError):  # a private part has changed
            compiled, record = compile_publicly(model, names)
    trace = run(compiled, sampling, rng, progress_bar=progressbar)
    return record(get_group(trace, "posterior")), statistics(trace), strength


def run(compiled: Any, sampling: Sampling, rng: np.random.Generator, **options: Any) -> Any:
    """nutpie's result. The ``options`` are further arguments of ``nutpie.sample``."""
    running = nutpie.sample(
        compiled,
        draws=sampling.draws,
        tune=sampling.warm_up(),
        chains=sampling.chains,
        cores=min(count_cores(sampling.cores), sampling.chains),
        target_accept=sampling.acceptance,
        seed=int(rng.integers(2**31)),
        blocking=False,  # or it would answer Ctrl-C with the draws so far
        **{"save_warmup": False, "progress_bar": False} | options,
    )
    try:
        return running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise


def statistics(trace: Any, group: str = "sample_stats") -> Draws:
    """The sampler's statistics that are one number for each draw."""
    stats = get_group(trace, group)
    assert stats is not None
    return {str(k): x.values for k, x in stats.items() if x.ndim == 2 and x.dtype.kind in "biuf"}


def points(trace: Any, group: str = "posterior") -> np.ndarray:
    """The points (chain, draw, coordinate) that a `target` stored."""
    stored = get_group(trace, group)
    assert stored is not None
    return stored["point"].values


def compile_for_all_data(model: pm.Model, names: list[str]) -> Compiled:
    """Code that later fits find in Numba's cache. It uses private parts of PyTensor and nutpie."""
    from pymc_block.engines.nuts.compiled import compile_logp

    start, shapes = join(model, model.initial_point())
    logp = compile_logp(model, shapes)
    logp(start)
    recorder = Recorder(model, {name: model[name] for name in names}, shapes, start)
    return target(logp, start), lambda posterior: recorder(posterior["point"].values)


def compile_publicly(model: pm.Model, names: list[str]) -> Compiled:
    """The same target by nutpie's own route, which compiles again for each data set."""
    compiled = nutpie.compile_pymc_model(model, backend="numba")
    return compiled, lambda posterior: {name: posterior[name].values for name in names}
