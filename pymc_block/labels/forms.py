"""The forms in which people hold labels, each read as a label and perhaps a name per variable."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote, warn
from pymc_block.labels import provenance
from pymc_block.labels.containers import as_column, as_frame
from pymc_block.labels.names import (
    are_numbered,
    flat_index,
    match_names,
    mismatch_hint,
    separator_hint,
    spelling,
)

#: What can be a list of members, and never a label.
_LISTS = (list, set, range, np.ndarray, pd.Index, pd.Series, pd.api.extensions.ExtensionArray)
_READ_AS_NAN = ("NA", "N/A", "NAN", "NULL", "NONE")


class Labels(NamedTuple):
    """A label for each variable, the variables' names, and the rows that it was learned from."""

    values: np.ndarray | pd.api.extensions.ExtensionArray
    names: pd.Index | None = None
    learned_from: frozenset[int] = frozenset()
    #: The header of the table that they came in. If that file had none, it is a lost label.
    header: tuple[Hashable, ...] = ()


class UnlabelledError(ValueError):
    """Some columns are not among the labels' ``names``: those whose ``positions`` are −1."""

    names: pd.Index
    positions: np.ndarray

    @classmethod
    def of(cls, labels: Labels, columns: pd.Index, positions: np.ndarray) -> Self:
        assert labels.names is not None
        lacking, names = columns[positions < 0], labels.names
        if len(lacking) == len(columns):
            advice = mismatch_hint(names, columns, "a list to match by position")
            advice = f"labels are matched by name, but {advice}"
            if len(names) != len(columns):
                advice += ", and check that the data are not transposed"
        elif set(map(spelling, lacking)) & set(map(spelling, filter(None, labels.header))):
            advice = (
                "it is in the labels' header, so their file seems to have none: "
                "read it with pd.read_csv(..., header=None)"
            )
        else:
            advice = "add it to the labels or drop the column"
            if len(spare := names.delete(positions[positions >= 0]).dropna()):
                advice += f". The labels also name {quote(spare, 3)}, which the data lack"
            if names.hasnans and any(str(name).upper() in _READ_AS_NAN for name in lacking):
                advice += ". To keep such a name, use pd.read_csv(..., keep_default_na=False)"
        error = cls(f"column {quote(lacking)} has no label; {advice}")
        error.names, error.positions = names, positions
        return error


def read_labels(labels: Any, columns: pd.Index | None = None) -> Labels:
    """Read any form but a `Partition`. The data's ``columns`` settle what is ambiguous."""
    if (frame := as_frame(labels)) is not None:
        return _from_frame(frame, columns, indexed=isinstance(labels, pd.DataFrame))
    if hasattr(labels, "coords") and labels.ndim == 1:  # xarray
        labels = labels.to_series() if labels.indexes else labels.values
    if isinstance(labels, Mapping | pd.Series):
        return _from_mapping(labels, columns)
    labels = as_column(labels)
    if isinstance(labels, pd.MultiIndex):
        labels = labels.to_flat_index()
    if type(labels).__name__ == "BlockFactors":  # by name, as it is defined in a higher layer
        raise TypeError(
            "this needs plain blocks, so pass the labels alone; BlockFactors is for fit, "
            "compare_partitions, block_model and track"
        )
    if isinstance(labels, str | bytes | set | frozenset) or not np.iterable(labels):
        raise TypeError(
            f"expected one label per variable (a sequence, Series or dict), not {labels!r}"
        )
    if len(shape := getattr(labels, "shape", (0,))) != 1:
        if shape[1:] == (2,) and (pairs := _from_pairs(np.asarray(labels).tolist(), columns)):
            return pairs
        raise ValueError(f"expected one label per variable, not a table of shape {shape}")
    if isinstance(labels, pd.Categorical):
        return Labels(labels)
    if isinstance(labels, np.ma.MaskedArray):
        labels = labels.tolist()
    values = np.asarray(labels) if isinstance(labels, np.ndarray) else flat_index(labels).array
    if len(values) and all(isinstance(x, tuple | list) and len(x) == 2 for x in values):
        if pairs := _from_pairs(values, columns):
            return pairs
        _warn_of_pairs(values)
    return Labels(values)


