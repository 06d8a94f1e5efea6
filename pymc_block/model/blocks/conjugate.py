"""The conjugate family for the Gaussian block model: updates, evidence, predictions, draws."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg
from scipy.special import gammaln

from pymc_block.algebra.canonical import PLACEHOLDER
from pymc_block.algebra.triangular import invert_lower
from pymc_block.model.blocks.moments import Moments


def average_direction(sizes: np.ndarray) -> np.ndarray:
    """The unit vector v for which v'y₀ is proportional to the average of all variables."""
    return np.sqrt(sizes / sizes.sum())


def split_on_average(A: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A as the part that the overall average explains, plus the residual covariance."""
    v = average_direction(sizes)
    explained = np.outer(A @ v, A @ v) / (v @ A @ v)
    return explained, A - explained


@dataclass(frozen=True)
class Conjugate:
    """A distribution for (A, λ) that stays in its family when Gaussian rows are observed.

    A is inverse-Wishart(``dof``, ``scale``), except that v'Av, the variance of the overall
    average, has degrees of freedom of its own: it is v' ``scale`` v / χ²(``average_dof``).
    That is possible because an inverse-Wishart makes v'Av independent of the rest of A.
    Each λ_k is ``lam_scale`` / χ²(``lam_dof``); one-variable blocks have none.
    """

    scale: np.ndarray
    dof: float
    average_dof: float
    lam_scale: np.ndarray
    lam_dof: np.ndarray
    sizes: np.ndarray

    @classmethod
    def centred(
        cls, A: np.ndarray, lam: np.ndarray, sizes: np.ndarray, strength: float, base: float
    ) -> "Conjugate":
        """The prior that is worth ``strength`` rows with covariance (A, λ).

        It is worth only ``base`` rows for the overall average's variance, the slopes on that
        average, and λ. With ``base == strength`` its mean is (A, λ).
        """
        explained, residual = split_on_average(A, sizes)
        return cls(
            scale=base * explained + strength * residual,
            dof=len(sizes) + 1 + strength,
            average_dof=2 + base,
            lam_scale=np.where(sizes > 1, base * (sizes - 1) * lam, 1.0),
            lam_dof=base * (sizes - 1) + 2.0,
            sizes=sizes,
        )

    def update(self, moments: Moments) -> "Conjugate":
        """The posterior after rows with these moments."""
        return Conjugate(
            scale=self.scale + moments.between,
            dof=self.dof + moments.rows,
            average_dof=self.average_dof + moments.rows,
            lam_scale=self.lam_scale + moments.within,
            lam_dof=self.lam_dof + moments.rows * (self.sizes - 1),
            sizes=self.sizes,
        )

    @cached_property
    def root(self) -> np.ndarray:
        """The lower Cholesky factor of ``scale``."""
        return linalg.cholesky(self.scale, lower=True, check_finite=False)

    @property
    def bartlett_dof(self) -> np.ndarray:
        """The χ² degrees of freedom on the diagonal of U, where A's factor is ``root`` U⁻¹."""
        return self.dof - np.arange(len(self.sizes))[::-1]

    @property
    def average_scale(self) -> float:
        v = average_direction(self.sizes)
        return float(v @ self.scale @ v)

    def typical(self) -> tuple[np.ndarray, np.ndarray]:
        """A point estimate of (A, λ): each scale divided by the rows that it is worth."""
        explained, residual = split_on_average(self.scale, self.sizes)
        A = explained / (self.average_dof - 2) + residual / (self.bartlett_dof[0] - 2)
        lam = self.lam_scale / np.where(self.sizes > 1, self.lam_dof - 2, 1.0)
        return A, np.where(self.sizes > 1, lam, PLACEHOLDER)

    def mean(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of (A, λ).

        A = s bb' + R, for the average's variance s, the slopes b and the residual covariance R.
        Given R, b has the covariance R / ``average_scale``; R is inverse-Wishart of size K − 1.
        """
        explained, residual = split_on_average(self.scale, self.sizes)
        share = 1 / (self.average_dof - 2)
        A = share * explained + (1 + share) * residual / (self.dof - len(self.sizes))
        return A, self.typical()[1]

    def log_normaliser(self) -> float:
        """The log integral of the unnormalised density over A's lower triangle and λ."""
        K, several = len(self.sizes), self.sizes > 1
        wishart = gammaln(self.bartlett_dof / 2).sum() + K * (K - 1) / 4 * np.log(np.pi)
        wishart -= self.dof * np.log(np.diag(self.root) / np.sqrt(2)).sum()
        average = _log_gamma_integral(self.average_dof, self.average_scale)
        average -= _log_gamma_integral(self.bartlett_dof[0], self.average_scale)
        within = _log_gamma_integral(self.lam_dof[several], self.lam_scale[several]).sum()
        return float(wishart + average + within)

    def log_evidence(self, moments: Moments) -> float:
        """The log marginal likelihood of zero-mean rows with these moments."""
        constant = moments.rows * self.sizes.sum() / 2 * np.log(2 * np.pi)
        return float(self.update(moments).log_normaliser() - self.log_normaliser() - constant)

    def log_predictive(self, y0: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The log density of each new zero-mean row, from its y₀ and y_k'y_k, both (T, K)."""
        K, several, first_dof = len(self.sizes), self.sizes > 1, self.bartlett_dof[0]
        white = linalg.solve_triangular(self.root, y0.T, lower=True, check_finite=False)
        between = _log_t((white**2).sum(axis=0), first_dof, K) - np.log(np.diag(self.root)).sum()
        u2 = (y0 @ average_direction(self.sizes)) ** 2 / self.average_scale
        between += _log_t(u2, self.average_dof, 1) - _log_t(u2, first_dof, 1)
        scale, dim = self.lam_scale[several], self.sizes[several] - 1
        contrasts = _log_t(within[:, several] / scale, self.lam_dof[several], dim)
        return between + contrasts.sum(axis=1) - dim @ np.log(scale) / 2

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws of a square root F (count, K, K) of A = FF', and of λ (count, K)."""
        K, v = len(self.sizes), average_direction(self.sizes)
        U = draw_bartlett(np.broadcast_to(self.bartlett_dof, (count, K)), rng)
        F = self.root @ invert_lower(U)
        # Rescale along the overall average, so that its variance has its own distribution.
        loading = v @ F
        drawn = (loading**2).sum(axis=-1, keepdims=True)
        wanted = self.average_scale / rng.chisquare(self.average_dof, (count, 1))
        stretch = (np.sqrt(wanted / drawn) - 1) / drawn
        F += (F @ loading[..., None]) * (stretch * loading)[:, None, :]
        lam = self.lam_scale / rng.chisquare(self.lam_dof, (count, K))
        return F, np.where(self.sizes > 1, lam, PLACEHOLDER)


def draw_bartlett(dof: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Bartlett's matrices (count, K, K): χ(``dof``) on the diagonal, and standard normal below."""
    count, K = dof.shape
    U = np.zeros((count, K * K))
    U[:, _below_diagonal(K)] = rng.standard_normal((count, K * (K - 1) // 2))
    U[:, :: K + 1] = np.sqrt(rng.chisquare(dof))
    return U.reshape(count, K, K)


@lru_cache(maxsize=4)
def _below_diagonal(K: int) -> np.ndarray:
    return np.flatnonzero(np.tri(K, k=-1))


def _log_gamma_integral(dof: np.ndarray | float, scale: np.ndarray | float) -> np.ndarray:
    return gammaln(dof / 2) - dof / 2 * np.log(scale / 2)


def _log_t(square: np.ndarray, dof: np.ndarray | float, dim: np.ndarray | int) -> np.ndarray:
    """The log density of a standard normal vector over an independent χ, at this squared length."""
    constant = gammaln((dof + dim) / 2) - gammaln(dof / 2) - dim / 2 * np.log(np.pi)
    return constant - (dof + dim) / 2 * np.log1p(square)
