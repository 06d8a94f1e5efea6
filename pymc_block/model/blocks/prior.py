"""The prior of `fit` for a pure block matrix, as numbers that every sampler reads.

Rows, less μ and divided by ``unit`` and by relative scales, have the block covariance (A, λ).
docs/priors.md gives the reasons.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_block.algebra import canonical
from pymc_block.model.blocks.center_scales import CenterScales, balanced_prior, block_information
from pymc_block.model.blocks.conjugate import Conjugate
from pymc_block.model.blocks.maximum import NoEstimateError, find_maximum
from pymc_block.model.blocks.plugin import PlugIn
from pymc_block.model.problem import Problem

Canonical = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class DefaultPrior:
    """A = D A₀ D, where (A₀, λ) is ``conjugate`` and D has the prior ``center_scales``.

    μ is normal about ``mean`` with the SDs ``mean_sd``.
    The log relative scales are standard normal, less their block's mean weighted by ``counts``.
    For Student-t rows (A, λ) gives only the shape of the matrix: the geometric mean of its
    eigenvalues is that of ``start`` times the square of a standard log-normal level.

    ``approximation`` is the conjugate update with the plug-in moments, and is near the posterior.
    """

    conjugate: Conjugate
    center_scales: CenterScales
    strength: float
    approximation: Conjugate
    start: Canonical
    unit: np.ndarray
    mean: np.ndarray
    mean_sd: np.ndarray
    counts: np.ndarray
    plug_in: PlugIn

    @classmethod
    def of(cls, problem: Problem) -> Self:
        plug_in = PlugIn.of(problem)
        shrinkage, counts = plug_in.shrinkage(problem), problem.observed.sum(axis=0)
        conjugate, moments = shrinkage.prior, plug_in.moments
        typical = conjugate.update(moments).typical()
        information = block_information(problem.observed, problem.partition, *typical)
        if problem.observation.heavy_tails:
            conjugate = balanced_prior(shrinkage, moments, information)
        approximation = conjugate.update(moments)
        unit, start = _mle(problem, plug_in) or (plug_in.scale, approximation.typical())
        # Wide even for the average of all n means, whose error does not shrink with n.
        mean_sd = 10 * np.sqrt(max(1, len(counts) / counts.mean())) * plug_in.scale
        # For a latent column it would stretch the scale, which nothing else holds.
        mean_sd = np.where(problem.observation.unitless(problem), plug_in.scale, mean_sd)
        return cls(
            conjugate=conjugate,
            center_scales=CenterScales.of(shrinkage, conjugate, moments, information),
            strength=float(shrinkage.strength),
            approximation=approximation,
            start=start,
            unit=unit,
            mean=plug_in.mean,
            mean_sd=mean_sd,
            counts=counts,
            plug_in=plug_in,
        )


def _mle(problem: Problem, plug_in: PlugIn) -> tuple[np.ndarray, Canonical] | None:
    """The MLE's scales, with each block's geometric mean moved into its block covariance."""
    blocks = problem.partition
    if problem.has_gaps or problem.observation.heavy_tails:
        return None
    try:
        _, scale, moments = find_maximum(
            problem.residuals,
            blocks,
            kind=problem.structure.kind,
            two_stage=not problem.structure.samples_scales,
            center=problem.mean.intercept,
        )
    except NoEstimateError:
        return None
    rho, sd = canonical.to_correlation(moments.A, moments.lam, blocks.sizes)
    sigma = scale * sd[blocks.codes]
    sd = np.exp(blocks.sum(np.log(sigma / plug_in.scale)) / blocks.sizes)
    A, lam = canonical.from_entries(np.ones(blocks.K), rho, blocks.sizes)
    return sigma / sd[blocks.codes], canonical.rescale(A, lam, sd, blocks.sizes)
