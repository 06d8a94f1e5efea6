"""Let ``pm.sample_posterior_predictive`` and ``pm.compute_log_likelihood`` take a fit with a model
that was built from data, as released programs do.

A fit holds ρ, σ and the like, but not that model's free variables, from which those are computed.
Given such a trace, the first function draws the matrix from the prior, and the second fails. PyMC
tells the model nothing of the trace. So the model looks at who is asking, and while one of the two
is at work on a fit, it answers as another model.
"""

from typing import Any

import pymc as pm
import xarray as xr

from pymc_block._interop.call_stack import callers

#: PyMC's two functions, and what each calls its posterior group.
_CALLERS = {"sample_posterior_predictive": "trace", "compute_log_density": "posterior"}


class SwitchingModel(pm.Model):
    """A ``pm.Model`` that gives way to another while PyMC is using it with a fit.

    Its ``stand_in.choose(fit, call, own, name)`` gives that model, or None. It is passed the call's
    local variables, the model's own attributes, and the name of the one that PyMC asks for.
    """

    def __getattribute__(self, name: str) -> Any:
        own = super().__getattribute__("__dict__")
        found = "stand_in" in own and not name.startswith("__") and _call_with_fit()
        other = own["stand_in"].choose(*found, own, name) if found else None
        return super().__getattribute__(name) if other is None else getattr(other, name)


def _call_with_fit() -> tuple[xr.Dataset, dict[str, Any]] | None:
    """If one of `_CALLERS` is running on a fit: its posterior, and the call's local variables."""
    frame = next((frame for frame in callers() if frame.f_code.co_name in _CALLERS), None)
    if frame is None:
        return None
    fit = frame.f_locals.get(_CALLERS[frame.f_code.co_name])
    return (fit, frame.f_locals) if "pymc_block_format" in getattr(fit, "attrs", ()) else None
