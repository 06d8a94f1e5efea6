"""The priors with named dimensions."""

from collections.abc import Sequence
from itertools import combinations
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
    add_block_dims,
    batch_axes,
    batch_dims,
    by_block,
    by_variable,
    named,
)
from pymc_block.dims.data import take_by_coords
from pymc_block.distributions.block_names import check_scales_center, partition_behind
from pymc_block.distributions.named_transform import NamedTransform, to_axes
from pymc_block.distributions.naming import last_coords
from pymc_block.distributions.priors import correlation as correlation_prior
from pymc_block.distributions.priors import covariance as priors
from pymc_block.distributions.priors import scales
from pymc_block.distributions.priors.correlation import Partials
from pymc_block.distributions.priors.hyperparameters import Center, is_symbolic
from pymc_block.distributions.transform import BlockCorrelation
from pymc_block.labels.partition import PartitionLike


class BlockCorrelationPrior(DimDistribution):
    """`pymc_block.BlockCorrelationPrior` for `pymc.dims`.

    Parameters
    ----------
    partition, eta, center, strength, start, partials
        As for `pymc_block.BlockCorrelationPrior`. ``eta``, ``strength`` and ``center`` may have
        batch dimensions. A plain array as ``center`` is in the order of the coords.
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
        given = _Hyperparameters(pair, center, eta=eta, strength=strength)
        batch, size = batch_axes(given.named, given.core, dim_lengths)
        rv = correlation_prior.BlockCorrelationPrior.dist(
            blocks, start=start, partials=partials, size=size, rng=rng, **given.on_axes(batch)
        )
        return as_xtensor(rv, dims=(*batch, *pair))


def BlockCovariancePrior(
    name: str,
    partition: PartitionLike,
    *,
    core_dims: Sequence[str],
    eta: Named | None = None,
    center: Center = None,
    strength: Named | None = None,
    scale: Named = 1.0,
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
        The dimensions of a batch of independent matrices. Those of the hyperparameters are added.

    Examples
    --------
    >>> import pymc_block.dims as pbd
    >>> with pm.Model():
    ...     A, lam = pbd.BlockCovariancePrior("cov", list("aabb"), core_dims=("block", "other"))
    >>> A.dims, lam.dims
    (('block', 'other'), ('block',))
    """
    blocks, pair = add_block_dims(partition, core_dims, center)
    given = _Hyperparameters(pair, center, eta=eta, strength=strength, scale=scale)
    batch = given.batch(dims)
    axes = (*batch, *pair)
    A, lam = priors.BlockCovariancePrior(
        name, blocks, start=start, partials=partials, dims=axes, **given.on_axes(batch)
    )
    return as_xtensor(A, dims=axes), as_xtensor(lam, dims=axes[:-1])


def BlockScalePrior(
    name: str,
    partition: PartitionLike,
    *,
    core_dims: str,
    center: ArrayLike | XTensorVariable | None = None,
    spread: Named = 1.0,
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
        The dimensions of a batch of independent scales. Those of the other arguments are added.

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
    given = _Hyperparameters([dim], center, spread=spread)
    batch, matrix = given.batch(dims), None
    if rho is not None:
        pair = rho.dims[-2:]
        batch = batch_dims([*batch, *rho.dims], pair)
        blocks, matrix = by_block(blocks, pair), to_axes(rho, [*batch, *pair])
    sigma = scales.BlockScalePrior(
        name, blocks, start=start, dims=(*batch, dim), rho=matrix, **given.on_axes(batch)
    )
    return as_xtensor(sigma, dims=(*batch, dim))


class _Hyperparameters:
    """A prior's arguments. Numbers stay numbers, which the plain prior checks."""

    def __init__(self, core: Sequence[str], center: Any, **numbers: Any) -> None:
        self.center = center
        self.numbers = {
            name: named(name, x) if hasattr(x, "dims") else x for name, x in numbers.items()
        }
        parts = list(center) if isinstance(center, tuple | list) else [center]
        self.parts = [named("center", x) for x in parts] if is_symbolic(center) else []
        self.named = [x for x in self.numbers.values() if hasattr(x, "dims")] + self.parts
        #: The core dimensions of the centre, which for coarser blocks are not the prior's.
        self.own = _matrix_dims(self.parts[0], core) if self.parts and core[1:] else list(core)
        self.core = [*core, *self.own]

    def batch(self, dims: Sequence[str]) -> list[str]:
        """``dims``, and then any other batch dimensions of the arguments."""
        implied = [dim for x in self.named for dim in x.type.dims]
        return batch_dims([*batch_dims(dims, self.core), *implied], self.core)

    def on_axes(self, batch: Sequence[str]) -> dict[str, Any]:
        """The plain prior's arguments."""
        given = {k: to_axes(x, batch) if hasattr(x, "dims") else x for k, x in self.numbers.items()}
        if len(self.parts) == 2:
            A, lam = self.parts
            own = [dim for dim in self.own if dim in lam.type.dims]
            center = to_axes(A, [*batch, *self.own]), to_axes(lam, [*batch, *own])
        else:
            center = to_axes(self.parts[0], [*batch, *self.own]) if self.parts else self.center
        return given | {"center": center}


def _matrix_dims(center: XTensorVariable, pair: Sequence[str]) -> list[str]:
    """The two dimensions of a centre's blocks. They are the prior's ``pair``, or its own."""
    dims = center.type.dims
    if len(dims) < 2 or set(pair) <= set(dims):
        return list(pair)
    for first, second in reversed(list(combinations(dims, 2))):
        names = last_coords(first)
        if names is None or not names.equals(last_coords(second)):
            continue
        if partition_behind(center, len(names)) is not None:
            return [first, second]
    return list(pair)
