"""Each group's own correlations, without the shrinkage of the fit.

The draws of ``group_rho`` are shrunk toward their outer group's centre. A regression on them would
find the outer groups' difference again, whatever else explains it.
"""

import numpy as np

from pymc_block.labels.partition import Partition
from pymc_block.model.augmented.rows import AugmentedRows
from pymc_block.model.groups.rows import split_by
from pymc_block.tables.groups import groups_of
from pymc_block.workflow.check.correlations import normal_rows, ratio
from pymc_block.workflow.check.replicates import Replicates
from pymc_block.workflow.intervals import distinct_pairs
from pymc_block.workflow.stored import Fit

#: Fewer rows give a correlation that is far too near zero, or none.
FEWEST_ROWS = 4


def own_correlations(fit: Fit) -> np.ndarray:
    """Those (G, pairs) of each group's residuals, with NaN for a pair that the group lacks."""
    if fit.augmented:
        return _latent_correlations(fit)
    (x, seen), groups = normal_rows(fit), groups_of(fit.require_rows("contrast"))
    centre = bool(fit.mean_dof)
    each = (
        block_correlations(x[t], seen[t], fit.partition, centre) for t in split_by(groups.codes)
    )
    return np.array(list(each))


def block_correlations(
    x: np.ndarray, seen: np.ndarray, blocks: Partition, centre: bool = True
) -> np.ndarray:
    """The mean sample correlation (..., pairs) of each pair of blocks, in tables (..., T, n).

    ``seen`` (T, n) has ones for the values that count. A constant column counts as uncorrelated.
    """
    seen = seen * (seen.sum(axis=0) >= FEWEST_ROWS)
    rows, x = seen.sum(axis=0), np.where(seen > 0, x, 0.0)
    size = np.abs(x).max(axis=-2, keepdims=True)
    if centre:
        x = (x - ratio(x.sum(axis=-2, keepdims=True), rows)) * seen
    sd = np.sqrt(ratio((x**2).sum(axis=-2, keepdims=True), rows))
    z = ratio(x, np.where(sd > 1e-10 * size, sd, 0.0))
    sums, counts, k = blocks.sum(z), blocks.sum(seen), np.arange(blocks.K)
    products, pairs = sums.mT @ sums, counts.T @ counts
    products[..., k, k] -= blocks.sum((z**2).sum(axis=-2))
    pairs[k, k] -= counts.sum(axis=0)
    return (products / np.where(pairs > 0, pairs, np.nan))[(..., *distinct_pairs(blocks))]


def _latent_correlations(fit: Fit) -> np.ndarray:
    """Move each group's posterior correlations by what its observed values still say.

    Replicated tables show how the observed values' correlations rise with the latent ones. One
    Newton step along that slope finds the latent correlations that would give the observed ones.
    """
    tables, blocks = Replicates.of(fit, "contrast"), fit.partition
    rng, each_draw = np.random.default_rng(0), tables.count // len(tables.draws)
    posterior, excess, covariances, variances = [], [], [], []
    for rows, piece in tables.pieces:
        assert isinstance(piece, AugmentedRows)
        values, seen, found = tables.values[rows], tables.seen[rows], []
        for number in range(len(piece)):
            one = piece[number : number + 1]
            latent = one.latent[np.zeros(each_draw, dtype=int)].draw(len(values), rng)
            both = np.concatenate([one.observe(latent, rng), values[None]])
            x = np.concatenate([one.latent.deviations(latent), one.deviations(both)])
            found.append(block_correlations(x, seen, blocks))
        parts = np.split(np.array(found), [each_draw, -1], axis=1)
        hidden, drawn, observed = (np.vstack(list(part)) for part in parts)
        posterior.append(hidden.mean(axis=0))
        excess.append(observed.mean(axis=0) - drawn.mean(axis=0))
        covariances.append(((hidden - posterior[-1]) * drawn).mean(axis=0))
        variances.append(hidden.var(axis=0))
    slope = ratio(np.nansum(covariances, axis=0), np.nansum(variances, axis=0))
    return np.array(posterior) + np.array(excess) / np.where(slope > 0, slope, np.nan)
