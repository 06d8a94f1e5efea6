"""`BlockFactorMvNormal` and `BlockFactorMvStudentT`."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block.distributions.base import Batch
from pymc_block.distributions.noncentered import NoncenteredFactors
from pymc_block.distributions.ops.factor_density import factor_terms
from pymc_block.distributions.ops.linalg import diagonal, matvec
from pymc_block.distributions.ops.missing import fill_missing
from pymc_block.distributions.ops.total import same_in_every_row, with_quick_total
from pymc_block.distributions.parameters import factor_parameters, idle_block
from pymc_block.distributions.rows import RowDistribution, RowRV, codes_for, with_heavy_tails
from pymc_block.labels.partition import PartitionLike


class _BlockFactorRV(RowRV):
    """Parameters are (mu, sigma, weights, noise, loadings, chol, codes), and then any nu."""

    codes_index = 6

    @staticmethod
    def draw(
        rng: Variable, batch: Batch, *params: TensorVariable
    ) -> tuple[Variable, TensorVariable]:
        mu, sigma, weights, noise, loadings, chol, codes, *nu = params
        (n, q), size = loadings.type.shape[-2:], chol.type.shape[-1]
        rng, z = pm.Normal.dist(size=(*batch, size + n), rng=rng).owner.outputs
        common = matvec(chol, z[..., :size])
        x = weights * common[..., codes] + noise * z[..., size:]
        if q:
            x += matvec(loadings, common[..., size - q :])
        if nu:
            rng, x = with_heavy_tails(rng, x, nu[0], batch)
        return rng, mu + sigma * x


class BlockFactorMvNormalRV(_BlockFactorRV):
    name = "BlockFactorMvNormal"
    extended_signature = "[rng],[size],(n),(n),(n),(n),(n,q),(m,m),(n)->[rng],(n)"
    _print_name = ("BlockFactorMvNormal", "\\operatorname{BlockFactorMvNormal}")


class BlockFactorMvStudentTRV(_BlockFactorRV):
    name = "BlockFactorMvStudentT"
    extended_signature = "[rng],[size],(n),(n),(n),(n),(n,q),(m,m),(n),()->[rng],(n)"
    _print_name = ("BlockFactorMvStudentT", "\\operatorname{BlockFactorMvStudentT}")


class _FactorDistribution(RowDistribution):
    noncentering = NoncenteredFactors

    def __new__(
        cls, name: str, *args: Any, partition: PartitionLike | None = None, **kwargs: Any
    ) -> TensorVariable:
        if partition is None:
            given = [kwargs.get(key) for key in ("weights", "loadings", "cov", "chol")]
            partition, kwargs["weights"], kwargs["cov"], kwargs["chol"] = idle_block(*given)
        return super().__new__(cls, name, *args, partition=partition, **kwargs)


class BlockFactorMvNormal(_FactorDistribution):
    r"""Multivariate normal distribution whose variables follow their block and common factors.

    Variable i, in block k, is μ_i + σ_i (w_i g_k + L_i f + e_i). The K block terms g and the q
    factors f are jointly normal with covariance Φ, and each e_i is independent noise.

    $$
    f(x) = (2\pi)^{-n/2} \det(\Sigma)^{-1/2}
    \exp\left(-\tfrac12 (x-\mu)^\top \Sigma^{-1} (x-\mu)\right)
    $$

    $$
    \Sigma = \mathrm{diag}(\sigma) \left(B \Phi B^\top + \mathrm{diag}(\text{noise}^2)\right)
    \mathrm{diag}(\sigma)
    $$

    | | |
    |---|---|
    | Support | $x \in \mathbb{R}^n$ |
    | Mean | $\mu$ |
    | Variance | $\Sigma$ |

    Row i of B has w_i in the column of its block, followed by its loadings L_i.

    With m = K + q, the log density of T rows costs O(nqT + m²T + m³), and each further pattern of
    missing values O(nq² + m³).

    With blocks, give ``partition``, ``weights``, and ``cov`` or ``chol``. Without blocks,
    ``loadings`` and ``noise`` alone give the low-rank covariance LL′ + diag(noise²).

    Each parameter may have leading batch axes. NaN in ``observed`` is a missing value, and is
    marginalised exactly.

    Parameters
    ----------
    mu : tensor_like, shape (..., n)
        The mean, or anything that broadcasts to it.
    partition : Partition or labels, optional
        The block of each variable. A Series or dict is matched by name to the columns of an
        ``observed`` DataFrame, or else to the coords of the last of ``dims``. So are parameters
        that are pandas objects.
    weights : tensor_like, shape (..., n)
        Each variable's weight on its block, of either sign.
    noise : tensor_like, shape (..., n)
        The positive standard deviations of e.
    loadings : tensor_like, shape (..., n, q), optional
        Each variable's loadings on the factors. The default is no factors.
    cov : tensor_like, shape (..., K + q, K + q)
        Φ, symmetric and positive definite: first the blocks, and then the factors. Without blocks
        it is q × q, and the default is the identity.
    chol : tensor_like, shape (..., K + q, K + q)
        The lower Cholesky factor of Φ.
    sigma : tensor_like, shape (..., n), optional
        A positive scale for each variable.
    noncentered : bool, default False
        As for `BlockMvNormal`.

    Examples
    --------
    >>> x = pb.BlockFactorMvNormal.dist(
    ...     partition=list("aabb"), weights=[1, -1, 1, 0.5], noise=0.8, cov=[[1, 0.3], [0.3, 1]]
    ... )
    >>> pm.logp(x, np.zeros((3, 4))).eval().round(2)
    array([-4.01, -4.01, -4.01])
    """

    rv_type = BlockFactorMvNormalRV
    rv_op = BlockFactorMvNormalRV.rv_op

    @classmethod
    def dist(
        cls,
        mu: TensorLike = 0.0,
        *,
        partition: PartitionLike | None = None,
        weights: TensorLike | None = None,
        noise: TensorLike,
        loadings: TensorLike | None = None,
        cov: TensorLike | None = None,
        chol: TensorLike | None = None,
        sigma: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model."""
        params = factor_parameters(partition, mu, sigma, weights, noise, loadings, cov, chol)
        return cls._dist(params, **kwargs)

    def support_point(rv: TensorVariable, size: Variable, *params: TensorVariable) -> Variable:
        return pt.zeros_like(rv) + params[0]

    def logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
        return _logp(value, *params)


