"""`BlockMvNormal` and `BlockMvStudentT`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_block.algebra.partition import PartitionLike, as_partition
from pymc_block.distributions.base import GraphRV, constant
from pymc_block.distributions.density import row_terms
from pymc_block.distributions.linalg import diagonal, floats, matvec
from pymc_block.distributions.markers import shortcut, whitener
from pymc_block.distributions.parameters import canonical_parameters
from pymc_block.distributions.sums import block_sums
from pymc_block.tables import match_partition, read_table


def with_heavy_tails(
    rng: Variable, x: TensorVariable, nu: TensorVariable, batch: tuple[TensorVariable, ...]
) -> tuple[Variable, TensorVariable]:
    """The next generator, and Student-t rows from the normal rows ``x``."""
    rng, precision = pm.Gamma.dist(nu / 2, nu / 2, size=batch, rng=rng).owner.outputs
    return rng, x / pt.sqrt(precision)[..., None]


class _BlockRV(GraphRV):
    """Parameters are (mu, sigma, chol, lam, codes), and then nu for the Student-t."""

    @staticmethod
    def draw(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        mu, sigma, chol, lam, codes, *nu = params
        (n,), K = codes.type.shape, chol.type.shape[-1]
        rng, z = pm.Normal.dist(size=(*batch, n), rng=rng).owner.outputs
        # The block sums of white noise are independent of the deviations from them, so they
        # can serve as the noise for y₀.
        ones = (codes >= 0).astype(z.dtype)  # PyTensor 2's JAX backend fails on pt.ones here
        root_sizes = pt.sqrt(block_sums(ones, codes, K))
        white = block_sums(z, codes, K) / root_sizes
        y0 = matvec(chol, white)
        x = pt.sqrt(lam)[..., codes] * z + ((y0 - pt.sqrt(lam) * white) / root_sizes)[..., codes]
        if nu:
            rng, x = with_heavy_tails(rng, x, nu[0], batch)
        return rng, mu + sigma * x


class BlockMvNormalRV(_BlockRV):
    name = "BlockMvNormal"
    extended_signature = "[rng],[size],(n),(n),(k,k),(k),(n)->[rng],(n)"
    _print_name = ("BlockMvNormal", "\\operatorname{BlockMvNormal}")


class BlockMvStudentTRV(_BlockRV):
    name = "BlockMvStudentT"
    extended_signature = "[rng],[size],(n),(n),(k,k),(k),(n),()->[rng],(n)"
    _print_name = ("BlockMvStudentT", "\\operatorname{BlockMvStudentT}")


class RowDistribution(Continuous):
    """A distribution of rows of a partition's n variables. Its first parameter is the mean."""

    def __new__(
        cls, name: str, *args: Any, partition: PartitionLike, observed: Any = None, **kwargs: Any
    ) -> TensorVariable:
        if observed is not None and not isinstance(observed, Variable):
            observed, partition = _read_observed(observed, partition)
        return super().__new__(cls, name, *args, partition=partition, observed=observed, **kwargs)

    @classmethod
    def _dist(cls, params: list[TensorVariable], **kwargs: Any) -> TensorVariable:
        shape, n = kwargs.get("shape"), params[0].type.shape[-1]
        width = shape[-1] if isinstance(shape, tuple | list) and shape else shape
        if isinstance(width, int | np.integer) and width != n:
            raise ValueError(
                f"the last axis has length {width}, but the partition has {n} variables"
            )
        return super().dist(params, **kwargs)


