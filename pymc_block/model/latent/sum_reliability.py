"""The reliability of the sum of a block's ordinal answers (Green and Yang, 2009).

Given its trait g, answer i is at least its c-th category with the probability
Φ((λ_i g − τ_ic) / √(1 − λ_i²)), and the answers are independent. The reliability is the share of
the sum's variance that its mean given g has. Reversed items count with a minus sign.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr, ndtri

from pymc_block.labels.partition import Partition
from pymc_block.tables.ordinal_categories import Categories

_NODES = 41


def sum_reliability(
    loadings: np.ndarray, values: np.ndarray, categories: Categories, blocks: Partition
) -> np.ndarray:
    """Its draws (D, K), from those (D, n) of the loadings λ. The answers (T, n) give each τ.

    It is NaN for a block with a continuous column, or with one variable.
    """
    numbers = categories.padded
    rises = np.nan_to_num(np.diff(numbers))
    rises_of_square = np.nan_to_num(np.diff((numbers - numbers[:, :1]) ** 2))
    below = np.array([(values <= number).sum(axis=0) for number in numbers.T[:-1]]).T
    thresholds = ndtri(below / (~np.isnan(values)).sum(axis=0)[:, None])
    trait, weights = hermegauss(_NODES)
    weights /= weights.sum()
    result = np.empty((len(loadings), blocks.K))
    for draw, loading in enumerate(loadings):
        noise = np.sqrt(np.maximum(1 - loading**2, 1e-6))
        above = ndtr((np.outer(trait, loading)[..., None] - thresholds) / noise[:, None])
        mean = (above * rises).sum(axis=-1)
        error = blocks.sum(weights @ ((above * rises_of_square).sum(axis=-1) - mean**2))
        total = blocks.sum(np.where(loading < 0, -mean, mean))
        true = weights @ (total - weights @ total) ** 2
        result[draw] = true / np.maximum(true + error, np.finfo(float).tiny)
    result[:, (blocks.sum(categories.counts == 0) > 0) | (blocks.sizes == 1)] = np.nan
    return result
