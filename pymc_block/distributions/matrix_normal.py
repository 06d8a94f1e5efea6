"""`BlockMatrixNormal`: rows that are related to one another.

With the rows' covariance R = LL', the rows of L⁻¹(X − M) are independent, and each is a
`BlockMvNormal` about zero (Dawid, 1981).
"""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block.distributions.base import Batch
from pymc_block.distributions.multivariate import BlockMvNormalRV, rows_logp
from pymc_block.distributions.naming import last_coords
from pymc_block.distributions.noncentered import NoncenteredMatrix, for_each_row
from pymc_block.distributions.ops.linalg import diagonal, floats, log_diagonal
from pymc_block.distributions.ops.patterns import as_regression, is_constant, is_data
from pymc_block.distributions.parameters import canonical_parameters
from pymc_block.distributions.related_rows import in_order_of_rows, row_factor
from pymc_block.distributions.rows import RowDistribution, RowRV, codes_for
from pymc_block.labels.partition import PartitionLike, as_partition

_NO_MISSING = (
    "BlockMatrixNormal cannot take missing values (NaN), because each one ties all the rows and "
    "columns together; drop their rows or columns, or make the matrix latent, and give the cells "
    "that were observed a likelihood of their own"
)


class BlockMatrixNormalRV(RowRV):
    """Parameters are (mu, sigma, chol, lam, codes, rowchol). One row of mu may stand for all."""

    name = "BlockMatrixNormal"
    extended_signature = "[rng],[size],(m,n),(n),(k,k),(k),(n),(t,t)->[rng],(t,n)"
    _print_name = ("BlockMatrixNormal", "\\operatorname{BlockMatrixNormal}")
    codes_index = 4

    @staticmethod
    def draw(
        rng: Variable, batch: Batch, *params: TensorVariable
    ) -> tuple[Variable, TensorVariable]:
        mu, sigma, chol, lam, codes, rowchol = params
        columns = for_each_row(sigma, chol, lam)
        rng, x = BlockMvNormalRV.draw(rng, (*batch, rowchol.shape[-1]), 0, *columns, codes)
        shape = (*[None] * len(batch), rowchol.type.shape[-1], codes.type.shape[-1])
        return rng, pt.specify_shape(mu + rowchol @ x, shape)


