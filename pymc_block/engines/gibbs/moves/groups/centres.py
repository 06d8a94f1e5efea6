"""The steps of the centres and of the blocks' scales.

A centre moves once with its groups held still, and once with their deviations from it held still.
The first mixes well if the groups differ, and the second if they are alike (Yu and Meng, 2011).

Its matrix C = LL' moves by triangular factors on the right of L, a row or a column at a time (Liu
and Sabatti, 2000). All matrices here are whitened by the current L, so the entries of such a factor
are nearly independent. With W = L⁻¹, the centre's prior is Π W_jj^(dof_j − 1) exp(−tr WΨW' / 2).
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.groups.log_scale import NOTHING, log_scale_step


@compiled
def carry_groups(
    precision: np.ndarray,
    scatter: np.ndarray,
    prior_scale: np.ndarray,
    dof: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """V (K, K) such that W becomes VW, and takes the groups (G, K, K) along.

    The energy is Σ tr(``precision`` V ``scatter`` V') / 2 + tr(V ``prior_scale`` V') / 2. ``dof``
    (K,) is the prior's plus all rows. The last row goes first, since it moves along those above.
    """
    G, K = precision.shape[:2]
    V, moved = np.zeros((K, K)), scatter.copy()
    Q, h = np.empty((K, K)), np.empty(K)
    for i in range(K - 1, -1, -1):
        # Row i, v, has the energy v'Qv / 2 + v'h. ``moved`` is V times the scatter.
        for j in range(i + 1):
            h[j] = 0.0
            for m in range(i + 1):
                Q[j, m] = prior_scale[j, m]
        for g in range(G):
            for j in range(i + 1):
                _add(Q[j], precision[g, i, i], scatter[g, j], i + 1)
            for j in range(K):
                if j != i:
                    _add(h, precision[g, i, j], moved[g, j], i + 1)
        v, power = V[i], dof[i] + i
        v[i] = np.exp(log_scale_step(power, 0.0, Q[i, i], h[i], NOTHING, 2 * power, rng))
        for j in range(i):
            v[j] = _normal(Q[j, j], h[j] + _dot(Q[j], v, i + 1), rng)
        for g in range(G):
            for j in range(i):
                moved[g, i, j] = _dot(scatter[g, j], v, i + 1)
    return V


@compiled
def leave_groups(
    precision: np.ndarray,
    prior_scale: np.ndarray,
    strengths: np.ndarray,
    corner: float,
    powers: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """F (K, K) such that L becomes LF, while the groups stay. ``precision`` is their sum (K, K).

    Column j, f, has the energy ``strengths[j]`` f' ``precision`` f / 2, and the log density
    ``powers[j]`` log f_j. The first has ``corner`` f_0² / 2 besides. The prior adds
    tr(F⁻¹ ``prior_scale`` F⁻ᵀ) / 2.
    """
    K = len(precision)
    columns, S = np.zeros((K, K)), prior_scale.copy()
    for j in range(K):
        f, w = columns[j], strengths[j]
        f[j] = 1.0
        # Adding f_i times column i to column j takes f_i times row j from row i of W.
        for i in range(j + 1, K):
            slope = w * _dot(precision[i], f, K) - S[i, j]
            f[i] = _normal(w * precision[i, i] + S[j, j], slope, rng)
        square = corner if j == 0 else 0.0
        for i in range(j, K):
            square += w * f[i] * _dot(precision[i], f, K)
        for i in range(j + 1, K):
            for m in range(j + 1, K):
                S[i, m] += f[i] * (f[m] * S[j, j] - S[j, m]) - S[i, j] * f[m]
        prior = (1.0, S[j, j], 0.0, 0.0)
        information = 2 * abs(powers[j]) + 1
        scale = np.exp(log_scale_step(powers[j], 0.0, square, 0.0, prior, information, rng))
        for i in range(j, K):
            f[i] *= scale
    return columns.T


@compiled
def update_scales(
    H: np.ndarray,
    counts: np.ndarray,
    parents: np.ndarray,
    logs: np.ndarray,
    centre_logs: np.ndarray,
    spread: float,
    rng: np.random.Generator,
) -> None:
    """Draw the log block scales of the groups (G, K) and of the centres (C, K), in place.

    With u = exp(−``logs[g]``), group g's log likelihood is ``counts[g]``' log u − u'``H[g]``u / 2.
    """
    (G, K), C, tightness = logs.shape, len(centre_logs), 1 / spread**2
    u, sums = np.empty((G, K)), np.empty((C, 5))
    for g in range(G):
        for k in range(K):
            u[g, k] = np.exp(-logs[g, k])
    for k in range(K):
        for c in range(C):
            for j in range(5):
                sums[c, j] = 0.0
        for g in range(G):
            c, count = parents[g], counts[g, k]
            a = H[g, k, k] * u[g, k] ** 2
            b = u[g, k] * _dot(H[g, k], u[g], K) - a
            slope = count + tightness * (logs[g, k] - centre_logs[c, k])
            step = log_scale_step(slope, tightness, a, b, NOTHING, 2 * count + tightness, rng)
            logs[g, k] -= step
            for j, term in enumerate(
                (1.0, logs[g, k], count, a * np.exp(2 * step), b * np.exp(step))
            ):
                sums[c, j] += term
        steps = np.empty(C)
        for c in range(C):
            members, total, count, a, b = sums[c, 0], sums[c, 1], sums[c, 2], sums[c, 3], sums[c, 4]
            log = _normal(1 + tightness * members, -tightness * total, rng)
            steps[c] = log_scale_step(count + log, 1.0, a, b, NOTHING, 2 * count + 1, rng)
            centre_logs[c, k] = log - steps[c]
        for g in range(G):
            logs[g, k] -= steps[parents[g]]
            u[g, k] = np.exp(-logs[g, k])


@subroutine
def _normal(precision: float, slope: float, rng: np.random.Generator) -> float:
    """A draw of x under the energy ``precision`` x² / 2 + ``slope`` x."""
    return rng.standard_normal() / np.sqrt(precision) - slope / precision


@subroutine
def _dot(x: np.ndarray, y: np.ndarray, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += x[i] * y[i]
    return total


@subroutine
def _add(x: np.ndarray, factor: float, y: np.ndarray, length: int) -> None:
    for i in range(length):
        x[i] += factor * y[i]
