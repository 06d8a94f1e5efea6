"""Each row's score on each block: the mean and variance of g given the row.

Under one draw the mean is the regression score of Thurstone (1935).
"""

from collections.abc import Callable

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.algebra import canonical
from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.lowrank import Conditional, Design, LowRank
from pymc_block.labels.partition import Partition
from pymc_block.model.augmented.rows import AugmentedRows
from pymc_block.model.latent.measurement import Measurement, measurement
from pymc_block.model.rows import RowModel

#: The parameters add little to a score's error, so these many draws serve. Intervals cost more.
_MOST_DRAWS, _MOST_FOR_INTERVALS = 100, 20
#: What keeps the noise and the correlations invertible.
_LEAST_VARIANCE = 1e-6
#: All sites are updated at once, so each takes only this share of its step.
_DAMPING = 0.8
_MOST_ROUNDS, _TOLERANCE = 40, 3e-3
#: `AugmentedRows.update` for some rows, given the mean and SD of their standardised latent values.
Evidence = Callable[[slice, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def row_scores(
    rows: RowModel, measured: Measurement | None, apart: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and SD (T, K) of the scores of rows (T, n) with NaN for gaps.

    Unless it is ``measured`` already, each group of rows has its own measurement model. The blocks
    ``apart`` (K,) have such uncertain correlations that they must not inform the others.
    """
    mean, sd = np.empty((2, len(values), rows.partition.K))
    for which, piece in rows.pieces():
        own = measured or measurement(piece)
        mean[which], sd[which] = _average_over_draws(piece, own, apart, values[which])
    return mean, sd


def _average_over_draws(
    rows: RowModel, measured: Measurement, apart: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    blocks, whole = rows.partition, np.arange(len(rows))[rows.whole()]
    count = min(len(whole), _MOST_FOR_INTERVALS if isinstance(rows, AugmentedRows) else _MOST_DRAWS)
    gaps, sites = Gaps(~np.isnan(values), blocks.K), np.zeros((2, *values.shape))
    first, second = np.zeros((2, len(values), blocks.K))
    for d in whole[np.arange(count) * len(whole) // count]:
        one, scale = rows[d : d + 1], measured.scale[d]
        informs = ~apart & (measured.reliability[d] > 0)
        linked = np.outer(informs, informs) | np.eye(blocks.K, dtype=bool)
        correlation = measured.correlation[d].clip(-1, 1) * linked
        model = score_model(blocks, measured.loadings[d], correlation)
        if isinstance(one, AugmentedRows):
            mean, variance = given_evidence(model, _evidence(one, values, scale), sites)
        else:
            z = (values - one.mean()[0]) / scale
            mean, variance = given_values(model, z, gaps, None if one.nu is None else one.nu[0])
        first += mean / count
        second += (variance + mean**2) / count
    return first, np.sqrt((second - first**2).clip(0))


def _evidence(one: AugmentedRows, values: np.ndarray, scale: np.ndarray) -> Evidence:
    """That of the values under one draw, on its standardised latent rows."""
    center = np.broadcast_to(one.latent.mean()[0], values.shape)
    return lambda rows, mean, sd: one.take(rows).update(
        values[rows], center[rows] + scale * mean, scale * sd
    )


def score_model(blocks: Partition, loadings: np.ndarray, correlation: np.ndarray) -> LowRank:
    """The covariance of standardised rows, with the scores' correlations made positive definite."""
    values, vectors = np.linalg.eigh(correlation)
    core = vectors * values.clip(_LEAST_VARIANCE) @ vectors.T
    core /= canonical.outer(np.sqrt(core.diagonal()))
    noise = np.maximum(1 - loadings**2, _LEAST_VARIANCE)
    return LowRank(noise, Design(blocks, loadings, np.empty((blocks.n, 0))), core)


def given_values(
    model: LowRank, z: np.ndarray, gaps: Gaps, nu: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """For standardised rows z (T, n), which are normal or Student-t with ``nu``."""
    K, given = len(model.core), Conditional(model)
    scores = given.scores(z, gaps)
    identity = Design(Partition.from_sizes([1] * K), np.ones(K), np.empty((K, 0)))
    variance = given.variances(identity, gaps)
    if nu is not None:  # the mean of 1 / weight, which is infinite for an empty row at ν ≤ 2
        spare = nu + gaps.length - 2
        variance *= np.where(spare > 0, (nu + scores.distance) / spare.clip(1e-9), np.inf)[:, None]
    return scores.mean, variance


def given_evidence(
    model: LowRank, evidence: Evidence, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For latent values that are known only in part, by expectation propagation (Minka, 2001).

    Each cell's likelihood is replaced by a normal one in its block's g, whose precision and
    precision times mean are the ``sites`` (2, T, n). They are improved in place, so that the next
    draw can start from them.
    """
    noise, (blocks, loadings, _), core = model
    prior, codes = np.linalg.inv(core), blocks.codes
    mean, variance = np.full((2, sites.shape[1], blocks.K), np.inf)
    for rows in batches(sites.shape[1], 16 * blocks.n + blocks.K**2):
        precision, linear = sites[:, rows]
        for _ in range(_MOST_ROUNDS):
            V = np.linalg.inv(prior + blocks.sum(precision)[..., None] * np.eye(blocks.K))
            before = mean[rows].copy()
            mean[rows] = np.einsum("tkl,tl->tk", V, blocks.sum(linear))
            variance[rows] = canonical.diagonal(V)
            if np.abs(mean[rows] - before).max() < _TOLERANCE:
                break
            # The cavity: g given the row's other cells, and then what that predicts of this one.
            total = 1 / variance[rows][:, codes]
            v = 1 / (total - precision)
            m = v * (mean[rows][:, codes] * total - linear)
            sd = np.sqrt(loadings**2 * v + noise)
            shift, loss = evidence(rows, loadings * m, sd)
            curvature = (loadings / sd) ** 2 * loss
            kept = 1 - v * curvature
            precision += _DAMPING * (curvature / kept - precision)
            linear += _DAMPING * ((loadings / sd * shift + m * curvature) / kept - linear)
    return mean, variance
