"""The door that `block_model`, `fit` and `compare_partitions` share: from a table to a problem."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pymc_block._util.types import CovariatesLike, ExposureLike, Limits, Name, TableLike
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.classical.arguments import read_center
from pymc_block.classical.mle import Estimate
from pymc_block.labels.partition import Partition, PartitionLike
from pymc_block.model.groups.prior import within_groups
from pymc_block.model.kinds import Options, make_problem
from pymc_block.model.problem import Problem
from pymc_block.model.regression.least_squares import regress_table
from pymc_block.model.structure import BlockFactors
from pymc_block.tables import (
    Table,
    check_redundancy,
    match_partition,
    read_sample,
    read_table,
    screen_blocks,
    screen_data,
    warn_of,
)
from pymc_block.tables.counts import read_counts
from pymc_block.tables.covariates import add_covariates
from pymc_block.tables.groups import GroupsLike, add_groups, groups_of
from pymc_block.tables.limits import add_limits
from pymc_block.tables.ordinal import read_ordinal
from pymc_block.tables.ordinal_screening import screen_ordinal

BlocksLike: TypeAlias = PartitionLike | BlockFactors
PriorCenter: TypeAlias = PartitionLike | BlockMatrix | Estimate | None


def read_data(
    data: TableLike,
    options: Options,
    covariates: CovariatesLike | None = None,
    continuous: Name | Iterable[Name] | None = None,
    by: GroupsLike = None,
    exposure: ExposureLike = None,
    censored: Limits = None,
) -> tuple[Table, Options]:
    """The table with all that is known of its rows, and the options as those complete them."""
    likelihood = options.likelihood
    if exposure is not None and likelihood != "poisson":
        raise ValueError("exposure applies to likelihood='poisson'; pass that too, or leave it out")
    if censored is not None and likelihood != "normal":
        raise ValueError(f"censored applies to normal rows, not to likelihood={likelihood!r}")
    if likelihood == "ordinal":
        table = read_ordinal(data, continuous)
    elif likelihood == "poisson":
        table = read_counts(read_table(data), continuous, exposure)
    elif continuous is not None:
        raise ValueError(
            "continuous applies to likelihood='ordinal' or 'poisson'; under any other, all columns "
            "are numbers"
        )
    else:
        table = read_table(data) if censored is None else add_limits(read_table(data), censored)
    table, center = add_covariates(table, covariates, center=options.center)
    return add_groups(table, by), replace(options, center=center)


def read_problem(
    table: Table, blocks: BlocksLike, options: Options, prior_center: PriorCenter = None
) -> Problem:
    """The checked problem. Empty rows carry no information, and are not part of it."""
    factors = blocks.factors if isinstance(blocks, BlockFactors) else None
    partition = read_sample(table, labels_of(blocks), kind=options.kind, center=options.center)[1]
    if table.covariates is not None:
        residuals = regress_table(table, center=options.center)[0]
        check_redundancy(residuals, partition, kind=options.kind, center=options.center)
    center = _read_prior_center(prior_center, table, partition)
    return make_problem(table, partition, options, center, factors)


def read_candidate(
    table: Table, blocks: BlocksLike, options: Options, prior_center: PriorCenter
) -> Problem:
    """`read_problem`, but a partition no finer than ``prior_center`` gets the default centre."""
    partition = match_partition(table, labels_of(blocks))
    if not isinstance(prior_center, BlockMatrix | Estimate | None):
        center = match_partition(table, prior_center)
        if len(np.unique(center.codes * partition.K + partition.codes)) == center.K:
            prior_center = None
    return read_problem(table, blocks, options, prior_center)


def warn_of_findings(
    table: Table, partition: Partition | None, options: Options, *, signs: bool
) -> list[str]:
    """Warn of suspected errors in the data, and return those that change the estimates."""
    residuals = None
    if table.covariates is not None:
        residuals = regress_table(table, center=options.center)[0]
    groups = None if table.groups is None else groups_of(table)
    if groups is not None and options.center:
        residuals = replace(table, values=within_groups((residuals or table).values, groups))
    codes = None if groups is None else groups.codes
    if table.categories is not None:
        findings = screen_ordinal(table, partition, signs=signs, residuals=residuals, groups=codes)
    elif table.augmented:
        findings = screen_data(
            table,
            partition,
            kind="correlation",
            center=True,
            signs=False,
            residuals=residuals,
            groups=codes,
        )
        if signs and partition is not None:
            findings += screen_blocks(numbers_to_screen(table, options), [partition])
    else:
        findings = screen_data(
            table,
            partition,
            kind=options.kind,
            center=options.center,
            heavy_tails=options.likelihood == "studentt",
            signs=signs,
            residuals=residuals,
            groups=codes,
        )
    warn_of(findings)
    return [finding.message for finding in findings if finding.decisive]


def numbers_to_screen(table: Table, options: Options) -> Table:
    """The table in which to look for columns that move against their block."""
    if table.categories is not None:
        return table
    return regress_table(table.as_numbers(), center=options.center)[0]


@contextmanager
def explaining_failure(suspected: list[str]) -> Iterator[None]:
    """Name the ``suspected`` errors in the data as the cause, if a sampler breaks down in here.

    Such data, as with a block that is constant in one group, may have no proper posterior.
    """
    try:
        yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        if not suspected:
            raise
        raise ValueError(f"these data cannot be fitted: {'; '.join(suspected)}") from error


def labels_of(blocks: BlocksLike) -> PartitionLike:
    return blocks.blocks if isinstance(blocks, BlockFactors) else blocks


def _read_prior_center(
    center: PriorCenter, table: Table, partition: Partition
) -> BlockMatrix | Partition | None:
    if isinstance(center, BlockMatrix | Estimate | None):
        return None if center is None else read_center(center, partition, "prior_center")
    try:
        groups = partition.parents(match_partition(table, center))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"prior_center must be a coarser partition, a BlockMatrix or an estimate: {error}"
        ) from None
    if 1 < groups.K == partition.K:
        raise ValueError("prior_center is the partition itself; name a coarser one, or none")
    return groups if groups.K > 1 else None
