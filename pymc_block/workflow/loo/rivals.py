"""Refuse to rank results of which one has probabilities where another has densities."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_block._interop.arviz_compare import being_compared
from pymc_block._util.messages import quote
from pymc_block.tables import Table


@dataclass(frozen=True)
class Measure:
    """How many columns, and further cells, were scored by their probability and not a density."""

    ordinal_columns: int = 0
    censored_cells: int = 0

    @classmethod
    def of(cls, table: Table, discrete: np.ndarray) -> Self:
        return cls(int(discrete.sum()), int(table.censored.sum()))

    def __deepcopy__(self, memo: object) -> Self:
        rivals = being_compared().results
        if others := [
            name for name, x in rivals.items() if getattr(x, "measure", Measure()) != self
        ]:
            raise ValueError(
                f"{quote(others)} and another model take different columns as ordinal or as "
                "counts, or different cells as censored, and probabilities cannot be ranked "
                "against densities; fit all with one likelihood"
            )
        return self
