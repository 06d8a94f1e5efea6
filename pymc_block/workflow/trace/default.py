"""A trace of `block_model`, read as the fit that ``fit(method="nuts")`` makes of such draws.

The model's graph does not say which covariates, groups or categories its rows have. So with any of
those, the tools go by the problem that the model was built from.
"""

import numpy as np
import pymc as pm

from pymc_block._util.compat import get_group
from pymc_block._util.messages import quote
from pymc_block.distributions.models.fitted import DefaultModel
from pymc_block.engines.choice import engine_named
from pymc_block.engines.nuts.engine import Nuts
from pymc_block.model.structure import Blocks
from pymc_block.tables.coordinates import DIMS
from pymc_block.workflow.result import SAMPLE
from pymc_block.workflow.stored import Fit, write
from pymc_block.workflow.trace.graph import same_data


def as_fit(idata: object, model: pm.Model, var_name: str | None) -> Fit | None:
    """The fit, or None if the trace is to be read by the model's graph."""
    if not isinstance(model, DefaultModel) or var_name not in (None, "x"):
        return None
    built = model.stand_in
    problem, table = built.problem, built.table
    plain = table.covariates is None and table.groups is None and not table.augmented
    if plain or type(problem.structure) is not Blocks:
        return None
    if var_name is None and any(x.name not in built.names for x in model.observed_RVs):
        return None
    observed = get_group(idata, "observed_data") or {}
    if "x" in observed and not same_data(observed["x"].values, table.values):
        return None  # the model was built for new rows

    posterior = get_group(idata, "posterior")
    assert posterior is not None
    posterior = posterior.expand_dims([dim for dim in SAMPLE if dim not in posterior.dims])
    dims = {name: x for name, x in (DIMS | problem.dims).items() if name in built.names}
    advice = "pass the model that was sampled, and select only chains and draws"
    if lacking := [name for name in dims if name not in posterior]:
        raise ValueError(f"the trace has no draws of {quote(lacking)}; {advice}")
    for dim in sorted({dim for own in dims.values() for dim in own}):
        found = posterior[dim].values if dim in posterior.dims else ()
        if list(map(str, found)) != list(map(str, np.asarray(built.coords[dim]))):
            raise ValueError(f"the trace and the model differ along {dim!r}; {advice}")
    draws = {name: posterior[name].transpose(*SAMPLE, *x).values for name, x in dims.items()}
    engine = engine_named("nuts", problem)
    assert isinstance(engine, Nuts)
    fit = Fit.read(write(table, problem, engine, engine.posterior(problem, draws), None))
    fit.coords |= {dim: posterior[dim].values for dim in SAMPLE}
    return fit
