"""`BlockMvNormal` and `BlockMvStudentT`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block.distributions.base import Batch
from pymc_block.distributions.noncentered import Noncentered
from pymc_block.distributions.ops.colour import colour_draws
from pymc_block.distributions.ops.density import row_terms
from pymc_block.distributions.ops.linalg import diagonal
from pymc_block.distributions.ops.markers import is_valid, shortcut, whitener
from pymc_block.distributions.ops.missing import fill_missing
from pymc_block.distributions.ops.patterns import by_group
from pymc_block.distributions.ops.total import same_in_every_row, with_quick_total
from pymc_block.distributions.parameters import canonical_parameters
from pymc_block.distributions.rows import RowDistribution, RowRV, codes_for, with_heavy_tails
from pymc_block.labels.partition import PartitionLike, as_partition


class _BlockRV(RowRV):
    """Parameters are (mu, sigma, chol, lam, codes), and then nu for the Student-t."""

    codes_index = 4

    @staticmethod
    def draw(
        rng: Variable, batch: Batch, *params: TensorVariable
    ) -> tuple[Variable, TensorVariable]:
        mu, sigma, chol, lam, codes, *nu = params
        rng, z = pm.Normal.dist(size=(*batch, *codes.type.shape), rng=rng).owner.outputs
        x = colour_draws(z, chol, lam, codes)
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


class BlockMvNormal(RowDistribution):
    r"""Multivariate normal distribution with a block covariance or correlation matrix.

    $$
    f(x) = (2\pi)^{-n/2} \det(\Sigma)^{-1/2}
    \exp\left(-\tfrac12 (x-\mu)^\top \Sigma^{-1} (x-\mu)\right)
    $$

    $$
    \Sigma = \mathrm{diag}(\sigma) Q \, \mathrm{diag}(A, \lambda_1 I, \dots, \lambda_K I)
    Q^\top \mathrm{diag}(\sigma)
    $$

    | | |
    |---|---|
    | Support | $x \in \mathbb{R}^n$ |
    | Mean | $\mu$ |
    | Variance | $\Sigma$ |

    Q is an orthogonal matrix that depends only on the partition. Given ``rho``, two variables in
    the blocks k and l have the correlation ``rho[k, l]``, and the SDs ``sigma``.

    The log density of T rows costs O(nT + K²T + K³), and so do T draws.

    Give ``A`` and ``lam``, or ``chol`` and ``lam``, or ``rho``. Each parameter may have leading
    batch axes. NaN in ``observed`` is a missing value, and is marginalised exactly.

    Parameters
    ----------
    mu : tensor_like, shape (..., n)
        The mean, or anything that broadcasts to it.
    partition : Partition or labels
        The block of each variable. A Series or dict is matched by name to the columns of an
        ``observed`` DataFrame, or else to the coords of the last of ``dims``.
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
    noncentered : bool, default False
        For a latent variable: sample the white noise that the row is made from. The variable and
        its density stay the same. Choose it where the data say little about each entry.

    Examples
    --------
    >>> x = pb.BlockMvNormal.dist(rho=[[0.5, 0.1], [0.1, 0.3]], partition=list("aabb"))
    >>> pm.logp(x, np.zeros((3, 4))).eval().round(2)
    array([-3.47, -3.47, -3.47])
    """

    rv_type = BlockMvNormalRV
    rv_op = BlockMvNormalRV.rv_op
    noncentering = Noncentered

    @classmethod
    def dist(
        cls,
        mu: TensorLike = 0.0,
        *,
        partition: PartitionLike,
        A: TensorLike | None = None,
        chol: TensorLike | None = None,
        lam: TensorLike | None = None,
        rho: TensorLike | None = None,
        sigma: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model."""
        params = canonical_parameters(as_partition(partition), mu, sigma, A, chol, lam, rho)
        return cls._dist(params, **kwargs)

    def support_point(rv: TensorVariable, size: Variable, *params: TensorVariable) -> Variable:
        return pt.zeros_like(rv) + params[0]

    def logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
        return _logp(value, *params)


class BlockMvStudentT(RowDistribution):
    r"""Multivariate Student-t distribution with a block scale matrix.

    $$
    f(x) = \frac{\Gamma((\nu+n)/2)}{\Gamma(\nu/2) (\nu\pi)^{n/2} \det(\Sigma)^{1/2}}
    \left(1 + \frac{(x-\mu)^\top \Sigma^{-1} (x-\mu)}{\nu}\right)^{-(\nu+n)/2}
    $$

    | | |
    |---|---|
    | Support | $x \in \mathbb{R}^n$ |
    | Mean | $\mu$, if $\nu > 1$ |
    | Variance | $\Sigma \nu / (\nu - 2)$, if $\nu > 2$ |

    Σ is the matrix of `BlockMvNormal`. All variables of a row are calm or volatile together.

    Parameters
    ----------
    nu : tensor_like, shape (...)
        The positive degrees of freedom.
    mu, partition, A, chol, lam, rho, sigma, noncentered
        As for `BlockMvNormal`. They describe the scale matrix Σ.

    Examples
    --------
    >>> x = pb.BlockMvStudentT.dist(nu=4, rho=[[0.5]], partition=list("aaa"), shape=(10, 3))
    >>> pm.draw(x, random_seed=1).shape
    (10, 3)
    """

    rv_type = BlockMvStudentTRV
    rv_op = BlockMvStudentTRV.rv_op
    noncentering = Noncentered

    @classmethod
    def dist(
        cls,
        nu: TensorLike,
        mu: TensorLike = 0.0,
        *,
        partition: PartitionLike,
        A: TensorLike | None = None,
        chol: TensorLike | None = None,
        lam: TensorLike | None = None,
        rho: TensorLike | None = None,
        sigma: TensorLike | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model."""
        params = canonical_parameters(as_partition(partition), mu, sigma, A, chol, lam, rho)
        return cls._dist([*params, pt.as_tensor(nu).astype(params[0].dtype)], **kwargs)

    def support_point(rv: TensorVariable, size: Variable, *params: TensorVariable) -> Variable:
        return pt.zeros_like(rv) + params[0]

    def logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
        return _logp(value, *params)


def _logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
    mu, sigma, chol, lam, codes, *nu = params
    return rows_logp(value, mu, sigma, chol, lam, codes_for(value, codes), *nu)


def rows_logp(
    value: TensorVariable,
    mu: TensorVariable,
    sigma: TensorVariable,
    chol: TensorVariable,
    lam: TensorVariable,
    blocks: np.ndarray,
    *nu: TensorVariable,
) -> TensorVariable:
    """The log density of each row, for the codes ``blocks``. With ``nu`` it is a Student-t's."""
    valid = is_valid(chol, lam)
    sigma, chol, lam = shortcut(sigma, chol, lam)
    mu, sigma = fill_missing(value, "mu", mu), fill_missing(value, "sigma", sigma)
    W = whitener(chol)

    def logp(rows: TensorVariable) -> TensorVariable:
        terms = row_terms(rows, mu, sigma, chol, lam, blocks)
        return check_parameters(
            terms.student_t(*nu) if nu else terms.normal(),
            sigma > 0,
            *([] if valid else [lam > 0, by_group(diagonal, chol if W is None else W, 2) > 0]),
            msg="sigma > 0, lam > 0, and A symmetric positive definite (chol lower triangular)",
        )

    if nu or not same_in_every_row([mu, sigma, lam], [chol]):
        return logp(value)
    return with_quick_total(logp, value)
