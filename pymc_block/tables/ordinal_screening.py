"""Suspected errors in a table of ordered categories. Each is a doubt, never a refusal."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_block._util.messages import quote
from pymc_block.labels.partition import Partition
from pymc_block.tables import answers, placeholders
from pymc_block.tables.cells import Finding, replacement
from pymc_block.tables.ordinal_categories import Categories, distinct
from pymc_block.tables.profile import Profile
from pymc_block.tables.screening import is_checked, screen_data
from pymc_block.tables.table import Table

#: So many unknown words are in alphabetical order by chance on one scale in 24.
_LEAST_SORTED = 4


def screen_ordinal(
    table: Table,
    partition: Partition | None,
    *,
    signs: bool,
    residuals: Table | None = None,
    groups: np.ndarray | None = None,
) -> list[Finding]:
    """What is wrong with the categories, and then `screen_data` on the cells that are left."""
    categories = table.categories
    assert categories is not None
    if is_checked():
        return []
    findings, named = [], np.zeros(table.values.shape, dtype=bool)
    for check in (_codes, _no_answers):
        found, cells = check(table, categories)
        findings += found
        named |= cells
    findings += [*_fractions(table, categories), *_disorder(table, categories)]
    # The signs mean little while the order of some categories is in doubt.
    signs = signs and not any(finding.decisive for finding in findings)
    rest = replace(table, values=np.where(named, np.nan, table.values))
    return findings + screen_data(
        rest,
        partition,
        kind="correlation",
        center=True,
        signs=signs,
        residuals=residuals,
        groups=groups,
    )


def _codes(table: Table, categories: Categories) -> tuple[list[Finding], np.ndarray]:
    """Numbers that lie apart from a scale that the user has not declared."""
    cells = placeholders.scale_codes(Profile.of(table), table.values)
    for i, numbers in enumerate(categories.numbers):
        cells[:, i] |= np.isin(table.values[:, i], _apart(numbers))
    cells[:, list(categories.declared)] = False
    cells[:, table.measured] = False
    if not cells.any():
        return [], cells
    message = (
        f"column {table.name(cells.any(axis=0))} has the value "
        f"{quote(distinct(table.values[cells]))}, which lies apart from its other categories, and "
        "counts as the highest or lowest answer. If it is a code for no answer, pass "
        f"{replacement(table, cells)}; if it is an answer, make the column an ordered "
        "pd.Categorical"
    )
    return [Finding(message, True)], cells


def _no_answers(table: Table, categories: Categories) -> tuple[list[Finding], np.ndarray]:
    """Categories such as "Refused" at an end of a scale. In its middle they may be meant."""
    cells, labels = np.zeros(table.values.shape, dtype=bool), set()
    for i, names in enumerate(categories.names):
        real = [k for k, name in enumerate(names) if not answers.is_no_answer(name)]
        ends = [k for k in range(len(names)) if real and not real[0] <= k <= real[-1]]
        cells[:, i] = np.isin(table.values[:, i], ends)
        labels |= {names[k] for k in ends}
    if not (columns := cells.any(axis=0)).any():
        return [], cells
    removal = f"remove_categories(x.cat.categories.intersection({sorted(labels)}))"
    message = (
        f"column {table.name(columns)} has the category {quote(sorted(labels))}, which looks like "
        "no answer, but counts as the highest or lowest one. To make those cells missing values, "
        f"use {_recoding(table, columns, removal)}"
    )
    return [Finding(message, True)], cells


def _disorder(table: Table, categories: Categories) -> Iterator[Finding]:
    """Categories in an order that their words contradict, with one finding for each scale."""
    scales = defaultdict(list)
    for i, names in enumerate(categories.names):
        scales[tuple(name for name in names if not answers.is_no_answer(name))].append(i)
    wrong = [scale for scale in scales if _is_disordered(scale)]
    while wrong:
        # A column lacks the answers that nobody gave, if pandas found its categories.
        widest = max(wrong, key=len)
        alike = [scale for scale in wrong if set(scale) <= set(widest)]
        wrong = [scale for scale in wrong if scale not in alike]
        columns = np.sort([i for scale in alike for i in scales[scale]])
        how = "sorted by the alphabet" if _is_alphabetical(widest) else "out of order"
        order = f"set_categories({answers.in_order(widest) or '[...]'})"
        yield Finding(
            f"the categories of column {table.name(columns)} look {how}: "
            f"{' < '.join(map(repr, widest))}. List them from low to high, as with "
            f"{_recoding(table, columns, order)}; if their order is right, pass their .cat.codes, "
            "with NaN for -1",
            True,
        )


def _is_alphabetical(scale: Sequence[str]) -> bool:
    return list(scale) in (sorted(scale), sorted(scale, key=str.casefold))


def _is_disordered(scale: Sequence[str]) -> bool:
    ranks = answers.ranks_of(scale)
    steps = np.diff(ranks[~np.isnan(ranks)])
    if (steps > 0).any() and (steps < 0).any():
        # Numbers may be units, as in "6 days" and "1 week", or put in an order on purpose.
        return _is_alphabetical(scale) or not any(map(str.isdigit, "".join(scale)))
    unknown = len(scale) >= _LEAST_SORTED and np.isnan(ranks).any() and _is_alphabetical(scale)
    lettered = all(any(len(word.strip(".):")) <= 2 for word in x.split()) for x in scale)
    return bool(unknown and not lettered)


def _recoding(table: Table, columns: np.ndarray, method: str) -> str:
    """The statement that applies a method of categoricals to these columns."""
    if len(names := table.keys[columns].tolist()) == table.values.shape[1]:
        return f"data = data.apply(lambda x: x.cat.{method})"
    return f"data[{names}] = data[{names}].apply(lambda x: x.cat.{method})"


def _fractions(table: Table, categories: Categories) -> Iterator[Finding]:
    """One fraction among whole numbers."""
    fractions = {
        i: x[x % 0.5 != 0]
        for i, x in enumerate(categories.numbers)
        if len(x) > 2 and i not in categories.declared
    }
    if filled := [i for i, x in fractions.items() if len(x) == 1]:
        yield Finding(
            f"column {table.name(np.array(filled))} has one fraction among its categories, such as "
            f"{fractions[filled[0]][0]:.4g}, which counts as an answer of its own. If it is a mean "
            "that was put in for missing values, leave those as NaN",
            False,
        )


def _apart(numbers: np.ndarray) -> np.ndarray:
    """The values beyond a break in the scale, if they are customary codes or very far off."""
    steps, found = np.diff(numbers), [numbers[:0]]
    for j in np.flatnonzero(steps > 1):
        lower, upper = numbers[: j + 1], numbers[j + 1 :]
        for scale, rest in ((lower, upper), (upper, lower)):
            if len(scale) < 2 or len(rest) > 3:
                continue
            # An 8 or a 9 after a scale with breaks of its own is as likely to be a count.
            even = np.ptp(scale) == len(scale) - 1
            custom = np.isin(rest, placeholders.SURVEY_CODES).all()
            if (custom and (even or steps[j] > np.ptp(scale))) or (
                even and steps[j] > 10 * np.ptp(scale)
            ):
                found.append(rest)
    return np.concatenate(found)
