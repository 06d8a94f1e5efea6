"""What a chain holds of ordinal variables, in block order."""

from typing import NamedTuple, Self

import numpy as np


class Answers(NamedTuple):
    """Variable i has ``counts[i]`` categories, or none if it is continuous."""

    #: The answers' positions (n, T) among them. A missing one has that count.
    codes: np.ndarray
    counts: np.ndarray
    #: The SD (n,) of the cutpoints' prior, which is that of sorted, independent normal values.
    spread: np.ndarray
    #: The variables (n,) whose categories say little of their latent values.
    rare: np.ndarray
    #: The latent value (n,) of a cell of zero, from which nothing has been taken.
    origin: np.ndarray


class LatentValues(NamedTuple):
    """The ``values`` (n, T), and their categories' ``bounds`` (n, most categories + 1).

    Category j lies between ``bounds[:, j]`` and ``bounds[:, j + 1]``. The outer ones are infinite.
    """

    values: np.ndarray
    bounds: np.ndarray


class Coefficients(NamedTuple):
    """Terms in the latent values' mean for which each variable has m coefficients of its own.

    For variable i of block k they are (``unit[i]`` × coefficients) @ ``design[columns[k]]``. The
    ``values`` are the coefficients less their prior's ``center``. Over a block, each column of
    those has the prior precision diag(``own``) + ``shared`` 11'. All but the first two are (n, m).
    """

    design: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    center: np.ndarray
    unit: np.ndarray
    own: np.ndarray
    shared: np.ndarray

    @classmethod
    def none(cls, n: int, K: int, T: int) -> Self:
        return cls(np.empty((0, T)), np.empty((K, 0), np.intp), *np.empty((5, n, 0)))

    def joined(self, other: "Coefficients") -> Self:
        """With the other's terms after its own."""
        columns = np.hstack([self.columns, len(self.design) + other.columns])
        rest = (np.hstack(pair).copy("C") for pair in zip(self[2:], other[2:], strict=True))
        return type(self)(
            np.vstack([self.design, other.design]).copy("C"), columns.copy("C"), *rest
        )
