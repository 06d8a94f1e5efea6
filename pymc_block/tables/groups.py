"""Labels for the rows: `by`, read and checked."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote, warn
from pymc_block.labels.containers import as_column, as_frame, frame_of, has_row_labels
from pymc_block.labels.doubts import warn_of_labels
from pymc_block.labels.names import match_names
from pymc_block.tables.coordinates import as_text, storable
from pymc_block.tables.rows import match_rows
from pymc_block.tables.table import Table

#: A label for each row, two columns of them, or the names of levels of the rows' index.
GroupsLike: TypeAlias = Any
GROUP, OUTER = "group", "outer_group"


@dataclass(frozen=True, eq=False)
class Groups:
    """Each row's group ``codes`` (T,) among G ``labels``, and each group's centre ``parents`` (G,).

    With one level there is one centre, and ``outer_labels`` is None. If an inner label occurs in
    several outer groups, ``subjects`` (G,) has each group's inner label, and its own label is
    "outer/inner".

    A *place* says where any row belongs, be it new. Places 0 to G − 1 are the groups. Place G + c
    is a new group about centre c, and `unknown` is a new group about any centre. Further new groups
    follow in the same pattern.
    """

    codes: np.ndarray
    labels: pd.Index
    parents: np.ndarray
    outer_labels: pd.Index | None = None
    subjects: pd.Index | None = None

    @property
    def inner_labels(self) -> pd.Index:
        """Each group's label in the inner column of ``by``."""
        return self.labels if self.subjects is None else self.subjects

    @property
    def count(self) -> int:
        return len(self.labels)

    @property
    def centres(self) -> int:
        return 1 if self.outer_labels is None else len(self.outer_labels)

    @property
    def unknown(self) -> int:
        return self.count + self.centres

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows (G,) in each group."""
        return np.bincount(self.codes, minlength=self.count)

    def coordinates(self) -> dict[str, pd.Index]:
        outer = {} if self.outer_labels is None else {OUTER: self.outer_labels}
        return {GROUP: self.labels} | outer

    def take(self, rows: np.ndarray) -> Self:
        """The groups of some of the rows. Those that are left without a row stay."""
        return replace(self, codes=self.codes[rows])

    def compact(self) -> Self:
        """Without the groups and centres that have no row."""
        kept, codes = np.unique(self.codes, return_inverse=True)
        centres, parents = np.unique(self.parents[kept], return_inverse=True)
        outer = None if self.outer_labels is None else self.outer_labels[centres]
        subjects = None if self.subjects is None else self.subjects[kept]
        return type(self)(codes, self.labels[kept], parents, outer, subjects)

    def centre_of(self, place: int) -> int | None:
        """The centre of a place, or None if it may be any."""
        if place < self.count:
            return int(self.parents[place])
        centre = (place - self.count) % (self.centres + 1)
        return centre if centre < self.centres else None

    def places(self, new: "Groups") -> np.ndarray:
        """The place (T,) among these groups of each row of ``new``."""
        found = find_labels(self.labels, new.labels)
        centres = np.full(new.count, -1)
        if self.outer_labels is None and new.outer_labels is not None:
            raise ValueError("by has two columns, but the fit has one level of groups; pass one")
        if self.outer_labels is not None and new.outer_labels is None:
            centres = find_labels(self.outer_labels, new.labels)
            self._refuse_subjects(new.labels[(found < 0) & (centres < 0)])
            if (centres >= 0).all() and (both := found >= 0).any():
                warn(
                    f"{quote(new.labels[both])} in by names both an outer and an inner group, and "
                    "is taken for a new member of the outer one; pass both columns to be sure"
                )
                found[:] = -1
        elif self.outer_labels is not None and new.outer_labels is not None:
            found, centres = self._find_nested(self.outer_labels, new.outer_labels, new)
        elsewhere = np.where(centres >= 0, self.count + centres, self.unknown)
        elsewhere += (self.centres + 1) * np.arange(new.count)
        return np.where(found >= 0, found, elsewhere)[new.codes]

    def _find_nested(
        self, ours: pd.Index, theirs: pd.Index, new: "Groups"
    ) -> tuple[np.ndarray, np.ndarray]:
        inner, outer = new.inner_labels, theirs[new.parents]
        # New rows may not show which of their columns is the outer.
        may_swap = new.count == new.centres or self.subjects is not None
        if may_swap and (find_labels(ours, theirs) < 0).all():
            known = self.inner_labels.unique()
            if max(_find_each(ours, inner).max(), find_labels(known, theirs).max()) >= 0:
                inner, outer = outer, inner
        centres = _find_each(ours, outer)
        if self.subjects is not None:
            return self.find_pairs(outer, inner), centres
        found = _find_each(self.labels, inner)
        if (moved := (found >= 0) & (self.parents[found] != centres)).any():
            first = int(moved.argmax())
            raise ValueError(
                f"by puts {quote(inner[[first]])} in {quote(outer[[first]])}, but the fit has it "
                f"in {quote(ours[self.parents[found[[first]]]])}; correct that, or give a new "
                "group a new label"
            )
        return found, centres

    def find_pairs(self, outer: pd.Index, inner: pd.Index) -> np.ndarray:
        """The group of each pair of an outer and an inner label, or −1 if there is none."""
        assert self.outer_labels is not None
        codes, subjects = pd.factorize(self.inner_labels)
        table = np.full((self.centres + 1, len(subjects) + 1), -1)
        table[self.parents, codes] = np.arange(self.count)
        return table[_find_each(self.outer_labels, outer), _find_each(subjects, inner)]

    def _refuse_subjects(self, labels: pd.Index) -> None:
        """Refuse inner labels that come without their outer ones, if they may occur in several."""
        if self.subjects is None or self.outer_labels is None:
            return
        if (known := find_labels(self.subjects.unique(), labels) >= 0).any():
            raise ValueError(
                f"{quote(labels[known], 3)} may be in any of {quote(self.outer_labels)}; name "
                "both labels, as (outer, inner) or as two columns"
            )

    def place_of(self, label: Hashable) -> int:
        """The place of one group that the fit has.

        An outer label comes first. The pair (outer, inner) names an inner group whatever its label.
        """
        wanted = storable(pd.Index([label], tupleize_cols=False))
        if self.outer_labels is not None:
            if (centre := find_labels(self.outer_labels, wanted)[0]) >= 0:
                return self.count + int(centre)
            if isinstance(label, tuple) and len(label) == 2:
                group = self.find_pairs(*(storable(pd.Index([x])) for x in label))[0]
                if group >= 0:
                    return int(group)
        if (group := find_labels(self.labels, wanted)[0]) >= 0:
            return int(group)
        self._refuse_subjects(wanted)
        outer = "" if self.outer_labels is None else f", within {quote(self.outer_labels)}"
        raise ValueError(f"there is no group {label!r}; the fit has {quote(self.labels)}{outer}")


def groups_of(table: Table) -> Groups:
    """The groups of a table that has them."""
    assert isinstance(table.groups, Groups)
    return table.groups


def add_new_groups(table: Table, by: GroupsLike) -> Table:
    """New rows with their groups, if ``by`` is not None. One label may stand for all rows."""
    return table if by is None else replace(table, groups=_read(by, table, new=True))


def add_groups(table: Table, by: GroupsLike) -> Table:
    """A sample with its groups, if ``by`` is not None. Each level must have some to compare."""
    if by is None:
        return table
    groups = _read(by, table, new=False).compact()
    if groups.count < 2:
        raise ValueError(
            f"by puts all rows in the one group {quote(groups.labels)}; leave it out, or label "
            "two groups or more"
        )
    if groups.count == table.filled.sum():
        raise ValueError(
            "by gives every row a label of its own, so no group has a correlation; pass a label "
            "that rows share, or for a number such as age, cut it into ranges with pd.qcut"
        )
    if groups.outer_labels is not None and groups.centres == groups.count:
        raise ValueError(
            "the two columns of by pair off one to one, so they are one level; pass either alone"
        )
    return replace(table, groups=groups)


def _read(by: GroupsLike, table: Table, *, new: bool) -> Groups:
    columns = [_factorise(column, table, new) for column in _columns(by, table, new)]
    if len(columns) == 1:
        codes, labels = columns[0]
        return Groups(codes, labels, np.zeros(len(labels), dtype=np.intp))
    if len(columns) != 2:
        raise ValueError(
            f"by has {len(columns)} columns, and takes one, or two such as diagnosis "
            "and subject; join several into one label with frame.astype(str).agg('/'.join, axis=1)"
        )
    (outer, outer_labels), (codes, labels) = sorted(columns, key=lambda column: len(column[1]))
    parents = np.zeros(len(labels), dtype=np.intp)
    parents[codes] = outer
    if (parents[codes] == outer).all():
        return Groups(codes, labels, parents, outer_labels)
    # The columns cross, so their sizes say little: the first is the outer, unless it has far more.
    if len(columns[0][1]) > 2 * len(columns[1][1]):
        columns.reverse()
    (outer, outer_labels), (inner, inner_labels) = columns
    pairs, codes = np.unique(np.column_stack([outer, inner]), axis=0, return_inverse=True)
    parents, subjects = pairs[:, 0], inner_labels[pairs[:, 1]]
    labels = as_text(outer_labels[parents]) + "/" + as_text(subjects)
    if labels.has_duplicates:
        repeated = quote(labels[labels.duplicated()])
        raise ValueError(f"two different pairs of labels in by both read {repeated}; rename one")
    return Groups(codes.ravel(), labels, parents, outer_labels, subjects)


def _columns(by: GroupsLike, table: Table, new: bool) -> list[pd.Series]:
    """Each column of labels, in the order of the table's rows."""
    T, levels = len(table.values), [name for name in table.rows.names if name is not None]
    names = [by] if isinstance(by, str) else by
    few = isinstance(names, list | tuple) and 0 < len(names) <= 2
    if few and all(isinstance(name, str) and name in levels for name in names):
        return [pd.Series(table.rows.get_level_values(name)) for name in names]
    if new and (pd.api.types.is_scalar(by) or (isinstance(by, tuple) and len(by) == 2 != T)):
        return [pd.Series([label] * T) for label in (by if isinstance(by, tuple) else [by])]
    if pd.api.types.is_scalar(by):
        known = f"theirs are {quote(levels)}" if levels else "they have no named level"
        raise ValueError(
            f"by={by!r} is not a level of the rows' index: {known}. Pass a label for each row, "
            f"as with by=frame[{by!r}], and leave that column out of the data"
        )
    if isinstance(by, Mapping) and not any(np.ndim(x) for x in by.values()):
        keyed = table.indexed or set(by) == set(range(T))  # the numbers of an array's rows
        return _columns(pd.Series(by), replace(table, indexed=keyed), new)
    if isinstance(by, list | tuple) and by and all(map(_is_column, by)):
        return [column for x in by for column in _columns(x, table, new)]
    frame = _to_frame(by)
    if has_row_labels(by):
        frame = frame.iloc[match_rows(table, frame.index, len(frame), "by")]
    if len(frame) != T:
        raise ValueError(
            f"by has {len(frame)} labels, but the data have {T} rows; give one for each row"
            + ", or name levels of the rows' index" * (len(frame) <= 2)
        )
    return [as_column(column) for _, column in frame.items()]


