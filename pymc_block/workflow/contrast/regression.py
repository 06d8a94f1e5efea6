"""Regress the groups' own correlations on what is known of the groups, for all pairs at once.

The groups are weighted by generalised least squares. A group's variance has a part that falls with
its rows, and groups of one subject covary. Both shares are estimated by REML from all pairs.

The errors do not rely on those weights, since real subjects vary more than their rows imply. They
come from each subject's residuals, with the bias correction and the degrees of freedom of Bell and
McCaffrey (2002); see Pustejovsky and Tipton (2018).
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, stats

from pymc_block._util.batches import batches
from pymc_block.model.groups.rows import split_by

_ROTATIONS = 4000
#: The largest share of the variance that a subject's groups may have in common.
_MOST_SHARED = 0.999


class SubjectRegression(NamedTuple):
    """The ``coefficients`` (p, pairs), and the error and degrees of freedom (pairs,) of the last.

    ``scores`` (subjects, pairs) are the subjects' shares of that error. A pair that too few groups
    have is NaN throughout.
    """

    coefficients: np.ndarray
    error: np.ndarray
    dof: np.ndarray
    scores: np.ndarray

    def least_p_by_chance(self) -> np.ndarray:
        """Draws of the smallest p of any pair, if no pair had an effect.

        A t statistic is the cosine of a pair's scores with one direction. Without an effect that
        direction is as good as any other, as in the rotation tests of Langsrud (2005).
        """
        known = self.error > 0
        units, dof = self.scores[:, known] / self.error[known], len(self.scores) - 1
        directions = np.random.default_rng(0).standard_normal((_ROTATIONS, len(units)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        parts = batches(_ROTATIONS, units.shape[1])
        cosine = np.concatenate([np.abs(directions[x] @ units).max(axis=1) for x in parts])
        return stats.beta.sf(cosine**2, 0.5, dof / 2)


def regress_subjects(
    y: np.ndarray, design: np.ndarray, rows: np.ndarray, subjects: np.ndarray
) -> SubjectRegression:
    """For G groups' correlations y (G, pairs), their design (G, p), rows and subjects' codes."""
    p, pairs = design.shape[1], y.shape[1]
    coefficients, (error, dof) = np.full((p, pairs), np.nan), np.full((2, pairs), np.nan)
    scores = np.zeros((subjects.max() + 1, pairs))
    patterns, numbers = np.unique(~np.isnan(y), axis=1, return_inverse=True)
    for has, which in zip(patterns.T, split_by(numbers.ravel()), strict=True):
        X, own = design[has], subjects[has]
        if len(X) <= p or len(np.unique(own)) < 3 or np.linalg.matrix_rank(X) < p:
            continue
        V = _working_covariance(y[has][:, which], X, rows[has], own)
        coefficients[:, which], found, dof[which] = _fit(y[has][:, which], X, V, own)
        scores[np.ix_(np.unique(own), which)] = found
        error[which] = np.linalg.norm(found, axis=0)
    return SubjectRegression(coefficients, error, dof, scores)


def _working_covariance(
    y: np.ndarray, X: np.ndarray, rows: np.ndarray, subjects: np.ndarray
) -> np.ndarray:
    """The covariance (G, G) of the groups, up to a factor for each pair."""
    same, sampling = subjects[:, None] == subjects, 1 / rows / np.mean(1 / rows)

    def covariance(shares: np.ndarray) -> np.ndarray:
        shared, by_rows = shares
        return shared * same + (1 - shared) * np.diag(1 - by_rows + by_rows * sampling)

    def deviance(shares: np.ndarray) -> float:
        root = np.linalg.cholesky(covariance(shares))
        Q, R = np.linalg.qr(linalg.solve_triangular(root, X, lower=True))
        white = linalg.solve_triangular(root, y, lower=True)
        squares = ((white - Q @ (Q.T @ white)) ** 2).sum(axis=0) + np.finfo(float).tiny
        logdets = 2 * (np.log(np.diag(root)).sum() + np.log(np.abs(np.diag(R))).sum())
        return float(logdets + (len(X) - X.shape[1]) * np.log(squares).mean())

    most_shared = _MOST_SHARED if same.sum() > len(same) else 0.0
    bounds = [(0.0, most_shared), (0.0, 1.0)]
    return covariance(optimize.minimize(deviance, [most_shared / 2, 0.5], bounds=bounds).x)


def _fit(
    y: np.ndarray, X: np.ndarray, V: np.ndarray, subjects: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The coefficients, each subject's score for the last of them, and its degrees of freedom."""
    root = np.linalg.cholesky(V)  # which mixes only the groups of one subject
    Q, R = np.linalg.qr(linalg.solve_triangular(root, X, lower=True))
    white = linalg.solve_triangular(root, y, lower=True)
    estimator, to_residuals = np.linalg.solve(R, Q.T), np.eye(len(X)) - Q @ Q.T
    to_scores = []
    for own in split_by(subjects):
        # Residuals are smaller than errors. This root restores their size.
        values, vectors = np.linalg.eigh(to_residuals[np.ix_(own, own)])
        inverse_root = np.where(values > 1e-10, values, np.inf) ** -0.5
        to_scores.append(
            estimator[-1, own] @ vectors * inverse_root @ vectors.T @ to_residuals[own]
        )
    B = np.array(to_scores)
    gram = B @ B.T
    return estimator @ white, B @ white, float(np.trace(gram) ** 2 / (gram**2).sum())
