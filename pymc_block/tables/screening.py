"""Suspected errors in data that can still be fitted. Each is a warning, never a refusal.

Some show in the raw cells, and others in the dependence of what the mean leaves.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from pymc_block._util.messages import quote, warn
from pymc_block._util.types import Kind
from pymc_block.labels.partition import Partition
from pymc_block.tables import dependence, lookalikes
from pymc_block.tables.autocorrelation import screen_autocorrelation
from pymc_block.tables.cells import Finding, screen_cells, unobserved_pairs
from pymc_block.tables.covariate_screening import made_of_the_data, screen_covariates
from pymc_block.tables.group_screening import reversed_in_a_group, screen_groups
from pymc_block.tables.profile import Profile
from pymc_block.tables.signs import find_signs
from pymc_block.tables.table import Table

_checked = ContextVar("screened", default=False)


def screen_data(
    table: Table,
    partition: Partition | None = None,
    *,
    kind: Kind,
    center: bool,
    heavy_tails: bool = False,
    signs: bool = True,
    residuals: Table | None = None,
    groups: np.ndarray | None = None,
) -> list[Finding]:
    """All suspected errors in a table: in its cells, covariates and groups, and its dependence.

    Dependence is judged in the ``residuals``, if there are any. Those and the codes in ``groups``
    (T,) have the table's rows.
    """
    if is_checked() or table.filled.sum() < 3:
        return []
    if what := lookalikes.is_matrix(table):
        advice = "pass the rows that it came from, or average its blocks with BlockMatrix.project"
        return [
            Finding(f"the data look like {what}, not like rows of observations; {advice}", True)
        ]
    findings, raw, profile, kept = screen_cells(
        table, partition, kind=kind, heavy_tails=heavy_tails, residuals=residuals
    )
    if len(kept) < 3:
        return findings
    findings += screen_covariates(table.without_empty_rows())
    if residuals is not None and (made := made_of_the_data(raw, profile, partition)):
        return findings + made  # the residuals would show only its symptoms
    if table.groups is not None and not findings:
        findings += screen_groups(raw, profile, partition, kind=kind)
    skip = lookalikes.counters(raw)
    if table.categories is not None:  # Bartlett's formula does not hold for a yes or a no
        skip |= table.categories.counts == 2
    groups = None if groups is None else groups[kept]
    findings += screen_dependence(profile, partition, center=center, skip=skip, groups=groups)
    if signs and partition is not None:
        findings += _reversed_columns(profile, [partition], residuals=table.covariates is not None)
    return findings


def screen_dependence(
    profile: Profile,
    partition: Partition | None,
    *,
    center: bool,
    skip: np.ndarray,
    groups: np.ndarray | None = None,
) -> Iterator[Finding]:
    """What makes correlations spurious, or intervals too narrow. ``skip`` masks what to ignore."""
    table = profile.table
    far = (np.abs(profile.median) > 4 * profile.spread) & (profile.counts >= 8)
    if not center and far.mean() > 0.5:
        yield Finding(
            f"center=False takes the means to be zero, but column {table.name(far)} lies far from "
            "zero, which then passes for correlation; subtract the means, or use center=True",
            True,
        )
    if table.counts is None and (tied := dependence.constant_sum(profile, partition)).any():
        yield Finding(
            f"the table is singular: {'all columns' if tied.all() else 'those of a block'} "
            f"({table.name(tied)}) add up to a constant in every row, as after subtracting each "
            "row's mean or dividing by its total. That forces negative correlations, and partial "
            "ones near -1; pass the values from before that step",
            True,
        )
    if (levels := lookalikes.levels(profile, skip | ~table.measured)).any():
        yield Finding(
            f"column {table.name(levels)} barely changes from row to row, so it looks like prices "
            "or other levels, whose correlations are spurious; pass returns or changes, such as "
            "np.log(data).diff() or data.diff()",
            bool(levels.mean() >= 0.1),
        )
    elif not skip.all():
        yield from screen_autocorrelation(
            profile, partition, center=center, skip=skip, groups=groups
        )


def screen_blocks(table: Table, partitions: Iterable[Partition]) -> list[Finding]:
    """The findings that only a partition shows, for a table that is tried with several.

    Some of them are poor on purpose, so the one whose blocks hold together best judges the signs.
    """
    partitions = list(partitions)
    pairs = [finding for partition in partitions for finding in unobserved_pairs(table, partition)]
    return pairs + _reversed_columns(Profile.of(table), partitions, residuals=table.adjusted)


@contextmanager
def already_checked() -> Iterator[None]:
    """`screen_data` finds nothing in here. Each fold of a table would word its findings anew."""
    token = _checked.set(True)
    try:
        yield
    finally:
        _checked.reset(token)


def is_checked() -> bool:
    """Whether the caller is inside `already_checked`."""
    return _checked.get()


def warn_of(findings: Iterable[Finding]) -> bool:
    """Give a warning for each finding, and say whether any is decisive."""
    decisive = False
    for finding in findings:
        warn(finding.message)
        decisive |= finding.decisive
    return decisive


def _reversed_columns(
    profile: Profile, partitions: Iterable[Partition], *, residuals: bool
) -> list[Finding]:
    found = [(find_signs(profile.unit_columns, partition), partition) for partition in partitions]
    if not found:
        return []
    signs, partition = max(found, key=lambda pair: pair[0].coherence)
    if in_a_group := reversed_in_a_group(profile, partition):
        return in_a_group
    if not signs.against.any():
        return []
    blocks = quote(partition.labels[np.unique(partition.codes[signs.against])])
    if residuals:
        return [
            Finding(
                f"column {profile.table.name(signs.against, 12)} has residuals that move against "
                f"those of its block ({blocks}). The covariates may have taken out what the block "
                "shares; give it another block, or fit pymc_block.BlockFactors, and reverse it "
                "only if it is a reverse-keyed item",
                False,
            )
        ]
    return [
        Finding(
            f"column {profile.table.name(signs.against, 12)} moves against the rest of its block "
            f"({blocks}), which pulls the block's correlations toward zero; reverse it, as for a "
            "reverse-keyed item, or give it another block, or fit pymc_block.BlockFactors",
            False,
        )
    ]
