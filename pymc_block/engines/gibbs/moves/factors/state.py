"""What a chain for blocks with factors holds. `model.factors.prior` has the symbols.

A row is μ + Bz + e, for B = [diag(w) Z, L] and the scores z = (g, f). Given the scores its cells
are independent, and the noise has the variances d = 1 / θ² over the row's weight.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import subroutine


class FactorSettings(NamedTuple):
    """`FactorPrior` and the pattern of missing values, with the variables in block order."""

    codes: np.ndarray
    mean_precision: np.ndarray
    loading_scale: float
    least_shape: float
    most_shape: float
    typical_strength: float
    fixed_strength: bool
    means: bool
    heavy_tails: bool
    #: The variables (n,) that are mostly missing. Their own filled cells would hold them still.
    short: np.ndarray
    #: Row t lacks the variables ``lacking[lacking_ends[t] : lacking_ends[t + 1]]``, which leaves
    #: it this ``length``.
    lacking_ends: np.ndarray
    lacking: np.ndarray
    length: np.ndarray


class Operand(NamedTuple):
    """The ``cells`` for a sweep's two large matrix products: the rows' own, or a rounded copy."""

    cells: np.ndarray


class FactorVariables(NamedTuple):
    """w and its ``signs`` (n,), L (n, q), and their prior's parameters."""

    w: np.ndarray
    signs: np.ndarray
    L: np.ndarray
    #: t (K,), c (n,) and τ (q,).
    spread: np.ndarray
    local: np.ndarray
    tau: np.ndarray
    #: δ (K,) and a (1,), of the noise variances.
    delta: np.ndarray
    shape: np.ndarray


class LoadingsFit(NamedTuple):
    """What the last draw of w and L found on its way."""

    #: Their conditional means are ``mean_w`` (n,) and ``mean_rotated`` (n, q) @ ``back`` (q, q).
    mean_w: np.ndarray
    mean_rotated: np.ndarray
    back: np.ndarray
    #: The log-likelihood of a factor α for each g_k is ``slope`` α − ``curvature`` α² / 2.
    slope: np.ndarray
    curvature: np.ndarray


class ScoreCovariance(NamedTuple):
    """Φ (K + q, K + q) with its Cholesky factor and inverse, and its prior's parameters."""

    Phi: np.ndarray
    root: np.ndarray
    precision: np.ndarray
    #: The scores and the hidden factors have the precision J'J, for this J of size K + p:
    #: [[W, −WΓ], [0, V]], where W'W = Ω⁻¹ and V'V = Φ_f⁻¹.
    whitener: np.ndarray
    #: ψ (K,), its rate b" (1,), κ (p,) and s (1,).
    psi: np.ndarray
    rate: np.ndarray
    kappa: np.ndarray
    strength: np.ndarray


class RowScores(NamedTuple):
    """The scores (K + q, T) are ``z`` + ``slopes`` @ ``design``, where z is normal about zero.

    Covariates (p, T) act through the scores by these slopes, each N(0, ``slope_sd``²). Otherwise
    p is 0.
    """

    z: np.ndarray
    slopes: np.ndarray
    design: np.ndarray
    slope_sd: float
    #: A Student-t row's weight is its χ²_ν / ν over the ``level``. Each is (1,).
    nu: np.ndarray
    level: np.ndarray


class ConditionalScores(NamedTuple):
    """What the rows' observed cells say of their whole scores."""

    #: A complete row's P (K + q, K + q) in its lower triangle, and W with W'W = P⁻¹.
    precision: np.ndarray
    whitener: np.ndarray
    #: P times the mean (K + q, T).
    linear: np.ndarray
    #: The mean, and a draw of the error about it for a unit weight, each (T, K + q).
    mean: np.ndarray
    error: np.ndarray
    #: The rows' `Terms` for the level 1, each (T,).
    distance: np.ndarray
    logdet: np.ndarray


@subroutine
def prior_means(scores: RowScores) -> np.ndarray:
    """What the covariates add (K + q, T) to the scores."""
    return np.dot(scores.slopes, scores.design)


@subroutine
def whole_scores(scores: RowScores) -> np.ndarray:
    """The scores (K + q, T) that B multiplies."""
    whole = prior_means(scores)
    for a in range(whole.shape[0]):
        for t in range(whole.shape[1]):
            whole[a, t] += scores.z[a, t]
    return whole
