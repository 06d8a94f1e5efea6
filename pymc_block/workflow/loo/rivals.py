"""Refuse to rank results of which one has probabilities where another has densities."""

from dataclasses import dataclass
from typing import Self

from pymc_block._interop.arviz_compare import being_compared
from pymc_block._util.messages import quote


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
