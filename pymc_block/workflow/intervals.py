"""Draws, as a table with a row for each quantity."""

import numpy as np
import pandas as pd

from pymc_block.labels.partition import Partition
from pymc_block.tables.coordinates import BLOCK, OTHER


def distinct_pairs(blocks: Partition) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of blocks once, and each block of several variables with itself."""
    k, other = np.triu_indices(blocks.K)
    exists = (k != other) | (blocks.sizes[k] > 1)
    return k[exists], other[exists]


def pair_index(blocks: Partition) -> pd.MultiIndex:
    """The labels of `distinct_pairs`."""
    return pd.MultiIndex([blocks.labels] * 2, distinct_pairs(blocks), names=[BLOCK, OTHER])


def describe_draws(draws: np.ndarray, prob: float, index: pd.Index) -> pd.DataFrame:
    """The ``mean``, the ``sd`` and the central interval of each column of draws (D, m)."""
    ordered = np.array(draws.T, order="C")
    ordered.sort(axis=1)  # far faster than np.quantile's partitions
    place = np.array([1 - prob, 1 + prob]) / 2 * (len(draws) - 1)
    below, above = (ordered[:, end(place).astype(int)] for end in (np.floor, np.ceil))
    lower, upper = (below + place % 1 * (above - below)).T
    sd = ordered.std(axis=1, ddof=1) if len(draws) > 1 else np.nan
    columns = {"mean": ordered.mean(axis=1), "sd": sd, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index)
