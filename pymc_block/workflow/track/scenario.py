"""Read what a forecast is given."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block._util.types import Name
from pymc_block.labels.names import flat_index, match_names
from pymc_block.tracking.horizon import Outlook
from pymc_block.tracking.scenario import given_averages, given_values

Scenario: TypeAlias = "Mapping[Name, float] | pd.Series | None"


def condition(
    outlook: Outlook, riskless: np.ndarray, given: Scenario, block_means: Scenario
) -> tuple[Outlook, bool]:
    """The forecast under a scenario, and whether a block's average makes its matrix singular."""
    blocks = outlook.covariance.design.blocks
    variables = pd.RangeIndex(blocks.n) if blocks.variables is None else blocks.variables
    values, averages = np.full(blocks.n, np.nan), np.full(blocks.K, np.nan)
    others = _place(_read(given, "given"), variables, values)
    if len(unknown := _place(others, blocks.labels, averages)):
        raise ValueError(
            f"given names {quote(unknown.index)}, which is no variable and no block; the blocks "
            f"are {quote(blocks.labels)}"
        )
    if len(unknown := _place(_read(block_means, "block_means"), blocks.labels, averages)):
        raise ValueError(
            f"there is no block {quote(unknown.index)}; they are {quote(blocks.labels)}"
        )
    if (certain := riskless & ~np.isnan(values)).any():
        raise ValueError(
            f"{quote(variables[certain])} has never moved, so it says nothing; leave it out"
        )
    free = np.isnan(values) & ~riskless
    if (fixed := ~np.isnan(averages) & (blocks.sum(free) == 0)).any():
        raise ValueError(
            f"the members of block {quote(blocks.labels[fixed])} are all given or riskless, which "
            "fixes its average; leave that average out"
        )
    # An average that leaves one member free is that member's value.
    last = free & (~np.isnan(averages) & (blocks.sum(free) == 1))[blocks.codes]
    rest = blocks.sum(np.where(free, 0.0, np.where(riskless, outlook.mean, values)))
    values[last] = (blocks.sizes * averages - rest)[blocks.codes[last]]
    averages[blocks.codes[last]] = np.nan
    if not np.isnan(values).all():
        outlook = given_values(outlook, values)
    if len(which := np.flatnonzero(~np.isnan(averages))):
        outlook = given_averages(outlook, which, averages[which])
    return outlook, len(which) > 0


def _read(scenario: Scenario, name: str) -> pd.Series:
    """Its numbers by name. NaN stands for what is not given."""
    if scenario is None:
        return pd.Series([], dtype=float)
    if not isinstance(scenario, Mapping | pd.Series):
        raise TypeError(
            f"{name} takes one scenario as a dict or Series, such as {{'energy': -5}}, and not a "
            f"{type(scenario).__name__}"
        )
    cells = pd.Series([value for _, value in scenario.items()], flat_index(scenario.keys()), object)
    numbers = pd.to_numeric(cells.dropna(), errors="coerce").astype(float)
    if (bad := ~np.isfinite(numbers)).any():
        raise ValueError(f"{name} needs a finite number for {quote(numbers.index[bad])}")
    return numbers


def _place(numbers: pd.Series, names: pd.Index, out: np.ndarray) -> pd.Series:
    """Put the numbers at their names' places, and return those that have none."""
    found = match_names(names, numbers.index) if len(numbers) else np.empty(0, int)
    places = found[found >= 0]
    if (twice := pd.Index(places).duplicated() | ~np.isnan(out[places])).any():
        raise ValueError(f"the scenario has {quote(names[places[twice]])} twice; keep one")
    out[places] = numbers.to_numpy()[found >= 0]
    return numbers[found < 0]
