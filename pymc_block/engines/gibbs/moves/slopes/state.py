"""What a chain holds of a regression, in block order."""

from typing import NamedTuple

import numpy as np


class Slopes(NamedTuple):
    """The ``effects`` (n, p) of `SlopePrior`, less their centre.

    An effect times its variable's ``unit`` (n,) is a slope on the ``design`` (p, T), and the cells
    are what those slopes leave.
    """

    effects: np.ndarray
    unit: np.ndarray
    design: np.ndarray
    #: A block's effects have the prior precision ``own`` I + ``shared`` 11', both (K, p).
    own: np.ndarray
    shared: np.ndarray


class Directions(NamedTuple):
    """Uncorrelated ``combinations`` (p, p) of the covariates, their ``values`` (p, T), and the
    prior's ``shrinkage`` (p, K) of each."""

    combinations: np.ndarray
    values: np.ndarray
    shrinkage: np.ndarray


class SlopeDraws(NamedTuple):
    """A chain's draws of ``beta`` (draw, p, n), and what `SlopePrior.to_beta` makes them with.

    ``order`` (n,) has each variable's place in them, and ``unit`` (n,) is that of its cells.
    """

    beta: np.ndarray
    order: np.ndarray
    unit: np.ndarray
    basis: np.ndarray
    center: np.ndarray
