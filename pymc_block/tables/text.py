"""Why a column holds text, and what would have read it as numbers."""

import re
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block.tables import answers

#: Ways to write a number, and the options of ``read_csv`` for each. "1,234" fits the first two.
_NOTATIONS = {
    r"\d{1,3}(,\d{3})+(\.\d*)?": "thousands=','",
    r"\d*,\d+(e[-+]?\d+)?": "decimal=','",
    r"\d{1,3}(\.\d{3})+(,\d*)?|\d*,\d+": "decimal=',', thousands='.'",
    **{
        rf"\d{{1,3}}({mark}\d{{3}})*({re.escape(point)}\d*)?": f"thousands={mark!r}{option}"
        for mark in " \u00a0\u202f'’"
        for point, option in ((".", ""), (",", ", decimal=','"))
    },
}
_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[a-z]{3})\1\d{1,4}([ T].*)?|\d{4}-?(\d\d|Q\d)", re.I)
_DRESSED = re.compile(r"[^\w\s]*\s*[-−(]?\d[\d.,]*\)?\s*[^\d\s]{0,3}")
#: Up to this many dates may well name batches or visits.
_FEW_DATES = 5
#: More texts than this are not the answers of a questionnaire.
_MOST_ANSWERS = 60


def is_number(cell: object) -> bool:
    """Whether a cell is a number, or text that ``read_csv`` would take for one."""
    if not isinstance(cell, str | bytes):
        return isinstance(cell, Real | Decimal | np.bool_)
    try:
        float(cell)
    except ValueError:
        return False
    return True


def is_date(cell: object) -> bool:
    return bool(_DATE.fullmatch(cell.strip())) if isinstance(cell, str) else hasattr(cell, "year")


def explain_columns(frame: pd.DataFrame, first: int) -> str:
    """Quote a cell that keeps the frame from being numbers, and say what to do.

    The ``first`` column with text may be innocent: one word turns a whole NumPy array into text.
    """
    for i in (i for i in range(first, frame.shape[1]) if frame.dtypes.iloc[i].kind not in "biuf"):
        present = frame.iloc[:, i].dropna().astype(object)
        if not (guilty := present[[not is_number(cell) for cell in present]]).empty:
            advice = _advise_on_answers(frame, guilty) or _advise(guilty, len(present), i)
            return _describe(guilty, advice)
    cells = frame.iloc[:, first].dropna().astype(object)
    return _describe(
        cells[[not isinstance(cell, Real) for cell in cells]],
        "these are numbers written as text, so convert them, as with data.astype(float)",
    )


def explain_levels(name: str, levels: list[str]) -> str | None:
    """Why a covariate's text may be numbers or dates, and not the categories that it is read as."""
    figures = [level for level in levels if _DRESSED.fullmatch(level.strip())]
    words = [level for level in levels if not is_number(level)]
    dates = [level.strip() for level in levels if is_date(level) and not is_number(level)]
    column = f"covariates[{name!r}]"
    if len(levels) > _FEW_DATES and len(dates) >= 0.75 * len(levels):
        what = f"dates as text, such as {dates[0]!r}"
        fields = [re.match(r"(\d\d?)([-/.])", date) for date in dates]
        day_first = any(field and (int(field[1]) > 12 or field[2] == ".") for field in fields)
        parsed = f"pd.to_datetime({column}{', dayfirst=True' if day_first else ''})"
        advice = f"count its days, as with {column} = ({parsed} - pd.Timestamp(0)).dt.days"
    elif 0 < len(words) < len(levels) / 4 and not set(words) & set(figures):
        what = f"numbers and the text {quote(words, 3)}"
        advice = "correct or drop those rows, and convert it with pd.to_numeric"
    elif len(levels) > 2 and len(figures) >= 0.75 * len(levels):
        # Whole numbers and those with a letter, such as "007" and "4b", are likely to be ids.
        marked = [x for x in figures if not re.fullmatch(r"\s*-?\d+[a-zA-Z]{0,2}\s*", x)]
        if not marked:
            return None
        what = f"numbers as text, such as {marked[0]!r}"
        bare = [x.strip().lstrip("+-") for x in figures if x in words]
        advice = "convert it with pd.to_numeric"
        if bare:
            advice = _advise_on_notation(bare) or f"take off its units, and {advice}"
    else:
        return None
    return (
        f"covariate {name!r} holds {what}, so it is read as {len(levels)} categories; {advice}. "
        "If they are categories, say so with .astype(str).astype('category')"
    )


