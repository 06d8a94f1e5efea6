"""Pick the kind of `Result` that a trace is."""

import pymc as pm

from pymc_block.distributions.matrix_normal import BlockMatrixNormalRV
from pymc_block.workflow.result import Result
from pymc_block.workflow.trace.default import as_fit
from pymc_block.workflow.trace.related import RelatedTrace
from pymc_block.workflow.trace.result import Trace
from pymc_block.workflow.trace.variable import find_variable


def read_trace(idata: object, model: pm.Model, var_name: str | None) -> Result:
    """The model's one block distribution under the trace's draws, or the one that is named."""
    if (fit := as_fit(idata, model, var_name)) is not None:
        return fit
    variable = find_variable(model, var_name)
    related = isinstance(variable.plain.owner.op, BlockMatrixNormalRV)
    return (RelatedTrace if related else Trace).read(idata, model, variable)
