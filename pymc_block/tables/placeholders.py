"""Numbers that stand where nothing was measured: codes, runs of one value, and shared zeros."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln

from pymc_block.tables.profile import Profile

#: What survey and weather files write, with either sign, for a missing value.
_CODES = [77, 88, 97, 98, 99, 99.9, 99.99, 777, 888, 997, 998, 999, 999.9, 999.99, 999.25, 9999.9]
_CODES += [7777, 8888, 9998, *(10**digits - 1 for digits in range(4, 10))]
#: What questionnaires write for "no answer", "don't know" and "does not apply".
SURVEY_CODES = (-999, -99, -9, -8, -1, 8, 9, 77, 88, 97, 98, 99, 997, 998, 999, 9999)
#: These are codes too in some surveys, but are also common as answers.
_RARER_CODES = (-7, -6, -5, -4, -3, -2, 7)
#: A scale of answers has at most this many steps.
_LONGEST_SCALE = 11
#: Counts with a mean of a third have nearly this share of zeros, and may still pass as numbers.
_MOST_ZEROS = 0.75
#: A code lies at least this many standard deviations of the other values beyond the last of them.
_APART = 3.0
#: A pattern is named only if chance would give it to a column less often than this.
_CHANCE = 1e-5
#: A run must have this many rows, or a tenth of all. Thinly traded stocks have shorter ones.
LONG_RUN = 20
#: A column is continuous if two of its values are equal less often than this.
_TIES = 0.05


def is_known_code(values: np.ndarray) -> np.ndarray:
    """Which values are among the usual codes for a missing one."""
    return np.isin(np.abs(values), _CODES) | (values == -9)


def is_customary(values: np.ndarray) -> np.ndarray:
    """Which values some kind of file uses as a code, be they as small as 8 or −1."""
    return is_known_code(values) | np.isin(values, SURVEY_CODES + _RARER_CODES)


def missing_codes(profile: Profile) -> np.ndarray:
    """A mask (T, n) of the cells that hold a code, at either end of its column and apart from it.

    It is a usual code or a repeated value, and may fill any share of the rows.
    """
    values, ordered = profile.table.values, profile.ordered
    found, columns = np.zeros(values.shape, dtype=bool), np.arange(len(ordered))
    thirds = ordered[:, 2], ordered[columns, np.maximum(profile.counts - 3, 0)]
    for ends, third in zip(profile.extremes, thirds, strict=True):
        for i in np.flatnonzero(is_known_code(ends) | (ends == third)):
            column = ordered[i, : profile.counts[i]]
            rest = column[~np.isin(np.abs(column), _CODES) & (column != ends[i])]
            if len(rest) < 5 or rest[0] == rest[-1]:
                continue
            sd = np.ptp(rest) * (rest / np.ptp(rest)).std()
            gaps = np.fmax(rest[0] - values[:, i], values[:, i] - rest[-1])
            if _is_code(ends[i], rest, sd, values, own := values[:, i] == ends[i]):
                found[:, i] |= own | (gaps > _APART * sd)  # any other codes too
    return found | scale_codes(profile, values)


def scale_codes(profile: Profile, values: np.ndarray) -> np.ndarray:
    """A mask of the ``values`` that are codes beside a scale, as 8 and 9 are beside 0 to 3.

    Counts thin out before they skip a value, and a scale ends abruptly. The columns with the same
    end pool their evidence, since each may have few codes.
    """
    first = np.nan_to_num(profile.table.values[:20])
    whole = np.flatnonzero(
        (first % 1 == 0).all(axis=0) & is_customary(np.array(profile.extremes)).any(axis=0)
    )
    by_end = defaultdict(list)
    for i in whole:
        for end, codes, chance in _beyond_the_scale(profile.ordered[i, : profile.counts[i]]):
            by_end[end].append((i, codes, chance))
    found, choices = np.zeros(values.shape, dtype=bool), np.log(len(profile.counts))
    for columns in by_end.values():
        if sum(min(chance + choices, 0.0) for *_, chance in columns) < np.log(10 * _CHANCE):
            for i, codes, _ in columns:
                found[:, i] |= np.isin(values[:, i], codes)
    return found


def _beyond_the_scale(column: np.ndarray) -> Iterator[tuple[float, np.ndarray, float]]:
    """Each end of a scale, the codes beyond it, and the log chance that counts would give them."""
    numbers, counts = np.unique(column, return_counts=True)
    stretches = np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers) != 1) + 1)
    real = [k for k in stretches if not is_customary(numbers[k]).all()]
    if len(real) != 1 or not 2 <= len(scale := real[0]) <= _LONGEST_SCALE or (numbers % 1).any():
        return
    for end, beyond in ((scale[0], slice(scale[0])), (scale[-1], slice(scale[-1] + 1, None))):
        if (codes := numbers[beyond]).size:
            # In a tail that reaches so far, one in three values at the end would go on a step,
            # and no farther place would be more likely than a nearer one.
            places = np.abs(codes - numbers[end]).min() - 1 + len(codes)
            chance = counts[end] * np.log(2 / 3) + counts[beyond].sum() * np.log(
                len(codes) / places
            )
            yield numbers[end], codes, chance


def foreign_codes(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A mask of the ``values`` (T, n) that are customary codes, far beyond the ``known`` rows.

    A small code, such as 9, counts only beside a scale: elsewhere it may be a scenario.
    """
    found = is_customary(values)
    for i in np.flatnonzero(found.any(axis=0)):
        column = known[~np.isnan(known[:, i]), i]
        if len(column) < 5:
            found[:, i] = False
            continue
        gaps = np.fmax(column.min() - values[:, i], values[:, i] - column.max())
        if np.ptp(column) < _LONGEST_SCALE and not (column % 1).any():
            found[:, i] &= gaps >= 3
        else:
            found[:, i] &= (gaps > _APART * column.std()) & (np.abs(values[:, i]) > 9)
    return found


