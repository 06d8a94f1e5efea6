"""The hierarchical prior for groups of rows, as numbers that every sampler reads.

With z = θ (x − ``mean``) / ``unit`` for shared scales θ, a row of group g about centre c has

    the mean               m_c + ζ_g
    the block covariance   D_g (Ã_g, ``lam``) D_g,    for block scales D_g.

As ``lam`` is fixed, Ã_g alone sets the correlations. So groups that differ only in their variances
still share those. Six inferred spreads (`ASPECTS`) say how far a group is from its centre:

- Ã_g is conjugate about the centre's C, which is worth 1 / spread² rows. The variance of the
  overall average, the blocks' slopes on it and their residual covariance each have a spread. The
  commonest difference is in the general level of correlation, and one spread would drown it.
- log D_g is normal about the centre's.
- ζ_g is normal about zero, with one spread for the blocks' averages and one for the contrasts.

The centres are independent. Each C has the prior of one matrix, each log scale is standard normal,
and m_c is normal with the SD ``mean_sd``. The log θ are standard normal, less their block's
mean.

Matrices are rotated so that the overall average is their first coordinate. Then a conjugate matrix
with the scale RR' has the inverse W'W, where WR is Bartlett's lower triangular matrix, which is
standard normal below its diagonal and χ on it (Anderson, 2003, section 7.2).
"""

from dataclasses import dataclass
from math import log, log1p
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from pymc_block._util.messages import quote
from pymc_block.algebra import canonical
from pymc_block.model.blocks.conjugate import Conjugate, average_direction
from pymc_block.model.blocks.plugin import PlugIn
from pymc_block.model.observation import Normal, StudentT
from pymc_block.model.problem import Grouping, Mean, Model, Observation, Problem
from pymc_block.tables.groups import Groups, groups_of

ASPECTS = ("average", "loading", "residual", "block scale", "block mean", "variable mean")
AVERAGE, LOADING, RESIDUAL, SCALE, BLOCK_MEAN, VARIABLE_MEAN = range(len(ASPECTS))
#: Each spread is half Student-t (Gelman, 2006): flat near zero, where the groups are alike, and
#: with a tail that lets them be any number of SDs apart.
SPREAD_DOF, SPREAD_SCALE = 4.0, 0.5
#: Beyond this many rows, differences of log gamma functions would drown in rounding.
_MOST_STRENGTH = 1e8


@dataclass(frozen=True)
class GroupPrior:
    """The numbers of the module's model. ``centre`` is the prior of C, and ``start`` is near it."""

    centre: Conjugate
    strength: float
    start: np.ndarray
    lam: np.ndarray
    unit: np.ndarray
    mean: np.ndarray
    mean_sd: float

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The scales and the centres' prior rest on the rows' deviations from their own group."""
        values, blocks, groups = problem.residuals, problem.partition, groups_of(problem.table())
        mean = np.zeros(blocks.n)
        deviations = values
        if problem.mean.intercept:
            mean = np.nanmean(values, axis=0)
            deviations = within_groups(values, groups)
            _check_variation(deviations, values, problem)
        pooled = Problem(Mean(False), problem.structure, _latent(problem), Grouping(), deviations)
        plug_in = PlugIn.of(pooled)
        shrinkage = plug_in.shrinkage(pooled)
        start, lam = shrinkage.prior.update(plug_in.moments).typical()
        if problem.structure.prior_center is not None:
            lam = canonical.within_only(shrinkage.lam, blocks.sizes)
        # Wide even for the average of all n means, and for groups that are far apart.
        total = np.sqrt(np.nanmean((values - mean) ** 2, axis=0)) / plug_in.scale
        mean_sd = 10 * np.sqrt(max(1, blocks.n / len(values))) * max(1, total.max())
        return cls(shrinkage.prior, shrinkage.strength, start, lam, plug_in.scale, mean, mean_sd)

    @property
    def rotation(self) -> np.ndarray:
        return rotation(self.centre.sizes)

    @property
    def scale(self) -> np.ndarray:
        """The rotated scale (K, K) of a centre's prior."""
        return self.rotation @ self.centre.scale @ self.rotation

    @property
    def dof(self) -> np.ndarray:
        """The degrees of freedom (K,) on the diagonal of a centre's Bartlett matrix."""
        return np.append(self.centre.average_dof, self.centre.bartlett_dof[1:])