class BlockFactorMvStudentT(_FactorDistribution):
    r"""Multivariate Student-t distribution whose scale matrix has blocks and factors.

    $$
    f(x) = \frac{\Gamma((\nu+n)/2)}{\Gamma(\nu/2) (\nu\pi)^{n/2} \det(\Sigma)^{1/2}}
    \left(1 + \frac{(x-\mu)^\top \Sigma^{-1} (x-\mu)}{\nu}\right)^{-(\nu+n)/2}
    $$

    | | |
    |---|---|
    | Support | $x \in \mathbb{R}^n$ |
    | Mean | $\mu$, if $\nu > 1$ |
    | Variance | $\Sigma \nu / (\nu - 2)$, if $\nu > 2$ |

    Σ is the matrix of `BlockFactorMvNormal`.

    Parameters
    ----------
    nu : tensor_like, shape (...)
        The positive degrees of freedom.
    mu, partition, weights, noise, loadings, cov, chol, sigma, noncentered
        As for `BlockFactorMvNormal`. They describe the scale matrix Σ.

    Examples
    --------
    >>> x = pb.BlockFactorMvStudentT.dist(
    ...     4, partition=list("aab"), weights=1, noise=1, loadings=[[1], [0], [-1]], cov=np.eye(3)
    ... )
    >>> pm.draw(x, draws=10, random_seed=1).shape
    (10, 3)
    """

    rv_type = BlockFactorMvStudentTRV
    rv_op = BlockFactorMvStudentTRV.rv_op

    @classmethod
    def dist(
        cls,
        nu: TensorLike,
        mu: TensorLike = 0.0,
        *,
        partition: PartitionLike | None = None,
        weights: TensorLike | None = None,
        noise: TensorLike,
        loadings: TensorLike | None = None,
        cov: TensorLike | None = None,
        chol: TensorLike | None = None,
        sigma: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model."""
        params = factor_parameters(partition, mu, sigma, weights, noise, loadings, cov, chol)
        return cls._dist([*params, pt.as_tensor(nu).astype(params[0].dtype)], **kwargs)

    def support_point(rv: TensorVariable, size: Variable, *params: TensorVariable) -> Variable:
        return pt.zeros_like(rv) + params[0]

    def logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
        return _logp(value, *params)


def _logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
    mu, sigma, weights, noise, loadings, chol, codes, *nu = params
    mu, sigma = fill_missing(value, "mu", mu), fill_missing(value, "sigma", sigma)
    blocks = codes_for(value, codes)

    def logp(rows: TensorVariable) -> TensorVariable:
        terms = factor_terms(rows, mu, sigma, weights, noise, loadings, chol, blocks)
        return check_parameters(
            terms.student_t(*nu) if nu else terms.normal(),
            sigma > 0,
            noise > 0,
            diagonal(chol) > 0,
            msg="sigma > 0, noise > 0, and cov symmetric positive definite (chol lower triangular)",
        )

    if nu or not same_in_every_row([mu, sigma, weights, noise], [loadings, chol]):
        return logp(value)
    return with_quick_total(logp, value)