class BlockMatrixNormal(RowDistribution):
    r"""Matrix normal distribution whose columns have a block covariance or correlation matrix.

    Use it for rows that are related by time, kinship or place.

    $$
    f(X) = \frac{\exp\left(-\tfrac12 \mathrm{tr}
    \left[\Sigma^{-1} (X-\mu)^\top R^{-1} (X-\mu)\right]\right)}
    {(2\pi)^{Tn/2} \det(R)^{n/2} \det(\Sigma)^{T/2}}
    $$

    | | |
    |---|---|
    | Support | $X \in \mathbb{R}^{T \times n}$ |
    | Mean | $\mu$ |
    | Variance | $\mathrm{cov}(X_{si}, X_{tj}) = R_{st} \Sigma_{ij}$ |

    Here R is the rows' covariance, and Σ is the matrix of `BlockMvNormal`. The log density costs
    O(T³ + T²n + K³). Only the product of R and Σ matters, so fix the size of one of the two, as a
    correlation matrix for R does.

    Each parameter may have leading batch axes. Families of one size are quickest as such a batch.
    Missing values are an error.

    Parameters
    ----------
    mu : tensor_like, shape (..., T, n)
        The mean, or anything that broadcasts to it.
    rowcov : tensor_like, shape (..., T, T)
        R, symmetric and positive definite. A DataFrame is matched by name to the rows of an
        ``observed`` DataFrame, or else to the coords of the rows' dimension.
    rowchol : tensor_like, shape (..., T, T)
        In place of ``rowcov``: its lower Cholesky factor.
    partition, A, chol, lam, rho, sigma, noncentered
        As for `BlockMvNormal`. They describe Σ.

    Examples
    --------
    >>> lags = abs(np.arange(3)[:, None] - np.arange(3))
    >>> x = pb.BlockMatrixNormal.dist(rowcov=0.7**lags, rho=[[0.5]], partition=list("aa"))
    >>> float(pm.logp(x, np.zeros((3, 2))).eval().round(2))
    -3.74
    """

    rv_type = BlockMatrixNormalRV
    rv_op = BlockMatrixNormalRV.rv_op
    noncentering = NoncenteredMatrix

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> TensorVariable:
        observed, dims = kwargs.get("observed"), kwargs.get("dims")
        if isinstance(observed, pd.DataFrame):
            rows = observed.index
        elif isinstance(observed, xr.DataArray) and observed.ndim > 1:
            rows = observed.indexes.get(observed.dims[-2])
        else:
            rows = None if dims is None or isinstance(dims, str) else last_coords(tuple(dims)[:-1])
        matrices = {key: kwargs.pop(key, None) for key in ("rowcov", "rowchol")}
        return super().__new__(cls, name, *args, **in_order_of_rows(rows, **matrices), **kwargs)

    @classmethod
    def _check_data(cls, data: TensorVariable, arguments: dict[str, Any]) -> None:
        values = data.eval(mode="FAST_COMPILE") if is_data(data) else np.zeros(0)
        if np.isnan(values).any():
            raise ValueError(_NO_MISSING)
        matrix = arguments["rowchol"] if arguments["rowcov"] is None else arguments["rowcov"]
        T = (matrix.type.shape if isinstance(matrix, Variable) else np.shape(matrix))[-1:]
        if values.size and T and T != (None,) and values.shape[-2:-1] != T:
            raise ValueError(
                f"the rows' covariance is {T[0]} × {T[0]}, but the data have the shape "
                f"{values.shape}; give it a row and a column for each row of the data"
            )

    @classmethod
    def dist(
        cls,
        mu: TensorLike = 0.0,
        *,
        partition: PartitionLike,
        rowcov: TensorLike | None = None,
        rowchol: TensorLike | None = None,
        A: TensorLike | None = None,
        chol: TensorLike | None = None,
        lam: TensorLike | None = None,
        rho: TensorLike | None = None,
        sigma: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model."""
        factor = row_factor(**in_order_of_rows(None, rowcov, rowchol))
        mean, *columns = canonical_parameters(as_partition(partition), mu, sigma, A, chol, lam, rho)
        mean, T = pt.atleast_2d(mean), factor.type.shape[-1]
        if T is not None and mean.type.shape[-2] not in (None, 1, T):
            raise ValueError(
                f"mu has {mean.type.shape[-2]} rows, but the rows' covariance is {T} × {T}"
            )
        return cls._dist([mean, *columns, factor], **kwargs)

    def support_point(rv: TensorVariable, size: Variable, *params: TensorVariable) -> Variable:
        return pt.zeros_like(rv) + params[0]

    def logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
        mu, sigma, chol, lam, codes, rowchol = params
        blocks = codes_for(value, codes)
        rows, mean = _independent_rows(_complete(pt.as_tensor(value)), mu, rowchol)
        logp = rows_logp(rows, mean, *for_each_row(sigma, chol, lam), blocks).sum(axis=-1)
        return check_parameters(
            logp - len(blocks) * log_diagonal(rowchol),
            diagonal(rowchol) > 0,
            msg="rowcov symmetric positive definite (rowchol lower triangular)",
        )


def _complete(value: TensorVariable) -> TensorVariable:
    if is_data(value) and np.isnan(value.eval(mode="FAST_COMPILE")).any():
        raise ValueError(_NO_MISSING)
    if is_constant(value) or not is_data(value):
        return value
    return CheckAndRaise(ValueError, _NO_MISSING)(value, ~pt.isnan(value.sum()))


def _independent_rows(
    value: TensorVariable, mu: TensorVariable, rowchol: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """L⁻¹X and its mean. If L is known, the T²n are spent once, and a regression stays one."""
    if is_data(rowchol):  # the NaN of an invalid matrix would pass for missing values
        rowchol = pt.where(pt.isnan(rowchol), floats(1), rowchol)

    def solve(x: TensorVariable) -> TensorVariable:
        return pt.linalg.solve_triangular(rowchol, x, lower=True, b_ndim=2)

    if is_constant(rowchol) and is_constant(value) and value.ndim == rowchol.ndim == mu.ndim == 2:
        if mu.type.broadcastable[0]:
            return solve(value), solve(pt.ones_like(rowchol[:, :1])) @ mu
        if regression := as_regression(mu):
            return solve(value), solve(regression.design) @ regression.coefficients
    return solve(value - mu), pt.constant(floats(np.zeros(mu.type.shape[-1])))
