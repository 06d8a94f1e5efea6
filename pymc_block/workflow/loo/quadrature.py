"""Integrate each latent cell out of its observations' likelihood.

A large count has a far narrower likelihood than the cell's prior, and an outlier may lie far from
that prior. So the nodes are dense about the cell's posterior draw, and ever sparser out to the
prior's tails: z = draw + c sinh(t), with the trapezoid rule in t (Trefethen and Weideman, 2014).
It needs no derivative and no single mode, so it serves any likelihood.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_block.model.rows import Terms

#: The step in t, and c in standard deviations of the integrand. Near the draw the nodes are then
#: 0.6 of a standard deviation apart.
_STEP, _CORE = 0.2, 3.0
#: On each side. A zero count cuts a wide prior off more sharply than their product's width shows.
_LEAST_NODES = 20
#: The prior's probability beyond the last node, if it is normal and if it is a Student-t.
_NORMAL_TAIL, _HEAVY_TAIL = 1e-10, 1e-6
#: The nodes are laid again if the integrand is narrower than this share of what they were laid for.
_RESOLVED = 0.6
#: Nodes that miss a peak cannot tell its width, so each pass narrows them by at most this factor.
_MOST_NARROWING, _MOST_PASSES = 8.0, 12


class CellPrior(NamedTuple):
    """Each cell's distribution given all others: a normal, or with ``dof`` a Student-t."""

    mean: np.ndarray
    scale: np.ndarray
    dof: np.ndarray | None

    def log_density(self, z: np.ndarray) -> np.ndarray:
        distance = ((z - self.mean) / self.scale) ** 2
        return Terms(distance, 2 * np.log(self.scale), 1).log_density(self.dof)

    def reach(self) -> np.ndarray:
        """How far from its mean a cell may lie."""
        if self.dof is None:
            return -special.ndtri(_NORMAL_TAIL) * self.scale
        return -special.stdtrit(self.dof, _HEAVY_TAIL).clip(None, -7) * self.scale


def integrate(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    prior: CellPrior,
    draw: np.ndarray,
    information: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The log of each cell's integral, and the precision that its likelihood adds to its prior.

    ``information`` is a guess at that precision, such as the result for the last draw, or zeros.
    """
    width = (prior.scale**-2 + information) ** -0.5
    reach = np.abs(draw - prior.mean) + prior.reach()
    for _ in range(_MOST_PASSES):
        last = np.arcsinh(reach / (_CORE * width))
        count = max(int(np.ceil(last.max() / _STEP)), _LEAST_NODES)
        t = np.arange(-count, count + 1)[:, None] * (last / count)
        offsets = _CORE * width * np.sinh(t)
        terms = prior.log_density(draw + offsets) + log_likelihood(draw + offsets)
        top = terms.max(axis=0)
        masses = np.exp(terms - top) * np.cosh(t)
        total = masses.sum(axis=0)
        log_integral = top + np.log(total * _CORE * width * last / count)

        mean = (masses * offsets).sum(axis=0) / total
        found = np.sqrt((masses * (offsets - mean) ** 2).sum(axis=0) / total)
        resolved = (found > _RESOLVED * width).all()
        width = np.clip(found, width / _MOST_NARROWING, prior.scale)
        if resolved:
            break
    return log_integral, np.maximum(width**-2 - prior.scale**-2, 0)