def mostly_zero(profile: Profile) -> np.ndarray:
    """A mask (n,) of the columns that are nearly always zero, other than those with two values.

    A column must show that beyond chance, unless most columns show it.
    """
    rows = np.maximum(profile.counts, 1)
    share = (profile.ordered == 0).sum(axis=1) / rows
    clear = share - 1.5 * np.sqrt(_MOST_ZEROS * (1 - _MOST_ZEROS) / rows) > _MOST_ZEROS
    usual = (share > _MOST_ZEROS) & (np.median(share) > _MOST_ZEROS) & (rows >= 50)
    found = clear | usual
    for i in np.flatnonzero(found):
        found[i] = len(np.unique(profile.ordered[i, : rows[i]])) > 2
    return found


def _is_code(
    value: float, rest: np.ndarray, sd: float, values: np.ndarray, rows: np.ndarray
) -> bool:
    """Whether a value in these ``rows`` is foreign to the sorted ``rest`` of its column."""
    gap, span = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
    known = is_known_code(np.asarray(value)) or (value in SURVEY_CODES and value < 0 < rest[0] - sd)
    if known and 0 < 2 * span < gap:
        return True
    if gap <= sd * (1 if known and rows.sum() > 2 else _APART):
        return False
    if known and (value < -9 or value % 1) and (rest % 1 != 0).any():
        return True
    # Under a falling density, each further value picks this one of the gap's places by chance.
    steps = np.diff(rest)
    places = gap / np.median(steps[steps > 0])
    if len(rest) < 8 or places < 2.5 or rows.sum() < 3 or places ** (1.0 - rows.sum()) > _CHANCE:
        return False
    copies = np.nan_to_num(values[rows])  # a resampled table repeats its outliers with their rows
    return bool(np.ptp(copies, axis=0).any() or not np.ptp(copies))


