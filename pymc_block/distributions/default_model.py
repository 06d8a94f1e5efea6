"""The graph of the model that `fit` samples."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_block.algebra import canonical
from pymc_block.algebra.partition import Partition
from pymc_block.distributions import linalg
from pymc_block.distributions.conjugate_prior import conjugate_variable
from pymc_block.distributions.linalg import floats
from pymc_block.distributions.markers import FromWhitener
from pymc_block.distributions.multivariate import BlockMvNormal, BlockMvStudentT
from pymc_block.distributions.priors import log_normal, relative_scales
from pymc_block.distributions.whitening import BlockAffine
from pymc_block.estimation.mle import NoEstimateError, maximise
from pymc_block.model.conjugate import Conjugate
from pymc_block.model.reference import Reference, find_reference
from pymc_block.tables.coordinates import DIMS, FEATURE, OBS, coordinates
from pymc_block.workflow.problem import Problem

Canonical = tuple[np.ndarray, np.ndarray]


def build_model(problem: Problem) -> tuple[pm.Model, float]:
    """The model, and the strength of its prior.

    Rows divided by fixed scales, and by sampled relative ones, have a block covariance with the
    conjugate prior. The correlations and the total scales follow from that covariance.
    """
    table, blocks, settings = problem.table, problem.partition, problem.settings
    heavy_tails = problem.options.likelihood == "studentt"
    reference = find_reference(table.values, blocks, settings, heavy_tails=heavy_tails)
    shrinkage = reference.shrinkage(blocks, settings)
    prior = shrinkage.prior
    frame = prior.update(reference.moments)
    unit, start = _start(problem, reference, frame)
    typical, counts = frame.typical(), (~np.isnan(table.values)).sum(axis=0)

    with pm.Model(coords=coordinates(table, blocks), model=None) as model:
        stretch = _looseness(prior, frame) if heavy_tails else 1.0
        A, lam = conjugate_variable("cov", prior, frame, start, stretch)
        scale = pt.as_tensor(floats(unit))
        if problem.samples_scales and (blocks.sizes > 1).any():
            share = typical[1] / canonical.to_entries(*typical, blocks.sizes)[0]
            scale *= relative_scales("scale", blocks, 1.0, counts, share, FEATURE)
        if heavy_tails:
            scale *= _level(A, lam, start, blocks, len(table.values))
        mu = _mean(reference, typical, blocks, counts) if settings.center else 0.0
        _record(A, lam, scale, blocks, settings.kind)

        shared = {"mu": mu, "A": A, "lam": lam, "sigma": scale, "partition": blocks.codes}
        shared |= {"observed": table.values, "dims": (OBS, FEATURE)}
        if heavy_tails:
            BlockMvStudentT("x", nu=pm.Gamma("nu", floats(2), floats(0.1)), **shared)
        else:
            BlockMvNormal("x", **shared)
    return model, shrinkage.strength


def _start(
    problem: Problem, reference: Reference, frame: Conjugate
) -> tuple[np.ndarray, Canonical]:
    """The scales that the relative ones multiply, and the start of the block covariance."""
    table, blocks, settings = problem.table, problem.partition, problem.settings
    if table.has_gaps or problem.options.likelihood == "studentt":
        return reference.scale, frame.typical()
    try:
        estimate = maximise(
            table.values,
            blocks,
            kind=settings.kind,
            two_stage=not problem.samples_scales,
            center=settings.center,
        )
    except NoEstimateError:
        return reference.scale, frame.typical()
    sd = np.exp(blocks.sum(np.log(estimate.sigma / reference.scale)) / blocks.sizes)
    A, lam = canonical.from_entries(np.ones(blocks.K), estimate.rho, blocks.sizes)
    return estimate.sigma / sd[blocks.codes], canonical.rescale(A, lam, sd, blocks.sizes)


def _mean(
    reference: Reference, typical: Canonical, blocks: Partition, counts: np.ndarray
) -> TensorVariable:
    A, lam = typical
    root = np.linalg.cholesky(A) / np.sqrt(blocks.sum(counts))[:, None]
    transform = BlockAffine(blocks, reference.mean, reference.scale, counts, np.sqrt(lam), root)
    # Wide even for the average of all n means, whose error does not shrink with n.
    width = 10 * np.sqrt(max(1, blocks.n / counts.mean()))
    mean, sd = floats(reference.mean), floats(width * reference.scale)
    return pm.Normal("mu", mean, sd, dims=FEATURE, default_transform=transform)


def _level(A: Any, lam: Any, start: Canonical, blocks: Partition, rows: int) -> TensorVariable:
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


def _looseness(prior: Conjugate, frame: Conjugate) -> float:
    """How much looser the overall size of (A, λ) is when only the prior informs it."""
    several = prior.sizes > 1
    weak, strong = (x.bartlett_dof.sum() + x.lam_dof[several].sum() for x in (prior, frame))
    return float(np.sqrt(strong / weak))


def _record(A: Any, lam: Any, scale: TensorVariable, blocks: Partition, kind: str) -> None:
    sizes = blocks.sizes
    rho, sd = linalg.to_correlation(A, lam, sizes)
    unit = 1 / sd if kind == "correlation" else scale[[i[0] for i in blocks.members]]
    A, lam = A * linalg.outer(unit), linalg.fill_singles(lam * unit**2, A, sizes)
    if kind == "correlation":
        A = linalg.with_diagonal(A, linalg.fill_singles(linalg.diagonal(A), A, sizes), blocks.K)
    recorded = {"rho": rho, "A": A, "lam": lam, "sigma": scale * sd[np.array(blocks.codes)]}
    for name, value in recorded.items():
        pm.Deterministic(name, value, dims=DIMS[name])
