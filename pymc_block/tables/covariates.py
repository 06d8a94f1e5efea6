"""Read the covariates of a table's rows."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote
from pymc_block.labels.containers import as_column, as_frame, frame_of, has_row_labels
from pymc_block.labels.names import flat_index, match_names
from pymc_block.tables.coding import Coding, Covariates, Term
from pymc_block.tables.rows import match_rows
from pymc_block.tables.table import Table
from pymc_block.tables.text import explain_levels


def add_covariates(table: Table, covariates: Any, *, center: bool) -> tuple[Table, bool]:
    """The table with its coded covariates, and whether the model has an intercept.

    It has one if ``center`` says so, or if a covariate is constant.
    """
    if covariates is None:
        return table, center
    _refuse_names(covariates, table)
    frame, indexed, named = covariate_frame(covariates)
    frame = _align(frame, indexed, table)
    needed = _without_gaps(frame, table.filled)
    coding = Coding(tuple(Term.of(str(name), x) for name, x in needed.items()), named)
    if zero := [term.name for term in coding.terms if term.constant == 0]:
        raise ValueError(f"covariate {quote(zero)} is zero in every row; drop it")
    if (names := coding.names).has_duplicates:
        raise ValueError(f"covariate {quote(names[names.duplicated()])} is repeated; rename it")
    center = bool(center) or coding.has_constant
    if names.empty:
        return table, center
    _check_width(coding, len(needed), center=center)
    values = np.full((len(frame), len(names)), np.nan)
    values[table.filled] = _encode(needed, coding.terms)
    for row in np.flatnonzero(~table.filled & frame.notna().all(axis=1).to_numpy()):
        with suppress(ValueError):  # a row without data needs none, but may be predicted
            values[row] = _encode(frame.iloc[[row]], coding.terms)
    check_design(Covariates(values[table.filled], coding), center=center)
    return replace(table, covariates=Covariates(values, coding)), center


def add_new_covariates(table: Table, covariates: Any, coding: Coding | None) -> Table:
    """New rows with their covariates, coded as the fit's were. One dict serves every row."""
    if coding is None:
        if covariates is not None:
            raise ValueError("covariates were given, but the fit has none; leave them out")
        return table
    _refuse_names(covariates, table)
    frame, indexed, single = _read_new(covariates, coding)
    frame = frame.iloc[[0] * len(table.rows)] if single else _align(frame, indexed, table)
    terms = [term for term in coding.terms if term.name in frame]
    needed = _without_gaps(frame.set_axis(table.rows), np.ones(len(frame), dtype=bool))
    return replace(table, covariates=Covariates(_encode(needed, terms), coding))


def covariate_rows(covariates: Any, coding: Coding) -> pd.Index | None:
    """The rows that new covariates describe, or None for one dict, which serves any rows."""
    frame, _, single = _read_new(covariates, coding)
    return None if single else frame.index


def check_design(covariates: Covariates, *, center: bool) -> None:
    """Refuse covariates whose coefficients the rows cannot tell apart."""
    X, names = covariates.values, covariates.coding.names
    T = len(X)
    _check_width(covariates.coding, T, center=center)
    size = np.abs(X).max(axis=0)
    X = X / np.where(size > 0, size, 1.0)
    X = X - center * X.mean(axis=0)
    length = np.linalg.norm(X, axis=0)
    if (constant := length < 1e-13 * np.sqrt(T)).any():
        raise ValueError(f"covariate {quote(names[constant])} does not vary in the rows; drop it")
    R = np.linalg.qr(X / length, mode="r")
    if (dependent := np.abs(np.diag(R)) < 1e-7).any():
        j = int(dependent.argmax())
        others = names[:j][np.abs(np.linalg.solve(R[:j, :j], R[:j, j])) > 1e-6]
        raise ValueError(
            f"the covariates are collinear: {names[j]!r} is a linear function of {quote(others)}; "
            "drop one of them"
        )


def _check_width(coding: Coding, T: int, *, center: bool) -> None:
    """Refuse more columns than T rows can determine. This needs no design."""
    p = len(coding.names)
    if p + center + 2 <= T:
        return
    widest = max(coding.terms, key=lambda term: len(term.names))
    levels = len(widest.names) + 1
    hint = f" ({widest.name!r} has {levels} levels)" if levels > 2 else ""
    advice = "use fewer covariates"
    if cause := explain_levels(widest.name, list(widest.levels or ())):
        advice = cause
    elif levels > max(2, 0.9 * T):
        advice = f"if {widest.name!r} identifies the rows, drop it from the covariates"
    raise ValueError(
        f"too few rows: {p} covariate columns{hint} need at least {p + center + 2}, and the "
        f"data have {T}; {advice}"
    )


