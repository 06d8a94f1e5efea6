"""Weights for a blend of covariance forecasts, learned from how the blend has scored."""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

#: The share of the starting weights that always stays, so that a blend is positive definite.
_KEPT = 0.01
#: The half-life of past scores, and the pull toward the starting weights.
_MEMORY, _RIDGE = 50.0, 3.0
#: Until the rows say otherwise, a quicker candidate has this much of the weight of a slow one.
_QUICK = 0.02


def decay(half_lives: np.ndarray | float) -> np.ndarray:
    """What is left of a weight after one row."""
    return 0.5 ** (1 / np.asarray(half_lives, dtype=float))


class Blend:
    """Non-negative weights a (J,) for the forecast Σ_j a_j C_j, which sum to one in each group.

    Each row's log score is replaced by its quadratic about the weights a_t that made the forecast,
    g'(a − a_t) − (a − a_t)'F(a − a_t) / 2. The discounted sum of these is again a quadratic, and
    its maximum is a small non-negative least-squares problem. A row counts by how much the C_j
    disagreed on it, so a few rows after a break outweigh many quiet ones.
    """

    STATE = ("weights", "curvature", "target")

    def __init__(self, slow: np.ndarray, groups: np.ndarray) -> None:
        start = np.where(slow, 1.0, _QUICK)
        self.together = (groups[:, None] == groups).astype(float)
        self.start = start / (self.together @ start)
        self.keep = float(decay(_MEMORY))
        self.weights = self.start.copy()
        self.curvature = np.zeros((len(start), len(start)))
        self.target = np.zeros(len(start))

    def learn(self, gradient: np.ndarray, information: np.ndarray) -> None:
        """Take in one row's gradient g (J,) and information F (J, J)."""
        self.curvature = self.keep * self.curvature + information
        self.target = self.keep * self.target + gradient + information @ self.weights
        # A stiff penalty holds the sums at one.
        stiff = 1e3 * (self.curvature.diagonal().max() + _RIDGE)
        ridge = _RIDGE + 1e-10 * stiff
        root = np.linalg.cholesky(
            self.curvature + stiff * self.together + ridge * np.eye(len(gradient))
        )
        side = lapack.dtrtrs(root, self.target + stiff + ridge * self.start, lower=True)[0]
        best = nnls(root.T, side, maxiter=100 * len(side))[0]
        self.weights = (1 - _KEPT) * best / (self.together @ best) + _KEPT * self.start
