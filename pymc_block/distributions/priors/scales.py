"""`BlockScalePrior`: a hierarchical prior for the scales of many variables."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block.classical.arguments import read_start
from pymc_block.classical.mle import Estimate
from pymc_block.distributions.block_names import check_scales_center, label_axes
from pymc_block.distributions.naming import Dims, last_coords, match_coords
from pymc_block.distributions.ops.linalg import floats
from pymc_block.distributions.ops.markers import BuiltFor, RhoToLam
from pymc_block.distributions.ops.scales import block_scales
from pymc_block.distributions.parameters import block_matrix
from pymc_block.distributions.priors.batch import Size, batch_shape, with_batch_of
from pymc_block.distributions.priors.hyperparameters import (
    leading_shape,
    number_or,
    positive,
    scales_center,
)
from pymc_block.distributions.priors.whitening import BlockAffine, ScaledLog
from pymc_block.labels import labelled
from pymc_block.labels.partition import Partition, PartitionLike, as_partition

#: The prior standard deviation of the logarithm of a block's scale: a factor of 50 either way.
LOG_SCALE_SD = 2.0


def BlockScalePrior(
    name: str,
    partition: PartitionLike,
    *,
    center: ArrayLike | TensorVariable | None = None,
    spread: TensorLike = 1.0,
    start: Estimate | None = None,
    dims: Dims = None,
    rho: TensorLike | None = None,
    size: Size = None,
) -> TensorVariable:
    r"""A hierarchical prior for the scales ``sigma``: a level for each block, and ratios to it.

    The data fix σ_i √(1 − ρ_kk) far better than σ_i or ρ_kk. So n independent priors on the scales
    all pull the within-block correlations the same way. Here the logarithms of the ratios sum to
    zero in each block, and only one wide prior for each block bears on its level.

    $$
    \log \sigma_i = \log c_i + s (z_i - \bar z_k) + \log \frac{l_k}{\sqrt{1-\rho_{kk}}},
    \qquad z_i \sim \mathcal{N}(0, 1), \qquad \log l_k \sim \mathcal{N}(0, 2^2)
    $$

    Here c is ``center`` and s is ``spread``. Without ``rho``, the last term is absent, and:

    | | |
    |---|---|
    | Support | positive $\sigma$, with the geometric mean of $c$ in each block |
    | Mean | $\log c_i$, for $\log \sigma_i$ |
    | Variance | $s^2 (1 - 1/n_k)$, for $\log \sigma_i$ |

    Beside `BlockCorrelationPrior`, pass its ``rho``. Beside `BlockCovariancePrior` leave that out:
    the covariance supplies the levels, and each block keeps the geometric mean of ``center``.

    Parameters
    ----------
    name : str
        The name of the scales. The sampled variables are ``{name}_raw``, and with ``rho`` also
        ``{name}_level``.
    partition : Partition or labels
        The block of each variable. Names are matched to the coords of the last of ``dims``.
        Without those they must be in the order of the data's columns, and become the coords.
    center : float, vector (n,) or tensor (..., n), optional
        The typical scales. The default is the scales of ``start``, or 1. A Series is matched by
        name, and so is a variable that has names, such as another `BlockScalePrior`. A plain array
        is in the order of the coords, if there are any.
    spread : tensor_like
        The prior standard deviation of each log scale, before its block's mean is taken out.
    start : Estimate, optional
        A result of `mle`, to scale the sampler's coordinates by. Give the same one to the
        matrix's prior. Unless you give ``center``, it also centres this prior on the data's own
        scales.
    dims : str, or several, optional
        Any batch dimensions, and then one of length n.
    rho : tensor_like, shape (..., K, K), optional
        The correlations. Block k's scales are then multiplied by level_k / √(1 − ρ_kk), where each
        level is log-normal about 1 with a log SD of 2. Each matrix of a batch has its own
        levels.
    size : int or tuple of int, optional
        The shape of a batch of independent scales.

    Returns
    -------
    TensorVariable, shape (..., n)

    Examples
    --------
    >>> blocks, data = list("aaabb"), np.random.default_rng(0).normal(size=(50, 5))
    >>> with pm.Model() as model:
    ...     rho = pb.BlockCorrelationPrior("rho", blocks, partials="uniform")
    ...     sigma = pb.BlockScalePrior("sigma", blocks, rho=rho)
    ...     x = pb.BlockMvNormal("x", rho=rho, sigma=sigma, partition=blocks, observed=data)
    >>> pm.draw(sigma, random_seed=1).shape
    (5,)
    """
    blocks = as_partition(match_coords(partition, last_coords(dims)))
    check_scales_center(center, partition, blocks)
    spread = positive("spread", spread)
    batch = with_batch_of(batch_shape(size, dims, 1), blocks, spread=spread)
    if rho is not None:
        blocks, rho = block_matrix("rho", rho, blocks)
    unit_levels = rho is None and center is None and start is None
    rows, lam = 1, None
    if start is not None:
        matrix, rows = read_start(start, blocks)
        lam = matrix.lam / matrix.to_entries()[0]
        if center is None and start.kind == "correlation":
            center = start.sigma[labelled.variable_order(start.partition, blocks)]
    factor = None
    if isinstance(center, TensorVariable):
        factor, center = scales_center(center, blocks), None
        batch = np.broadcast_shapes(batch, leading_shape("center", factor, 1))
    center = labelled.by_variable(1.0 if center is None else center, "center", blocks)
    if (center <= 0).any():
        raise ValueError(f"center must be positive, but its smallest entry is {center.min():g}")
    counts = np.full(blocks.n, rows)
    raw, share = _raw_scales(name, blocks, spread, counts, lam, dims, batch)
    level = within = floats(np.ones(blocks.K))
    if rho is not None:
        level = _levels(name, blocks, rho, batch, lam, rows)
        within = RhoToLam.of(rho, blocks.sizes)
    sigma = block_scales(raw, level, within, center, share, blocks.codes)
    sigma = sigma if factor is None else factor * sigma
    sigma = BuiltFor.of(sigma, blocks, unit_levels=unit_levels)
    sigma = pm.Deterministic(name, sigma, dims=dims)
    for x in (sigma, pm.modelcontext(None)[f"{name}_raw"]):
        label_axes(x, blocks.variables)
    return sigma


def _levels(
    name: str,
    blocks: Partition,
    rho: TensorVariable,
    batch: tuple[int, ...],
    lam: np.ndarray | None,
    rows: int,
) -> TensorVariable:
    """Each block's factor times √λ (..., K), which the data pin better than the factor."""
    shape = (*np.broadcast_shapes(leading_shape("rho", rho, 2), batch), blocks.K)
    if lam is None:
        level = pm.LogNormal(f"{name}_level", 0, LOG_SCALE_SD, shape=shape)
    else:
        point = np.broadcast_to(np.sqrt(np.where(blocks.sizes > 1, lam, 1)), shape)
        level = log_normal(f"{name}_level", 1.0, LOG_SCALE_SD, point, level_step(blocks, rows))
    label_axes(level, blocks.labels)
    return level


