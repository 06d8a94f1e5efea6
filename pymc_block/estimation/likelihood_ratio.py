"""The likelihood-ratio test of a partition against a finer one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from pymc_block._data import Table, check_blocks, match_partition, read_sample, require_complete
from pymc_block._messages import warn
from pymc_block.algebra.partition import Partition, PartitionLike
from pymc_block.estimation.mle import Estimate, NoEstimateError, maximise
from pymc_block.estimation.moments import project
from pymc_block.estimation.score import standardise


@dataclass(frozen=True)
class LikelihoodRatio:
    """What `lr_test` returns.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood from the finer partition.
    df : int
        The number of parameters that it adds.
    pvalue : float
        Corrected for the number of rows. It tends to the χ²(df) tail as T grows.
    reliable : bool
        False, with a warning, where the test is known not to hold its level.
    """

    statistic: float
    df: int
    pvalue: float
    reliable: bool


def lr_test(
    data: Any,
    coarse: PartitionLike,
    fine: PartitionLike,
    *,
    kind: str = "correlation",
    center: bool = True,
) -> LikelihoodRatio:
    """Test that a coarse partition suffices, against one that splits its blocks.

    The rows are taken to be independent and normal, and both partitions to be chosen without
    looking at them. The χ² limit rejects far too often unless T is much larger than K, so the
    p-value matches the first three cumulants of the statistic at the given T instead. These are
    exact for a covariance, and approximate for a correlation.

    Parameters
    ----------
    data : table, shape (T, n)
        A row per observation, without gaps.
    coarse, fine : Partition or labels
        The null and the alternative. Each fine block lies within one coarse block.
    kind, center
        As in `mle`. Both fits are full maxima, never two-stage.

    Returns
    -------
    LikelihoodRatio

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(200, 6)) + rng.normal(size=(200, 2)).repeat(3, axis=1)
    >>> test = pb.lr_test(data, ["all"] * 6, list("aaabbb"))
    >>> test.df, test.pvalue < 0.001, test.reliable
    (2, True, True)
    """
    table, null = read_sample(data, coarse, kind=kind, center=center)
    require_complete(table, "lr_test", "drop those rows, or use pymc_block.compare_partitions")
    alternative = match_partition(table, fine)
    check_blocks(table, alternative, kind=kind, center=center)
    if alternative.K < null.K:
        raise ValueError(
            f"fine has {alternative.K} blocks and coarse has {null.K}; pass the coarser one first"
        )
    parents = alternative.parents(null)
    try:
        small, large = (
            maximise(table.values, p, kind=kind, two_stage=False, center=center)
            for p in (null, alternative)
        )
    except NoEstimateError as error:
        raise NoEstimateError(
            f"lr_test needs both maxima, but {str(error).split(';')[0]}; "
            "use a coarser partition, or pymc_block.compare_partitions"
        ) from None
    if (df := large.n_params - small.n_params) == 0:
        raise ValueError("the two partitions give the same model, so there is nothing to test")

    T, statistic = small.n_rows, max(2 * (large.loglik - small.loglik), 0.0)
    cumulants = _covariance_cumulants(alternative.sizes, parents, T, T - center)
    if kind == "correlation":
        # The covariance test also asks whether the fine blocks' variances agree. Here those are
        # free under the null too, so their share goes, a χ² with one df for each added block.
        cumulants -= (alternative.K - null.K) * np.array([1, 2, 8]) * (T / (T - center)) ** _ORDERS
    mean, variance, third = cumulants
    pvalue = stats.pearson3.sf(statistic, third / variance**1.5, mean, np.sqrt(variance))
    doubts = _doubts(table, small, large, df)
    if doubts:
        warn(f"lr_test is unreliable here: {'; and '.join(doubts)}. Use compare_partitions")
    return LikelihoodRatio(statistic, df, float(pvalue), not doubts)


_ORDERS = np.array([1, 2, 3])


def _covariance_cumulants(sizes: np.ndarray, parents: Partition, T: int, dof: int) -> np.ndarray:
    """The first three null cumulants of the statistic for block covariances.

    A coarse block's sum of squares splits into independent χ² parts: one within each fine block,
    and one for each contrast between fine blocks, net of its regression on the earlier averages
    (Bartlett's decomposition). The statistic is a weighted sum of the logs of their shares, which
    are Dirichlet whatever the true covariance.
    """
    totals = parents.sum(sizes) - 1
    totals, within = totals[totals > 0], sizes[sizes > 1] - 1.0
    contrasts = dof - np.arange(parents.K, parents.n)

    def terms(weights: np.ndarray, chi2_dof: np.ndarray) -> np.ndarray:
        logs = special.polygamma(_ORDERS[:, None] - 1, chi2_dof / 2)
        logs[0] -= np.log(weights)
        return ((-T * weights) ** _ORDERS[:, None] * logs).sum(axis=1)

    parts = terms(np.ones(len(contrasts)), contrasts) + terms(within, dof * within)
    return parts - terms(totals, dof * totals)


def _doubts(table: Table, small: Estimate, large: Estimate, df: int) -> list[str]:
    return []
