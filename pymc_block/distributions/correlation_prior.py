"""`BlockCorrelationPrior`.

A block correlation matrix is the correlation matrix R of the K block averages, together with
each average's variance u_k = a_kk / n_k, which is free in (0, 1). R in turn is its partial
correlations given the earlier blocks (a C-vine), each free in (−1, 1). The prior gives all of
these independent beta distributions.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import betaln, check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_block._messages import check_positive
from pymc_block.algebra import canonical
from pymc_block.algebra.partition import PartitionLike, as_partition
from pymc_block.distributions.arguments import read_center
from pymc_block.distributions.base import GraphRV, constant
from pymc_block.distributions.linalg import (
    correlation_to_canonical,
    diagonal,
    floats,
    is_symmetric,
    outer,
    placeholders,
    transpose,
    with_diagonal,
)
from pymc_block.distributions.transform import BlockCorrelation, origin
from pymc_block.estimation.mle import Estimate

DEFAULT_ETA = 2.0
DEFAULT_STRENGTH = 5.0


class BlockCorrelationRV(GraphRV):
    """Parameters are the two beta shapes (K, K), the sizes, and the origin of the coordinates."""

    name = "block_correlation"
    extended_signature = "[rng],[size],(k,k),(k,k),(k),(k,k),()->[rng],(k,k)"
    _print_name = ("BlockCorrelationPrior", "\\operatorname{BlockCorrelationPrior}")

    @staticmethod
    def draw(rng: Any, batch: tuple[Any, ...], *params: Any) -> tuple[Any, TensorVariable]:
        alpha, beta, sizes = params[:3]
        K, sizes = sizes.type.shape[-1], sizes.astype(alpha.dtype)
        rng, b = pm.Beta.dist(alpha, beta, size=(*batch, K, K), rng=rng).owner.outputs
        z = pt.where(np.tri(K, k=-1, dtype=bool), 2 * b - 1, 0)
        shrink = pt.log1p(-(z**2))
        chol = (z + floats(np.eye(K))) * pt.exp((pt.cumsum(shrink, axis=-1) - shrink) / 2)
        u = pt.where(sizes > 1, diagonal(b), 1)
        means = (chol @ transpose(chol)) * outer(pt.sqrt(u))
        within = (sizes * u - 1) / pt.maximum(sizes - 1, 1)
        return rng, with_diagonal(means, pt.where(sizes > 1, within, placeholders(means)), K)


class BlockCorrelationPrior(Continuous):
    """A prior for ``rho``, the K × K matrix of within- and between-block correlations.

    ========  ===================================================
    Support   all ``rho`` whose n × n matrix is positive definite
    ========  ===================================================

    Give ``eta``, or else ``center`` and ``strength``. The default transform is
    `BlockCorrelation`.

    Parameters
    ----------
    partition : Partition or labels
        The block of each variable.
    eta : tensor_like, default 2
        The correlation matrix of the K block averages is LKJ(eta), and each within-block
        correlation is uniform on its range, (−1 / (n_k − 1), 1).
    center : float, array (K, K), BlockMatrix or Estimate, optional
        The correlations to shrink toward. A number stands for all of them, and the default is 0.
    strength : tensor_like, default 5
        About how many rows of data the centre is worth.
    start : Estimate, optional
        A result of `mle`, to start at and to scale the sampler's coordinates by. It never
        changes the prior.

    Examples
    --------
    >>> rho = pb.BlockCorrelationPrior.dist(partition=list("aaabb"), center=0.3, strength=500)
    >>> pm.draw(rho, draws=200, random_seed=1).mean(axis=0).round(1)
    array([[0.3, 0.3],
           [0.3, 0.3]])
    """

    rv_type = BlockCorrelationRV
    rv_op = BlockCorrelationRV.rv_op

    @classmethod
    def dist(
        cls,
        partition: PartitionLike,
        *,
        eta: Any = None,
        center: Any = None,
        strength: Any = None,
        start: Estimate | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model."""
        blocks = as_partition(partition)
        sizes, K = blocks.sizes, blocks.K
        point, rows = origin(start, blocks)
        later = floats((K - 2 - np.arange(K)).clip(0) / 2)
        if is_centred(eta, center, strength):
            strength = _positive("strength", strength, DEFAULT_STRENGTH)
            matrix = read_center(0.0 if center is None else center, blocks)
            rho = canonical.to_correlation(matrix.A, matrix.lam, sizes)[0]
            point = rho if start is None else point
            z, u = (x.eval(mode="FAST_COMPILE") for x in _vine(pt.as_tensor(rho), sizes))
            # These shapes give u the variance that its estimate has after `strength` rows.
            weight, u = strength * floats((sizes - 1) / (2 * sizes)), np.where(sizes > 1, u, 0.5)
            within = 1 + weight / floats(1 - u), 1 + weight / floats(u)
            shape = (1 + strength / 2 + later)[..., None, :]
        else:
            z, within = np.zeros((K, K)), (pt.ones(K), pt.ones(K))
            shape = (_positive("eta", eta, DEFAULT_ETA) + later)[..., None, :]
        alpha = with_diagonal(shape * floats(1 + z), within[0], K)
        beta = with_diagonal(shape * floats(1 - z), within[1], K)
        params = [alpha, beta, np.array(sizes), floats(point), floats(rows)]
        return super().dist(params, **kwargs)

    def support_point(rv: TensorVariable, size: Any, *params: Any) -> TensorVariable:
        return pt.zeros_like(rv) + params[3]

    def logp(value: Any, alpha: Any, beta: Any, sizes: Any, *origin: Any) -> TensorVariable:
        sizes = constant(sizes, 1)
        K, several = len(sizes), sizes > 1
        below = np.tri(K, k=-1, dtype=bool)
        z, u = _vine(pt.as_tensor(value), sizes)
        b = with_diagonal((1 + z) / 2, pt.where(several, u, floats(0.5)), K)
        # The Jacobian from ρ to these beta variables is a product of powers of b and 1 − b.
        up = below * (K - 2 - np.arange(K)) / 2
        fixed = np.log(1 - 1 / sizes[several]).sum() - np.log(2) * (2 * up + below).sum()
        terms = (alpha - floats(1 + up + np.eye(K) * (K - 1) / 2)) * pt.log(b)
        terms += (beta - floats(1 + up)) * pt.log1p(-b) - betaln(alpha, beta)
        logp = pt.where(below | np.diag(several), terms, 0).sum(axis=(-2, -1)) + floats(fixed)
        inside = ((b > 0) & (b < 1)).all(axis=(-2, -1))
        inside &= is_symmetric(with_diagonal(pt.as_tensor(value), pt.ones(K), K))
        return check_parameters(
            pt.where(inside, logp, floats(-np.inf)), alpha > 0, beta > 0, msg="eta, strength > 0"
        )


