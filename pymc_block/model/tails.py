"""What an estimate without sampling says of a new row, and of its tails."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_block.algebra.lowrank import LowRank
from pymc_block.model.blocks.shrinkage import NU_RATE, NU_SHAPE
from pymc_block.model.rows import Terms

#: The values of ν among which an E step chooses.
NU_GRID = np.geomspace(1, 200, 40)[:, None]


class NewRow(NamedTuple):
    """Its mean (n,) and scale matrix. ``terms`` are the fitted rows', if they are Student-t."""

    mean: np.ndarray
    scale: LowRank
    terms: Terms | None
    converged: bool


def nu_quantiles(terms: Terms) -> np.ndarray:
    """Evenly spaced quantiles of ν's posterior given the scale matrix, which stand in for draws."""
    grid = np.geomspace(1, 200, 400)
    log_likelihood = np.array([terms.log_density(nu).sum() for nu in grid])
    masses = softmax(log_likelihood + NU_SHAPE * np.log(grid) - NU_RATE * grid)
    return np.interp(np.arange(0.5, 100) / 100, masses.cumsum() - masses / 2, grid)
