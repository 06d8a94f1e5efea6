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
    RowScores,
    whole_scores,
)
from pymc_block.model.factors.prior import JITTER
from pymc_block.numerics.cholesky import assign, cholesky, dot, solve_lower, solve_transposed
from pymc_block.numerics.rows import ConditionalRows


class _Regressors(NamedTuple):
    """Weighted sums of 1, g, g², f (q,) and gf (q,) over so many ``rows``."""

    rows: int
    mass: float
    g: float
    gg: float
    f: np.ndarray
    gf: np.ndarray


class _Ridge(NamedTuple):
    """A root R of f'f + ``penalty`` I: the triangular ``root``, or if that is empty the diagonal
    matrix whose inverse is ``scales``."""

    penalty: float
    root: np.ndarray
    scales: np.ndarray


@compiled
def draw_variables(
    rows: ConditionalRows,
    settings: FactorSettings,
    loadings: FactorVariables,
    fit: LoadingsFit,
    scores: RowScores,
    rng: np.random.Generator,
) -> None:
    """Draw each variable's sign, w, L, d and μ. A short one uses only its observed cells."""
    K, (n, q), T = len(rows.sums), loadings.L.shape, len(rows.weights)
    whole = whole_scores(scores)
    f, spectrum = _rotate(whole[K:], loadings.tau, rows.weights, fit.back)
    for i in range(n):
        if settings.short[i]:
            for t in rows.missing[rows.missing_ends[i] : rows.missing_ends[i + 1]]:
                rows.cells[i, t] = 0.0
    rotated = np.dot(rows.cells, _weighted(f, rows.weights).T)
    diagonal, scales, gf = np.empty((0, 0)), np.empty(q), np.empty(q)
    for k in range(K):
        g = whole[k]
        complete = _sum_regressors(g, f, rows.weights, T)
        fit.slope[k] = fit.curvature[k] = 0.0
        for i in range(rows.ends[k], rows.ends[k + 1]):
            penalty = 1 / (rows.theta[i] * rows.theta[i] * loadings.local[i])
            weights, sums, root = rows.weights, complete, diagonal
            if settings.short[i]:
                missing = rows.missing[rows.missing_ends[i] : rows.missing_ends[i + 1]]
                weights, root = _without_rows(missing, f, rows.weights, penalty)
                sums = _sum_regressors(g, f, weights, T - len(missing))
            for j in range(q):
                scales[j] = 1 / np.sqrt(spectrum[j] + penalty)
                gf[j] = sums.gf[j]
                rotated[i, j] -= rows.mean[0, i] * sums.f[j]
            x, xx, xg = _sum_cells(rows.cells[i], rows.mean[0, i], g, weights)
            ridge, d, L = _Ridge(penalty, root, scales), penalty * loadings.local[i], rotated[i]
            squares = xx + _draw_coefficients(
                loadings, fit, i, k, d, ridge, xg, sums.gg, L, gf, rng
            )

            shape, w = loadings.shape[0], loadings.w[i]
            rate = shape * loadings.delta[k] + (max(squares, 0.0) + JITTER * sums.rows) / 2
            precision = rng.standard_gamma(shape + sums.rows / 2) / rate
            rows.theta[i] = np.sqrt(precision)
            if settings.means:
                residual = x - w * sums.g - dot(L, sums.f, q)
                total = sums.mass * precision + settings.mean_precision[i]
                slope = residual * precision - settings.mean_precision[i] * rows.mean[0, i]
                rise = slope / total + rng.standard_normal() / np.sqrt(total)
                rows.mean[0, i] += rise
                xg -= rise * sums.g
            fit.slope[k] += precision * w * (xg - dot(L, sums.gf, q))
            fit.curvature[k] += precision * w * w * sums.gg
    assign(loadings.L, np.dot(rotated, fit.back))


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
    """The weights with zeros in the ``missing`` rows, and the root of their `_Ridge`."""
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
def _draw_coefficients(
    loadings: FactorVariables,
    fit: LoadingsFit,
    i: int,
    k: int,
    d: float,
    ridge: _Ridge,
    xg: float,
    gg: float,
    xf: np.ndarray,
    gf: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Draw the sign with w and L integrated out, then w with L integrated out, and then L.

    The rotated L replaces ``xf``, and ``gf`` is used up. It returns the sum of the squared
    residuals, less Σ x².
    """
    q, t = len(xf), loadings.spread[k]
    _divide(ridge, xf, np.bool_(False))
    _divide(ridge, gf, np.bool_(False))
    precision = max(gg - dot(gf, gf, q), 0.0) / d + 1 / t
    linear = (xg - dot(gf, xf, q)) / d
    mean_sign = np.tanh(linear / (t * precision))
    sign = 1.0 if 2 * rng.random() - 1 < mean_sign else -1.0
    w = (linear + sign / t) / precision + rng.standard_normal() / np.sqrt(precision)
    loadings.signs[i] = sign
    loadings.w[i] = w
    fit.mean_w[i] = (linear + mean_sign / t) / precision

    mean, sd = fit.mean_rotated[i], np.sqrt(d)
    squares = w * (w * gg - 2 * xg)
    for j in range(q):
        mean[j] = xf[j] - fit.mean_w[i] * gf[j]
        center, error = xf[j] - w * gf[j], sd * rng.standard_normal()
        squares += error * error - center * center
        xf[j] = center + error
    _divide(ridge, xf, np.bool_(True))
    _divide(ridge, mean, np.bool_(True))
    return squares - ridge.penalty * dot(xf, xf, q)


@subroutine
def _divide(ridge: _Ridge, x: np.ndarray, transposed: np.bool_) -> None:
    """Replace x by R⁻¹x, or by R⁻ᵀx."""
    if len(ridge.root) == 0:
        for j in range(len(x)):
            x[j] *= ridge.scales[j]
    elif transposed:
        solve_transposed(ridge.root, x)
    else:
        solve_lower(ridge.root, x)
