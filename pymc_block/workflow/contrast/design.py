"""Read what a contrast is to be adjusted for, as a design with a row for each group."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote, warn
from pymc_block.labels.containers import has_row_labels
from pymc_block.labels.labelled import to_pandas
from pymc_block.model.groups.rows import split_by
from pymc_block.tables import Table
from pymc_block.tables.covariates import add_covariates, covariate_frame
from pymc_block.tables.groups import Groups, find_labels


def read_subjects(values: Any, name: str, groups: Groups, used: np.ndarray) -> pd.DataFrame:
    """The argument ``name``, with a row for each of the groups that are ``used``."""
    if isinstance(values, str) or (
        isinstance(values, list) and all(isinstance(x, str) for x in values)
    ):
        raise ValueError(
            f"{name} takes the subjects' values, not the name {values!r}; pass a frame or Series "
            f"that is indexed by subject, as in {name}=subjects[{values!r}]"
        )
    if isinstance(values, Mapping) and all(map(np.isscalar, values.values())):
        values = to_pandas(values)
    frame, _, named = covariate_frame(values)
    if not named and frame.shape[1] == 1:
        frame.columns = [name]
    if len(frame) == len(groups.codes):
        raise ValueError(
            f"{name} has a row for each row of the data, but takes one for each subject; reduce it "
            "as with frame.groupby('subject').first()"
        )
    if not has_row_labels(values):
        raise ValueError(
            f"{name} has no labels, so its values cannot be matched to the subjects; pass a "
            "pandas frame or Series that is indexed by subject"
        )
    if frame.index.equals(pd.RangeIndex(len(frame))) and (ids := _label_columns(frame, groups)):
        raise ValueError(
            f"column {ids[0]!r} of {name} holds the subjects' labels, which belong in the index; "
            f"pass {name}.set_index({ids[0]!r})"
        )
    if frame.index.has_duplicates:
        raise ValueError(
            f"the index of {name} repeats {quote(frame.index[frame.index.duplicated()], 3)}; give "
            "it one row for each subject, or the two levels (outer, subject)"
        )
    found = _match(frame.index, groups)[used]
    if (absent := found < 0).any():
        raise ValueError(
            f"{name} has no row for the subject {quote(groups.inner_labels[used][absent], 3)}; "
            "index it by the labels that by had"
        )
    return frame.iloc[found].set_axis(groups.labels[used])


def _label_columns(frame: pd.DataFrame, groups: Groups) -> list[Hashable]:
    """The columns that name each subject once, beside others that describe the subjects."""
    if frame.shape[1] == 1:
        return []
    subjects = set(groups.inner_labels)
    return [name for name, x in frame.items() if x.is_unique and subjects <= set(x)]


def _match(index: pd.Index, groups: Groups) -> np.ndarray:
    """The position (G,) of each group in the index, or −1."""
    places = np.full(groups.count, -1)
    if index.nlevels == 2 and groups.outer_labels is not None:
        levels = index.get_level_values(0), index.get_level_values(1)
        found = max(
            (groups.find_pairs(*x) for x in (levels, levels[::-1])), key=lambda x: (x >= 0).sum()
        )
        places[found[found >= 0]] = np.flatnonzero(found >= 0)
        return places
    codes, subjects = pd.factorize(groups.inner_labels)
    found = find_labels(subjects, index)
    places[found[found >= 0]] = np.flatnonzero(found >= 0)
    return places[codes]


def code_design(adjust: pd.DataFrame, last: np.ndarray, name: Hashable) -> np.ndarray:
    """An intercept, the coded and standardised covariates, and then the column ``last``."""
    frame = pd.concat([adjust, pd.Series(last, adjust.index, name=name)], axis=1)
    subjects = Table(np.zeros((len(frame), 1)), frame.index, None)
    try:
        coded = add_covariates(subjects, frame, center=True)[0].covariates
    except ValueError as error:
        raise ValueError(f"in the regression with a row for each subject, {error}") from None
    assert coded is not None
    others = coded.values[:, :-1]
    others = (others - others.mean(axis=0)) / others.std(axis=0)
    return np.column_stack([np.ones(len(frame)), others, last])


def warn_of_ignored(
    table: Table | None, groups: Groups, used: np.ndarray, design: np.ndarray
) -> None:
    """Warn of the fit's covariates that describe the subjects, and that the design leaves out."""
    if table is None or (covariates := table.covariates) is None:
        return
    each = split_by(groups.codes)
    values = [covariates.values[each[g]] for g in used]
    low, high = (np.array([end(x, axis=0) for x in values]) for end in (np.nanmin, np.nanmax))
    low, constant = low - low.mean(axis=0), (low == high).all(axis=0)
    rest = low - design @ np.linalg.lstsq(design, low)[0]
    left_out = np.linalg.norm(rest, axis=0) > 1e-6 * np.linalg.norm(low, axis=0)
    places = covariates.coding.places.items()
    if names := [term.name for term, at in places if constant[at].all() and left_out[at].any()]:
        warn(
            f"covariate {quote(names)} describes the subjects, but covariates= moves only the "
            "means, so this contrast is not adjusted for it; pass it in adjust= too, as a frame "
            "that is indexed by subject"
        )
