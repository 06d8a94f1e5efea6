"""How far to centre each latent block variable, judged by what the data say about its entries.

Where they say little, an entry follows its prior's scale, which makes a funnel unless the entry is
non-centred. Where they say much, non-centring makes one (Papaspiliopoulos, Roberts and Sköld,
2007). Between the two, the sampler moves the entry divided by a power of that scale (Gorinova,
Moore and Hoffman, 2020).
"""

import numpy as np
import pymc as pm
from pymc.logprob.transforms import Transform

from pymc_block.distributions.multivariate import BlockMvNormalRV, BlockMvStudentTRV
from pymc_block.distributions.noncentered import Noncentered, Shares
from pymc_block.engines.nuts.points import Shapes
from pymc_block.engines.nuts.recorder import Recorder
from pymc_block.engines.nuts.structure import (
    Rows,
    find_rows,
    in_plain_order,
    parents,
    places,
    plain_variable,
)
from pymc_block.model.blocks.precision import Precision


def latent_rows(model: pm.Model) -> list[Rows]:
    """The latent normal and Student-t variables that have a free matrix or free scales, and no
    transform but ours."""
    found = []
    for rows in find_rows(model):
        rv = rows.variable
        if rv in model.free_RVs and parents(model, rows.params[1:4]):
            transform = model.rvs_to_transforms[rv]
            ours = transform is None or transform.name == Noncentered.name
            if ours and isinstance(
                plain_variable(rv).owner.op, BlockMvNormalRV | BlockMvStudentTRV
            ):
                found.append(rows)
    return found


def partly_centred(
    model: pm.Model, shapes: Shapes, rows: Rows, points: np.ndarray, gradients: np.ndarray
) -> Transform:
    """The transform, from draws of the ``model`` in which the variable is centred.

    The variance of an entry's gradient is the posterior's average curvature in it. Less the prior's
    precision, that is the information J in the data.
    """
    blocks, (_, sigma, chol, lam) = rows.blocks, rows.params[:4]
    wanted = {"sigma": sigma, "chol": chol, "lam": lam}
    draws = Recorder(model, wanted, shapes, points[0])(points)
    chol, lam = draws["chol"].reshape(-1, blocks.K, blocks.K), draws["lam"].reshape(-1, blocks.K)
    A, lam = (chol @ chol.mT).mean(axis=0), lam.mean(axis=0)
    variance = 1 / (draws["sigma"].reshape(-1, blocks.n) ** -2).mean(axis=0)
    inverse = Precision.of(A[None], lam[None], blocks.sizes)
    precision = (1 / lam + np.diag(inverse.M[0]))[blocks.codes]

    at = in_plain_order(rows.variable, places(model, shapes)[rows.variable])
    curvature = gradients[:, at.reshape(-1, blocks.n)].var(axis=0, ddof=1).mean(axis=0)
    information = curvature * variance - precision
    by_block = np.maximum(blocks.sum(information) / blocks.sizes, 0)
    by_variable = np.maximum(information, 0) / precision
    shares = Shares(
        mu=1 / (1 + by_variable),
        sigma=_power(by_variable),
        chol=_power(by_block * np.diag(np.linalg.cholesky(A)) ** 2),
        lam=_power(by_block * lam),
    )
    if not hasattr(rows.variable.type, "dims"):
        return Noncentered(shares)
    from pymc_block.distributions.named_transform import NamedTransform  # loads pymc.dims

    return NamedTransform.of_rows(Noncentered(shares), rows.variable)


def _power(ratio: np.ndarray) -> np.ndarray:
    """The power of the prior's scale to divide by, for a ratio of the data's precision to its own.

    Let w = 1 / (1 + ratio). A normal entry's posterior SD follows that scale to the power w, and
    its mean to the power 2w. Weighted by their Fisher informations, they give 2w / (1 + w).
    """
    return 2 / (2 + ratio)
