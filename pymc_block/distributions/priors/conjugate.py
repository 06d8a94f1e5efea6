"""The conjugate family of `model.conjugate` as a random variable, in `pack`'s layout."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_block.algebra.canonical import PLACEHOLDER
from pymc_block.distributions.base import Batch, GraphRV
from pymc_block.distributions.ops.linalg import (
    diagonal,
    fill,
    floats,
    invert_lower,
    matvec,
    pick,
    transpose,
    with_diagonal,
)
from pymc_block.distributions.ops.markers import FromWhitener
from pymc_block.distributions.ops.triangular import LOWER, product
from pymc_block.distributions.priors.hyperparameters import Canonical
from pymc_block.distributions.priors.whitening import Bartlett, pack, unpack
from pymc_block.model.blocks.conjugate import Conjugate, average_direction


class PackedConjugateRV(GraphRV):
    """Parameters are the root of A's scale and the average's direction; the χ² degrees of
    freedom and scales of Bartlett's terms, the average and λ; the normaliser; and a start."""

    name = "BlockCovariancePrior"
    extended_signature = "[rng],[size],(k,k),(k),(m),(m),(),(p)->[rng],(p)"
    _print_name = ("BlockCovariancePrior", "\\operatorname{BlockCovariancePrior}")

    @staticmethod
    def draw(
        rng: Variable, batch: Batch, *params: TensorVariable
    ) -> tuple[Variable, TensorVariable]:
        root, v, dof, scale = params[:4]
        K, m = root.type.shape[-1], dof.type.shape[-1]
        rng, normals = pm.Normal.dist(size=(*batch, K, K), rng=rng).owner.outputs
        rng, chi2 = pm.Gamma.dist(dof / 2, 0.5, size=(*batch, m), rng=rng).owner.outputs
        U = with_diagonal(normals * floats(np.tri(K)), pt.sqrt(chi2[..., :K]), K)
        F, variances = root @ invert_lower(U), (scale / chi2)[..., K:]
        loading = matvec(transpose(F), v)
        drawn = (loading**2).sum(axis=-1, keepdims=True)
        stretch = (pt.sqrt(variances[..., :1] / drawn) - 1) / drawn
        F += matvec(F, loading)[..., None] * (stretch * loading)[..., None, :]
        W = invert_lower(pt.linalg.cholesky(F @ transpose(F)))
        packed = pt.concatenate([pick(W, np.tri(K, dtype=bool)), variances[..., 1:]], axis=-1)
        return rng, pt.specify_shape(packed, (*[None] * len(batch), params[-1].type.shape[-1]))


class Centred(NamedTuple):
    """``Conjugate.centred`` for tensors, where every part is worth ``strength`` (...) rows."""

    center: Canonical
    strength: TensorVariable
    sizes: np.ndarray

    def parameters(self) -> list[TensorVariable]:
        """Those of `PackedConjugateRV`, but for the start."""
        K, several = len(self.sizes), np.flatnonzero(self.sizes > 1)
        rows, v = self.strength[..., None], floats(average_direction(self.sizes))
        root = pt.sqrt(rows)[..., None] * self.center.chol
        bartlett_dof = rows + floats(2 + np.arange(K))
        contrasts = rows * floats(self.sizes[several] - 1)
        lam_dof, lam_scale = contrasts + 2, contrasts * pt.as_tensor(self.center.lam)[..., several]
        average_scale = ((v[:, None] * root).sum(axis=-2) ** 2).sum(axis=-1, keepdims=True)

        wishart = pt.gammaln(bartlett_dof / 2)
        wishart -= bartlett_dof[..., -1:] * pt.log(diagonal(root) / floats(np.sqrt(2)))
        within = pt.gammaln(lam_dof / 2) - lam_dof / 2 * pt.log(lam_scale / 2)
        fixed = floats(K * (K - 1) / 4 * np.log(np.pi) - K * np.log(2))
        normaliser = wishart.sum(axis=-1) + within.sum(axis=-1) + fixed

        dof = _joined([bartlett_dof, rows + 2, lam_dof], K + 1 + len(several))
        scale = _joined([floats(np.ones(K)), average_scale, lam_scale], K + 1 + len(several))
        return [pt.specify_shape(root, (*root.type.shape[:-2], K, K)), v, dof, scale, normaliser]