def _advise_on_answers(frame: pd.DataFrame, guilty: pd.Series) -> str | None:
    """What to do if the text names answers, which ``na_values`` would erase."""
    own = [cell for cell in guilty.unique() if isinstance(cell, str)]
    if any(answers.numbered(x) is not None and not _DRESSED.fullmatch(x.strip()) for x in own):
        cells = pd.unique(frame.select_dtypes(exclude="number").to_numpy(dtype=object).ravel())
        numbers = {
            x: np.nan if answers.is_no_answer(x) else answers.numbered(x)
            for x in cells
            if isinstance(x, str) and (answers.numbered(x) is not None or answers.is_no_answer(x))
        }
        if len(numbers) <= _MOST_ANSWERS:
            mapping = ", ".join(
                f"{x!r}: {'np.nan' if pd.isna(k) else k}" for x, k in numbers.items()
            )
            return f"these are answers with their numbers, so keep those, as with {_map(mapping)}"
    ranked = sorted((x for x in own if not np.isnan(answers.word_rank(x))), key=answers.word_rank)
    if len(set(map(answers.word_rank, ranked))) < 2 and not getattr(guilty.dtype, "ordered", False):
        return None
    mapping = ", ".join(f"{x!r}: ..." for x in ranked or own[:2])
    return (
        f"these are answers, so give each its number, as with {_map(mapping)}, or fit an ordered "
        "pd.Categorical with likelihood='ordinal'"
    )


def _map(mapping: str) -> str:
    return f"data.astype(object).map(lambda x: {{{mapping}}}.get(x, x)).astype(float)"


def _describe(guilty: pd.Series, advice: str) -> str:
    cell = guilty.iloc[0]
    what = "dates" if is_date(cell) and not is_number(cell) else "values that are not real numbers"
    what = "text" if isinstance(cell, str | bytes) and what != "dates" else what
    return (
        f"column {quote([guilty.name])} holds {what}, such as {quote([cell])} in row "
        f"{quote(guilty.index[:1])}; {advice}"
    )


def _advise(guilty: pd.Series, total: int, position: int) -> str:
    first, name, index = guilty.iloc[0], guilty.name, f"pd.read_csv(..., index_col={position})"
    if is_date(first):
        return f"make it the index, as with {index}, or drop it"
    if not isinstance(first, str):
        return "convert it to numbers, move it to the index, or drop it"
    if first.strip() == str(name).strip():
        return "the header is repeated there, as when files are joined; drop such rows"
    texts = [cell for cell in guilty.unique() if isinstance(cell, str)]
    figures = [text.strip().lstrip("+-") for text in texts if re.search(r"\d", text)]
    if re.search(r"\d", first):
        if advice := _advise_on_notation(figures):
            return advice
        if first.strip().endswith("%"):
            point = ".replace(',', '.')" * any("," in text for text in figures)
            return (
                "these are percentages, so read them with pd.read_csv(..., converters="
                f"{{{quote([name])}: lambda s: float(s.strip(' %'){point} or 'nan') / 100}})"
            )
        if _DRESSED.fullmatch(first.strip()):
            return (
                "convert it to a plain number, with no unit, currency, bracket or special minus "
                "sign, in the file or with pd.read_csv(..., converters=...)"
            )
    if len(guilty) < total and len(texts) <= 5:
        return (
            "convert it to a number, or if it marks a missing value, read the file with "
            f"pd.read_csv(..., na_values={texts!r})"
        )
    return f"convert it to numbers, drop it, or make it the index, as with {index}"


def _advise_on_notation(figures: list[str]) -> str | None:
    options = [
        option
        for pattern, option in _NOTATIONS.items()
        if all(re.fullmatch(pattern, text, re.I) for text in figures)
    ]
    if options[:2] == list(_NOTATIONS.values())[:2]:
        return (
            "read the file with pd.read_csv(..., thousands=',') if the comma separates thousands, "
            "or with decimal=',' if it is the decimal mark"
        )
    return f"read the file with pd.read_csv(..., {options[0]})" if options else None
