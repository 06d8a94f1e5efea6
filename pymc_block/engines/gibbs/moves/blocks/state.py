"""What a chain for a pure block matrix reads and what it holds, as the kernels take them."""

from typing import NamedTuple

import numpy as np

from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.conjugate import average_direction
from pymc_block.model.blocks.precision import Precision
from pymc_block.model.blocks.prior import DefaultPrior
from pymc_block.model.blocks.shrinkage import NU_RATE, NU_SHAPE
from pymc_block.model.problem import Problem

#: The places in `State.numbers`.
NU, LOG_LEVEL = 0, 1


class Columns(NamedTuple):
    """The data (n, T) in block order, less the prior's mean, in its unit, with zeros in the gaps.

    Block k is the variables ``ends[k]`` to ``ends[k + 1]``, and variable i's gaps are in the rows
    ``gap_rows[gap_ends[i] : gap_ends[i + 1]]``. Each mean's prior is normal about zero.
    """

    x: np.ndarray
    ends: np.ndarray
    gap_ends: np.ndarray
    gap_rows: np.ndarray
    share: np.ndarray
    mean_precision: np.ndarray


class MatrixPrior(NamedTuple):
    """The fields of `Conjugate`, its average's direction, the log determinant at level 1, and the
    fields of `CenterScales`."""

    scale: np.ndarray
    dof: float
    average_dof: float
    lam_scale: np.ndarray
    lam_dof: np.ndarray
    sizes: np.ndarray
    direction: np.ndarray
    logdet: float
    center_sd: float
    center_normal: np.ndarray


class State(NamedTuple):
    """One chain's point. With z = θ (x − μ), the rows of z have the scale matrix (A, λ).

    ``fills`` are the x in the gaps. ``sums`` and ``within`` (K, T) are z's block sums and y_k'y_k.
    """

    mu: np.ndarray
    theta: np.ndarray
    fills: np.ndarray
    sums: np.ndarray
    within: np.ndarray
    weights: np.ndarray
    A: np.ndarray
    inverse: np.ndarray
    lam: np.ndarray
    numbers: np.ndarray
    log_center_scales: np.ndarray


def arrange(problem: Problem, prior: DefaultPrior) -> tuple[Columns, MatrixPrior]:
    """What all chains share."""
    blocks, order = problem.partition, problem.partition.indicator.indices
    x = np.ascontiguousarray(((problem.residuals - prior.mean) / prior.unit).T[order])
    variables, rows = np.nonzero(np.isnan(x))
    x[variables, rows] = 0.0
    columns = Columns(
        x=x,
        ends=blocks.indicator.indptr.astype(np.intp),
        gap_ends=np.searchsorted(variables, np.arange(blocks.n + 1)),
        gap_rows=np.array(rows),
        share=(prior.counts / blocks.sum(prior.counts)[blocks.codes])[order],
        mean_precision=(prior.unit / prior.mean_sd)[order] ** 2,
    )
    conjugate, (A, lam) = prior.conjugate, prior.start
    return columns, MatrixPrior(
        scale=np.array(conjugate.scale, order="C"),
        dof=float(conjugate.dof),
        average_dof=float(conjugate.average_dof),
        lam_scale=np.array(conjugate.lam_scale),
        lam_dof=np.array(conjugate.lam_dof),
        sizes=blocks.sizes.astype(float),
        direction=average_direction(blocks.sizes),
        logdet=float(Precision.of(A[None], lam[None], blocks.sizes).logdet[0]),
        center_sd=prior.center_scales.sd,
        center_normal=prior.center_scales.normal,
    )


def scattered_start(
    columns: Columns,
    matrix: MatrixPrior,
    prior: DefaultPrior,
    problem: Problem,
    rng: np.random.Generator,
) -> State:
    """Means and scales about twice as far from their plug-in values as the posterior's are, ν from
    its prior, and the matrix from the approximate posterior. The sums are left to `add_up`."""
    x, ends, gap_ends, _, share, _ = columns
    blocks, gaps, T = Partition.from_sizes(np.diff(ends)), np.diff(gap_ends), x.shape[1]
    F, lam = prior.approximation.draw(1, rng)
    A = F @ np.swapaxes(F, 1, 2)
    spread = 2 * np.sqrt(np.minimum(lam[0], 1)[blocks.codes] / (T - gaps))
    mu, logs = spread * rng.standard_normal((2, blocks.n))
    mu = mu * problem.mean.intercept
    theta = np.exp(
        problem.structure.samples_scales * (logs - blocks.sum(share * logs)[blocks.codes])
    )
    sums, within = np.empty((blocks.K, T)), np.empty((blocks.K, T))
    logdet = Precision.of(A, lam, blocks.sizes).logdet[0]
    numbers = np.array(
        [1 + rng.gamma(NU_SHAPE) / NU_RATE, (logdet - matrix.logdet) / (2 * blocks.n)]
    )
    inverse, fills = np.linalg.inv(A[0]), np.repeat(mu, gaps)
    weights, log_D = np.ones(T), np.zeros(blocks.K)
    return State(mu, theta, fills, sums, within, weights, A[0], inverse, lam[0], numbers, log_D)
