"""`BlockCovariancePrior`, which adds several variables, as ``pm.LKJCholeskyCov`` does."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block.algebra.canonical import PLACEHOLDER
from pymc_block.classical.arguments import read_center, read_start
from pymc_block.classical.mle import Estimate
from pymc_block.distributions.block_names import check_center, in_order_of_dims, label_axes
from pymc_block.distributions.ops.linalg import fill, fill_singles, floats, to_correlation
from pymc_block.distributions.ops.markers import BuiltFor, FromFactor, FromWhitener, RhoToCanonical
from pymc_block.distributions.priors.batch import Size, batch_shape, with_batch_of
from pymc_block.distributions.priors.conjugate import Centred, PackedConjugate
from pymc_block.distributions.priors.correlation import (
    DEFAULT_STRENGTH,
    BlockCorrelationPrior,
    Partials,
    is_centred,
)
from pymc_block.distributions.priors.hyperparameters import (
    Canonical,
    Center,
    is_symbolic,
    leading_shape,
    matrix_center,
    number_or,
    positive,
)
from pymc_block.distributions.priors.scales import (  # noqa: F401
    LOG_SCALE_SD,
    BlockScalePrior,
    level_step,
    log_normal,
    relative_scales,
)
from pymc_block.distributions.priors.whitening import Bartlett, pack, unpack
from pymc_block.labels.partition import Partition, PartitionLike, as_partition
from pymc_block.model.blocks.conjugate import Conjugate
from pymc_block.model.blocks.moments import Moments


def BlockCovariancePrior(
    name: str,
    partition: PartitionLike,
    *,
    eta: TensorLike | None = None,
    center: Center = None,
    strength: TensorLike | None = None,
    scale: TensorLike = 1.0,
    start: Estimate | None = None,
    dims: tuple[str, ...] | None = None,
    partials: Partials = "lkj",
    size: Size = None,
) -> tuple[TensorVariable, TensorVariable]:
    r"""A prior for a block covariance matrix: A positive definite, and λ positive.

    Give ``eta``, or else ``center`` and ``strength``. The model records ``{name}_A``,
    ``{name}_lam`` and the correlations ``{name}_rho``.

    With a centre (A₀, λ₀), A is inverse-Wishart and each λ_k is inverse-gamma:

    $$
    f(A, \lambda) \propto \det(A)^{-(m+K+1)/2} e^{-s \, \mathrm{tr}(A_0 A^{-1})/2}
    \prod_k \lambda_k^{-a_k-1} e^{-(a_k-1) \lambda_{0k} / \lambda_k}
    $$

    | | |
    |---|---|
    | Support | positive definite $A$, and positive $\lambda$ |
    | Mean | $A_0$ and $\lambda_0$ |
    | Variance | $2 A_{0,kk}^2 / (s-2)$ for $A_{kk}$; $\lambda_{0k}^2 / (a_k-2)$ for $\lambda_k$ |

    For the ``strength`` s, m is K + 1 + s, and a_k is 1 + s (n_k − 1) / 2.

    Parameters
    ----------
    name : str
        The prefix of the variables.
    partition : Partition or labels
        The block of each variable.
    eta : tensor_like, default 2
        The correlations follow ``BlockCorrelationPrior(eta=eta)``. Independently, each √λ_k (or
        a one-variable block's SD) is log-normal about ``scale``, with a log SD of 2.
    center : BlockMatrix, Estimate, a pair of tensors (A, lam), or correlations, optional
        The prior mean of an inverse-Wishart A and inverse-gamma λ. The default is the identity.
        Correlations are a number, an array (K, K) or a tensor. A DataFrame is matched by name, and
        a plain array is in the order of ``Partition.labels``. The variables of another prior may
        be on the same blocks or on coarser ones.
    strength : tensor_like, default 5
        How many rows of data the centre is worth.
    scale : tensor_like
        The typical size of a variable. It multiplies the SDs of ``center`` too.
    start : Estimate, optional
        A result of `mle`, to start at and to scale the sampler's coordinates by. It leaves
        this prior as it is.
    dims : tuple of str, optional
        Any batch dimensions, and two of length K, to label the recorded variables with. The
        blocks are put in the order of their coords. Without ``dims`` the labels become the coords.
    partials : {"lkj", "uniform"}
        As for `BlockCorrelationPrior`; "uniform" takes the place of ``eta``.
    size : int or tuple of int, optional
        The shape of a batch of independent matrices.

    Returns
    -------
    A : TensorVariable, shape (..., K, K)
    lam : TensorVariable, shape (..., K)

    Examples
    --------
    >>> blocks, data = list("aaabb"), np.random.default_rng(0).normal(size=(50, 5))
    >>> with pm.Model() as model:
    ...     A, lam = pb.BlockCovariancePrior("cov", partition=blocks)
    ...     x = pb.BlockMvNormal("x", mu=0, A=A, lam=lam, partition=blocks, observed=data)
    >>> pm.draw(A, random_seed=1).shape
    (2, 2)
    """
    given = as_partition(partition)
    scale = positive("scale", scale)
    if dims is not None and (isinstance(dims, str) or len(dims) < 2):
        raise ValueError(f"dims must name two dimensions of length {given.K}, not {dims!r}")
    blocks, batch = in_order_of_dims(given, dims), batch_shape(size, dims, 2)
    if is_centred(eta, center, strength, partials):
        check_center(center, given, blocks, read_as=given)
        strength = positive("strength", DEFAULT_STRENGTH if strength is None else strength)
        batch = with_batch_of(batch, blocks, strength=strength, scale=scale)
        A, lam = _conjugate(name, given, blocks, center, strength, scale, start, batch)
        rho = BuiltFor.of(to_correlation(A, lam, blocks.sizes)[0], blocks)
        label_axes(pm.Deterministic(f"{name}_rho", rho, dims=dims), blocks.labels, blocks.labels)
    else:
        batch = with_batch_of(batch, blocks, scale=scale)
        shared = {"eta": eta, "partials": partials, "start": start, "size": batch or None}
        rho = BlockCorrelationPrior(f"{name}_rho", blocks, dims=dims, **shared)
        A, lam = _with_deviations(name, blocks, rho, scale, start, dims, batch)
    lam = BuiltFor.of(fill_singles(lam, A, blocks.sizes), blocks)
    A = pm.Deterministic(f"{name}_A", BuiltFor.of(A, blocks, is_canonical=True), dims=dims)
    lam = pm.Deterministic(f"{name}_lam", lam, dims=dims and dims[:-1])
    label_axes(A, blocks.labels, blocks.labels)
    label_axes(lam, blocks.labels)
    return A, lam


def _conjugate(
    name: str,
    given: Partition,
    blocks: Partition,
    center: Center,
    strength: TensorVariable | np.ndarray,
    scale: TensorVariable | np.ndarray,
    start: Estimate | None,
    batch: tuple[int, ...],
) -> tuple[TensorVariable, TensorVariable]:
    """(A, λ) from an inverse-Wishart and inverse-gammas."""
    sizes, symbolic = blocks.sizes, is_symbolic(center)
    # The transform needs numbers, so any that will do stand in for tensors.
    known = 0.0 if center is None or symbolic else center
    unscaled = read_center(read_center(known, given), blocks)
    matrix, worth = unscaled * number_or(scale, 1.0) ** 2, number_or(strength, DEFAULT_STRENGTH)
    frame = Conjugate.centred(matrix.A, matrix.lam, sizes, worth, worth)
    prior: Conjugate | Centred = frame
    if symbolic or any(isinstance(x, TensorVariable) or x.ndim for x in (strength, scale)):
        chol, lam = matrix_center(center, given, blocks) if symbolic else Canonical.of(unscaled)
        unit = pt.as_tensor(scale)[..., None]
        scaled = (unit[..., None] * chol).astype(unit.dtype), (unit**2 * lam).astype(unit.dtype)
        prior = Centred(Canonical(*scaled), pt.as_tensor(strength), sizes)
        batch = np.broadcast_shapes(batch, leading_shape("center", chol, 2))
    if start is not None:
        matrix, rows = read_start(start, blocks)
        within = rows * (sizes - 1) * matrix.lam
        frame = frame.update(Moments(rows * matrix.A, within, rows, sizes))
    point = pack(matrix.A, matrix.lam, sizes)
    transform = Bartlett(frame, point)
    packed = PackedConjugate(name, prior, point, size=batch or None, default_transform=transform)
    W, lam = unpack(packed, blocks.K)
    return FromWhitener.of(W), fill(lam, sizes > 1) + floats(np.where(sizes > 1, 0, PLACEHOLDER))


def _with_deviations(
    name: str,
    blocks: Partition,
    rho: TensorVariable,
    scale: TensorVariable | np.ndarray,
    start: Estimate | None,
    dims: tuple[str, ...] | None,
    batch: tuple[int, ...],
) -> tuple[TensorVariable, TensorVariable]:
    """(A, λ) from the correlations, and a log-normal √λ_k."""
    point, step = np.full(blocks.K, number_or(scale, 1.0)), np.ones(blocks.K)
    if start is not None:
        matrix, rows = read_start(start, blocks)
        point = np.sqrt(np.where(blocks.sizes > 1, matrix.lam, np.diag(matrix.A)))
        step = level_step(blocks, rows)
    point = np.broadcast_to(point, (*batch, blocks.K))
    own = log_normal(f"{name}_sd", scale[..., None], LOG_SCALE_SD, point, step, dims and dims[:-1])
    label_axes(own, blocks.labels)
    chol, lam = RhoToCanonical.of(rho, blocks.sizes)
    return FromFactor.of(chol * (own / pt.sqrt(lam))[..., None]), own**2
