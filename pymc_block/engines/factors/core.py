"""Variational EM for Φ, the covariance of the scores. `model.factors.prior` has the symbols."""

import numpy as np

from pymc_block.algebra.triangular import inverse_root, invert_lower, invert_positive
from pymc_block.model.factors import prior as fp


def expected_rate(values: np.ndarray, shape: float, rate: float) -> float:
    """That of gamma ``values`` with this ``shape``, under an exponential prior."""
    return (1 + shape * len(values)) / (rate + values.sum())


class ExpectedCore:
    """``Phi`` is the mean of Φ, and ``harmonic`` the inverse of the mean of its inverse.

    The strength s stays at its prior's median. Expected scores lack the noise of real ones, so they
    would drive it to infinity.
    """

    def __init__(self, prior: fp.FactorPrior) -> None:
        start, self.prior = prior.start, prior
        self.K, self.q, self.hidden = start.g.shape[1], start.f.shape[1], start.hidden
        self.psi = 0.3 * (start.g**2).mean(axis=0) + 0.01
        self.rate = 1.0
        self.kappa = np.ones(self.q + self.hidden.shape[1])
        self.strength = prior.strength or prior.typical_strength
        #: The mean precision of the scores and the hidden factors, once they have been fitted.
        self.joint_precision = np.empty((0, 0))

    def fit(self, S: np.ndarray, T: float) -> None:
        """Given the sum S of zz' over T rows."""
        K, q, p, S = self.K, self.q, len(self.kappa), self._with_hidden(S, T)
        ff = S[K:, K:]
        shrunk = inverse_root(ff + np.diag(1 / self.kappa))
        explained = S[:K, K:] @ shrunk.T
        scatter = S[:K, :K] - explained @ explained.T
        root = np.linalg.cholesky(scatter + np.diag(self.strength * self.psi))
        dof = K + 1 + self.strength
        white, Gamma = np.sqrt(dof + T) * invert_lower(root), explained @ shrunk
        factors = ff + fp.FACTOR_STRENGTH * np.eye(p)
        white_f = np.sqrt(p + 1 + fp.FACTOR_STRENGTH + T) * inverse_root(factors)
        links = white @ Gamma
        link_squares = (links**2).sum(axis=0) + K * (shrunk**2).sum(axis=0)
        self.kappa = (fp.LINK_SCALE + link_squares / 2) / (fp.FACTOR_SHAPE + K / 2)
        self.rate = expected_rate(self.psi, fp.BLOCK_SHAPE, fp.BLOCK_RATE)
        rates = self.rate + self.strength * (white**2).sum(axis=0) / 2
        self.psi = (fp.BLOCK_SHAPE + dof / 2) / rates

        factors /= fp.FACTOR_STRENGTH + T
        both = np.vstack([Gamma, np.eye(q, p)])
        self.Phi = both @ factors @ both.T
        residual = root @ root.T / (self.strength + T)
        self.Phi[:K, :K] += residual * (1 + (shrunk @ factors * shrunk).sum())
        side = np.hstack([white, -links])
        self.joint_precision = side.T @ side
        self.joint_precision[K:, K:] += white_f.T @ white_f + K * shrunk.T @ shrunk
        self.harmonic = np.linalg.inv(self.joint_precision)[: K + q, : K + q]

    def _with_hidden(self, S: np.ndarray, T: float) -> np.ndarray:
        """The same sum for z and the hidden factors, whose mean is linear in z."""
        if not self.joint_precision.size:
            start = self.prior.start
            cross = np.hstack([start.g, start.f]).T @ self.hidden * T / len(self.hidden)
            return np.block([[S, cross], [cross.T, T * np.eye(cross.shape[1])]])
        if not self.hidden.size:
            return S
        columns = self.joint_precision[:, len(S) :]
        variance = invert_positive(columns[len(S) :])[0]
        both = np.hstack([np.eye(len(S)), -columns[: len(S)] @ variance])
        result = both.T @ S @ both
        result[len(S) :, len(S) :] += T * variance
        return result
