"""Given the scores, each variable is a regression on its block's g and on the factors f.

The factors are scaled by √τ and rotated so that f'f is diagonal. Then a variable's loadings are
independent given its weight, and it costs O(q) beyond two matrix products for all variables.
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.factors.state import (
    FactorSettings,
    FactorVariables,
    LoadingsFit,
    Operand,
    RowScores,
    whole_scores,
)
from pymc_block.model.factors.prior import JITTER
from pymc_block.numerics.cholesky import assign, cholesky, dot, solve_lower, solve_transposed
from pymc_block.numerics.normal import standard_normals
from pymc_block.numerics.rows import ConditionalRows, missing_rows
from pymc_block.numerics.stream import RandomStream


class _Regressors(NamedTuple):
    """Weighted sums of 1, g, g², f (q,) and gf (q,) over so many ``rows``."""

    rows: int
    mass: float
    g: float
    gg: float
    f: np.ndarray
    gf: np.ndarray


@compiled
def draw_variables(
    rows: ConditionalRows,
    operand: Operand,
    settings: FactorSettings,
    variables: FactorVariables,
    fit: LoadingsFit,
    scores: RowScores,
    stream: RandomStream,
) -> None:
    """Draw each variable's sign, w, L, d and μ. A short one uses only its observed cells.

    With R for a root of f'f + (d / c) I, the entries of R'L are independent given w, and have the
    variance d. R is diagonal, unless the variable is short.
    """
    rng = stream.generator
    K, (n, q), T = len(rows.sums), variables.L.shape, len(rows.weights)
    whole, theta, mean = whole_scores(scores), rows.theta, rows.mean[0]
    f, spectrum = _rotate(whole[K:], variables.tau, rows.weights, fit.back)
    for i in range(n):
        if settings.short[i]:
            for t in missing_rows(rows, i):
                rows.cells[i, t] = 0.0
    weighted, rotated = np.empty((q, T), operand.cells.dtype), np.empty((n, q))
    assign(weighted, _weighted(f, rows.weights))
    assign(rotated, np.dot(operand.cells, weighted.T))
    noise = np.empty(n * q + 1)
    standard_normals(noise, rng)
    scales, gf, shape = np.empty(q), np.empty(q), variables.shape[0]
    for k in range(K):
        g = whole[k]
        complete = _sum_regressors(g, f, rows.weights, T)
        weights, sums, root = rows.weights, complete, fit.back
        fit.slope[k] = fit.curvature[k] = 0.0
        for i in range(rows.ends[k], rows.ends[k + 1]):
            d, L, mean_L = 1 / (theta[i] * theta[i]), rotated[i], fit.mean_rotated[i]
            penalty, short = d / variables.local[i], settings.short[i]
            if short:
                missing = missing_rows(rows, i)
                weights, root = _without_rows(missing, f, rows.weights, penalty)
                sums = _sum_regressors(g, f, weights, T - len(missing))
            elif sums.rows < T:
                weights, sums = rows.weights, complete
            x, xx, xg = _sum_cells(rows.cells[i], mean[i], g, weights)
            for j in range(q):
                scales[j] = 1.0 if short else 1 / np.sqrt(spectrum[j] + penalty)
            for j in range(q):
                gf[j] = scales[j] * sums.gf[j]
                L[j] = scales[j] * (L[j] - mean[i] * sums.f[j])
            if short:
                solve_lower(root, gf)
                solve_lower(root, L)

            unexplained = max(sums.gg - dot(gf, gf, q), 0.0)
            linear = (xg - dot(gf, L, q)) / d
            sign, w, mean_w = _draw_weight(unexplained / d, linear, variables.spread[k], rng)
            variables.signs[i] = sign
            variables.w[i] = w
            fit.mean_w[i] = mean_w
            squares = xx + w * (w * sums.gg - 2 * xg)
            squares += _draw_loadings(L, mean_L, gf, scales, w, mean_w, d, noise[i * q :])
            if short:
                solve_transposed(root, L)
                solve_transposed(root, mean_L)

            squares = max(squares - penalty * dot(L, L, q), 0.0) + JITTER * sums.rows
            precision = rng.standard_gamma(shape + sums.rows / 2)
            precision /= shape * variables.delta[k] + squares / 2
            theta[i] = np.sqrt(precision)
            if settings.means:
                residual = x - w * sums.g - dot(L, sums.f, q)
                total = sums.mass * precision + settings.mean_precision[i]
                slope = residual * precision - settings.mean_precision[i] * mean[i]
                rise = slope / total + rng.standard_normal() / np.sqrt(total)
                mean[i] += rise
                xg -= rise * sums.g
            fit.slope[k] += precision * w * (xg - dot(L, sums.gf, q))
            fit.curvature[k] += precision * w * w * sums.gg
    if q > 0:
        np.dot(rotated, fit.back, variables.L)


@subroutine
def _weighted(f: np.ndarray, weights: np.ndarray) -> np.ndarray:
    result = np.empty(f.shape)
    for j in range(f.shape[0]):
        for t in range(f.shape[1]):
            result[j, t] = weights[t] * f[j, t]
    return result


@subroutine
def _rotate(
    f: np.ndarray, tau: np.ndarray, weights: np.ndarray, back: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rotated factors ``back`` @ f (q, T), and their sums of squares. It writes ``back``."""
    q = len(f)
    gram = np.dot(f, _weighted(f, weights).T)
    for j in range(q):
        for a in range(q):
            gram[j, a] *= np.sqrt(tau[j] * tau[a])
    if q == 0:
        return f, tau
    spectrum, axes = np.linalg.eigh(gram)
    for j in range(q):
        spectrum[j] = max(spectrum[j], 0.0)
        for a in range(q):
            back[j, a] = axes[a, j] * np.sqrt(tau[a])
    return np.dot(back, f), spectrum


