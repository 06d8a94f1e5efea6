"""Learn the partition from the data."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._interop.interrupts import interruptible
from pymc_block._util.memory import check_memory
from pymc_block._util.messages import check_choice, check_count, read_seed, warn, warning_once
from pymc_block._util.progress import progress
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import Kind, Likelihood, Seed, TableLike
from pymc_block.labels.partition import Partition, PartitionLike, from_codes
from pymc_block.model.regression.least_squares import regress_table
from pymc_block.search.bootstrap import choose_count
from pymc_block.search.fill import fill_gaps
from pymc_block.search.score import SearchData, prepare, singular_blocks
from pymc_block.search.standardise import standardise, student_weights
from pymc_block.search.strategy import Search, membership
from pymc_block.tables import (
    Table,
    check_columns,
    fingerprint,
    is_checked,
    match_partition,
    read_table,
    screen_blocks,
    screen_data,
    warn_of,
)
from pymc_block.tables.covariates import add_covariates
from pymc_block.workflow.learned import LearnedPartition


@warning_once()
def learn_partition(
    data: TableLike,
    *,
    kind: Kind = "correlation",
    likelihood: Likelihood = "normal",
    center: bool = True,
    n_blocks: int | None = None,
    max_blocks: int | None = None,
    start: PartitionLike | None = None,
    refine: bool = False,
    within: PartitionLike | None = None,
    penalty: float = 0.5,
    covariates: Any = None,
    resamples: int = 0,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> LearnedPartition:
    """Find the number of blocks and their members.

    The search maximises the Gaussian block model's conjugate marginal likelihood times a prior
    over partitions, by moving single variables and by splitting and merging blocks. It is a
    local search: on large, noisy data, different seeds end at different partitions.

    Parameters
    ----------
    data : table, shape (T, n)
        A row per observation. Missing values are filled with draws from a factor model.
    kind : {"correlation", "covariance"}
        For a covariance, the members of a block must also have the same variance.
    likelihood : {"normal", "studentt"}
        With "studentt", each row is first divided by an estimate of its own scale. Use it when
        whole rows are calm or turbulent, as returns are: "normal" then finds too many blocks.
    center : bool
        Estimate a mean for each column. Otherwise the means are zero.
    n_blocks, max_blocks : int, optional
        Fix the number of blocks, or cap it.
    start : Partition or labels, optional
        Search from this partition.
    refine : bool
        Only move single variables between the blocks of ``start``, which keep their labels.
    within : Partition or labels, optional
        Only subdivide this partition: no learned block crosses its boundaries.
    penalty : float
        What the log prior charges for each pair of blocks, that is, for each between-block
        correlation. A lower value allows more blocks, which take longer to find and to fit.
    covariates : DataFrame, Series or array, optional
        As for `fit`. The blocks are then those of the residuals, and the score allows for the
        degrees of freedom that the regression takes.
    resamples : int
        Repeat the search on this many bootstrap resamples of the rows, such as 100, for each
        variable's ``stability`` and for ``co_membership``. The partition is the same without them.
    random_seed : int or Generator, optional
        Makes the result reproducible.
    progressbar : bool
        Show progress.

    Returns
    -------
    LearnedPartition

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(200, 2))[:, [0, 1, 0, 0, 1, 0, 1]] + rng.normal(size=(200, 7))
    >>> pb.learn_partition(data, random_seed=1, progressbar=False).partition.codes
    array([0, 1, 0, 0, 1, 0, 1])
    """
    check_choice("kind", kind, Kind)
    check_choice("likelihood", likelihood, Likelihood)
    check_choice("refine", refine, (True, False))
    if isinstance(penalty, bool) or not isinstance(penalty, Real) or not 0 <= penalty < np.inf:
        raise ValueError(f"penalty must be a finite number of at least 0, not {penalty!r}")
    check_count("resamples", resamples, 0)
    rng = read_seed(random_seed)
    table = read_table(data)
    check_columns(table, center=center)
    table, center = add_covariates(table, covariates, center=center)
    table = table.without_empty_rows()
    residuals = regress_table(table, center=center)[0]
    X = None if table.covariates is None else table.covariates.values
    first = None if start is None else match_partition(table, start)
    parents = None if within is None else match_partition(table, within)
    if first is not None and parents is not None:
        _check_nested(first, parents)
    if refine:
        n_blocks = _refined_count(first, n_blocks, max_blocks)
    T, n = table.values.shape
    least, most = _allowed_counts(n, n_blocks, max_blocks, parents)
    check_memory(
        8.0 * max(least, 0 if first is None else first.K) ** 2 + (6.0 * T + resamples) * n,
        "the search",
        "use fewer blocks or fewer columns",
    )
    heavy_tails = likelihood == "studentt"
    adjusted = None if X is None else residuals
    decided = warn_of(
        screen_data(table, kind=kind, center=center, heavy_tails=heavy_tails, residuals=adjusted)
    )
    if first is not None and not is_checked():
        decided |= warn_of(screen_blocks(residuals, [first]))
    if (short := np.isnan(table.values).mean(axis=0) > 0.5).any():
        warn(
            f"column {table.name(short)} is missing in most rows, so its block is little more than "
            "a guess; check it, or learn the partition from the rows that have it"
        )

    def reduce(values: np.ndarray, weights: np.ndarray) -> SearchData:
        z = standardise(values, kind, center, weights, X)
        dof = T - int(center) - (0 if X is None else X.shape[1])
        return prepare(z, dof, penalty, None if parents is None else parents.codes)

    def run(search: Search) -> np.ndarray:
        codes = None if first is None else first.codes
        return (search.refine(codes) if refine and codes is not None else search.run(codes)).codes

    with interruptible(), one_blas_thread():
        with progress("Learning the partition", None, progressbar) as tick:
            values = fill_gaps(residuals.values, center)
            weights = student_weights(values, center, X) if heavy_tails else np.ones(T)
            search = Search(reduce(values, weights), least, most, rng, tick)
            run(search)
        result = _collect(search, table, first, parents, keep_labels=refine)
        if not is_checked():
            decided |= warn_of(screen_blocks(residuals, [result.partition]))
            if n_blocks is None:
                _warn_of_lone_variables(result.partition)
        resampled = np.empty((resamples, n), dtype=np.intp)
        with progress("Resampling", resamples, progressbar and resamples > 0) as tick:
            for codes in resampled:
                values = fill_gaps(residuals.values, center, rng)
                resample = reduce(values, weights * rng.standard_exponential(T))
                K = choose_count(search, resample)
                codes[:] = run(Search(resample, K, K, rng))
                tick()
    return replace(result, reliable=not decided, resampled=resampled if resamples else None)


def _warn_of_lone_variables(partition: Partition) -> None:
    alone = int((partition.sizes == 1).sum())
    # A few outsiders beside large blocks are no fault.
    if alone > partition.K / 2 and alone >= max(partition.n / 4, 4):
        warn(
            f"{alone} of the {partition.K} blocks are single variables, so the partition groups "
            "little: there are enough rows to show that hardly any two variables have the same "
            "correlations. For broad groups pass n_blocks or max_blocks, and then fit "
            "pymc_block.BlockFactors, which lets the members of a block differ"
        )


def _check_nested(start: Partition, within: Partition) -> None:
    try:
        start.parents(within)
    except ValueError as error:
        raise ValueError(f"start must subdivide within, but {error}") from None


def _refined_count(start: Partition | None, n_blocks: int | None, max_blocks: int | None) -> int:
    if start is None:
        raise ValueError("refine=True needs a partition to refine; pass it as start")
    if n_blocks is not None or max_blocks is not None:
        raise ValueError(
            f"refine=True keeps the {start.K} blocks of start; "
            "leave out either refine, or n_blocks and max_blocks"
        )
    return start.K


def _allowed_counts(
    n: int, n_blocks: int | None, max_blocks: int | None, within: Partition | None
) -> tuple[int, int]:
    """The fewest and the most blocks that the options allow."""
    if n_blocks is not None and max_blocks is not None:
        raise ValueError(
            "pass n_blocks to fix the number of blocks or max_blocks to cap it, not both"
        )
    least = 1 if within is None else within.K
    name, count = ("max_blocks", max_blocks) if n_blocks is None else ("n_blocks", n_blocks)
    if count is None:
        return least, n
    check_count(name, count)
    if count < least:
        raise ValueError(f"{name} is {count}, but within already has {least} blocks; raise it")
    if n_blocks is None:
        return least, min(int(count), n)
    if count > n:
        raise ValueError(f"n_blocks is {count}, but the data have only {n} columns; lower it")
    return int(count), int(count)


def _collect(
    search: Search,
    table: Table,
    start: Partition | None,
    within: Partition | None,
    *,
    keep_labels: bool,
) -> LearnedPartition:
    data, best = search.data, search.best
    if (singular := singular_blocks(data, best)).any():
        raise ValueError(
            f"columns {table.name(singular[best.codes])} are identical or cancel out, and the "
            "options leave them in one block; drop the redundant ones, or allow more blocks"
        )
    if keep_labels and start is not None:
        labels = start.labels
    else:
        _, first_member, sizes = np.unique(best.codes, return_index=True, return_counts=True)
        rank = np.argsort(np.lexsort((first_member, -sizes)))
        best, labels = best._replace(codes=rank[best.codes]), pd.RangeIndex(best.K)
    learned_from = fingerprint(table).union(
        *(given.learned_from for given in (start, within) if given is not None)
    )
    scores = {
        K: candidate.score
        for K, candidate in sorted(search.found.items())
        if not singular_blocks(data, candidate).any()
    }
    probabilities = membership(data, best, (~np.isnan(table.values)).mean(axis=0))
    return LearnedPartition(
        partition=from_codes(best.codes, labels, table.columns, learned_from),
        score=best.score,
        scores=pd.Series(scores, name="score").rename_axis("K"),
        probabilities=pd.DataFrame(probabilities, index=table.columns, columns=labels),
        start=start,
    )