def _refuse_names(covariates: Any, table: Table) -> None:
    """Refuse the names of columns, given in place of their values."""
    names = [covariates] if isinstance(covariates, str) else covariates
    if not isinstance(names, list | tuple | pd.Index):
        return
    few = 0 < len(names) < len(table.rows) - 1 and len(set(map(str, names))) == len(names)
    if few and all(isinstance(name, str) for name in names):
        names = list(names)
        if table.columns is not None and set(names) <= set(table.columns):
            advice = f"covariates=data[{names}], and data.drop(columns={names}) as the data"
        else:
            advice = f"covariates=frame[{names}], for the frame that has those columns"
        raise ValueError(
            f"covariates takes a value for each of the {len(table.rows)} rows, not names such as "
            f"{quote(names)}; pass {advice}"
        )


def covariate_frame(covariates: Any) -> tuple[pd.DataFrame, bool, bool]:
    """A frame, and whether its rows and its columns have names of their own."""
    indexed, covariates = has_row_labels(covariates), as_column(covariates)
    if hasattr(covariates, "to_pandas") and hasattr(covariates, "indexes"):  # xarray
        frame, _, named = covariate_frame(covariates.reset_coords(drop=True).to_pandas())
        return frame, indexed, named
    if isinstance(covariates, pd.Series):
        named = covariates.name is not None
        return covariates.to_frame(covariates.name if named else "x0"), indexed, named
    if isinstance(covariates, Mapping):
        return frame_of(covariates), indexed, True
    if (found := as_frame(covariates)) is not None:
        return found.set_axis(flat_index(found.columns), axis=1), indexed, True
    if np.ndim(covariates) not in (1, 2):
        raise ValueError(
            "covariates must be a frame, a Series or an array with a row for each row of the data, "
            f"but this {type(covariates).__name__} has shape {np.shape(covariates)}"
        )
    frame = pd.DataFrame(covariates).infer_objects()
    return frame.set_axis([f"x{j}" for j in range(frame.shape[1])], axis=1), False, False


def _read_new(covariates: Any, coding: Coding) -> tuple[pd.DataFrame, bool, bool]:
    """The fit's columns by its names, whether the rows have names, and whether one serves all."""
    wanted = pd.Index([term.name for term in coding.terms])
    if covariates is None:
        raise ValueError(
            f"the fit has the covariates {quote(wanted)}; pass their values for the new rows as "
            "covariates="
        )
    needed = np.array([bool(term.names) for term in coding.terms])
    if isinstance(covariates, pd.Series) and wanted[needed].isin(covariates.index).all():
        covariates = covariates.to_dict()
    single = isinstance(covariates, Mapping) and not any(map(np.ndim, covariates.values()))
    frame, indexed, named = covariate_frame(pd.DataFrame([covariates]) if single else covariates)
    if not (named and coding.named):
        if frame.shape[1] != len(wanted):
            raise ValueError(
                f"covariates has {frame.shape[1]} columns, but the fit has {len(wanted)}: "
                f"{quote(wanted)}"
            )
        if not (named and set(frame.columns) == set(wanted)):
            return frame.set_axis(wanted, axis=1), indexed, single
    found = match_names(frame.columns.map(str), wanted)
    if (absent := needed & (found < 0)).any():
        raise ValueError(f"covariates has no column {quote(wanted[absent])}, which the fit needs")
    return frame.iloc[:, found[found >= 0]].set_axis(wanted[found >= 0], axis=1), indexed, single


def _align(frame: pd.DataFrame, indexed: bool, table: Table) -> pd.DataFrame:
    found = match_rows(table, frame.index if indexed else None, len(frame), "covariates")
    return frame.iloc[found].set_axis(table.rows)


def _without_gaps(frame: pd.DataFrame, needed: np.ndarray) -> pd.DataFrame:
    frame = frame[needed]
    if (gaps := frame.isna().to_numpy()).any():
        raise ValueError(
            f"covariate {quote(frame.columns[gaps.any(axis=0)])} is missing in row "
            f"{quote(frame.index[gaps.any(axis=1)], 3)}; fill those in, give them a level of "
            "their own, or drop those rows from the data"
        )
    return frame


def _encode(frame: pd.DataFrame, terms: Sequence[Term]) -> np.ndarray:
    columns = (term.encode(x) for term, (_, x) in zip(terms, frame.items(), strict=True))
    return np.hstack(list(columns)).astype(float)
