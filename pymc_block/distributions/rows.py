"""What the distributions of rows share."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_block._util.messages import warning_once
from pymc_block._util.types import TableLike
from pymc_block.distributions.base import Batch, GraphRV, constant
from pymc_block.distributions.naming import check_order, partition_of, read_variables, take_by_name
from pymc_block.distributions.new_data import watch_data
from pymc_block.distributions.noncentered import check_noncentered
from pymc_block.labels.partition import PartitionLike


class RowRV(GraphRV):
    """Rows of a partition's n variables. The first parameter is the mean."""

    #: The position of the blocks' codes among the parameters.
    codes_index: int

    def make_node(self, *inputs: Variable) -> Apply:
        node = super().make_node(*inputs)
        partition = partition_of(self.dist_params(node)[self.codes_index])
        if partition is not None and partition.variables is not None:
            take_by_name(node.outputs[1], partition.variables)
        return node


class RowDistribution(Continuous):
    """A distribution of a `RowRV`."""

    #: The transform of ``noncentered=True``.
    noncentering: type[Transform]

    def __new__(
        cls,
        name: str,
        *args: Any,
        partition: PartitionLike,
        observed: "TableLike | Variable | None" = None,
        noncentered: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        if check_noncentered(noncentered, kwargs | {"observed": observed}):
            kwargs["default_transform"] = cls.noncentering()
        with warning_once():
            partition, data = read_variables(partition, observed, kwargs.get("dims"))
            if data is not None:
                cls._check_data(data, kwargs)
            dims = kwargs.get("dims") or (None,)
            watch_data(data, [*args, *kwargs.values()], dims if isinstance(dims, str) else dims[-1])
            return super().__new__(cls, name, *args, partition=partition, observed=data, **kwargs)

    @classmethod
    def _check_data(cls, data: TensorVariable, arguments: dict[str, Any]) -> None:
        """Refuse observations that the distribution cannot take."""

    @classmethod
    def _dist(cls, params: list[TensorVariable], **kwargs: Any) -> TensorVariable:
        shape, n = kwargs.get("shape"), params[0].type.shape[-1]
        width = shape[-1] if isinstance(shape, tuple | list) and shape else shape
        if isinstance(width, int | np.integer) and width != n:
            raise ValueError(
                f"the last axis has length {width}, but the partition has {n} variables"
            )
        return super().dist(params, **kwargs)


def codes_for(value: TensorVariable, codes: TensorVariable) -> np.ndarray:
    """The block of each of the value's variables, with a warning if their order is in doubt."""
    check_order(value, codes)
    return constant(codes, 1)


def with_heavy_tails(
    rng: Variable, x: TensorVariable, nu: TensorVariable, batch: Batch
) -> tuple[Variable, TensorVariable]:
    """The next generator, and Student-t rows from the normal rows ``x``."""
    rng, precision = pm.Gamma.dist(nu / 2, nu / 2, size=batch, rng=rng).owner.outputs
    return rng, x / pt.sqrt(precision)[..., None]