def rotation(sizes: np.ndarray) -> np.ndarray:
    """The reflection (K, K), its own inverse, whose first row gives minus the overall average."""
    u = average_direction(sizes) + np.eye(len(sizes))[0]
    return np.eye(len(sizes)) - np.outer(u, u) / u[0]


def strength(spread: Any) -> Any:
    """The rows that a centre is worth to groups with this spread."""
    return 1 / (spread * spread + 1 / _MOST_STRENGTH)


class Strengths(NamedTuple):
    """The rows that a centre LL' is worth: ``average`` (...) for the overall average's variance,
    and in ``columns`` (..., K), the first for the slopes on it and the rest for the residual.

    A group's W is U diag(``columns``)^(−1/2) L⁻¹ for Bartlett's U, except that the first row has
    ``average`` in the place of ``columns[0]``.
    """

    average: Any
    columns: Any

    @classmethod
    def of(cls, spreads: Any, K: int) -> Self:
        """From spreads (..., 6), in NumPy or in PyTensor."""
        rows = strength(spreads)
        return cls(rows[..., AVERAGE], rows[..., np.minimum(LOADING + np.arange(K), RESIDUAL)])

    def dof(self, K: int) -> Any:
        """The degrees of freedom (..., K) on the diagonal of U.

        With these the centre is the groups' typical matrix: a variance's logarithm has about the
        centre's for its mean. Their mean matrix would be far larger if they differ much.
        """
        return self.diagonal(K) + np.arange(1, K + 1)

    def diagonal(self, K: int) -> Any:
        """What divides the squares (..., K) on the diagonal of U."""
        first = np.arange(K) == 0
        return self.average[..., None] * first + self.columns * ~first


def log_spread_prior(spread: float) -> float:
    """The log density of a spread's logarithm, up to a constant."""
    standard = spread / SPREAD_SCALE
    tail = log1p(standard * standard / SPREAD_DOF)
    return log(spread) - (SPREAD_DOF + 1) / 2 * tail


def aspects_of(model: Model) -> np.ndarray:
    """Which of the spreads (6,) the model has."""
    blocks, means = model.partition, model.mean.intercept
    return np.array([True, blocks.K > 1, blocks.K > 1, True, means, means and blocks.n > blocks.K])


def within_groups(values: np.ndarray, groups: Groups) -> np.ndarray:
    """Rows (T, n) less their group's means, and stretched to make up for the variance that takes.

    A value that is alone in its group and column is taken from the column's mean.
    """
    T, observed = len(values), ~np.isnan(values)
    members = sparse.csr_array((np.ones(T), (groups.codes, np.arange(T))), (groups.count, T))
    centred = values - np.nanmean(values, axis=0)
    counts = members @ observed.astype(float)
    several = counts > 1
    means = several * (members @ np.where(observed, centred, 0.0)) / np.maximum(counts, 1)
    stretch = np.sqrt(counts / np.where(several, counts - 1, 1))
    return (centred - means[groups.codes]) * stretch[groups.codes]


def _latent(problem: Problem) -> Observation:
    return StudentT() if problem.observation.heavy_tails else Normal()


def _check_variation(deviations: np.ndarray, values: np.ndarray, problem: Problem) -> None:
    if (constant := np.nanstd(deviations, axis=0) <= 1e-10 * np.nanstd(values, axis=0)).any():
        names = problem.partition.variables
        names = np.arange(len(constant)) if names is None else names
        raise ValueError(
            f"column {quote(names[constant])} is constant within each group of by, so it has no "
            "correlation there; drop it"
        )
