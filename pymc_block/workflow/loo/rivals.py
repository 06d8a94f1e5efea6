"""Let a result see the others that ``az.compare`` is about to rank it with.

ArviZ has no hook for that, but both of its versions first make a deep copy of all the results.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import arviz as az

from pymc_block._util.messages import quote


class CompareCall(NamedTuple):
    """The results that ``az.compare`` was given, and whether it will weight them by stacking."""

    results: Mapping[Any, Any]
    stacking: bool


def being_compared() -> CompareCall:
    """The call of ``az.compare`` that is running. If none is, it has no results."""
    frame = inspect.currentframe()
    while frame is not None:
        in_arviz = frame.f_globals.get("__name__", "").startswith("arviz")
        if in_arviz and frame.f_code.co_name == "compare":
            arguments = frame.f_locals
            method = arguments.get("method") or az.rcParams["stats.ic_compare_method"]
            return CompareCall(arguments.get("compare_dict", {}), method.lower() == "stacking")
        frame = frame.f_back
    return CompareCall({}, False)


@dataclass(frozen=True)
class Measure:
    """How many of a result's columns were scored by their probability, and not by a density."""

    ordinal_columns: int = 0

    def __deepcopy__(self, memo: object) -> Self:
        rivals = being_compared().results
        if others := [
            name for name, x in rivals.items() if getattr(x, "measure", Measure()) != self
        ]:
            raise ValueError(
                f"{quote(others)} and another model take different columns as ordinal, and "
                "probabilities cannot be ranked against densities; fit all with one likelihood"
            )
        return self
