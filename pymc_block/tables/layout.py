"""Files that were read in the wrong shape: by separator, by header, or as a long table."""

import re
from itertools import permutations

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block.labels.names import are_numbered, separator_hint
from pymc_block.tables.text import is_date, is_number

#: How far down a file's real header is looked for.
_TOP = 12


def explain_layout(frame: pd.DataFrame) -> str | None:
    """What is wrong with a frame as a whole, and how to read it, if that can be told."""
    if frame.shape[1] and str(frame.columns[0]).startswith("sep="):
        return f"the file's first line names its separator: {separator_hint(frame.columns[:1])}"
    return _header_as_row(frame) or one_column(frame) or _footer(frame) or long_table(frame)


def one_column(frame: pd.DataFrame) -> str | None:
    """Whole lines in one column, or in the index, where a decimal comma may have cut them."""
    if frame.shape[1] > 1 or frame.index.empty:
        return None
    names = [name for name in (*frame.index.names, *frame.columns) if isinstance(name, str)]
    cells = [cell for cell in _top(frame)[0] if isinstance(cell, str)] if names else []
    for name in names:
        if hint := separator_hint([name]):
            if any(set(name) & set(c) & set("\t;|,") for c in cells):
                commas = isinstance(frame.index, pd.MultiIndex)
                decimal = ", and with decimal=',' if the numbers have decimal commas" * commas
                return f"each line was read as one value: {hint}{decimal}"
        elif cells and len(name.split()) > 1 and all(map(is_number, cells[-1].split()[1:] or "x")):
            return (
                f"each line was read as one value: {name[:40]!r} holds spaces, so those look like "
                "the file's separator; read it with pd.read_csv(..., sep=r'\\s+')"
            )
    return None


def long_table(frame: pd.DataFrame) -> str | None:
    """A row per value: two keys, each with repeats, that together tell the rows apart."""
    levels = frame.index.nlevels * (not are_numbered(frame.index))
    if not 3 <= levels + frame.shape[1] <= 6 or len(frame) < 6:
        return None
    long = frame.reset_index(allow_duplicates=True) if levels else frame
    columns = [column for _, column in long.items()]
    codes = [pd.factorize(column.astype(str))[0] for column in columns]
    keys = [k for k, x in enumerate(codes) if 2 <= x.max() + 1 <= len(x) * 2 / 3]
    # The rows' key is the one with dates, or else the one with more values.
    keys.sort(key=lambda k: (not is_date(columns[k].iloc[0]), -codes[k].max()))
    for row, name in permutations(keys, 2):
        others = [k for k in range(len(columns)) if k not in (row, name)]
        # With three columns in all, the values may be answers in words.
        values = [k for k in others if columns[k].dtype.kind in "iuf" or others == [2]]
        named = name < levels or not is_number(columns[name].iloc[0])
        if not (values and named) or is_date(columns[name].iloc[0]):
            continue
        if pd.Index(codes[row] * len(long) + codes[name]).is_unique:
            index, header, value = (quote([long.columns[k]]) for k in (row, name, values[-1]))
            return (
                "the data look like a long table, with a row per value; make a column of each "
                f"variable with data{'.reset_index()' * bool(levels)}.pivot(index={index}, "
                f"columns={header}, values={value})"
            )
    return None


def _top(frame: pd.DataFrame) -> list[list[object]]:
    """The first rows' cells, with those that too short a header has pushed into the index."""
    top = frame.iloc[:_TOP]
    if frame.shape[1] < 2 and not are_numbered(frame.index):
        top = top.reset_index(allow_duplicates=True)
    return [[cell for cell in row if not pd.isna(cell)] for row in top.to_numpy(dtype=object)]


def _words(row: list[object]) -> list[object]:
    """The cells that are neither numbers, in any notation, nor dates."""
    figure = re.compile(r"\W*\d[\d\W]*(e[-+]?\d+)?", re.I)
    return [x for x in row if isinstance(x, str) and not is_number(x) and not figure.fullmatch(x)]


def _header_as_row(frame: pd.DataFrame) -> str | None:
    rows = _top(frame)
    width = max(map(len, rows), default=0)
    wordy = [len(_words(row)) > width / 2 for row in rows]
    if width < 2 or not any(wordy) or wordy[-1]:
        return None
    t = wordy.index(True)
    words = _words(rows[t])
    if any(len(row) > width / 2 for row in rows[:t]):
        return None
    found = f"row {quote(frame.index[[t]])} holds text ({quote(words, 3)}) and looks like"
    more = _text_rows(frame, rows, t + 1)
    if are_numbered(frame.columns):
        return f"{found} the header; read the file with {_header_at(t, more)}"
    unnamed = np.mean([str(name).startswith("Unnamed: ") for name in frame.columns])
    if frame.shape[1] < 2 or unnamed >= 0.5:
        return (
            f"{found} the header, below a title; read the file with {_header_at(t + 1, more)}, "
            "or with skiprows= the number of lines above the header"
        )
    lines = list(range(t + 1, t + 2 + more))
    return (
        f"{found} a second header{f', with {more} more below' * bool(more)}; read the file with "
        f"pd.read_csv(..., skiprows={lines}) to leave out those lines (count any blank ones too), "
        f"with skiprows={[0, *lines[1:]]} if the first of them holds the names, or with "
        f"header={[0, *lines]} to keep all as levels"
    )


def _text_rows(frame: pd.DataFrame, rows: list[list[object]], first: int) -> int:
    """How many rows from ``first`` on hold text in place of numbers."""
    count = 0
    for t in range(first, len(rows)):
        cells = rows[t] or [frame.index[t]]
        if 2 * len(_words(cells)) > len(cells):
            count = t - first + 1
        elif rows[t]:
            break
    return count


def _header_at(line: int, more: int) -> str:
    """The call that takes the names from a line, and drops ``more`` rows of text below it."""
    if not more:
        return f"pd.read_csv(..., header={line})"
    lines, levels = list(range(line, line + more + 1)), list(range(1, more + 1))
    return f"pd.read_csv(..., header={lines}).droplevel({levels}, axis=1)"


def _footer(frame: pd.DataFrame) -> str | None:
    """A note under the table, in the first column of rows that are otherwise empty."""
    if frame.shape[1] < 2:
        return None
    filled = np.flatnonzero(frame.iloc[:, 1:].notna().any(axis=1))
    first, end = frame.iloc[:, 0], filled[-1] + 1 if filled.size else len(frame)
    notes = first.iloc[end:].dropna()
    if _words(list(notes)) and all(map(is_number, first.iloc[:end].dropna())):
        return (
            f"row {quote(notes.index[:1])} holds text ({quote(notes[:1])}) and looks like a note "
            "under the table; drop it, as with pd.read_csv(..., engine='python', skipfooter=...)"
        )
    return None
