"""Let ``pm.sample_posterior_predictive`` and ``pm.compute_log_likelihood`` take a fit with a model
that was built from data, as released programs do. ``block_model(idata)`` needs none of this.

A fit holds ρ, σ and the like, but not that model's free variables, from which those are computed.
Given such a trace, the first function draws the matrix from the prior, and the second fails. PyMC
tells the model nothing of the trace. So the model looks at who is asking, and while one of the two
is at work on a fit, it answers as another model. A copy of the model is a plain one, and can only
warn. If PyMC renames what this looks for, `sees_traces` is false, and `block_model` warns.
"""

import inspect
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any

import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.tensor.random.type import RandomType

from pymc_block._interop.call_stack import callers
from pymc_block._interop.type_filters import replace_filter

#: PyMC's two functions, and what each calls its posterior group.
_CALLERS = {"sample_posterior_predictive": "trace", "compute_log_density": "posterior"}
#: The function in which PyMC seeds the variables that it is about to draw.
_SEEDING = "compile_forward_sampling_function"


class SwitchingModel(pm.Model):
    """A ``pm.Model`` that may give way to another while PyMC is using it with a trace.

    Its ``stand_in.choose(trace, call, own, name)`` gives that model, or None. It is passed the
    call's local variables, the model's own attributes, and the name of the one that PyMC asks for.
    """

    def __getattribute__(self, name: str) -> Any:
        own = super().__getattribute__("__dict__")
        found = "stand_in" in own and not name.startswith("__") and _call_with_trace()
        other = own["stand_in"].choose(*found, own, name) if found else None
        return super().__getattribute__(name) if other is None else getattr(other, name)


def report_prior_draws(model: pm.Model, report: Callable[[xr.Dataset], None]) -> None:
    """Call ``report(trace)`` when posterior predictive draws need a variable that the trace lacks.

    PyMC seeds just the generators that it will use, and each copy of the model keeps their filters.
    """
    for rv in model.free_RVs:
        for rng in rv.owner.inputs:
            if isinstance(rng, SharedVariable) and isinstance(rng.type, RandomType):
                replace_filter(rng, partial(_filter_generator, rng.type, rv.name, report))


def sees_traces() -> bool:
    """Whether PyMC still has the functions and local variables that this module looks for."""
    homes = (pm.sampling.forward, pm.stats.log_density)
    functions = {name: x for home in homes for name, x in vars(home).items()}
    return _SEEDING in functions and all(
        name in functions and local in _local_names(functions[name])
        for name, local in _CALLERS.items()
    )


def _local_names(function: Callable[..., Any]) -> tuple[str, ...]:
    code = inspect.unwrap(function).__code__
    return code.co_varnames + code.co_cellvars


def _filter_generator(
    plain: RandomType, name: str, report: Callable[[xr.Dataset], None], *args: Any, **kwargs: Any
) -> Any:
    found = _running(_SEEDING) and _call_with_trace()
    if found and name not in found[0]:
        report(found[0])
    return plain.filter(*args, **kwargs)


def _running(*functions: str) -> FrameType | None:
    return next((frame for frame in callers() if frame.f_code.co_name in functions), None)


def _call_with_trace() -> tuple[xr.Dataset, dict[str, Any]] | None:
    """If one of `_CALLERS` is running: its posterior, and the call's local variables."""
    if (frame := _running(*_CALLERS)) is None:
        return None
    trace = frame.f_locals.get(_CALLERS[frame.f_code.co_name])
    return (trace, frame.f_locals) if isinstance(trace, xr.Dataset | xr.DataTree) else None