@_default_transform.register(BlockCorrelationPrior)
def _transform(op: BlockCorrelationRV, rv: TensorVariable) -> BlockCorrelation:
    sizes, point, rows = op.dist_params(rv.owner)[2:]
    return BlockCorrelation._from_arrays(
        constant(sizes, 1), constant(point, 2), float(constant(rows, 0))
    )


def is_centred(eta: Any, center: Any, strength: Any) -> bool:
    """Whether the arguments ask for a centre and a strength, rather than an LKJ shape."""
    centred = center is not None or strength is not None
    if centred and eta is not None:
        raise ValueError("give either eta, or center and strength, not both")
    return centred


def _positive(name: str, value: Any, default: float) -> TensorVariable:
    """A shape (..., 1)."""
    value = default if value is None else value
    if not isinstance(value, Variable):
        for number in np.ravel(value):
            check_positive(name, number.item())
        value = floats(value)
    return pt.as_tensor(value).astype(floats(0).dtype)[..., None]


def _vine(rho: TensorVariable, sizes: np.ndarray) -> tuple[TensorVariable, TensorVariable]:
    """The partial correlations z, below a diagonal of zeros, and the variances u."""
    A, _ = correlation_to_canonical(rho, sizes)
    chol, below = pt.linalg.cholesky(A), np.tri(len(sizes), k=-1, dtype=bool)
    left = pt.cumsum(chol[..., ::-1] ** 2, axis=-1)[..., ::-1]
    return chol * below / pt.sqrt(pt.where(below, left, 1)), diagonal(A) / floats(sizes)
