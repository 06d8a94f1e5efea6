"""What in the data makes chains mix badly, where more draws would not be the remedy."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block.engines.mcmc.diagnostics import Draws, feature_labels, slowest_entries
from pymc_block.model.ordinal.part import Ordinal
from pymc_block.model.problem import Problem
from pymc_block.model.regression.mean import LinearMean
from pymc_block.tables.coding import Covariates, Term
from pymc_block.tables.groups import groups_of

#: A covariate separates a column if it orders all but this share of the pairs of rows that differ
#: in both. Just short of none, the likelihood is still nearly flat in the slope.
_MOST_DISCORDANT = 0.01
#: Some quantity explains a covariate if it leaves less than this share of its variance.
_LEAST_OWN_VARIANCE = 0.05


def find_causes(problem: Problem, draws: Draws) -> list[str]:
    """Each likely cause with its remedy. A cause counts only where it has left poor entries."""
    causes: list[str] = []
    if isinstance(problem.observation, Ordinal):
        columns = sorted({i for i, _ in _poor(draws, "cutpoints")})
        causes += _unused_categories(problem, problem.observation, columns)
        scales = draws.keys() & {"group_scale", "centre_scale", "outer_scale"}
        blocks = sorted({position[-1] for name in scales for position in _poor(draws, name)})
        causes += _binary_blocks(problem, problem.observation, blocks)
    if isinstance(problem.mean, LinearMean):
        slopes, covariates = _poor(draws, "beta"), problem.mean.covariates
        terms = [term for term in covariates.coding.terms for _ in term.names]
        unexplained = []
        for term in dict.fromkeys(terms[j] for j, _ in slopes):
            columns = list(dict.fromkeys(i for j, i in slopes if terms[j] == term))
            design = covariates.values[:, [other == term for other in terms]]
            if cause := next(_causes_in_term(problem, term, design, columns), None):
                causes.append(cause)
            else:
                unexplained += columns
        if not causes:
            causes += _joint_separation(
                problem, covariates, draws["beta"], sorted(set(unexplained))
            )
    return causes


def _poor(draws: Draws, name: str) -> list[tuple[int, ...]]:
    """The positions of a variable's poor entries, the worst first."""
    if draws[name].shape[1] < 4:
        return []
    entries = sorted(slowest_entries(draws, [name], None)[0], key=lambda entry: entry.ess)
    return [entry.position for entry in entries if entry.poor]


def _unused_categories(problem: Problem, ordinal: Ordinal, columns: list[int]) -> Iterator[str]:
    """Only the prior holds the cutpoints of a category that no row has."""
    known, unused = ordinal.categories, {}
    for i in columns:
        if len(absent := np.flatnonzero(~np.isin(known.numbers[i], problem.values[:, i]))):
            unused[i] = [known.labels(i)[j] for j in absent]
    if unused:
        first, *others = unused
        also = f", and column {_name(problem, others)} has unused ones too" if others else ""
        yield (
            f"no row has the category {quote(unused[first])} of column {_name(problem, [first])}"
            f"{also}, which leaves cutpoints undetermined; merge rare categories with a neighbour, "
            "and drop unused ones, as with "
            "data.apply(lambda x: x.cat.remove_unused_categories() if x.dtype == 'category' else x)"
        )


def _binary_blocks(problem: Problem, ordinal: Ordinal, blocks: list[int]) -> Iterator[str]:
    """With one cutpoint in each column, the rows show only a group's means over its scale."""
    partition = problem.partition
    richer = partition.sum(1.0 * (ordinal.categories.counts != 2))
    if binary := [k for k in blocks if not richer[k]]:
        yield (
            f"the columns of block {quote(partition.labels[binary])} have two categories, which "
            "cannot tell a group's scale from its means; do not report the groups' scales, shifts "
            "or spreads, and if other variables are poor too, fit each group by itself, or pass "
            "the groups as covariates in place of by"
        )


