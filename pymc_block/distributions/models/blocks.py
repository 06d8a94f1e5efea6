"""The graph of the model for a pure block matrix."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.linalg import null_space

from pymc_block._util.types import Kind
from pymc_block.algebra import canonical
from pymc_block.distributions.models.parts import Distributions, add_mean, observe
from pymc_block.distributions.multivariate import BlockMvNormal, BlockMvStudentT
from pymc_block.distributions.ops import linalg
from pymc_block.distributions.ops.linalg import floats
from pymc_block.distributions.ops.markers import FromRecorded, FromWhitener
from pymc_block.distributions.priors.conjugate import conjugate_variable
from pymc_block.distributions.priors.covariance import log_normal, relative_scales
from pymc_block.distributions.priors.whitening import BlockAffine
from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.conjugate import Conjugate
from pymc_block.model.blocks.prior import Canonical, DefaultPrior
from pymc_block.model.problem import Problem
from pymc_block.tables import Table
from pymc_block.tables.coordinates import DIMS, FEATURE


def add_blocks(problem: Problem, table: Table) -> float:
    """Add the variables to the model in context, and return the strength of their prior.

    Rows divided by fixed scales, and by sampled relative ones, have a block covariance with the
    conjugate prior. The correlations and the total scales follow from that covariance.
    """
    blocks, default = problem.partition, DefaultPrior.of(problem)
    prior, approximation, start = default.conjugate, default.approximation, default.start
    typical, counts = approximation.typical(), default.counts
    heavy_tails = problem.observation.heavy_tails

    stretch = _looseness(prior, approximation) if heavy_tails else 1.0
    log_D = _log_center_scales(default)
    A, lam = conjugate_variable("cov", prior, approximation, start, stretch, log_D)
    scale = pt.as_tensor(floats(default.unit))
    if problem.structure.samples_scales and (blocks.sizes > 1).any():
        share = typical[1] / canonical.to_entries(*typical, blocks.sizes)[0]
        scale *= relative_scales("scale", blocks, 1.0, counts, share, FEATURE)
    if heavy_tails:
        scale *= _level(A, lam, start, blocks, len(problem.values))
    A, lam, scale = _record(A, lam, scale, blocks, problem.structure.kind)
    constant = partial(_mean, default, typical, blocks)
    mu = add_mean(
        problem.mean, problem, table, constant, pm.modelcontext(None)["sigma"], default.unit
    )
    arguments = {"A": A, "lam": lam, "sigma": scale, "partition": blocks.codes}
    rows = Distributions(BlockMvNormal, BlockMvStudentT, arguments)
    observe(problem.observation, problem, table, rows, mu)
    return default.strength


def _log_center_scales(prior: DefaultPrior) -> TensorVariable | None:
    """log D, from K − 1 coordinates whose posterior SDs are about one."""
    scales, strength, rows = prior.center_scales, prior.strength, prior.plug_in.moments.rows
    if not scales.sd:
        return None
    # The centre and the rows each give a log SD the variance 1 / (2 × their worth in rows).
    step = (scales.sd**-2 + 2 / (1 / strength + 1 / rows)) ** -0.5
    basis = null_space(scales.normal[None])
    white = pm.Normal("center_scales", 0, floats(scales.sd / step), shape=basis.shape[1])
    return (floats(step * basis) * white).sum(axis=-1)


def _mean(prior: DefaultPrior, typical: Canonical, blocks: Partition, name: str) -> TensorVariable:
    (A, lam), counts, scale = typical, prior.counts, prior.plug_in.scale
    root = np.linalg.cholesky(A) / np.sqrt(blocks.sum(counts))[:, None]
    transform = BlockAffine(blocks, prior.mean, scale, counts, np.sqrt(lam), root)
    mean, sd = floats(prior.mean), floats(prior.mean_sd)
    return pm.Normal(name, mean, sd, dims=FEATURE, default_transform=transform)


def _level(
    A: TensorVariable, lam: TensorVariable, start: Canonical, blocks: Partition, rows: int
) -> TensorVariable:
    """A factor that replaces the overall size of (A, λ) by a variable with a wide prior.

    Each Student-t row has a scale of its own, so T rows say little about that size however wide
    they are. The conjugate prior, centred on the data, would say more than they do.
    """
    extra = blocks.sizes - 1
    whitener = FromWhitener.inputs_of(A)
    assert whitener is not None
    logdet = pt.log(lam) @ floats(extra) - 2 * linalg.log_diagonal(whitener[0])
    logdet -= floats(np.linalg.slogdet(start[0])[1] + extra @ np.log(start[1]))
    return log_normal("level", 1.0, 1.0, 1.0, rows**-0.5) * pt.exp(-logdet / floats(2 * blocks.n))


def _looseness(prior: Conjugate, approximation: Conjugate) -> float:
    """How much looser the overall size of (A, λ) is when only the prior informs it."""
    several = prior.sizes > 1
    weak, strong = (x.bartlett_dof.sum() + x.lam_dof[several].sum() for x in (prior, approximation))
    return float(np.sqrt(strong / weak))


def _record(
    A: TensorVariable, lam: TensorVariable, scale: TensorVariable, blocks: Partition, kind: Kind
) -> list[TensorVariable]:
    """Record A and λ, and from them ρ and σ. Returns (A, λ, σ) again, as a function of those."""
    sizes, codes, direct = blocks.sizes, np.array(blocks.codes), [A, lam, scale]
    sd = linalg.to_correlation(A, lam, sizes)[1]
    unit = 1 / sd if kind == "correlation" else scale[[i[0] for i in blocks.members]]
    A, lam = A * linalg.outer(unit), linalg.fill_singles(lam * unit**2, A, sizes)
    if kind == "correlation":
        A = linalg.with_diagonal(A, linalg.fill_singles(linalg.diagonal(A), A, sizes), blocks.K)
    A, lam = (pm.Deterministic(name, x, dims=DIMS[name]) for name, x in [("A", A), ("lam", lam)])
    rho, own = linalg.to_correlation(A, lam, sizes)
    sigma = scale * sd[codes] if kind == "correlation" else own[codes]
    rho = pm.Deterministic("rho", rho, dims=DIMS["rho"])
    sigma = pm.Deterministic("sigma", sigma, dims=DIMS["sigma"])
    pm.modelcontext(None).deterministics.sort(key=lambda x: x is not rho)  # first in a summary
    return FromRecorded.of([A, lam, rho, sigma], direct, sizes)
