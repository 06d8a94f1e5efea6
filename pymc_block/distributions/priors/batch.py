"""The leading axes of a prior that adds several variables to a model."""

from typing import Any, TypeAlias

import numpy as np
import pymc as pm

from pymc_block._util.messages import quote
from pymc_block.distributions.naming import Dims
from pymc_block.distributions.priors.hyperparameters import leading_shape
from pymc_block.labels.partition import Partition

Size: TypeAlias = int | tuple[int, ...] | None


def batch_shape(size: Size, dims: Dims, core: int) -> tuple[int, ...]:
    """The lengths of the axes before the last ``core``, from ``size`` or else from ``dims``."""
    leading = () if dims is None or isinstance(dims, str) else tuple(dims)[:-core]
    lengths = pm.modelcontext(None).dim_lengths
    if size is None:
        if unknown := [dim for dim in leading if dim not in lengths]:
            raise ValueError(f"the model has no dimension {quote(unknown)}; add its coords")
        return tuple(int(lengths[dim].eval(mode="FAST_COMPILE")) for dim in leading)
    shape = np.atleast_1d(size)
    if shape.ndim != 1 or (shape.size and shape.dtype.kind not in "iu") or (shape < 1).any():
        raise ValueError(f"size must be one or more positive whole numbers, not {size!r}")
    if dims is not None and len(leading) != len(shape):
        raise ValueError(f"size has {len(shape)} axes, but dims has {len(leading)} for the batch")
    return tuple(shape.tolist())


def with_batch_of(batch: tuple[int, ...], blocks: Partition, **given: Any) -> tuple[int, ...]:
    """``batch``, broadcast with the shapes of hyperparameters that are numbers."""
    for name, x in given.items():
        shape = leading_shape(name, x)
        if not batch and shape in [(blocks.n,), (blocks.K,)] and shape != (1,):
            raise ValueError(
                f"{name} has {shape[0]} entries, but it is one number for all the variables and "
                f"blocks; if you mean a batch of {shape[0]} priors, pass size={shape[0]}"
            )
    return np.broadcast_shapes(batch, *(leading_shape(name, x) for name, x in given.items()))