def _joined(parts: list[TensorVariable], length: int) -> TensorVariable:
    ndim = max(x.ndim for x in parts)
    joined = pt.concat_with_broadcast([pt.atleast_Nd(x, n=ndim) for x in parts], axis=-1)
    return pt.specify_shape(joined, (*joined.type.shape[:-1], length))


class PackedConjugate(Continuous):
    rv_type = PackedConjugateRV
    rv_op = PackedConjugateRV.rv_op

    @classmethod
    def dist(
        cls,
        prior: Conjugate | Centred,
        point: np.ndarray,
        log_scales: TensorVariable | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """With ``log_scales`` = log D, this is the distribution of (DAD, λ)."""
        if isinstance(prior, Centred):
            return super().dist([*prior.parameters(), floats(point)], **kwargs)
        K, several = len(prior.sizes), prior.sizes > 1
        dof = np.concatenate([prior.bartlett_dof, [prior.average_dof], prior.lam_dof[several]])
        scale = np.concatenate([np.ones(K), [prior.average_scale], prior.lam_scale[several]])
        normaliser = prior.log_normaliser() - K * np.log(2)
        params = prior.root, average_direction(prior.sizes), dof, scale, normaliser, point
        root, v, dof, scale, normaliser, point = (floats(p) for p in params)
        if log_scales is not None:
            root = pt.exp(log_scales)[:, None] * root
            v = pt.exp(-log_scales) * v
            normaliser = normaliser - floats(prior.dof) * log_scales.sum()
        return super().dist([root, v, dof, scale, normaliser, point], **kwargs)

    def support_point(
        rv: TensorVariable, size: Variable, *params: TensorVariable
    ) -> TensorVariable:
        return pt.zeros_like(rv) + params[-1]

    def logp(value: TensorVariable, *params: TensorVariable) -> TensorVariable:
        root, v, dof, scale, normaliser, _ = params
        K = root.type.shape[-1]
        W, lam = unpack(pt.as_tensor(value), K)
        logp = ((dof[..., :K] - 1) * pt.log(diagonal(W))).sum(axis=-1)
        logp -= (product(W, root, LOWER, LOWER, LOWER) ** 2).sum(axis=(-2, -1)) / 2 + normaliser
        loading = pt.linalg.solve_triangular(transpose(W), v, lower=False, b_ndim=1)
        logp += (dof[..., 0] - dof[..., K]) / 2 * pt.log((loading**2).sum(axis=-1))
        rest = slice(K + 1, None)
        logp -= ((dof[..., rest] / 2 + 1) * pt.log(lam) + scale[..., rest] / (2 * lam)).sum(axis=-1)
        inside = (diagonal(W) > 0).all(axis=-1) & (lam > 0).all(axis=-1)
        inside &= (diagonal(root) > 0).all(axis=-1) & (scale > 0).all(axis=-1)
        return pt.where(inside, logp, floats(-np.inf))


def conjugate_variable(
    name: str,
    prior: Conjugate,
    frame: Conjugate,
    start: tuple[np.ndarray, np.ndarray],
    stretch: float = 1.0,
    log_scales: TensorVariable | None = None,
) -> tuple[TensorVariable, TensorVariable]:
    """Add (A, λ) to the model. They start at ``start``, in coordinates that whiten ``frame``.

    With ``log_scales`` = log D, A is D A₀ D for an A₀ from ``prior``. The posterior of A follows D
    by the prior's share in ``frame``. So that share of D is applied after the variable, and only
    the rest within its prior (partial non-centring; Papaspiliopoulos, Roberts and Sköld, 2007).
    """
    sizes = prior.sizes
    point = pack(*start, sizes)
    share = (prior.bartlett_dof[0] - 2) / (frame.bartlett_dof[0] - 2)
    inner = None if log_scales is None else floats(1 - share) * log_scales
    transform = Bartlett(frame, point, stretch)
    packed = PackedConjugate(name, prior, point, inner, default_transform=transform)
    W, lam = unpack(packed, len(sizes))
    if log_scales is not None:
        W = W * pt.exp(-floats(share) * log_scales)
    return FromWhitener.of(W), fill(lam, sizes > 1) + floats(np.where(sizes > 1, 0, PLACEHOLDER))
