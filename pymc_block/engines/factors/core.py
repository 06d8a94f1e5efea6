"""Draw Φ, the covariance of the scores, and its hyperparameters, as `factors.prior` names them."""

import numpy as np
from scipy.special import gammaln

from pymc_block.algebra.triangular import inverse_root, invert_lower, log_diagonal
from pymc_block.model.factors import prior as fp


def inverse_gamma(
    shape: np.ndarray | float, scale: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    return scale / rng.standard_gamma(shape, scale.shape)


def draw_rate(values: np.ndarray, shape: float, rate: float, rng: np.random.Generator) -> float:
    """The rate of gamma ``values`` with this ``shape``, under an exponential prior."""
    return rng.standard_gamma(1 + shape * len(values)) / (rate + values.sum())


def _wishart_roots(
    root: np.ndarray, dof: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """R and R⁻¹, where RR' is inverse Wishart with the scale root root' (Bartlett)."""
    p = len(root)
    # With the degrees of freedom rising, U'U is Wishart for this lower triangular U.
    U = np.diag(np.sqrt(rng.chisquare(dof - np.arange(p)[::-1])))
    U[np.tri(p, k=-1, dtype=bool)] = rng.standard_normal(p * (p - 1) // 2)
    R = root @ invert_lower(U)
    return R, invert_lower(R)


class ScoreCovariance:
    """One chain's ``Phi`` (K + q, K + q), and what its prior depends on."""

    def __init__(self, prior: fp.FactorPrior) -> None:
        start, self.prior = prior.start, prior
        self.K, self.q, self.hidden = start.g.shape[1], start.f.shape[1], start.hidden
        self.psi = 0.3 * (start.g**2).mean(axis=0) + 0.01
        self.rate = 1.0
        self.kappa = np.ones(self.q + self.hidden.shape[1])
        self.strength = prior.strength or prior.typical_strength
        self.Phi = np.eye(self.K + self.q)
        #: Roots of Ω⁻¹ and of Φ_f⁻¹, and between them Γ times the first.
        self.links: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def update(self, z: np.ndarray, stretch: np.ndarray | float, rng: np.random.Generator) -> None:
        """Given scores (T, K + q) that are independent N(0, Φ), once g and √ψ are stretched."""
        (T, _), K, p = z.shape, self.K, len(self.kappa)
        g, f = z[:, :K] * stretch, np.hstack([z[:, K:], self._draw_hidden(z, rng)])
        self.psi *= stretch**2
        ff = f.T @ f
        shrunk = inverse_root(ff + np.diag(1 / self.kappa))
        explained = g.T @ f @ shrunk.T
        root = self._update_strength(g.T @ g - explained @ explained.T, T, rng)
        dof = K + 1 + self.strength
        R, white = _wishart_roots(root, dof + T, rng)
        Gamma = (explained + R @ rng.standard_normal((K, p))) @ shrunk
        scale = np.linalg.cholesky(ff + fp.FACTOR_STRENGTH * np.eye(p))
        F, white_f = _wishart_roots(scale, p + 1 + fp.FACTOR_STRENGTH + T, rng)

        links = white @ Gamma
        self.update_hyperparameters(white, (links**2).sum(axis=0), rng)
        both = np.vstack([Gamma @ F, F[: self.q]])
        self.Phi = both @ both.T
        self.Phi[:K, :K] += R @ R.T
        self.links = white, links, white_f

    def update_hyperparameters(
        self, white: np.ndarray, link_squares: np.ndarray, rng: np.random.Generator
    ) -> None:
        """κ, ψ and ψ's rate, given Ω⁻¹ = white'white and each Γ_j'Ω⁻¹Γ_j."""
        K, dof = self.K, self.K + 1 + self.strength
        self.kappa = inverse_gamma(fp.FACTOR_SHAPE + K / 2, fp.LINK_SCALE + link_squares / 2, rng)
        self.rate = draw_rate(self.psi, fp.BLOCK_SHAPE, fp.BLOCK_RATE, rng)
        rates = self.rate + self.strength * (white**2).sum(axis=0) / 2
        self.psi = rng.standard_gamma(fp.BLOCK_SHAPE + dof / 2, K) / rates

    def _draw_hidden(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The hidden factors (T, r) given the others, which were drawn without them."""
        if self.links is None or not self.hidden.size:
            return self.hidden
        cross, root = self.hidden_given_scores()
        return (rng.standard_normal(self.hidden.shape) - z @ cross @ root.T) @ root

    def hidden_given_scores(self) -> tuple[np.ndarray, np.ndarray]:
        """C and R, for hidden factors with the covariance R'R and the mean −z C R'R."""
        assert self.links is not None
        (white, links, white_f), q = self.links, self.q
        # The columns of the precision of (g, f, hidden) that belong to the hidden factors.
        columns = links.T @ links[:, q:] + white_f.T @ white_f[:, q:]
        return np.vstack([-white.T @ links[:, q:], columns[:q]]), inverse_root(columns[q:])

    def strength_density(self, s: float, scatter: np.ndarray, T: float) -> tuple[float, np.ndarray]:
        """The log density of log s with Ω and Γ integrated out, and a root of Ω's scale."""
        root, dof = np.linalg.cholesky(scatter + np.diag(s * self.psi)), self.K + 1 + s
        half = (dof - np.arange(self.K)) / 2
        value = (gammaln(half + T / 2) - gammaln(half) + dof / 2 * np.log(s * self.psi)).sum()
        value -= (dof + T) * log_diagonal(root)
        return value - (np.log(s / self.prior.typical_strength) / fp.STRENGTH_SD) ** 2 / 2, root

    def _update_strength(self, scatter: np.ndarray, T: int, rng: np.random.Generator) -> np.ndarray:
        """A Metropolis step for s. It returns a root of Ω's scale."""
        old, root = self.strength_density(self.strength, scatter, T)
        if self.prior.strength is None:
            proposal = self.strength * np.exp(rng.normal() * min(1.5, 10 / self.K))
            new, other = self.strength_density(proposal, scatter, T)
            if new - old > -rng.standard_exponential():
                self.strength, root = proposal, other
        return root
