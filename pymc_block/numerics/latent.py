"""Draw one variable's latent values again, given the other variables' (`numerics.rows`).

A latent value is its cell plus whatever other parts have taken out of it, so both change alike.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.numerics.rows import ConditionalRows, block_terms, standardise


class OnTheOthers(NamedTuple):
    """For one block: given the others, whose sum is s, a member's z has the mean −(``offset`` +
    ``slope`` s), the precision ``root``² and the SD ``sd``. Each has a value for each row."""

    offset: np.ndarray
    slope: np.ndarray
    root: np.ndarray
    sd: np.ndarray


@subroutine
def block_regression(rows: ConditionalRows, k: int) -> OnTheOthers:
    """That of block k."""
    own, coupling, pull = block_terms(rows, k)
    sd = np.empty(len(own))
    for t in range(len(own)):
        precision = own[t] + coupling[t]
        pull[t] /= precision
        coupling[t] /= precision
        own[t] = np.sqrt(rows.weights[t] * precision)
        sd[t] = 1 / own[t]
    return OnTheOthers(pull, coupling, own, sd)


@subroutine
def condition_values(
    rows: ConditionalRows,
    i: int,
    k: int,
    given: OnTheOthers,
    values: np.ndarray,
    mean: np.ndarray,
    inverse_sd: np.ndarray,
) -> None:
    """Write the conditional ``mean`` and ``inverse_sd`` of variable i's ``values``, each (T,)."""
    theta = rows.theta[i]
    scale = 1 / theta
    standardise(rows, i, mean)
    for t in range(len(values)):
        z = mean[t]
        expected = -(given.offset[t] + given.slope[t] * (rows.sums[k, t] - z))
        mean[t] = values[t] + (expected - z) * scale
    for t in range(len(values)):
        inverse_sd[t] = given.root[t] * theta


@subroutine
def replace_values(
    rows: ConditionalRows,
    i: int,
    k: int,
    given: OnTheOthers,
    values: np.ndarray,
    mean: np.ndarray,
    standard: np.ndarray,
) -> None:
    """Put variable i's ``values`` so many ``standard`` deviations from their ``mean``.

    The cells and the block's sums follow. ``standard`` is used up.
    """
    theta = rows.theta[i]
    scale = 1 / theta
    change = standard
    for t in range(len(values)):
        change[t] = mean[t] + standard[t] * given.sd[t] * scale - values[t]
    for t in range(len(values)):
        values[t] += change[t]
        rows.cells[i, t] += change[t]
        rows.sums[k, t] += theta * change[t]
