"""Counts and censored values as `model.augmented.kernel` takes them, with variables on axis 0."""

from typing import NamedTuple, Self

import numpy as np

#: The prior SD of an expansion's a. It adds little to the structure's own prior of the mean.
SHIFT_SD = 3.0


class AugmentedCells(NamedTuple):
    """The standardised latent ``values`` s (n, T), and what was observed of them."""

    values: np.ndarray
    #: The cells (n, T) that are not missing, and those that keep their s under an expansion.
    seen: np.ndarray
    pinned: np.ndarray
    #: The rows of variable i's other cells are the first ``loose_count[i]`` of ``loose[i]``.
    loose: np.ndarray
    loose_count: np.ndarray
    #: The variables (n,) of ``counts`` (n, T), whose log rates are ``offset`` + ``sd`` s.
    counted: np.ndarray
    counts: np.ndarray
    offset: np.ndarray
    sd: np.ndarray
    #: The variables (n,) with a cell below (``side`` −1) or above (1) their ``limits`` (2, n) of s.
    censored: np.ndarray
    side: np.ndarray
    limits: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, seen: np.ndarray, pinned: np.ndarray, **known: np.ndarray
    ) -> Self:
        """Variables are neither counted nor censored, unless the ``known`` fields say so."""
        n, loose = len(values), seen & ~pinned
        fields = {
            "values": np.nan_to_num(values),
            "seen": seen,
            "pinned": pinned,
            "loose": np.argsort(~loose, axis=1, kind="stable").astype(np.uint32),
            "loose_count": loose.sum(axis=1),
            "counted": np.zeros(n, dtype=bool),
            "counts": np.empty((n, 0)),
            "offset": np.empty((n, 0)),
            "sd": np.ones(n),
            "censored": np.zeros(n, dtype=bool),
            "side": np.empty((n, 0), np.int8),
            "limits": np.zeros((2, n)),
        }
        return cls(**{name: np.array(x, order="C") for name, x in (fields | known).items()})


class Expansion(NamedTuple):
    """A variable's cells in the structure are ``gain`` (a + b s), plus a constant. All are (n,).

    A stretch turns about the ``pivot``, where the data say most of s. ``information`` (2, n) is
    about the precision of a shift, and of the log of a stretch. The ``prior`` (2, n) of log b is
    normal, with this mean and SD.
    """

    a: np.ndarray
    b: np.ndarray
    gain: np.ndarray
    pivot: np.ndarray
    information: np.ndarray
    prior: np.ndarray
