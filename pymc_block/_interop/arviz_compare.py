"""Let a result see the others that ``az.compare`` is about to rank it with.

ArviZ has no hook for that, but both of its versions first make a deep copy of all the results. So
a result's ``__deepcopy__`` can read the call's arguments from ArviZ's frame. If that no longer
works, `sees_rivals` is false, and `loo` warns.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple, NoReturn

import arviz as az

from pymc_block._interop.call_stack import callers


class CompareCall(NamedTuple):
    """The results that ``az.compare`` was given, and whether it will weight them by stacking."""

    results: Mapping[Any, Any]
    stacking: bool


def being_compared() -> CompareCall:
    """The call of ``az.compare`` that is running. If none is, it has no results."""
    for frame in callers():
        in_arviz = frame.f_globals.get("__name__", "").startswith("arviz")
        if in_arviz and frame.f_code.co_name == "compare":
            arguments = frame.f_locals
            method = arguments.get("method") or az.rcParams["stats.ic_compare_method"]
            return CompareCall(arguments.get("compare_dict", {}), method.lower() == "stacking")
    return CompareCall({}, False)


@cache
def sees_rivals() -> bool:
    """Whether ``az.compare`` copies its arguments where `being_compared` finds them."""
    seen: list[str] = []

    class Probe:
        def __deepcopy__(self, memo: object) -> NoReturn:
            seen.extend(being_compared().results)
            raise TypeError("a probe is no result")

    with suppress(Exception):  # ArviZ may refuse the probes in any way
        az.compare({"a": Probe(), "b": Probe()})
    return seen == ["a", "b"]
