"""`BlockMvNormal` and `BlockMvStudentT` with named dimensions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.dims.distributions.core import DimDistribution
from pytensor.graph.basic import Variable
from pytensor.xtensor import as_xtensor
from pytensor.xtensor.type import XTensorVariable

from pymc_block._util.messages import quote, warning_once
from pymc_block.dims.axes import (
    Lengths,
    Named,
    batch_axes,
    by_block,
    by_variable,
    named,
)
from pymc_block.dims.data import align_data, aligned, take_by_coords
from pymc_block.distributions import multivariate
from pymc_block.distributions.block_names import reordered
from pymc_block.distributions.named_transform import NamedTransform, to_axes
from pymc_block.distributions.naming import array_order, last_coords
from pymc_block.distributions.new_data import watch_data
from pymc_block.distributions.noncentered import Noncentered, check_noncentered
from pymc_block.distributions.rows import RowDistribution
from pymc_block.labels.names import flat_index
from pymc_block.labels.partition import Partition, PartitionLike

_MATRICES = ("A", "chol", "rho")


class _NamedRows(DimDistribution):
    plain: type[RowDistribution]

    def __new__(
        cls,
        name: str,
        *args: Any,
        noncentered: bool = False,
        model: pm.Model | None = None,
        **kwargs: Any,
    ) -> XTensorVariable:
        with pm.modelcontext(model), warning_once():
            if check_noncentered(noncentered, kwargs):
                variable = _core_dims(kwargs.get("core_dims"), kwargs)[0]
                kwargs["default_transform"] = NamedTransform(
                    Noncentered.name, lambda rv: Noncentered(), variable
                )
            if kwargs.get("observed") is not None:
                kwargs["observed"] = named("observed", kwargs["observed"])
            core = _core_dims(kwargs.get("core_dims"), kwargs)
            align_data([*args, *kwargs.values()], core)
            parameters = [x for key, x in kwargs.items() if key != "observed"]
            watch_data(kwargs.get("observed"), [*args, *parameters], core[0])
            x = super().__new__(cls, name, *args, **kwargs)
            return take_by_coords(x, x.dims)

    @classmethod
    def _dist(
        cls,
        partition: PartitionLike,
        core_dims: str | Sequence[str] | None,
        lengths: Lengths | None,
        rng: Variable | None,
        **given: Named | None,
    ) -> XTensorVariable:
        variable, *pair = _core_dims(core_dims, given)
        blocks = by_block(by_variable(partition, variable), pair)
        if not any(last_coords(dim) is not None for dim in pair):
            blocks = _in_order_of_matrix(blocks, given, pair)
        own_names = {variable: blocks.variables} | dict.fromkeys(pair, blocks.labels)
        lacking = {dim: names for dim, names in own_names.items() if last_coords(dim) is None}
        params = {
            name: named(name, aligned(name, x, lacking))
            for name, x in given.items()
            if x is not None
        }
        batch, size = batch_axes(list(params.values()), [variable, *pair], lengths)
        axes = {}
        for name, x in params.items():
            own = {"nu": [], "mu": [variable], "sigma": [variable]}.get(name, pair)
            own = ([d for d in pair if d in x.type.dims] or pair)[:1] if name == "lam" else own
            if stray := [dim for dim in x.type.dims if dim not in (*batch, *own)]:
                raise ValueError(f"{name} cannot have the dimension {quote(stray)}")
            axes[name] = to_axes(x, [*batch, *own])
        return as_xtensor(
            cls.plain.dist(partition=blocks, size=size, rng=rng, **axes), dims=(*batch, variable)
        )


class BlockMvNormal(_NamedRows):
    """`pymc_block.BlockMvNormal` for `pymc.dims`.

    Parameters
    ----------
    mu, sigma : xtensor_like
        They may have the variables' dimension, and any batch dimensions.
    partition : Partition or labels
        The block of each variable. Names are matched to the coords of the variables' dimension,
        and the blocks' labels to the coords of the matrix's two dimensions.
    A, chol, rho, lam : xtensor_like
        As for `pymc_block.BlockMvNormal`. The matrix has two dimensions of length K, and ``lam``
        has either one.
    core_dims : str, or three of them
        The variables' dimension. If the matrix has batch dimensions too, add those of its rows
        and of its columns.
    noncentered : bool, default False
        As for `pymc_block.BlockMvNormal`.

    Examples
    --------
    >>> import pymc_block.dims as pbd
    >>> labels = {"XOM": "energy", "JPM": "banks", "CVX": "energy"}
    >>> with pm.Model(coords={"day": range(9), "stock": ["CVX", "JPM", "XOM"]}):
    ...     rho = pbd.BlockCorrelationPrior("rho", labels, core_dims=("sector", "other"))
    ...     x = pbd.BlockMvNormal(
    ...         "x", rho=rho, partition=labels, core_dims="stock", dims=("stock", "day")
    ...     )
    >>> x.dims
    ('stock', 'day')
    """

    plain = multivariate.BlockMvNormal

    @classmethod
    def dist(
        cls,
        mu: Named = 0.0,
        *,
        partition: PartitionLike,
        A: Named | None = None,
        chol: Named | None = None,
        lam: Named | None = None,
        rho: Named | None = None,
        sigma: Named | None = None,
        core_dims: str | Sequence[str] | None = None,
        dim_lengths: Lengths | None = None,
        rng: Variable | None = None,
    ) -> XTensorVariable:
        """The distribution outside a model."""
        matrix = {"A": A, "chol": chol, "lam": lam, "rho": rho}
        return cls._dist(partition, core_dims, dim_lengths, rng, mu=mu, sigma=sigma, **matrix)


class BlockMvStudentT(_NamedRows):
    """`pymc_block.BlockMvStudentT` for `pymc.dims`.

    Parameters
    ----------
    nu : xtensor_like
        The positive degrees of freedom, with batch dimensions only.
    mu, partition, A, chol, lam, rho, sigma, core_dims, noncentered
        As for `BlockMvNormal` in this module.

    Examples
    --------
    >>> import pymc_block.dims as pbd
    >>> with pm.Model(coords={"item": list("xyz")}):
    ...     x = pbd.BlockMvStudentT("x", 4, rho=0.5, partition=list("aaa"), core_dims="item")
    >>> x.dims
    ('item',)
    """

    plain = multivariate.BlockMvStudentT

    @classmethod
    def dist(
        cls,
        nu: Named,
        mu: Named = 0.0,
        *,
        partition: PartitionLike,
        A: Named | None = None,
        chol: Named | None = None,
        lam: Named | None = None,
        rho: Named | None = None,
        sigma: Named | None = None,
        core_dims: str | Sequence[str] | None = None,
        dim_lengths: Lengths | None = None,
        rng: Variable | None = None,
    ) -> XTensorVariable:
        """The distribution outside a model."""
        matrix = {"A": A, "chol": chol, "lam": lam, "rho": rho}
        return cls._dist(
            partition, core_dims, dim_lengths, rng, nu=nu, mu=mu, sigma=sigma, **matrix
        )


def _in_order_of_matrix(blocks: Partition, params: dict[str, Any], pair: list[str]) -> Partition:
    """The partition with its blocks in the order of the rows of a labelled matrix."""
    for name in _MATRICES:
        if pair and pair[0] in getattr(params[name], "indexes", ()):
            rows = flat_index(params[name].indexes[pair[0]])
            if len(rows) == blocks.K:
                return reordered(blocks, np.argsort(array_order(name, rows, blocks.labels)))
    return blocks


def _core_dims(core_dims: str | Sequence[str] | None, params: dict[str, Any]) -> list[str]:
    """The variables' dimension, and then those of the matrix's rows and columns if it has any."""
    given = [core_dims] if isinstance(core_dims, str) else list(core_dims or ())
    matrix = next((params[name] for name in _MATRICES if params.get(name) is not None), None)
    own = list(getattr(matrix, "dims", ()))
    variable, pair = [d for d in given if d not in own], [d for d in given if d in own] or own
    if len(variable) != 1 or len(pair) not in (0, 2):
        raise ValueError(
            f"core_dims must name the variables' dimension, and also the matrix's two if it has "
            f"more; it is {core_dims!r}, and the matrix has {tuple(own)}"
        )
    return variable + pair
