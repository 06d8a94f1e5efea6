"""Suspected errors in one group of rows, which the whole table hides."""

from dataclasses import replace

import numpy as np

from pymc_block._util.messages import quote
from pymc_block._util.types import Kind
from pymc_block.labels.partition import Partition
from pymc_block.tables import dependence, outliers, placeholders
from pymc_block.tables.cells import Finding, find_placeholders, outlier_finding, sparse_finding
from pymc_block.tables.groups import groups_of
from pymc_block.tables.profile import Profile
from pymc_block.tables.signs import reversed_in_groups

#: A group with this many rows is checked by itself.
_LEAST_ROWS = 30


def screen_groups(
    raw: Profile, residuals: Profile, partition: Partition | None, *, kind: Kind
) -> list[Finding]:
    """The findings of the first group that has any. The other such groups are only named."""
    groups, found = groups_of(raw.table), {}
    plain = replace(raw.table, covariates=None, groups=None)
    singular = dependence.constant_sum(residuals, partition).any()
    for group in np.flatnonzero(groups.sizes >= _LEAST_ROWS):
        rows = groups.codes == group
        findings, own, _ = find_placeholders(
            plain.take(rows), partition, kind=kind, heavy_tails=True
        )
        if not findings:
            findings = _screen_group(own, own.of_residuals(residuals.table.values[rows]))
        if not singular and (tied := dependence.constant_sum(own, partition) & _amounts(own)).any():
            message = (
                f"columns {plain.name(tied)} add up to a constant, as after subtracting each row's "
                "mean, which forces negative correlations; pass the values from before that step"
            )
            findings.append(Finding(message, True))
        if findings:
            found[group] = findings
    if not found:
        return []
    first, *others = found
    place = f"in the rows of group {quote(groups.labels[[first]])}"
    also = f". Check group {quote(groups.labels[others])} too" if others else ""
    return [
        Finding(f"{place}, {x.message}. Change only those rows{also}", x.decisive)
        for x in found[first]
    ]


def reversed_in_a_group(profile: Profile, partition: Partition) -> list[Finding]:
    """Columns that move against their block in some groups only, as if keyed otherwise there."""
    if profile.table.groups is None:
        return []
    groups = groups_of(profile.table)
    if not (found := reversed_in_groups(profile.unit_columns, partition, groups.codes)).any():
        return []
    message = (
        f"column {profile.table.name(found.any(axis=0), 12)} moves against the rest of its block "
        f"in group {quote(groups.labels[np.flatnonzero(found.any(axis=1))])}, and with it in the "
        "other rows. If it was keyed the other way round there, reverse it in those rows"
    )
    return [Finding(message, False)]


def _screen_group(raw: Profile, residuals: Profile) -> list[Finding]:
    """Every group is another chance of a false alarm, so only gross outliers count."""
    findings = []
    cells = outliers.find_outliers(raw, heavy_tails=True) & raw.table.measured
    if (cells := cells & (np.abs(residuals.z) >= outliers.HEAVY_TAILED_CUTOFF)).any():
        findings.append(outlier_finding(raw.table, cells, raw.z, False, True))
    if (columns := placeholders.mostly_zero(raw) & _amounts(raw)).any():
        findings.append(sparse_finding(raw, columns))
    return findings


def _amounts(profile: Profile) -> np.ndarray:
    """A mask (n,) of the columns with fractions. A low mean may make counts zero in one group."""
    return (profile.ordered % 1 > 0).any(axis=1) & profile.table.measured