@subroutine
def _sum_regressors(g: np.ndarray, f: np.ndarray, weights: np.ndarray, rows: int) -> _Regressors:
    q, T = f.shape
    weighted, sum_f, gf = np.empty(T), np.empty(q), np.empty(q)
    mass = 0.0
    for t in range(T):
        weighted[t] = weights[t] * g[t]
        mass += weights[t]
    for j in range(q):
        sum_f[j] = dot(f[j], weights, T)
        gf[j] = dot(f[j], weighted, T)
    return _Regressors(rows, mass, dot(g, weights, T), dot(g, weighted, T), sum_f, gf)


@subroutine
def _without_rows(
    missing: np.ndarray, f: np.ndarray, weights: np.ndarray, penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weights with zeros in the ``missing`` rows, and R for the other rows."""
    own = np.empty(len(weights))
    for t in range(len(own)):
        own[t] = weights[t]
    for t in missing:
        own[t] = 0.0
    root = np.dot(f, _weighted(f, own).T)
    for j in range(len(root)):
        root[j, j] += penalty
    cholesky(root)
    return own, root


@subroutine
def _sum_cells(
    cells: np.ndarray, mean: float, g: np.ndarray, weights: np.ndarray
) -> tuple[float, float, float]:
    """The weighted sums of x, x² and xg, for x = cells − mean."""
    total = squares = products = 0.0
    for t in range(len(cells)):
        x = cells[t] - mean
        total += weights[t] * x
        squares += weights[t] * x * x
        products += weights[t] * x * g[t]
    return total, squares, products


@subroutine
def _draw_weight(
    information: float, linear: float, spread: float, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The sign with w integrated out, then w, and w's mean over both signs.

    With L integrated out, w has the log-likelihood ``linear`` w − ``information`` w² / 2.
    """
    precision = information + 1 / spread
    mean_sign = np.tanh(linear / (spread * precision))
    sign = 1.0 if 2 * rng.random() - 1 < mean_sign else -1.0
    w = (linear + sign / spread) / precision + rng.standard_normal() / np.sqrt(precision)
    return sign, w, (linear + mean_sign / spread) / precision


@subroutine
def _draw_loadings(
    xf: np.ndarray,
    mean: np.ndarray,
    gf: np.ndarray,
    scales: np.ndarray,
    w: float,
    mean_w: float,
    d: float,
    noise: np.ndarray,
) -> float:
    """Replace R⁻¹ ``xf`` by a draw of R'L, and write its ``mean``, each times the ``scales``.

    It returns what L adds to the squared residuals and to its penalty.
    """
    sd, squares = np.sqrt(d), 0.0
    for j in range(len(xf)):
        center, error = xf[j] - w * gf[j], sd * noise[j]
        mean[j] = scales[j] * (xf[j] - mean_w * gf[j])
        xf[j] = scales[j] * (center + error)
        squares += error * error - center * center
    return squares
