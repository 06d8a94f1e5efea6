"""Free scales for the default prior's centre, so that the observed variances count only once.

The centre holds the blocks' observed residual variances. If it were fixed, a strength of w rows
would narrow their intervals by √(T / (T + w)), and with them those of the within-block
correlations. So A = D A₀ D, where A₀ has the conjugate prior and the diagonal D is log-normal: the
separation of scales from correlations of Barnard, McCulloch and Meng (2000), in the form that
Gelman and Hill (2007) call the scaled inverse-Wishart.

A wholly free D would be biased. An inverse-Wishart of modest strength expects a wide spread of
eigenvalues, and where the data have less, it inflates the centre until its precision matches
theirs. So log D is confined to the hyperplane orthogonal to that pull, the gradient of the log
marginal likelihood at D = I. That costs one of K directions, and keeps the mode at D = I, where the
posterior is the conjugate one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, optimize

from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.conjugate import Conjugate, average_direction, split_on_average
from pymc_block.model.blocks.moments import Moments
from pymc_block.model.blocks.shrinkage import Shrinkage

#: Where `balanced_prior` looks for its factor. The lower end keeps both parts positive.
_LOG_FACTORS = np.log([0.5, 1e3])


@dataclass(frozen=True)
class CenterScales:
    """log D is normal with the SD ``sd`` in each direction orthogonal to the unit vector
    ``normal``. An ``sd`` of zero fixes D = I."""

    sd: float
    normal: np.ndarray

    @classmethod
    def fixed(cls, K: int) -> Self:
        return cls(0.0, np.full(K, K**-0.5))

    @classmethod
    def of(
        cls, shrinkage: Shrinkage, prior: Conjugate, moments: Moments, information: np.ndarray
    ) -> Self:
        """The scales under which the centre's variances are worth only ``shrinkage.base`` rows.

        Each block has the share ``information`` of what complete rows would tell of it.
        """
        if not shrinkage.reused:
            return cls.fixed(len(prior.sizes))
        # The logarithm of an SD that rests on w rows has the variance 1 / 2w.
        sd = np.sqrt(1 / (2 * shrinkage.base) - 1 / (2 * shrinkage.strength))
        pull = information * _gradients(prior, moments)[0]
        length = np.linalg.norm(pull)
        return cls(float(sd), pull / length if length else cls.fixed(len(pull)).normal)


def balanced_prior(shrinkage: Shrinkage, moments: Moments, information: np.ndarray) -> Conjugate:
    """The prior for a matrix whose overall size is free, as that of Student-t rows is.

    The pull on the centre then moves all of the prior. The part that is worth many rows drags A
    along while λ stays, and the correlations rise. So that part and the rest get factors that
    inflate their posterior means alike, by just so much that no pull is left.
    """
    if not shrinkage.reused:
        return shrinkage.prior
    explained, residual = split_on_average(shrinkage.A, shrinkage.sizes)
    strength, base, rows = shrinkage.strength, shrinkage.base, moments.rows
    ratio = (base / (base + rows)) / (strength / (strength + rows))

    def prior(log_factor: float) -> Conjugate:
        weak = np.exp(log_factor)
        A = weak * explained + (1 + (weak - 1) * ratio) * residual
        return Conjugate.centred(A, weak * shrinkage.lam, shrinkage.sizes, strength, base)

    def pull(log_factor: float) -> float:
        on_scales, on_lam = _gradients(prior(log_factor), moments)
        return float(information @ on_scales + on_lam)

    low, high = _LOG_FACTORS
    if pull(low) <= 0:
        return prior(low)
    return prior(high if pull(high) >= 0 else optimize.brentq(pull, low, high, xtol=1e-8))


def block_information(
    observed: np.ndarray, blocks: Partition, A: np.ndarray, lam: np.ndarray
) -> np.ndarray:
    """The mean share (K,) of each block sum's variance that the block's observed cells explain."""
    if observed.all():
        return np.ones(blocks.K)
    seen = blocks.sum(observed) / blocks.sizes
    signal = seen * np.diag(A)
    return (signal / (signal + (1 - seen) * lam)).mean(axis=0)


def _gradients(prior: Conjugate, moments: Moments) -> tuple[np.ndarray, float]:
    """Those of the log marginal likelihood in log D (K,), and in the log of one scale for all √λ.

    Each is the posterior mean of the log prior's gradient (Fisher's identity). With Ψ for the
    prior's scale, and Δ for the degrees of freedom that the average's variance lacks,

        log p(A | D) = dof Σ log D − tr(DΨD A⁻¹) / 2 + (Δ / 2) log v'D⁻¹AD⁻¹v + terms without D.
    """
    posterior, v = prior.update(moments), average_direction(prior.sizes)
    lacking, several = prior.bartlett_dof[0] - prior.average_dof, prior.sizes > 1
    precision = posterior.dof * linalg.cho_solve((posterior.root, True), np.eye(len(v)))
    precision -= lacking * np.outer(v, v) / posterior.average_scale
    slopes = posterior.scale @ v / posterior.average_scale
    on_scales = prior.dof - (prior.scale * precision).sum(axis=1) - lacking * v * slopes
    on_lam = prior.lam_dof - prior.lam_scale * posterior.lam_dof / posterior.lam_scale
    return on_scales, float(on_lam[several].sum())


def widen_residual(
    F: np.ndarray, posterior: Conjugate, reused: float, rng: np.random.Generator
) -> np.ndarray:
    """Roots (count, K, K) of draws of A, with ``reused`` rows fewer behind each residual variance.

    This stands in for D in the exact method. Such a variance is a scale over χ²(dof), and that χ²
    times an independent Beta((dof − reused) / 2, reused / 2) is χ²(dof − reused). The variance's
    mean stays as it is, and so do the overall average and the mean slopes on it.
    """
    (count, K, _), v = F.shape, average_direction(posterior.sizes)
    dof = posterior.bartlett_dof[0] + 1
    shares = rng.beta((dof - reused) / 2, reused / 2, (count, K, 1))
    stretch = np.sqrt((dof - reused - 2) / (dof - 2) / shares) - 1
    slopes = posterior.scale @ v / posterior.average_scale
    change = stretch * (F - slopes[:, None] * (v @ F)[:, None])
    return F + change - v[:, None] * (v @ change)[:, None]
