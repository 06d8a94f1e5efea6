"""The predictive density of rows, from the draws of a pure block matrix.

An average over the draws would put a wide row too low. For such a row they are summarised in the
family of `engines.gibbs.predictive`, by their moments. A variance that rests on f degrees of
freedom has a logarithm whose variance is about 2 / (f − 1).
"""

import numpy as np

from pymc_block._util.batches import batches
from pymc_block._util.messages import warn
from pymc_block.algebra import canonical, rotation
from pymc_block.engines.base import LEAST_EFFECTIVE, Posterior
from pymc_block.engines.gibbs.predictive import Marginal
from pymc_block.labels.partition import Partition
from pymc_block.model.problem import Arrays, Problem
from pymc_block.model.rows import RowModel

#: The family is given by its covariance, which needs more than two degrees of freedom.
_LEAST_DOF = 3.0
#: An average of densities that rests on fewer draws than this errs low by about 0.1 or more.
_FEW_DRAWS = 5


def plain_average(rows: RowModel, values: np.ndarray) -> np.ndarray:
    """The log predictive density (T,) where no integral can replace the average over the draws."""
    result, effective = rows.average_density(values)
    if poor := int((effective < min(_FEW_DRAWS, len(rows) / 2)).sum()):
        warn(
            f"the density of {poor} of {len(result)} rows is likely too low: it is an average in "
            f"which fewer than {_FEW_DRAWS} draws count, as happens for wide rows; to compare "
            "models, use pymc_block.loo"
        )
    return result


def average_or_integral(
    rows: RowModel,
    posterior: Posterior,
    new: Problem,
    densities: np.ndarray | None = None,
    stored: Marginal | None = None,
) -> np.ndarray:
    """As `Engine.log_predictive`, for new rows whose distribution under each draw is ``rows``.

    A ``stored`` summary knows more than the draws do, such as the degrees of freedom.
    """
    values, blocks = new.values, posterior.partition
    result, effective = rows.average_density(values, densities)
    wide = np.flatnonzero((effective < LEAST_EFFECTIVE) & ~np.isnan(values).all(axis=1))
    if wide.size:
        flat = {name: posterior.flat(name) for name in posterior.draws}
        flat = new.mean.at_average(flat, posterior.summaries)
        if stored is None:
            marginal = _summarise(flat, blocks, posterior.facts["scales"] == "sampled")
        else:
            marginal = stored.following(flat, blocks)
        for batch in batches(len(wide), 8 * blocks.n):
            part = new.take(wide[batch])
            reduced, jacobian = part.mean.reduce(part, posterior.summaries)
            result[wide[batch]] = marginal.log_density(reduced, blocks, rows.nu) + jacobian
    return result


def _summarise(draws: Arrays, blocks: Partition, sampled_scales: bool) -> Marginal:
    """From the draws of ``rho``, ``sigma`` and ``mu``, with the chains joined."""
    (D, n), sizes = draws["sigma"].shape, blocks.sizes
    logs = np.log(draws["sigma"])
    scale = np.exp(logs.mean(axis=0))
    logs -= np.log(scale)
    common = blocks.sum(logs) / sizes
    A, lam = canonical.from_entries(np.ones(blocks.K), draws["rho"], sizes)
    A, lam = canonical.rescale(A, lam, np.exp(common), sizes)
    mean = np.zeros(n)
    if "mu" in draws:  # an uncertain mean adds to the row's covariance
        mean = draws["mu"].mean(axis=0)
        y0, contrasts = rotation.split((draws["mu"] - mean) / scale, blocks)
        A = A + y0.T @ y0 / D
        lam = lam + canonical.per_contrast(blocks.sum((contrasts**2).mean(axis=0)), sizes)
    # With D draws, a variance is known to be at least about 1 / D².
    variance = (logs - common[:, blocks.codes]).var(axis=0) + D**-2.0
    rest = np.maximum(1 - 1 / sizes, 1 / 2)[blocks.codes]
    between = np.log(canonical.diagonal(A)).var(axis=0).mean()
    return Marginal(
        A=A.mean(axis=0),
        lam=canonical.within_only(lam.mean(axis=0), sizes),
        dof=np.maximum(1 + 2 / (between + D**-2.0), _LEAST_DOF),
        lam_dof=np.maximum(1 + 2 / (np.log(lam).var(axis=0) + D**-2.0), _LEAST_DOF),
        mean=mean,
        scale=scale,
        counts=np.ones(n),
        tightness=sampled_scales * rest / variance,
    )
