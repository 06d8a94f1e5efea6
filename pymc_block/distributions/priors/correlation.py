"""`BlockCorrelationPrior`.

A block correlation matrix is the correlation matrix R of the K block averages, together with
each average's variance u_k = a_kk / n_k, which is free in (0, 1). R in turn is its partial
correlations given the earlier blocks (a C-vine), each free in (−1, 1). The prior gives all of
these independent beta distributions.
"""

from typing import Any, Literal, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.tensor import TensorLike, TensorVariable
from scipy import special

from pymc_block._interop.imported import is_imported
from pymc_block._interop.pymc_hooks import register_default_transform
from pymc_block._util.messages import check_choice
from pymc_block.algebra import canonical
from pymc_block.classical.arguments import read_center
from pymc_block.classical.mle import Estimate
from pymc_block.distributions.base import Batch, GraphRV, constant
from pymc_block.distributions.block_names import check_center, in_order_of_dims, label_axes
from pymc_block.distributions.naming import take_by_name
from pymc_block.distributions.ops.linalg import (
    diagonal,
    floats,
    outer,
    placeholders,
    with_diagonal,
)
from pymc_block.distributions.ops.markers import CanonicalToRho, factor_rho
from pymc_block.distributions.ops.vine import from_partials, to_partials, vine_density
from pymc_block.distributions.priors.hyperparameters import (
    Canonical,
    Center,
    is_symbolic,
    matrix_center,
    positive,
)
from pymc_block.distributions.transform import BlockCorrelation, origin
from pymc_block.labels.partition import PartitionLike, as_partition

DEFAULT_ETA = 2.0
DEFAULT_STRENGTH = 5.0
Partials: TypeAlias = Literal["lkj", "uniform"]


class BlockCorrelationRV(GraphRV):
    """Parameters are the LKJ shape, the centre of the partial correlations, the two beta shapes
    of u, the sizes, the origin of the coordinates, and what each column adds to the shape."""

    name = "BlockCorrelationPrior"
    extended_signature = "[rng],[size],(),(k,k),(k),(k),(k),(k,k),(),(k)->[rng],(k,k)"
    _print_name = ("BlockCorrelationPrior", "\\operatorname{BlockCorrelationPrior}")

    def make_node(self, *inputs: Variable) -> Apply:
        node = super().make_node(*inputs)
        if (blocks := getattr(self.dist_params(node)[4].tag, "blocks", None)) is not None:
            take_by_name(node.outputs[1], blocks.labels, blocks.labels)
        return node

    @staticmethod
    def draw(
        rng: Variable, batch: Batch, *params: TensorVariable
    ) -> tuple[Variable, TensorVariable]:
        eta, center, up, down = params[:4]
        alpha, beta = _beta_shapes(eta, center, up, down, params[7])
        K, sizes = params[4].type.shape[-1], params[4].astype(alpha.dtype)
        rng, b = pm.Beta.dist(alpha, beta, size=(*batch, K, K), rng=rng).owner.outputs
        u = pt.where(sizes > 1, diagonal(b), 1)
        means = from_partials(2 * b - 1) * outer(pt.sqrt(u))
        within = (sizes * u - 1) / pt.maximum(sizes - 1, 1)
        return rng, with_diagonal(means, pt.where(sizes > 1, within, placeholders(means)), K)