class BlockMvNormal(RowDistribution):
    """Multivariate normal distribution with a block covariance or correlation matrix.

    A row is a vector of n real numbers, with mean μ and covariance

        Σ = diag(σ) Q diag(A, λ_1 I, …, λ_K I) Q′ diag(σ)

    The log density of T rows costs O(nT + K²T + K³), and so do T draws.

    Give ``A`` and ``lam``, or ``chol`` and ``lam``, or ``rho``. Each parameter may have leading
    batch axes. NaN in ``observed`` is a missing value, and is marginalised exactly.

    Parameters
    ----------
    mu : tensor_like, shape (..., n)
        The mean, or anything that broadcasts to it.
    partition : Partition or labels
        The block of each variable. A Series or dict is matched by name to the columns of an
        ``observed`` DataFrame.
    A : tensor_like, shape (..., K, K)
        The symmetric, positive definite matrix of the canonical form.
    chol : tensor_like, shape (..., K, K)
        The lower Cholesky factor of A.
    lam : tensor_like, shape (..., K)
        The positive within-block eigenvalues. Ignored for one-variable blocks.
    rho : tensor_like, shape (..., K, K)
        Within-block correlations on the diagonal (ignored for one-variable blocks), and
        between-block correlations off it.
    sigma : tensor_like, shape (..., n), optional
        A positive scale for each variable.

    Examples
    --------
    >>> x = pb.BlockMvNormal.dist(rho=[[0.5, 0.1], [0.1, 0.3]], partition=list("aabb"))
    >>> pm.logp(x, np.zeros((3, 4))).eval().round(2)
    array([-3.47, -3.47, -3.47])
    """

    rv_type = BlockMvNormalRV
    rv_op = BlockMvNormalRV.rv_op

    @classmethod
    def dist(
        cls,
        mu: Any = 0.0,
        *,
        partition: PartitionLike,
        A: Any = None,
        chol: Any = None,
        lam: Any = None,
        rho: Any = None,
        sigma: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model."""
        params = canonical_parameters(as_partition(partition), mu, sigma, A, chol, lam, rho)
        return cls._dist(params, **kwargs)

    def support_point(rv: TensorVariable, size: Any, mu: Any, *params: Any) -> TensorVariable:
        return pt.zeros_like(rv) + mu

    def logp(value: Any, mu: Any, sigma: Any, chol: Any, lam: Any, codes: Any) -> TensorVariable:
        chol, lam = shortcut(chol, lam)
        terms = row_terms(value, mu, sigma, chol, lam, constant(codes, 1))
        return _check(terms.normal(), sigma, chol, lam)


class BlockMvStudentT(RowDistribution):
    """Multivariate Student-t distribution with a block scale matrix.

    A row is μ + z / √g, with z from `BlockMvNormal` and g from χ²_ν / ν. Its mean is μ if ν > 1,
    and its covariance is Σ ν / (ν − 2) if ν > 2.

    Parameters
    ----------
    nu : tensor_like, shape (...)
        The positive degrees of freedom.
    mu, partition, A, chol, lam, rho, sigma
        As for `BlockMvNormal`. They describe the scale matrix Σ.

    Examples
    --------
    >>> x = pb.BlockMvStudentT.dist(nu=4, rho=[[0.5]], partition=list("aaa"), shape=(10, 3))
    >>> pm.draw(x, random_seed=1).shape
    (10, 3)
    """

    rv_type = BlockMvStudentTRV
    rv_op = BlockMvStudentTRV.rv_op

    @classmethod
    def dist(
        cls,
        nu: Any,
        mu: Any = 0.0,
        *,
        partition: PartitionLike,
        A: Any = None,
        chol: Any = None,
        lam: Any = None,
        rho: Any = None,
        sigma: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model."""
        params = canonical_parameters(as_partition(partition), mu, sigma, A, chol, lam, rho)
        return cls._dist([*params, pt.as_tensor(nu).astype(params[0].dtype)], **kwargs)

    def support_point(rv: TensorVariable, size: Any, mu: Any, *params: Any) -> TensorVariable:
        return pt.zeros_like(rv) + mu

    def logp(
        value: Any, mu: Any, sigma: Any, chol: Any, lam: Any, codes: Any, nu: Any
    ) -> TensorVariable:
        chol, lam = shortcut(chol, lam)
        terms = row_terms(value, mu, sigma, chol, lam, constant(codes, 1))
        return _check(terms.student_t(nu), sigma, chol, lam)


def _check(logp: TensorVariable, sigma: Any, chol: Any, lam: Any) -> TensorVariable:
    W = whitener(chol)
    return check_parameters(
        logp,
        sigma > 0,
        lam > 0,
        diagonal(chol if W is None else W) > 0,
        msg="sigma > 0, lam > 0, and A symmetric positive definite (chol lower triangular)",
    )


def _read_observed(observed: Any, partition: PartitionLike) -> tuple[Any, PartitionLike]:
    """The data as a constant, whose NaN PyMC leaves alone, and the partition in its order."""
    ndim = 2 if hasattr(observed, "data_vars") else len(np.shape(observed))
    if ndim == 2:
        table = read_table(observed)
        values, partition = table.values, match_partition(table, partition)
    elif ndim == 1 and hasattr(observed, "to_frame"):
        values, partition = _read_observed(observed.to_frame().transpose(), partition)
        return pt.constant(values.data[0]), partition
    else:
        array = np.asanyarray(observed)
        values = read_table(array.reshape(-1, *array.shape[-1:])).values.reshape(array.shape)
    return pt.constant(floats(values)), partition
