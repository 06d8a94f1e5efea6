"""The likelihood-ratio test of a partition against a finer one."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pymc_block._util.messages import warn, warning_once
from pymc_block._util.types import Kind, TableLike
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.algebra.rotation import project
from pymc_block.classical.mle import Estimate, maximise
from pymc_block.classical.score import standardise
from pymc_block.labels.partition import Partition, PartitionLike
from pymc_block.model.blocks.maximum import NoEstimateError
from pymc_block.tables import (
    Table,
    check_redundancy,
    fingerprint,
    match_partition,
    read_sample,
    require_complete,
    screen_blocks,
    screen_data,
    warn_of,
)

_ORDERS = np.array([1, 2, 3])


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
        False, with a warning, if the rows have heavy tails, if a partition was learned from them,
        if a suspected data error changes the estimate, or if a correlation has fewer than 20 rows
        or than five for each fine block.
    """

    statistic: float
    df: int
    pvalue: float
    reliable: bool


@warning_once()
def lr_test(
    data: TableLike,
    coarse: PartitionLike,
    fine: PartitionLike,
    *,
    kind: Kind = "correlation",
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
        A row per observation, with no missing value.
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
    table = require_complete(
        table, "lr_test", "drop those rows, or use pymc_block.compare_partitions"
    )
    alternative = match_partition(table, fine)
    check_redundancy(table, alternative, kind=kind, center=center)
    if alternative.K < null.K:
        raise ValueError(
            f"fine has {alternative.K} blocks and coarse has {null.K}; pass the coarser one first"
        )
    parents = alternative.parents(null)
    decided = warn_of(screen_data(table, alternative, kind=kind, center=center, signs=False))
    warn_of(screen_blocks(table, [null, alternative]))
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
        warn(
            f"lr_test is unreliable here: {'; and '.join(doubts)}. "
            "pymc_block.compare_partitions ranks partitions by prediction instead"
        )
    return LikelihoodRatio(statistic, df, float(pvalue), not (doubts or decided))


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
    """The reasons, if any, to expect a test at 5% to reject a true null much more often."""
    T, K, doubts = small.n_rows, large.partition.K, []
    learned = small.partition.learned_from | large.partition.learned_from
    if learned and learned & fingerprint(table):
        doubts.append("a partition was learned from these rows, so test it on other rows")
    # Below this, simulated tests at 5% reject 7 to 9% of the time.
    if small.kind == "correlation" and (needed := max(20, 5 * K)) > T:
        doubts.append(f"the correlations of {K} blocks need {needed} rows, and there are {T}")
    # Whitening by the sample's own A damps both the excess and its noise as K nears T.
    excess, left = _inflation(table, small, large, df) - 1, 1 - K / (T + 1)
    if excess > 3 * np.sqrt(4 * left / (df * T)):
        inflation = 1 + excess / left
        if stats.chi2.sf(stats.chi2.isf(0.05, df) / inflation, df) > 0.075:
            doubts.append(
                f"the rows have heavy tails, which inflate the statistic by {inflation - 1:.0%} "
                "or more, so the p-value is too small"
            )
    return doubts


def _inflation(table: Table, small: Estimate, large: Estimate, df: int) -> float:
    """The factor by which the rows' fourth moments raise the statistic's null mean.

    That mean is the mean squared length of a row's standardised score in the directions under
    test, which is df for normal rows. The rows are whitened by the alternative first, so that a
    false null is not mistaken for heavy tails.
    """
    white = standardise(large, table.values) @ large.matrix.power(-0.5)
    lengths = _covariance_lengths(white, large.partition)
    lengths -= _covariance_lengths(white, small.partition)
    if small.kind == "correlation":
        C = small.matrix
        scale_scores = (white @ C.power(0.5)) * (white @ C.power(-0.5)) - 1
        lengths -= _scale_lengths(scale_scores, C.refine(large.partition))
        lengths += _scale_lengths(scale_scores, C)
    T = small.n_rows  # T rows that whiten themselves have fourth moments smaller by T/(T + 2)
    return float(lengths.mean() / df * (T + 2) / T)


def _covariance_lengths(white: np.ndarray, blocks: Partition) -> np.ndarray:
    """Each row's squared score for (A, λ) at the identity, in units of the information."""
    (y0, within, _), dof = project(white, blocks), blocks.sizes - 1
    r2 = (y0**2).sum(axis=1)
    return (r2**2 - 2 * r2 + blocks.K + ((within - dof) ** 2 / np.maximum(dof, 1)).sum(axis=1)) / 2


def _scale_lengths(scale_scores: np.ndarray, C: BlockMatrix) -> np.ndarray:
    """The same for a scale common to each block, from the scores (T, n) of log σ."""
    scores = C.partition.sum(scale_scores)
    information = C.A * C.inv().A + np.diag(2 * C.partition.sizes - 1)
    return (scores * np.linalg.solve(information, scores.T).T).sum(axis=1)
