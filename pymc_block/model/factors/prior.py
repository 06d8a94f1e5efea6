"""The prior for blocks with factors, on standardised columns. docs/priors.md has its outline.

    w_i ~ N(±1, t_k), either sign alike      t_k ~ InvGamma(3, b)
    L_ij ~ N(0, c_i τ_j)                     c_i ~ InvGamma(C, C),  τ_j ~ InvGamma(1/2, small)
    d_i ~ InvGamma(a, a δ_k)                 δ_k ~ Gamma(2, b')
    g | f ~ N(Γf, Ω)                         Ω ~ InvWishart(K + 1 + s, s ψ),  ψ_k ~ Gamma(2, b")
    Γ_j ~ N(0, κ_j Ω)                        f ~ N(0, Φ_f),  Φ_f ~ InvWishart about I

A block's mean loadings are Γ_k, so a member's are shrunk toward ±Γ_k. Besides the q factors, f has
a few hidden ones on which only the blocks load. They give Ω's diagonal centre something to fit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_block.model.factors.start import Start, find_start, standardise
from pymc_block.model.problem import Problem

#: The shapes of t_k, of c_i, of δ_k and ψ_k, and of τ_j and κ_j.
SPREAD_SHAPE, LOCAL_SHAPE, BLOCK_SHAPE, FACTOR_SHAPE = 3.0, 4.0, 2.0, 0.5
#: The rates of the exponential priors of b, and of b' and b".
SPREAD_RATE, BLOCK_RATE = 3.0, 0.05
#: The scale of κ_j.
LINK_SCALE = 0.005
#: How many rows Φ_f's centre is worth.
FACTOR_STRENGTH = 10.0
#: The standard deviations of log s, of μ, and of the log of Student-t rows' overall variance.
STRENGTH_SD, MEAN_SD, LEVEL_SD = 1.5, 10.0, 2.0
#: Each cell adds this to its squared residual, so that a copied column keeps some noise.
JITTER = 1e-6


@dataclass(frozen=True)
class FactorPrior:
    """The prior for (x − ``mean``) / ``unit``, and where a sampler starts.

    ``strength`` is s if the user fixed it. log a is uniform between the logs of ``shape_range``.
    """

    mean: np.ndarray
    unit: np.ndarray
    mean_sd: np.ndarray
    start: Start
    strength: float | None
    typical_strength: float
    shape_range: tuple[float, float]
    loading_scale: float

    @classmethod
    def of(cls, problem: Problem) -> Self:
        T, n = problem.values.shape
        assert problem.structure.factors is not None
        mean, unit, rows = standardise(problem)
        return cls(
            mean=mean,
            unit=unit,
            # For a latent column a wide prior would stretch d, and so shrink all correlations.
            mean_sd=np.where(problem.observation.unitless(problem), 1.0, MEAN_SD),
            start=find_start(rows, problem.partition, problem.structure.factors),
            strength=problem.structure.prior_strength,
            typical_strength=problem.partition.K + 5.0,
            # Standardising makes the columns look more alike than they are. So the block's noise
            # counts for a tenth of the rows at most, or the intervals of sigma would be too short.
            shape_range=(0.5, 2 + T / 20),
            # A factor shows once its τ passes about 1 / √(nT). A spare one may sink well below.
            loading_scale=0.02 / np.sqrt(n * T),
        )
