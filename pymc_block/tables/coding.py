"""How a frame of covariates becomes a design matrix, the same way for the fit and for new rows."""

import json
from dataclasses import astuple, dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote, warn
from pymc_block.labels.doubts import warn_of_labels
from pymc_block.labels.names import match_names
from pymc_block.tables.text import explain_levels


@dataclass(frozen=True)
class Term:
    """One covariate: a number, a ``constant``, or ``levels`` whose first is the reference."""

    name: str
    levels: tuple[str, ...] | None = None
    constant: float | None = None

    @classmethod
    def of(cls, name: str, column: pd.Series) -> Self:
        """From a column without gaps."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = column.cat.remove_unused_categories().cat.categories
            levels = list(map(str, categories))
            # read_stata makes categories of a number if some of its values have labels.
            declared = not categories.inferred_type.startswith("mixed")
        elif (numbers := _numbers(name, column)) is not None:
            return cls(name, constant=float(numbers[0]) if np.ptp(numbers) == 0 else None)
        else:
            levels = sorted(set(map(str, column)))
            declared = False
        if not declared and (doubt := explain_levels(name, levels)):
            warn(doubt)
        counts = column.astype(object).map(str).value_counts()
        where = f" in covariate {name!r}"
        warn_of_labels(
            counts.index, counts.to_numpy(), part="level", argument="covariates", where=where
        )
        return cls(name, tuple(levels))

    @property
    def names(self) -> list[str]:
        """Those of its columns in the design."""
        if self.levels is not None:
            return [f"{self.name}[{level}]" for level in self.levels[1:]]
        return [self.name] if self.constant is None else []

    def encode(self, column: pd.Series) -> np.ndarray:
        """Its columns (T, ·), from a column without gaps."""
        if self.levels is not None:
            codes, seen = pd.factorize(column)
            places = {level: k for k, level in enumerate(self.levels)}
            found = np.array([places.get(str(level), -1) for level in seen], int)
            for k in np.flatnonzero(found < 0):  # one by one, as several may spell the same level
                found[k] = match_names(self.levels, [str(seen[k])])[0]
            if (found < 0).any():
                raise ValueError(
                    f"covariate {self.name!r} has the level {quote(seen[found < 0])}, which the "
                    f"fit has not seen; its levels are {quote(self.levels)}"
                )
            return found[codes, None] == np.arange(1, len(self.levels))
        if (numbers := _numbers(self.name, column)) is None:
            raise ValueError(f"covariate {self.name!r} holds text, but it held numbers in the fit")
        if self.constant is not None and (numbers != self.constant).any():
            raise ValueError(
                f"covariate {self.name!r} was {self.constant:g} in every row of the fit, which "
                "therefore says nothing about other values"
            )
        return numbers[:, None][:, : len(self.names)]


@dataclass(frozen=True)
class Coding:
    """The terms, and whether the user ``named`` them."""

    terms: tuple[Term, ...]
    named: bool

    @property
    def names(self) -> pd.Index:
        return pd.Index([name for term in self.terms for name in term.names], dtype=object)

    @property
    def places(self) -> dict[Term, slice]:
        """The design's columns of each term that has any."""
        places, start = {}, 0
        for term in self.terms:
            if term.names:
                places[term] = slice(start, start + len(term.names))
                start += len(term.names)
        return places

    @property
    def has_constant(self) -> bool:
        return any(not term.names for term in self.terms)

    def to_json(self) -> str:
        return json.dumps({"terms": [astuple(term) for term in self.terms], "named": self.named})

    @classmethod
    def from_json(cls, text: str) -> Self:
        read = json.loads(text)
        terms = (Term(name, levels and tuple(levels), x) for name, levels, x in read["terms"])
        return cls(tuple(terms), read["named"])


@dataclass(frozen=True)
class Covariates:
    """The design (T, p), without an intercept. Only a row without data may hold NaN."""

    values: np.ndarray
    coding: Coding

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, values=self.values[rows])

    def decoded(self) -> dict[str, np.ndarray | pd.Categorical]:
        """The covariates that vary, as columns which would be coded the same way again."""
        columns: dict[str, np.ndarray | pd.Categorical] = {}
        for term, place in self.coding.places.items():
            design = self.values[:, place]
            if term.levels is None:
                columns[term.name] = design[:, 0]
            else:
                codes = np.nan_to_num(design @ np.arange(1, len(term.levels)), nan=-1)
                columns[term.name] = pd.Categorical.from_codes(codes.astype(int), term.levels)
        return columns


def _numbers(name: str, column: pd.Series) -> np.ndarray | None:
    """The column as floats, or None if it holds text."""
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"covariate {name!r} has the type {column.dtype}; turn it into real numbers, such as "
            "days since the first, or into text for categories"
        )
    numeric = Real | Decimal | np.bool_
    if column.dtype.kind not in "biuf" and not all(isinstance(x, numeric) for x in column):
        return None
    numbers = column.to_numpy(dtype=float)
    if (infinite := np.isinf(numbers)).any():
        raise ValueError(f"covariate {name!r} is infinite in row {quote(column.index[infinite])}")
    return numbers
