"""The priors with named dimensions."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from numpy.typing import ArrayLike
from pymc.dims.distributions.core import DimDistribution
from pytensor.graph.basic import Variable
from pytensor.xtensor import as_xtensor
from pytensor.xtensor.type import XTensorVariable

from pymc_block.classical.mle import Estimate
from pymc_block.dims.axes import (
    Lengths,
    Named,
    NamedTransform,
    add_block_dims,
    batch_axes,
    batch_dims,
    by_block,
    by_variable,
    named,
    to_axes,
)
from pymc_block.dims.data import take_by_coords
from pymc_block.distributions.block_names import check_scales_center
from pymc_block.distributions.priors import correlation as correlation_prior
from pymc_block.distributions.priors import covariance as priors
from pymc_block.distributions.priors import scales
from pymc_block.distributions.priors.correlation import Center, Partials
from pymc_block.distributions.transform import BlockCorrelation
from pymc_block.labels.partition import PartitionLike


class BlockCorrelationPrior(DimDistribution):
    """`pymc_block.BlockCorrelationPrior` for `pymc.dims`.

    Parameters
    ----------
    partition, eta, center, strength, start, partials
        As for `pymc_block.BlockCorrelationPrior`. ``eta`` and ``strength`` may have batch
        dimensions. A plain array as ``center`` is in the order of the coords.
    core_dims : pair of str
        The dimensions of the rows and the columns. The blocks' labels are matched to their coords
        by name, and become their coords if the model lacks them.

    Examples
    --------
    >>> import pymc_block.dims as pbd
    >>> with pm.Model() as model:
    ...     rho = pbd.BlockCorrelationPrior("rho", list("aabb"), core_dims=("block", "other"))
    >>> model.coords["block"]
    ('a', 'b')
    """

    def __new__(
        cls,
        name: str,
        partition: PartitionLike,
        *,
        core_dims: Sequence[str] | None = None,
        model: pm.Model | None = None,
        **kwargs: Any,
    ) -> XTensorVariable:
        with pm.modelcontext(model):
            blocks, pair = add_block_dims(partition, core_dims, kwargs.get("center"))
            make, free = correlation_prior.default_transform, f"{name}_coordinate"
            kwargs.setdefault(
                "default_transform", NamedTransform(BlockCorrelation.name, make, free)
            )
            rho = super().__new__(cls, name, blocks, core_dims=pair, **kwargs)
            return take_by_coords(rho, pair)

    @classmethod
    def dist(
        cls,
        partition: PartitionLike,
        *,
        eta: Named | None = None,
        center: Center = None,
        strength: Named | None = None,
        start: Estimate | None = None,
        core_dims: Sequence[str] | None = None,
        dim_lengths: Lengths | None = None,
        partials: Partials = "lkj",
        rng: Variable | None = None,
    ) -> XTensorVariable:
        """The distribution outside a model."""
        blocks, pair = add_block_dims(partition, core_dims, center)
        given: dict[str, Any] = {"eta": eta, "strength": strength}
        # Numbers stay numbers, which the plain prior checks.
        params = {name: named(name, x) for name, x in given.items() if hasattr(x, "dims")}
        batch, size = batch_axes(list(params.values()), pair, dim_lengths)
        given |= {name: to_axes(x, batch) for name, x in params.items()}
        rv = correlation_prior.BlockCorrelationPrior.dist(
            blocks, center=center, start=start, partials=partials, size=size, rng=rng, **given
        )
        return as_xtensor(rv, dims=(*batch, *pair))


def BlockCovariancePrior(
    name: str,
    partition: PartitionLike,
    *,
    core_dims: Sequence[str],
    eta: XTensorVariable | float | None = None,
    center: Center = None,
    strength: float | None = None,
    scale: float = 1.0,
    start: Estimate | None = None,
    partials: Partials = "lkj",
    dims: Sequence[str] = (),
) -> tuple[XTensorVariable, XTensorVariable]:
    """`pymc_block.BlockCovariancePrior` for `pymc.dims`: A, and λ with the first of ``core_dims``.

    Parameters
    ----------
    name, partition, eta, center, strength, scale, start, partials
        As for `pymc_block.BlockCovariancePrior`.
    core_dims : pair of str
        As for `BlockCorrelationPrior` in this module.
    dims : sequence of str, optional
        The dimensions of a batch of independent matrices.

    Examples
    --------
    >>> import pymc_block.dims as pbd
    >>> with pm.Model():
    ...     A, lam = pbd.BlockCovariancePrior("cov", list("aabb"), core_dims=("block", "other"))
    >>> A.dims, lam.dims
    (('block', 'other'), ('block',))
    """
    blocks, pair = add_block_dims(partition, core_dims, center)
    eta = eta.values if isinstance(eta, XTensorVariable) else eta
    axes = (*batch_dims(dims, pair), *pair)
    options: dict[str, Any] = {
        "center": center,
        "strength": strength,
        "scale": scale,
        "start": start,
    }
    A, lam = priors.BlockCovariancePrior(
        name, blocks, eta=eta, partials=partials, dims=axes, **options
    )
    return as_xtensor(A, dims=axes), as_xtensor(lam, dims=axes[:-1])


def BlockScalePrior(
    name: str,
    partition: PartitionLike,
    *,
    core_dims: str,
    center: ArrayLike | None = None,
    spread: float = 1.0,
    start: Estimate | None = None,
    rho: XTensorVariable | None = None,
    dims: Sequence[str] = (),
) -> XTensorVariable:
    """`pymc_block.BlockScalePrior` for `pymc.dims`.

    Parameters
    ----------
    name, partition, center, spread, start
        As for `pymc_block.BlockScalePrior`.
    core_dims : str
        The variables' dimension. Names in ``partition`` are matched to its coords.
    rho : xtensor, optional
        The correlations, whose last two dimensions are the blocks'. Each block then has a level.
    dims : sequence of str, optional
        The dimensions of a batch of independent scales. Those of ``rho``'s batch are added.

    Examples
    --------
    >>> import pymc_block.dims as pbd
    >>> with pm.Model(coords={"item": list("wxyz")}):
    ...     sigma = pbd.BlockScalePrior("scale", list("aabb"), core_dims="item")
    >>> sigma.dims
    ('item',)
    """
    (dim,) = [core_dims] if isinstance(core_dims, str) else core_dims
    blocks = by_variable(partition, dim)
    check_scales_center(center, partition, blocks)
    batch, matrix = batch_dims(dims, [dim]), None
    if rho is not None:
        pair = rho.dims[-2:]
        batch = batch_dims([*batch, *rho.dims], pair)
        blocks, matrix = by_block(blocks, pair), to_axes(rho, [*batch, *pair])
    sigma = scales.BlockScalePrior(
        name, blocks, center=center, spread=spread, start=start, dims=(*batch, dim), rho=matrix
    )
    return as_xtensor(sigma, dims=(*batch, dim))
