"""The moves of a centre's matrix.

A centre moves once with its groups held still, and once with their deviations from it held still.
The first mixes well if the groups differ, and the second if they are alike (Yu and Meng, 2011).

Its matrix C = LL' moves by triangular factors on the right of L, a row or a column at a time (Liu
and Sabatti, 2000). All matrices here are whitened by the current L, so the entries of such a factor
are nearly independent. With W = L⁻¹, the centre's prior is Π W_jj^(dof_j − 1) exp(−tr WΨW' / 2).
"""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.engines.gibbs.moves.groups.log_scale import (
    UNCOUPLED,
    Coupled,
    ScaleTerms,
    draw_log_scale,
)
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings
from pymc_block.numerics.cholesky import assign, dot, submatrix


@subroutine
def carry_groups(
    members: np.ndarray,
    precision: np.ndarray,
    scatter: np.ndarray,
    prior_scale: np.ndarray,
    settings: GroupSettings,
    rng: np.random.Generator,
) -> np.ndarray:
    """V (K, K) such that W becomes VW, and takes its ``members`` among the groups (G, K, K) along.

    The energy is Σ tr(``precision`` V ``scatter`` V') / 2 + tr(V ``prior_scale`` V') / 2. The last
    row goes first, since it moves along those above.
    """
    K, rows = len(prior_scale), 0.0
    V, moved = np.zeros((K, K)), np.empty(scatter.shape)  # ``moved`` is V times the scatter
    for g in members:
        assign(moved[g], scatter[g])
        rows += settings.rows[g]
    for i in range(K - 1, -1, -1):
        # Row i, v, has the energy v'Qv / 2 + v'h.
        Q, h = submatrix(prior_scale, i + 1, i + 1), np.zeros(i + 1)
        for g in members:
            for j in range(i + 1):
                weight = precision[g, i, i]
                for m in range(i + 1):
                    Q[j, m] += weight * scatter[g, j, m]
            for j in range(K):
                weight = precision[g, i, j] if j != i else 0.0
                for m in range(i + 1):
                    h[m] += weight * moved[g, j, m]
        v, power = V[i], settings.dof[i] + rows + i
        terms = ScaleTerms(power, 0.0, Q[i, i], h[i])
        v[i] = np.exp(draw_log_scale(terms, UNCOUPLED, 2 * power, rng))
        for j in range(i):
            v[j] = (rng.standard_normal() * np.sqrt(Q[j, j]) - h[j] - dot(Q[j], v, i + 1)) / Q[j, j]
        for g in members:
            for j in range(i):
                moved[g, i, j] = dot(scatter[g, j], v, i + 1)
    return V


@subroutine
def leave_groups(
    precision: np.ndarray,
    S: np.ndarray,
    strengths: np.ndarray,
    corner: float,
    powers: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """F (K, K) such that L becomes LF, while the groups stay. ``precision`` is their sum (K, K).

    Column j, f, has the energy ``strengths[j]`` f' ``precision`` f / 2, and the log density
    ``powers[j]`` log f_j. The first has ``corner`` f_0² / 2 besides. The prior adds
    tr(F⁻¹SF⁻ᵀ) / 2, and its scale S is used up.
    """
    K = len(precision)
    F = np.zeros((K, K))
    for j in range(K):
        f, w = np.zeros(K), strengths[j]
        f[j] = 1.0
        # Adding f_i times column i to column j takes f_i times row j from row i of W.
        for i in range(j + 1, K):
            slope = w * dot(precision[i], f, K) - S[i, j]
            curvature = w * precision[i, i] + S[j, j]
            f[i] = (rng.standard_normal() * np.sqrt(curvature) - slope) / curvature
        square = corner if j == 0 else 0.0
        for i in range(j, K):
            square += w * f[i] * dot(precision[i], f, K)
        for i in range(j + 1, K):
            for m in range(j + 1, K):
                S[i, m] += f[i] * (f[m] * S[j, j] - S[j, m]) - S[i, j] * f[m]
        terms, prior = ScaleTerms(powers[j], 0.0, square, 0.0), Coupled(1.0, S[j, j], 0.0, 0.0)
        scale = np.exp(draw_log_scale(terms, prior, 2 * abs(powers[j]) + 1, rng))
        for i in range(j, K):
            F[i, j] = scale * f[i]
    return F
