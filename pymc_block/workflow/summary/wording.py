"""Say in words what was fitted to what, and how."""

import numpy as np

from pymc_block._util.messages import quote
from pymc_block.tables.groups import groups_of
from pymc_block.workflow.member import Member
from pymc_block.workflow.result import SAMPLE, Result
from pymc_block.workflow.stored import Fit

_VALUES = {
    "normal": "normal rows",
    "studentt": "Student-t rows",
    "ordinal": "ordinal values",
    "poisson": "log rates of Poisson counts",
}
_METHODS = {"exact": "independent draws", "gibbs": "Gibbs draws", "nuts": "NUTS draws"}


def describe_result(result: Result) -> dict[str, str]:
    """A line each on the model, the data and the draws."""
    fit = result.fit if isinstance(result, Member) else result
    attrs = fit.posterior.attrs if isinstance(fit, Fit) else {}
    model = f"block {result.kind}"
    if result.kind is None:
        model = "blocks with factors"
        if "factors" in attrs:
            model = f"blocks with weights and {_count(attrs['factors'], 'factor')}"
    try:
        nu = result.nu()
    except ValueError:  # each row has its own
        model += ", Student-t rows"
    else:
        model += f", {_VALUES[attrs.get('likelihood', 'normal' if nu is None else 'studentt')]}"
        if nu is not None:
            model += f" (nu = {np.median(nu):.1f})"
    if result.related:
        model += " that are related"
    if isinstance(fit, Fit) and (coding := fit.model.mean.coding) is not None:
        model += f", given {quote(term.name for term in coding.places)}"
    chains, draws = (len(result.coords[dim]) for dim in SAMPLE)
    method = _METHODS.get(attrs.get("method", ""), "draws")
    sampling = f"{_count(chains, 'chain')} of {draws:,} {method}"
    return {"Model": model, "Data": _describe_data(result), "Draws": sampling}


def _describe_data(result: Result) -> str:
    blocks, table = result.partition, result.observed
    text = f"{_count(blocks.n, 'variable')} in {_count(blocks.K, 'block')}"
    if table is None:
        return f"{text}, which are latent" if result.latent else text
    text = f"{_count(len(table.values), 'row')} of {text}"
    if table.has_gaps:
        text += f", {100 * np.isnan(table.values).mean():.2g}% missing"
    if table.limits is not None:
        text += f", {100 * table.censored.mean():.2g}% censored"
    if isinstance(result, Member):
        text += f"; the rows of {quote([result.label])}"
    elif table.groups is not None:
        groups = groups_of(table)
        text += f"; {_count(groups.count, 'group')} of rows"
        if groups.outer_labels is not None:
            text += f" within {quote(groups.outer_labels, 3)}"
    return text


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
