"""The slopes under the exact method: given the matrix, they are normal."""

import numpy as np

from pymc_block._util.batches import batches
from pymc_block._util.threads import each_in_threads
from pymc_block.algebra import canonical
from pymc_block.model.regression.prior import SlopePrior


def draw_beta(
    prior: SlopePrior,
    rho: np.ndarray,
    sigma: np.ndarray,
    rng: np.random.Generator,
    cores: int | None,
) -> np.ndarray:
    """A draw (D, p, n) for each of ρ (D, K, K) and σ (D, n).

    The effects on y₀ are matrix normal with the covariances ``between`` and A. Those on each
    contrast have the covariance λ × ``within``.
    """
    blocks, p = prior.partition, len(prior.spread)
    result = np.empty((len(rho), p, blocks.n))
    basis = prior.fit.basis
    between, within = (basis @ np.linalg.cholesky(x) for x in (prior.between, prior.within))
    mean = prior.to_beta(prior.posterior_mean)
    place, ends = np.argsort(blocks.indicator.indices), blocks.indicator.indptr

    def fill(job: tuple[slice, np.random.Generator]) -> None:
        batch, rng = job
        A, lam = canonical.from_entries(np.ones(blocks.K), rho[batch], blocks.sizes)
        y0 = between @ rng.standard_normal((len(A), p, blocks.K)) @ np.linalg.cholesky(A).mT
        errors = rng.standard_normal((len(A), p, blocks.n))
        for k, size in enumerate(blocks.sizes):
            own = errors[..., ends[k] : ends[k + 1]]
            own[:] = np.sqrt(lam[:, k, None, None]) * within[k] @ own
            own += y0[..., [k]] / np.sqrt(size) - own.mean(axis=-1, keepdims=True)
        out = np.take(errors, place, axis=-1, out=result[batch], mode="clip")
        out *= sigma[batch, None]
        out += mean

    parts = list(batches(len(rho), 2 * p * blocks.n + 4 * blocks.K**2))
    each_in_threads(fill, list(zip(parts, rng.spawn(len(parts)), strict=True)), cores)
    return result


def information_on_lam(prior: SlopePrior) -> tuple[np.ndarray, np.ndarray]:
    """The squares and degrees of freedom (K,) that pooled slopes add to λ's posterior.

    Least squares leaves T − p rows to λ, and a prior that knows the slopes gives those p back. An
    estimated contrast is normal with the variance λ (X'X)⁻¹ + τ². This matches the slope and the
    expected curvature of that likelihood in log λ, at the plug-in λ.
    """
    blocks, gram = prior.partition, np.linalg.inv(prior.between)
    shrinkage = np.eye(len(gram)) - prior.within @ gram
    dof = (blocks.sizes - 1) * np.einsum("kab,kba->k", shrinkage, shrinkage)
    shrunk = prior.fit.slopes / prior.unit - prior.posterior_mean
    seen = blocks.sum(np.einsum("ai,ai->i", shrunk, gram @ shrunk))
    expected = (blocks.sizes - 1) * np.einsum("kaa->k", shrinkage)
    return (seen + prior.lam * (dof - expected)).clip(0), dof