class BlockCorrelationPrior(Continuous):
    r"""A prior for ``rho``, the K × K matrix of within- and between-block correlations.

    Give ``eta``, or ``partials="uniform"``, or ``center`` and ``strength``. The default transform
    is `BlockCorrelation`. Let u_k be the variance of the average of block k, and R the correlation
    matrix of the K averages. With ``eta``, the density is

    $$
    f(\rho) \propto \det(R)^{\eta-1} \prod_k u_k^{-(K-1)/2},
    \qquad u_k = \frac{1 + (n_k-1)\rho_{kk}}{n_k},
    \qquad R_{kl} = \frac{\rho_{kl}}{\sqrt{u_k u_l}}
    $$

    | | |
    |---|---|
    | Support | every ``rho`` whose n × n matrix is positive definite |
    | Mean | $(n_k-2) / (2n_k-2)$ within a block, and 0 between blocks |
    | Variance | $n_k^2 / 12(n_k-1)^2$ within a block, and $1 / 4(2\eta+K-1)$ between blocks |

    That table is for ``eta`` and blocks of several variables. The other two forms give each u_k,
    and each partial correlation in R, a beta distribution.

    With ``dims`` the blocks are in the order of the coords, and the distributions of this package
    follow that order. Without ``dims`` the blocks' labels become the coords. ``size``, ``shape``
    or leading ``dims`` give a batch of independent matrices.

    Parameters
    ----------
    partition : Partition or labels
        The block of each variable.
    eta : tensor_like, default 2
        The correlation matrix of the K block averages is LKJ(eta), and each within-block
        correlation is uniform on its range, (−1 / (n_k − 1), 1).
    center : float, array (K, K), BlockMatrix, Estimate or tensor, optional
        The correlations to shrink toward. A number stands for all of them, and the default is 0.
        A DataFrame is matched by name, and a plain array is in the order of ``Partition.labels``.
        The variable of another prior may be on the same blocks or on coarser ones. So may the
        pair ``(A, lam)`` of a `BlockCovariancePrior`.
    strength : tensor_like, default 5
        About how many rows of data the centre is worth.
    start : Estimate, optional
        A result of `mle`, to start at and to scale the sampler's coordinates by. It leaves
        this prior as it is.
    partials : {"lkj", "uniform"}
        An LKJ distribution grows stronger with K, and pulls strongly correlated block averages
        toward independence. "uniform" makes each partial correlation of two averages, given the
        earlier ones, uniform instead (Daniels and Pourahmadi, 2009). That is weak for any K, but
        depends a little on the order of the blocks.

    Examples
    --------
    >>> rho = pb.BlockCorrelationPrior.dist(partition=list("aaabb"), center=0.3, strength=500)
    >>> pm.draw(rho, draws=200, random_seed=1).mean(axis=0).round(1)
    array([[0.3, 0.3],
           [0.3, 0.3]])
    """

    rv_type = BlockCorrelationRV
    rv_op = BlockCorrelationRV.rv_op

    def __new__(
        cls, name: str, partition: PartitionLike, *, center: Center = None, **kwargs: Any
    ) -> TensorVariable:
        given = as_partition(partition)
        blocks = in_order_of_dims(given, kwargs.get("dims"))
        check_center(center, given, blocks, read_as=given)
        if is_symbolic(center):
            center = matrix_center(center, given, blocks)
        elif center is not None:
            center = read_center(center, given)
        rho = super().__new__(cls, name, blocks, center=center, **kwargs)
        # Its Laplace and pathfinder fits fail on a matrix with dims that is sampled as a vector.
        if not is_imported("pymc_extras"):
            label_axes(rho, blocks.labels, blocks.labels)
        return rho

    @classmethod
    def dist(
        cls,
        partition: PartitionLike,
        *,
        eta: TensorLike | None = None,
        center: Center = None,
        strength: TensorLike | None = None,
        start: Estimate | None = None,
        partials: Partials = "lkj",
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution outside a model."""
        blocks = as_partition(partition)
        sizes, K = blocks.sizes, blocks.K
        point, rows = origin(start, blocks)
        if is_centred(eta, center, strength, partials):
            if not is_symbolic(center):
                matrix = read_center(0.0 if center is None else center, blocks)
                center = Canonical.of(matrix)
                if start is None:
                    point = canonical.to_correlation(matrix.A, matrix.lam, sizes)[0]
            elif not isinstance(center, Canonical):
                center = matrix_center(center, blocks, blocks)
            strength = positive("strength", DEFAULT_STRENGTH if strength is None else strength)
            eta, z, *within = _centred_shapes(center, strength, sizes)
        else:
            default = DEFAULT_ETA if partials == "lkj" else 1.0
            eta = positive("eta", default if eta is None else eta)
            z = floats(np.zeros((K, K)))
            within = [floats(np.ones(K))] * 2
        tagged = pt.constant(np.array(sizes))
        tagged.tag.blocks = blocks
        added = floats(_lkj_shapes(K) if partials == "lkj" else np.zeros(K))
        params = [eta, z, *within, tagged, floats(point), floats(rows), added]
        return super().dist(params, **kwargs)

    def support_point(
        rv: TensorVariable, size: Variable, *params: TensorVariable
    ) -> TensorVariable:
        return pt.zeros_like(rv) + params[5]

    def logp(
        value: TensorVariable,
        eta: TensorVariable,
        center: TensorVariable,
        up: TensorVariable,
        down: TensorVariable,
        *rest: TensorVariable,
    ) -> TensorVariable:
        sizes = constant(rest[0], 1)
        chol, lam = factor_rho(value := pt.as_tensor(value), sizes)
        shapes = [eta, center, up, down, rest[3]]
        if fixed := all(isinstance(x, Constant) for x in shapes):
            shapes = [x.data for x in shapes]  # NumPy then keeps their algebra out of the graph
        *coefficients, normaliser = _vine_coefficients(*shapes, sizes=sizes)
        logp = vine_density(chol, lam, *coefficients) - pt.as_tensor(normaliser).astype(chol.dtype)
        if CanonicalToRho.factor(value, sizes) is None:
            inside = ((lam > 0) & (diagonal(chol) > 0)).all(axis=-1)
            logp = pt.where(inside, logp, floats(-np.inf))
        if fixed and (shapes[0] > 0).all() and (shapes[2] >= 1).all():
            return logp
        valid = [eta > 0, up >= 1, down >= 1, abs(center) < 1]
        return check_parameters(logp, *valid, msg="eta > 0, strength > 0, center positive definite")


def _centred_shapes(center: Canonical, strength: Any, sizes: np.ndarray) -> list[Any]:
    """The LKJ shape, the centre's partial correlations, and the two beta shapes of u.

    Those two give u the variance that its estimate has after ``strength`` rows.
    """
    between = (center.chol**2).sum(axis=-1)
    within = center.lam * floats(np.maximum(sizes - 1, 1))
    weight = (between + within) * floats((sizes - 1) / (2 * sizes))
    shapes = [1 + strength[..., None] * (weight / x) for x in (within, between)]
    parts = [1 + strength / floats(2), to_partials(center.chol, len(sizes)), *shapes]
    return [x.astype(floats(0).dtype) for x in parts]


def _vine_coefficients(
    eta: Any, center: Any, up: Any, down: Any, added: Any, *, sizes: np.ndarray
) -> tuple[Any, Any, Any, Any]:
    """The weights, tilts and powers of `vine_density`, and the log of its integral.

    The beta of a partial correlation z, with its share of the Jacobian, is a power of 1 − z² and a
    tilt toward the centre. The beta of u_k = r_k0 / n_k has 1 − u_k = λ_k (n_k − 1) / n_k. It takes
    arrays or tensors.
    """
    log_gamma = special.gammaln if isinstance(eta, np.ndarray) else pt.gammaln
    K, several = len(sizes), floats(sizes > 1)
    below, first = floats(np.tri(K, k=-1)), floats(np.arange(K) == 0)
    shape = eta[..., None] + added
    exponent = (shape - floats(1 + _lkj_shapes(K)))[..., None, :] * below
    on_variance = (up - floats((K + 1) / 2)) * several
    weights = exponent @ floats(np.eye(K, k=1) - np.eye(K)) + on_variance[..., None] * first

    rows, columns = np.tril_indices(K, -1)
    own, z = shape[..., columns], center[..., rows, columns]
    by_pair = log_gamma(own * (1 + z)) + log_gamma(own * (1 - z))
    by_column = floats(np.log(2)) * (2 * shape - 1) - log_gamma(2 * shape)
    within = log_gamma(up) + log_gamma(down) - log_gamma(up + down)
    within = within + on_variance * floats(np.log(sizes))
    within = within - down * floats(np.log(np.maximum(sizes - 1, 1) / sizes))
    by_block = by_column * below.sum(axis=0) + within * several
    normaliser = by_pair.sum(axis=-1) + by_block.sum(axis=-1)
    return weights, 2 * shape[..., None, :] * center, (down - 1) * several, normaliser


def default_transform(rv: TensorVariable) -> BlockCorrelation:
    sizes, point, rows = rv.owner.op.dist_params(rv.owner)[4:7]
    return BlockCorrelation._from_arrays(
        constant(sizes, 1), constant(point, 2), float(constant(rows, 0))
    )


register_default_transform(BlockCorrelationPrior, lambda op, rv: default_transform(rv))


def is_centred(eta: object, center: object, strength: object, partials: Partials) -> bool:
    """Whether the arguments ask for a centre and a strength, rather than an LKJ shape."""
    centred = center is not None or strength is not None
    check_choice("partials", partials, Partials)
    if partials != "lkj" and (centred or eta is not None):
        raise ValueError('partials="uniform" is a whole prior; drop eta, center and strength')
    if centred and eta is not None:
        raise ValueError("give either eta, or center and strength, not both")
    return centred


def _lkj_shapes(K: int) -> np.ndarray:
    """What an LKJ distribution adds to eta in each column's beta shapes (Lewandowski, Kurowicka
    and Joe, 2009)."""
    return (K - 2 - np.arange(K)).clip(0) / 2


def _beta_shapes(
    eta: TensorVariable,
    center: TensorVariable,
    up: TensorVariable,
    down: TensorVariable,
    added: TensorVariable,
) -> tuple[TensorVariable, TensorVariable]:
    """The shapes (..., K, K) for (1 + z) / 2 off the diagonal, and for u on it."""
    K = center.type.shape[-1]
    shape = eta[..., None, None] + added[..., None, :]
    return with_diagonal(shape * (1 + center), up, K), with_diagonal(shape * (1 - center), down, K)