def _causes_in_term(
    problem: Problem, term: Term, design: np.ndarray, columns: list[int]
) -> Iterator[str]:
    """Why the slopes of some columns on one covariate, whose design is (T, ·), may mix badly."""
    if term.levels is None:
        yield from _made_of_data(problem, term, design[:, 0], columns)
        if separated := [i for i in columns if _separates(problem, design[:, 0], i)]:
            yield (
                f"covariate {term.name!r} separates the categories of column "
                f"{_name(problem, separated)}, with little or no overlap, so the data put no bound "
                "on the slope; drop that column or that covariate"
            )
    else:
        yield from _separating_levels(problem, term, design, columns)
    yield from _constant_in_groups(problem, term, design)


def _made_of_data(problem: Problem, term: Term, x: np.ndarray, columns: list[int]) -> Iterator[str]:
    """Given the mean of some columns, their residuals are singular."""
    blocks = problem.partition
    candidates = {"all columns": np.ones(blocks.n, dtype=bool)}
    for k in np.unique(blocks.codes[columns]):
        if blocks.sizes[k] > 1:
            candidates[f"block {quote(blocks.labels[[k]])}"] = blocks.codes == k
    for name, members in candidates.items():
        mean = pd.DataFrame(problem.values[:, members]).mean(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):  # the mean may be constant
            correlation = mean.corr(pd.Series(x))
        if 1 - correlation**2 < _LEAST_OWN_VARIANCE:
            yield (
                f"covariate {term.name!r} is nearly the mean or sum of {name}, so it may be made "
                "of the data, and leaves their residuals almost singular; drop it"
            )


def _separating_levels(
    problem: Problem, term: Term, design: np.ndarray, columns: list[int]
) -> Iterator[str]:
    assert term.levels is not None and isinstance(problem.mean, LinearMean)
    indicators = np.column_stack([1 - design.sum(axis=1), design]).T
    for i in columns:
        levels = [
            level
            for level, x in zip(term.levels, indicators, strict=True)
            if _separates(problem, x, i)
        ]
        if levels:
            pooling = "" if problem.mean.pool or len(term.levels) < 3 else "pass pool=True, "
            yield (
                f"covariate {term.name!r} separates the categories of column "
                f"{_name(problem, [i])}: the rows at the level {quote(levels)} lie at one end of "
                f"them, so the data put no bound on its effect; {pooling}merge such a level with "
                "another, or drop that column or that covariate"
            )


def _constant_in_groups(problem: Problem, term: Term, design: np.ndarray) -> Iterator[str]:
    if (table := problem.table()).groups is None:
        return
    frame = pd.DataFrame(design)
    within = frame - frame.groupby(groups_of(table).codes).transform("mean")
    if within.var().sum() < _LEAST_OWN_VARIANCE * frame.var().sum():
        yield (
            f"covariate {term.name!r} is nearly constant within each group of by, so its effect "
            "trades against the groups' means; drop it, as those means already allow for it"
        )


def _joint_separation(
    problem: Problem, covariates: Covariates, beta: np.ndarray, columns: list[int]
) -> Iterator[str]:
    fitted = {i: covariates.values @ beta[..., i].mean(axis=(0, 1)) for i in columns}
    if separated := [i for i in columns if _separates(problem, fitted[i], i)]:
        names = quote(term.name for term in covariates.coding.terms if term.names)
        yield (
            f"the covariates {names} together separate the categories of column "
            f"{_name(problem, separated)}, so the data put no bound on its slopes; drop that "
            "column, or use fewer covariates"
        )


def _separates(problem: Problem, x: np.ndarray, i: int) -> bool:
    """Whether x (T,) puts the categories of column i in rising or in falling order."""
    if not problem.observation.unitless(problem)[i]:
        return False
    y, rising, falling = problem.values[:, i], 0, 0
    for category in np.unique(y[~np.isnan(y)])[1:]:
        below, own = np.sort(x[y < category]), x[y == category]
        rising += np.searchsorted(below, own, "left").sum()
        falling += (len(below) - np.searchsorted(below, own, "right")).sum()
    return min(rising, falling) < _MOST_DISCORDANT * (rising + falling)


def _name(problem: Problem, columns: list[int]) -> str:
    return quote(feature_labels(problem.partition)[columns])
