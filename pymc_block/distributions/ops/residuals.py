"""Rows less their mean, and the quickest way to the block sums of those for each kind of mean."""

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_block.distributions.compat import Tensors
from pymc_block.distributions.ops.patterns import as_regression, is_constant, is_data
from pymc_block.distributions.ops.regression_sums import RegressionSums
from pymc_block.distributions.ops.row_sums import row_sums
from pymc_block.distributions.ops.sums import BlockSums, block_order

_LATE_GAPS = (
    "block distributions cannot take missing values (NaN) through pm.Data, pm.set_data or "
    "pm.Minibatch; pass the array with its gaps to observed= or to pm.observe"
)
_no_late_gaps = CheckAndRaise(ValueError, _LATE_GAPS)


class Residuals:
    """value − mu, with zeros for the gaps. NaN in a constant ``value`` is a gap.

    ``observed`` is the mask of the value's cells, or n ones if it has no ``gaps``.
    """

    def __init__(self, value: TensorVariable, mu: TensorVariable, codes: np.ndarray) -> None:
        self.mu, self.codes = mu, codes
        self.value, self.known = _checked_value(value, len(codes))
        missing = np.zeros(len(codes), dtype=bool) if self.known is None else np.isnan(self.known)
        self.gaps = bool(missing.any())
        self.observed = ~missing if self.gaps else np.ones(len(codes), dtype=bool)
        is_table = self.value.ndim == 2 and is_data(value)
        has_rows = is_table and not self.value.type.broadcastable[0]
        self.regression = as_regression(mu) if has_rows else None
        self.constant_mean = is_table and is_one_row(mu)

    def negated(self) -> TensorVariable:
        """mu − value, whose gradient reaches mu without another pass to change its sign."""
        if self.known is None or not self.gaps:
            return self.mu - self.value
        return pt.where(self.observed, self.mu - np.nan_to_num(self.known), 0)

    def sums(self, weight: TensorVariable, pooled: bool = False) -> Tensors:
        """The sums (..., K) of z = residual · weight and of z², or (..., 1) if ``pooled``."""
        codes = np.zeros_like(self.codes) if pooled else self.codes
        if not is_one_row(weight):
            return row_sums(self.negated() * weight, -pt.ones(len(codes)), codes)
        weight = weight.flatten().astype(self.mu.dtype)
        if not self.constant_mean and self.regression is None:
            return row_sums(self.negated(), -weight, codes)

        order, ends = block_order(self.codes), np.cumsum(np.bincount(codes))
        x = self.value.T[order] if self.known is None else np.ascontiguousarray(self.known.T[order])
        if self.regression is None:
            sums = BlockSums(int(self.gaps))(x, self.mu.flatten()[order], weight[order], ends)
        else:
            order = np.arange(len(codes))[order]
            sums = RegressionSums(int(self.gaps))(x, *self.regression, weight, order, ends)
        return [v.T for v in sums]

    def project(self, V: TensorVariable) -> TensorVariable:
        """The residuals times V', for V of shape (q, n)."""
        if self.known is None or not (self.constant_mean or self.regression):
            return self.negated() @ -V.T
        # The product is taken apart about the columns' means, so that nothing large cancels.
        seen = ~np.isnan(self.known)
        middle = (np.nansum(self.known, axis=0) / np.maximum(seen.sum(axis=0), 1)).astype(V.dtype)
        product = V @ np.nan_to_num(self.known - middle).T.astype(V.dtype, order="C")
        if self.regression is None:
            return (product - self._over_observed(V * (self.mu.flatten() - middle))).T
        X, B = self.regression
        fitted = (self._over_observed(B[:, None] * V) * X.T[:, None]).sum(axis=0)
        return (product + self._over_observed(V * middle) - fitted).T

    def _over_observed(self, M: TensorVariable) -> TensorVariable:
        """The sums of M (..., n) over each row's observed variables: (..., T), or (..., 1)."""
        if self.gaps:
            return pt.dot(M, self.observed.T.astype(M.dtype))
        return M.sum(axis=-1, keepdims=True)


def is_one_row(x: TensorVariable) -> bool:
    return x.ndim <= 2 and all(x.type.broadcastable[:-1])


def _checked_value(value: TensorVariable, n: int) -> tuple[TensorVariable, np.ndarray | None]:
    """The value with its width enforced, and its numbers if they are fixed."""
    value = pt.as_tensor(value)
    if value.ndim == 0 or value.type.shape[-1] not in (None, n):
        raise ValueError(
            f"the value has shape {value.type.shape}, but its last axis must hold "
            f"the partition's {n} variables"
        )
    if is_constant(value):
        known = value.data if isinstance(value, Constant) else value.eval(mode="FAST_COMPILE")
        if known.shape[-1] == n:
            return pt.as_tensor(known), known
    elif is_data(value):
        # Samplers that run outside Python lose the message of the check in the graph.
        has_dims = value.owner and type(value.owner.op).__name__ == "TensorFromXTensor"
        source = value.owner.inputs[0] if has_dims else value
        if isinstance(source, SharedVariable) and np.isnan(source.get_value(borrow=True)).any():
            raise ValueError(_LATE_GAPS)
        width = CheckAndRaise(
            ValueError,
            f"the data do not have a column for each of the {n} labels; give one label per column, "
            "or give the data dims whose coords name the columns",
        )
        value = _no_late_gaps(width(value, pt.eq(value.shape[-1], n)), ~pt.isnan(value.sum()))
    return pt.specify_shape(value, (*value.type.shape[:-1], n)), None