def level_step(blocks: Partition, rows: int) -> np.ndarray:
    """The posterior SD of each log √λ_k, which has rows · (n_k − 1) degrees of freedom."""
    return 1 / np.sqrt(2 * rows * np.maximum(blocks.sizes - 1, 1))


def relative_scales(
    name: str,
    blocks: Partition,
    spread: float,
    counts: np.ndarray,
    lam: np.ndarray | None,
    dims: Dims,
) -> TensorVariable:
    """Factors (n,) whose logarithms, weighted by ``counts``, sum to zero in each block.

    With ``lam``, a correlation matrix's λ, the coordinates suit ``counts`` values per variable.
    """
    raw, share = _raw_scales(name, blocks, floats(spread), counts, lam, dims, ())
    ones = floats(np.ones(blocks.K))
    return block_scales(raw, ones, ones, np.ones(blocks.n), share, blocks.codes)


def _raw_scales(
    name: str,
    blocks: Partition,
    spread: TensorVariable | np.ndarray,
    counts: np.ndarray,
    lam: np.ndarray | None,
    dims: Dims,
    batch: tuple[int, ...],
) -> tuple[TensorVariable, np.ndarray]:
    """The free log scales (..., n), and each one's share (n,) of its block's mean."""
    n, transform = blocks.n, None
    if lam is not None:
        # Only the prior informs a block's mean, which `block_scales` takes out again.
        typical = number_or(spread, 1.0)
        free = np.diag(typical / np.sqrt(blocks.sizes))
        within = 1 / np.sqrt(1 + 1 / lam + 1 / (typical**2 * counts.mean()))
        transform = BlockAffine(blocks, np.zeros(n), np.ones(n), counts, within, free)
    sd = spread[..., None] if spread.ndim else spread
    raw = pm.Normal(f"{name}_raw", 0, sd, shape=(*batch, n), dims=dims, default_transform=transform)
    return raw, counts / blocks.sum(counts)[blocks.codes]


def log_normal(
    name: str,
    median: TensorLike,
    spread: float,
    point: ArrayLike,
    step: ArrayLike,
    dims: Dims = None,
) -> TensorVariable:
    """A log-normal variable that starts at ``point``, and moves in relative steps of ``step``."""
    log = pt.log if isinstance(median, TensorVariable) else np.log
    return pm.CustomDist(
        name,
        (log(median) + np.zeros(np.shape(point))).astype(floats(0).dtype),
        floats(spread),
        floats(point),
        dist=lambda mu, sigma, point, size: pm.LogNormal.dist(mu, sigma, size=size),
        support_point=lambda rv, size, mu, sigma, point: pt.zeros_like(rv) + point,
        class_name="LogNormal",
        default_transform=ScaledLog(point, step),
        dims=dims,
    )