def runs(profile: Profile) -> list[tuple[int, slice]]:
    """The continuous columns that keep one value for many rows, each with its longest such run."""
    values, found = profile.table.values, []
    least = min(LONG_RUN, max(6, len(values) // 10))
    for i in np.flatnonzero((values[1:] == values[:-1]).sum(axis=0) >= least // 2):
        rows = np.flatnonzero(~np.isnan(values[:, i]))
        column, T = values[rows, i], len(rows)
        steps = np.diff(column)
        edges = np.concatenate([[0], np.flatnonzero(steps) + 1, [T]])
        longest = np.diff(edges).argmax()
        start, end = edges[longest : longest + 2]
        if (length := end - start) < least or not steps.min() < 0 < steps.max():  # or it is sorted
            continue
        others = column[column != column[start]]
        # In a shuffled column, the chance that the value's cells fill any such stretch.
        count = T - len(others)
        chance = gammaln([count + 1, T - length + 1]) - gammaln([count - length + 1, T + 1])
        if chance.sum() + np.log(T - length + 1) < np.log(_CHANCE) and _is_continuous(others):
            found.append((int(i), slice(rows[start], rows[end - 1] + 1)))
    return found


def constant_in_groups(profile: Profile, codes: np.ndarray) -> np.ndarray:
    """A mask (T, n) of the columns that are constant in a group, for the rows' ``codes`` (T,).

    A few rows may agree by chance. So may many, on a value that is common in other groups. Ordered
    categories may stay at an end of their scale, which the group's mean explains.
    """
    values, (least, most) = profile.table.values, profile.extremes
    order = np.argsort(codes, kind="stable")
    groups, starts = np.unique(codes[order], return_index=True)
    ordered, found = values[order], np.zeros(values.shape, dtype=bool)
    low, high = np.fmin.reduceat(ordered, starts), np.fmax.reduceat(ordered, starts)
    sizes = np.add.reduceat(~np.isnan(ordered), starts, dtype=int)
    judged = profile.table.measured | ((low > least) & (low < most))
    for g, i in np.argwhere((low == high) & (sizes > 2) & judged):
        column, value = profile.ordered[i, : profile.counts[i]], low[g, i]
        count = np.searchsorted(column, value, "right") - np.searchsorted(column, value)
        rate = (count - sizes[g, i] + 1) / (len(column) - sizes[g, i] + 1)
        # The group's mean may have shifted to a value that others have, and made it more common.
        rate = np.sqrt(rate) if count > sizes[g, i] else rate
        if (sizes[g, i] - 1) * np.log(rate) + np.log(len(groups)) < np.log(10 * _CHANCE):
            found[:, i] |= (codes == groups[g]) & (values[:, i] == value)
    return found


def shared_zeros(profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    """Masks of rows (T,) and of continuous columns (n,) that are all zero in those, or empty ones.

    A closed market leaves them, when prices are carried over. Columns that end at zero, such as
    rainfall, may well be zero together, and are left alone.
    """
    values, (least, most) = profile.table.values, profile.extremes
    zero, (T, n) = values == 0, values.shape
    rows, columns = np.zeros(T, dtype=bool), np.zeros(n, dtype=bool)
    picked = np.flatnonzero((zero.sum(axis=0) >= 3) & (least < 0) & (most > 0))
    picked = picked[
        _is_continuous(np.where(profile.ordered[picked], profile.ordered[picked], np.nan))
    ]
    zero, gap = zero[:, picked], np.isnan(values[:, picked])
    counts = zero.sum(axis=1)
    if (third := np.sort(counts)[-3]) < 2:
        return rows, columns
    # The rows with most zeros suggest the columns, and those columns then decide the rows.
    closed = counts >= max(2, 0.75 * third)
    shut = ((zero | gap)[closed].mean(axis=0) >= 0.9) & zero[closed].any(axis=0)
    closed = (zero | gap)[:, shut].all(axis=1) & (zero[:, shut].sum(axis=1) >= 2)
    if closed.sum() >= 3:
        # Were the columns independent, each would be zero in these rows with the chance `rate`.
        rate = zero[:, shut].sum(axis=0) / profile.counts[picked[shut]]
        chance = zero[closed][:, shut].sum(axis=0) * np.log(rate) + np.log(len(picked))
        choices = gammaln(T + 1) - gammaln(closed.sum() + 1) - gammaln(T - closed.sum() + 1)
        if chance.sum() + choices < np.log(_CHANCE):
            rows[closed], columns[picked[shut]] = True, True
    return rows, columns


def _is_continuous(values: np.ndarray) -> np.ndarray:
    """Whether few pairs of values are equal, along the last axis."""
    ordered, position = np.sort(values), np.arange(1, values.shape[-1])
    firsts = np.maximum.accumulate(position * (ordered[..., 1:] != ordered[..., :-1]), axis=-1)
    count = (~np.isnan(ordered)).sum(axis=-1)
    return (count >= 5) & ((position - firsts).sum(axis=-1) < _TIES * count * (count - 1) / 2)