def index_by_names(frame: pd.DataFrame, columns: pd.Index | None) -> pd.DataFrame:
    """A frame of labels whose index names the variables, if one of its columns did."""
    if frame.shape[1] < 2:
        return frame
    # Spreadsheets and to_csv leave unnamed columns behind, which are empty or count the rows.
    spare = [
        str(name).startswith("Unnamed: ") and (x.isna().all() or are_numbered(x))
        for name, x in frame.items()
    ]
    frame = frame.loc[:, ~np.array(spare)] if sum(spare) < frame.shape[1] else frame
    candidates = [flat_index(x) for _, x in frame.items()]
    if columns is None or are_numbered(columns):
        if frame.shape[1] != 2 or not are_numbered(frame.index):
            return frame
        counts = [x.dropna().is_unique for x in candidates]
        if columns is not None and counts[1] and set(candidates[1]) == set(columns):
            counts[0] &= set(candidates[0]) == set(columns)
    else:
        counts = [_count_among(x, columns) for x in candidates]
        if max(counts) <= _count_among(frame.index, columns):
            return frame
    if not any(counts):
        return frame
    key = int(np.argmax(counts))
    rest = frame.iloc[:, np.arange(frame.shape[1]) != key]
    return rest.set_axis(candidates[key].rename(frame.columns[key]))


def _from_frame(frame: pd.DataFrame, columns: pd.Index | None, *, indexed: bool) -> Labels:
    if len(frame) == 1 and columns is not None and _count_among(frame.columns, columns) > 1:
        frame, indexed = frame.T, True
    if frame.shape[1] < 2 and (hint := separator_hint([*frame.columns, *frame.index.names])):
        cells = frame.index if frame.empty else frame.iloc[:, 0]
        if frame.empty or separator_hint(cells[:1]):
            raise ValueError(f"the labels were read as one column: {hint}")
    named = index_by_names(frame, columns)
    if named.shape[1] != 1:
        advice = "pass one of them, as in labels['sector'], with the variables' names in its index"
        if (
            columns is not None
            and not are_numbered(columns)
            and not _count_among(named.index, columns)
        ):
            advice += f"; neither they nor the index hold the data's names ({quote(columns, 3)})"
        raise ValueError(
            "expected one label per variable, not a table with the columns "
            f"{quote(named.columns)}; {advice}"
        )
    found = _from_mapping(named.iloc[:, 0], columns)
    return found if indexed or frame.shape[1] > 1 else found._replace(names=None)


def _from_mapping(labels: Mapping[Any, Any] | pd.Series, columns: pd.Index | None) -> Labels:
    if isinstance(labels, pd.Series):
        values, names = as_column(labels.array), flat_index(labels.index)
        header = (labels.index.name, labels.name)
        found = Labels(values, names, provenance.recall(labels), header)
    else:
        values, names = list(map(as_column, labels.values())), flat_index(labels.keys())
        found = None
    if _lists_members(values, names, columns):
        return _from_members(zip(names, values, strict=True))
    return found or Labels(flat_index(values).array, names)


def _lists_members(values: Iterable[Any], keys: pd.Index, columns: pd.Index | None) -> bool:
    """Tuples may be labels too. They list members if they name more columns than the keys."""
    if any(isinstance(x, _LISTS) for x in values):
        return True
    if columns is None or not all(isinstance(x, tuple | frozenset) for x in values):
        return False
    if len(keys) == len(columns) and are_numbered(columns):
        return False
    return _count_among([x for group in values for x in group], columns) > _count_among(
        keys, columns
    )


def _from_members(blocks: Iterable[tuple[Hashable, Any]]) -> Labels:
    pairs = []
    for label, members in blocks:
        if isinstance(members, set | frozenset):
            members = sorted(members, key=repr)
        pairs += [
            (x, label) for x in (members if isinstance(members, (*_LISTS, tuple)) else [members])
        ]
    names, values = (flat_index([pair[side] for pair in pairs]) for side in (0, 1))
    order = names.argsort() if are_numbered(names) else slice(None)
    return Labels(values[order].array, names[order])


def _from_pairs(pairs: Iterable[Any], columns: pd.Index | None) -> Labels | None:
    """(name, label) or (label, name), if one side names the columns."""
    if columns is None:
        return None
    sides = [flat_index(side) for side in zip(*pairs, strict=True)]
    for names, values in (sides, sides[::-1]):
        count = _count_among(names, columns)
        # With another length they cannot be labels, and the caller names the column that is left.
        if count == len(columns) or (len(names) != len(columns) and count > len(columns) / 2):
            return Labels(values.array, names)
    return None


def _warn_of_pairs(pairs: Iterable[Any]) -> None:
    sides = list(zip(*pairs, strict=True))
    hashable = len(sides[0]) > 2 and all(isinstance(pair, tuple) for pair in pairs)
    if hashable and any(flat_index(side).is_unique for side in sides):
        warn(
            f"the labels look like pairs of a name and a label ({quote(pairs, 2)}), but there are "
            "no columns of those names, so each variable is a block of its own; pass "
            "dict(pairs), with the names that the data's columns have"
        )


def _count_among(names: Iterable[Hashable], columns: pd.Index) -> int:
    """How many of the columns these names hold."""
    try:
        return int((match_names(flat_index(names).unique(), columns) >= 0).sum())
    except ValueError:  # they are names, if ambiguous ones, and the caller will say so
        return len(columns)
    except TypeError:  # lists
        return 0