def _is_column(x: object) -> bool:
    """Whether this is a pandas, Polars or Arrow column. A list or an array may be a row."""
    return isinstance(x, pd.Series) or as_column(x) is not x


def _to_frame(by: GroupsLike) -> pd.DataFrame:
    if (frame := as_frame(by)) is not None:
        return frame
    if isinstance(by, Mapping):
        return frame_of(by)
    if isinstance(by, pd.MultiIndex):
        return by.to_frame(index=False)
    if hasattr(by, "coords"):  # xarray
        return pd.DataFrame(by.to_pandas())
    by = as_column(by)
    return pd.DataFrame(by if isinstance(by, pd.Series | pd.Index | pd.Categorical) else list(by))


def _factorise(column: pd.Series, table: Table, new: bool) -> tuple[np.ndarray, pd.Index]:
    """Codes (T,), and labels that a file can hold: sorted, or in the order of their categories."""
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:  # labels that cannot be compared
        codes, labels = pd.factorize(column)
    blank = [isinstance(label, str) and not label.strip() for label in labels]
    if (missing := np.append(blank, True)[codes] & (table.filled | new)).any():
        raise ValueError(
            f"row {quote(table.rows[missing], 3)} has no label in by; drop such rows, or give them "
            "a group of their own, as with by.fillna('unknown')"
        )
    labels = storable(pd.Index(labels, tupleize_cols=False))
    if labels.has_duplicates:
        repeated = quote(labels[labels.duplicated()])
        raise ValueError(f"two different labels in by both read {repeated} as text; rename one")
    counts = np.bincount(codes[table.filled | new], minlength=len(labels))
    warn_of_labels(labels, counts, part="group", argument="by", where=" in by")
    # An empty row needs no label, and makes no group. It takes the label of a filled one.
    return np.where(table.filled | new, codes, codes[table.filled.argmax()]), labels


def find_labels(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    """The position in ``labels`` of each label that is ``wanted``, or −1 if it is absent."""
    return match_names(labels, as_text(wanted) if labels.inferred_type == "string" else wanted)


def _find_each(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    """`find_labels`, where a label may be wanted several times."""
    codes, distinct = pd.factorize(wanted, use_na_sentinel=False)
    return find_labels(labels, distinct)[codes]
