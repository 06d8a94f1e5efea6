"""Suspected errors in a table's raw cells, put into words."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_block._util.messages import quote
from pymc_block._util.types import Kind
from pymc_block.labels.partition import Partition
from pymc_block.tables import dependence, lookalikes, outliers, placeholders
from pymc_block.tables.groups import groups_of
from pymc_block.tables.ordinal_categories import distinct
from pymc_block.tables.profile import Profile
from pymc_block.tables.table import Table

#: A flaw in this share of the rows, or of the pairs, changes the estimates under any likelihood.
_FREQUENT = 0.05
#: The share of pairs that no row observes is judged from at most this many columns.
_SAMPLED_COLUMNS = 300


@dataclass(frozen=True)
class Finding:
    """What looks wrong and what to do about it. If it is ``decisive``, the result is unreliable."""

    message: str
    decisive: bool


#: A cell whose residual is within this many SDs is no outlier.
_EXPLAINED = 4.0


def screen_cells(
    table: Table,
    partition: Partition | None,
    *,
    kind: Kind,
    heavy_tails: bool,
    residuals: Table | None = None,
) -> tuple[list[Finding], Profile, Profile, np.ndarray]:
    """What is wrong with raw cells; the profiles of the rest and of its residuals; and its rows.

    A cell or column that the covariates or groups explain is not strange.
    What one check names is a gap to the next, so that a cause is named and not its symptoms. Under
    ``heavy_tails`` only a far larger outlier is named, and it is not decisive.
    """
    findings, profile, kept = find_placeholders(
        table, partition, kind=kind, heavy_tails=heavy_tails
    )
    if len(kept) < 3:
        return findings, profile, profile, kept
    adjusted = profile
    cells = outliers.find_outliers(profile, heavy_tails=heavy_tails) & table.measured
    if residuals is not None:
        adjusted = profile.of_residuals(residuals.values[kept])
        # An outlier pulls its own fitted value toward it, so a milder residual counts.
        cells &= np.abs(adjusted.z) > _EXPLAINED
    findings += _strange_columns(profile, adjusted)
    if (sparse := placeholders.mostly_zero(profile) & table.measured).any():
        findings.append(sparse_finding(profile, sparse))
    if cells.any():
        decisive = not heavy_tails and outliers.changes_estimate(profile, cells, partition, kind)
        findings.append(outlier_finding(profile.table, cells, profile.z, decisive, heavy_tails))
    return findings + unobserved_pairs(table, partition), profile, adjusted, kept


def find_placeholders(
    table: Table, partition: Partition | None, *, kind: Kind, heavy_tails: bool
) -> tuple[list[Finding], Profile, np.ndarray]:
    """The cells that are no observations; the profile of the rest; and its rows."""
    profile, kept, findings = Profile.of(table), np.flatnonzero(table.filled), []
    codes = partial(_missing_codes, partition=partition, kind=kind, heavy_tails=heavy_tails)
    for check in (_summary_rows, codes, _constant_in_groups, _shared_zeros, _runs):
        found, cells = check(profile)
        findings += found
        if found:
            kept = kept[(~cells & ~np.isnan(profile.table.values)).any(axis=1)]
            if len(kept) < 3:
                break
            profile = profile.without(cells)
    return findings, profile, kept


def replacement(table: Table, cells: np.ndarray) -> str:
    """The call that sets the codes in a mask (T, n) to NaN, and spares the other columns."""
    data = "pd.DataFrame(data)" if table.columns is None else "data"
    codes = distinct(table.values[cells])
    if np.array_equal(np.isin(table.values, codes), cells):
        return f"{data}.replace({codes}, np.nan)"
    keys = table.keys.tolist()
    own = {
        keys[i]: distinct(table.values[cells[:, i], i]) for i in np.flatnonzero(cells.any(axis=0))
    }
    return f"{data}.replace({own}, np.nan)"


def outlier_finding(
    table: Table, cells: np.ndarray, z: np.ndarray, decisive: bool, heavy_tails: bool
) -> Finding:
    """Name the cells of a mask (T, n), which lie ``z`` SDs out."""
    one = cells.sum() == 1
    subject = "one cell is an outlier," if one else f"{cells.sum()} cells are outliers,"
    effect = f", and {'changes' if one else 'change'} the estimate" if decisive else ""
    otherwise = "" if heavy_tails else ", and if it is real, fit with likelihood='studentt'"
    return Finding(
        f"{subject} far from all the rest{effect}: {outliers.describe(table, cells, z)}. If such a "
        f"value is an error or a code for a missing one, correct it or set it to NaN{otherwise}",
        decisive,
    )


def zeros_finding(table: Table, rows: np.ndarray, columns: np.ndarray) -> Finding:
    """Name the columns (n,) that are all zero in some rows (T,)."""
    which = "all columns are" if columns.all() else f"columns {table.name(columns)} are all"
    return Finding(
        f"{which} exactly 0 in {rows.sum()} of the rows ({quote(table.rows[rows], 3)}), as when a "
        "market is closed or zeros stand for missing values. That shrinks their SDs, and "
        "passes for heavy tails; set those zeros to NaN, or drop the rows",
        bool(rows.mean() >= _FREQUENT),
    )


def sparse_finding(profile: Profile, columns: np.ndarray) -> Finding:
    """Name the columns (n,) that are mostly zero."""
    share = (profile.ordered[columns] == 0).sum() / profile.counts[columns].sum()
    return Finding(
        f"column {profile.table.name(columns)} is exactly 0 in {share:.0%} of the rows. No normal "
        "or Student-t distribution has so many zeros, so correlations come out too weak, and "
        "intervals too narrow. For counts, fit with likelihood='poisson'. If a zero means too "
        "little to detect, pass censored=(0, None). For presence alone, fit np.sign(data) with "
        "likelihood='ordinal'. If a zero stands for a missing value, set it to NaN",
        bool(columns.mean() >= 0.5),
    )


def unobserved_pairs(table: Table, partition: Partition | None) -> list[Finding]:
    """The correlations about which the data say nothing: of blocks, or without any of columns."""
    if partition is None:
        return _unobserved_columns(table)
    if not len(pairs := dependence.never_together(table.values, partition)):
        return []
    shown = [
        f"two members of block {quote(partition.labels[[k]])}"
        if k == other
        else f"blocks {quote(partition.labels[[k]])} and {quote(partition.labels[[other]])}"
        for k, other in pairs[:3]
    ]
    more = f", or {len(pairs) - 3} more such pairs," * (len(pairs) > 3)
    return [
        Finding(
            f"no row observes {', or '.join(shown)}{more} together, so the data say nothing about "
            "their correlation: what is reported for it comes from the prior, however many draws "
            "are made; add rows that have both, or fit them separately",
            True,
        )
    ]


def _unobserved_columns(table: Table) -> list[Finding]:
    """A search may put such columns into one block, where they would no longer show."""
    n = table.values.shape[1]
    if n < 2 or not table.has_gaps:
        return []
    m = min(n, _SAMPLED_COLUMNS)
    picked = np.arange(m) * n // m
    pairs = picked[dependence.never_together(table.values[:, picked], Partition(np.arange(m)))]
    if (share := 2 * len(pairs) / (m * (m - 1))) <= _FREQUENT:
        return []
    message = (
        f"no row observes columns {table.name(pairs[0, :1])} and {table.name(pairs[0, 1:])} "
        f"together, as for {share:.0%} of all pairs, so the data say nothing about their "
        "correlation, or whether they share a block; add rows that have both, or take them "
        "separately"
    )
    return [Finding(message, True)]


def _summary_rows(profile: Profile) -> tuple[list[Finding], np.ndarray]:
    findings, cells = [], np.zeros(profile.z.shape, dtype=bool)
    for t, what in sorted(lookalikes.summary_rows(profile).items()):
        cells[t] = True
        row = quote([profile.table.rows[t]])
        message = f"row {row} looks like the column {what}, not like an observation; drop it"
        findings.append(Finding(message, what == "totals"))
    return findings, cells


def _missing_codes(
    profile: Profile, partition: Partition | None, kind: Kind, heavy_tails: bool
) -> tuple[list[Finding], np.ndarray]:
    table, cells = profile.table, placeholders.missing_codes(profile) & profile.table.measured
    if not (counts := cells.sum(axis=0)).any():
        return [], cells
    decisive = bool((counts > np.maximum(1, _FREQUENT * profile.counts)).any())
    decisive |= not heavy_tails and outliers.changes_estimate(profile, cells, partition, kind)
    i = int(counts.argmax())
    first = outliers.describe_cell(table, int(cells[:, i].argmax()), i)
    first += outliers.describe_rest(table.values[~cells[:, i], i])
    more = f"; {counts.sum()} cells in all, in column {table.name(counts > 0)}" * int(
        counts.sum() > 1
    )
    message = (
        "a value that is far from all the rest looks like a code for a missing one"
        f"{', and changes the estimate' * decisive}: {first}{more}. If so, set it to NaN, as with "
        f"{replacement(table, cells)}"
    )
    return [Finding(message, decisive)], cells


def _constant_in_groups(profile: Profile) -> tuple[list[Finding], np.ndarray]:
    table = profile.table
    if table.groups is None:
        return [], np.zeros(profile.z.shape, dtype=bool)
    groups = groups_of(table)
    if not (cells := placeholders.constant_in_groups(profile, groups.codes)).any():
        return [], cells
    columns, rows = cells.any(axis=0), cells.any(axis=1)
    names = table.keys[columns].tolist()
    by = "by" if groups.outer_labels is None else "inner_labels"
    message = (
        f"column {table.name(columns)} is constant in group "
        f"{quote(groups.labels[np.unique(groups.codes[rows])])}, so it has no correlation there, "
        "and distorts the scales and correlations of its block. If nothing was measured, set "
        f"those cells to NaN, as with x = data[{names}]; "
        f"data[x.columns] = x.mask(x.groupby({by}).transform('nunique') == 1). If the value is a "
        "real floor or ceiling, fit categories with likelihood='ordinal'"
    )
    return [Finding(message, True)], cells


def _shared_zeros(profile: Profile) -> tuple[list[Finding], np.ndarray]:
    rows, columns = placeholders.shared_zeros(profile)
    return [zeros_finding(profile.table, rows, columns)] if rows.any() else [], np.outer(
        rows, columns
    )


def _runs(profile: Profile) -> tuple[list[Finding], np.ndarray]:
    table, cells = profile.table, np.zeros(profile.z.shape, dtype=bool)
    if not (runs := placeholders.runs(profile)):
        return [], cells
    for i, rows in runs:
        cells[rows, i] = ~np.isnan(table.values[rows, i])
    counts = cells.sum(axis=0)
    i, rows = max(runs, key=lambda run: counts[run[0]])
    others = (counts > 0) & (np.arange(len(counts)) != i)
    message = (
        f"column {table.name(np.array([i]))} stays at {table.values[rows.start, i]:.10g} for "
        f"{counts[i]} rows running, from row {quote([table.rows[rows.start]])} to "
        f"{quote([table.rows[rows.stop - 1]])}"
        + f" (column {table.name(others)} has such a run too)"
        * bool(others.any())
        + ", which distorts its SD and shrinks its correlations; if nothing was measured "
        "there, as before a listing or in a halt, set those cells to NaN"
    )
    # Filling a share s of the rows takes 1 − √(1 − s) off a column's SD and correlations.
    lost = 1 - np.sqrt(1 - counts / np.maximum(profile.counts, 1))
    return [Finding(message, bool(lost.max() >= 0.25 or lost.mean() >= 0.01))], cells


def _strange_columns(profile: Profile, adjusted: Profile) -> Iterator[Finding]:
    table = profile.table
    if names := lookalikes.header_of_numbers(table):
        yield Finding(
            f"the column names ({names}, ...) look like a first row of data; "
            "if the file has no header, read it with pd.read_csv(..., header=None)",
            False,
        )
    if (counters := lookalikes.counters(profile)).any():
        yield Finding(
            f"column {table.name(counters)} looks like it counts or identifies the rows; drop it, "
            f"or make it the index, as with pd.read_csv(..., index_col={counters.argmax()})",
            True,
        )
    if (name := lookalikes.summary_column(profile)) and (
        adjusted is profile or lookalikes.summary_column(adjusted)
    ):
        yield Finding(f"column {name} looks like the total or mean of the others; drop it", True)
