"""What a chain for a pure block matrix holds besides its rows, as the kernels take it."""

from typing import NamedTuple

import numpy as np


class BlockPrior(NamedTuple):
    """`DefaultPrior` in the chain's units, with the variables in block order."""

    #: The fields of `Conjugate`, and the direction of its overall average.
    scale: np.ndarray
    dof: float
    average_dof: float
    lam_scale: np.ndarray
    lam_dof: np.ndarray
    sizes: np.ndarray
    direction: np.ndarray
    #: The whole matrix's log determinant at the level 1.
    logdet: float
    #: The fields of `CenterScales`.
    center_sd: float
    center_normal: np.ndarray
    #: Each variable's share (n,) of its block's values, and the precision (n,) of its mean.
    share: np.ndarray
    mean_precision: np.ndarray
    #: Whether the rows are Student-t.
    heavy_tails: bool


class BlockVariables(NamedTuple):
    """A (K, K), log D (K,), and ν and the log of the level, each (1,)."""

    A: np.ndarray
    log_center_scales: np.ndarray
    nu: np.ndarray
    log_level: np.ndarray


class BlockDraws(NamedTuple):
    """One chain's draws. ``order`` (n,) has each variable's place in ``sigma`` and ``mu``."""

    order: np.ndarray
    A: np.ndarray
    lam: np.ndarray
    sigma: np.ndarray
    mu: np.ndarray
    nu: np.ndarray
    lp: np.ndarray
