"""How far the independent priors of many scales move the within-block correlations.

The data fix σ_i² (1 − ρ_kk) far better than σ_i or ρ_kk, so a block's scales and its correlation
lie on a ridge. Each of its n_k priors pulls along that ridge. With s_k the block's mean log scale,
and G_k the sum of the priors' slopes in log σ_i, they tilt the posterior by about exp(Σ G_k s_k).
By linear response (Giordano, Broderick and Jordan, 2018), that moves the mean of ρ_kk by its
posterior covariance with Σ G_k s_k.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_block.algebra import canonical
from pymc_block.distributions.matrix_normal import BlockMatrixNormalRV
from pymc_block.distributions.multivariate import BlockMvNormalRV, BlockMvStudentTRV
from pymc_block.engines.nuts.points import Shapes, of_point
from pymc_block.engines.nuts.recorder import Recorder
from pymc_block.engines.nuts.structure import Rows, find_rows, parents, places, plain_variable
from pymc_block.labels.partition import Partition

#: Fewer draws give no usable covariance, and more add nothing.
_LEAST_DRAWS, _MOST_DRAWS = 100, 2000
#: The step of the finite differences, in posterior SDs.
_STEP = 0.1
#: The random sets of coordinates that are moved, to see whether other scales follow.
_MASKS = 4


@dataclass(frozen=True)
class Pull:
    """The priors of the scales ``name`` move each block's correlation by ``shifts`` SDs."""

    name: str
    blocks: Partition
    shifts: np.ndarray


def pulls(model: pm.Model, shapes: Shapes, points: np.ndarray) -> Iterator[Pull]:
    """One for each block distribution whose scales have independent priors."""
    points = points.reshape(-1, points.shape[-1])
    if len(points) < _LEAST_DRAWS:
        return
    points, at = points[:: -(-len(points) // _MOST_DRAWS)], places(model, shapes)
    for rows in find_rows(model):
        kind, blocks = plain_variable(rows.variable).owner.op, rows.blocks
        if not isinstance(kind, BlockMvNormalRV | BlockMvStudentTRV | BlockMatrixNormalRV):
            continue
        for rv in parents(model, rows.params[1:2]):
            if at[rv].size != blocks.n:
                continue
            slopes = _prior_slopes(model, shapes, rows, rv, at[rv].ravel(), points)
            if slopes is not None:
                yield Pull(rv.name, blocks, _response(model, shapes, rows, slopes, points))


def _prior_slopes(
    model: pm.Model, shapes: Shapes, rows: Rows, rv: Variable, at: np.ndarray, points: np.ndarray
) -> np.ndarray | None:
    """The slope of each log σ_i's log prior, or None unless ``rv`` gives each its own."""
    graphs = model.replace_rvs_by_values(rows.params[1:2]) + model.logp([rv], sum=False)
    point, (sigma, prior) = of_point(model, shapes, graphs)
    function = pm.compile([point], [pt.log(sigma).ravel(), prior.ravel()], mode="FAST_COMPILE")
    center, step = points.mean(axis=0), _STEP * points[:, at].std(axis=0)

    def moved(by: np.ndarray) -> list[np.ndarray]:
        x = center.copy()
        x[at] += by
        return function(x)

    (low, low_prior), (middle, _), (high, high_prior) = map(moved, (-step, 0 * step, step))
    if not len(middle) == len(low_prior) == len(at) or (high == low).any():
        return None
    # Each scale must follow its own coordinate, and no other.
    for own in np.random.default_rng(0).random((_MASKS, len(at))) < 0.5:
        if not np.allclose(moved(own * step)[0], np.where(own, high, middle), rtol=0, atol=1e-7):
            return None
    # The density of log σ is that of the coordinate, over the slope of log σ in the coordinate.
    bend = 2 * np.log((high - middle) / (middle - low))
    return (high_prior - low_prior - bend) / (high - low)


def _response(
    model: pm.Model, shapes: Shapes, rows: Rows, slopes: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The shift (K,) of each within-block correlation, in posterior SDs."""
    (_, sigma, chol, lam), blocks = rows.params[:4], rows.blocks
    wanted = {"sigma": sigma.ravel(), "diagonal": (chol**2).sum(axis=-1), "lam": lam}
    draws = Recorder(model, wanted, shapes, points[0])(points)
    tilt = (blocks.sum(np.log(draws["sigma"])) / blocks.sizes) @ blocks.sum(slopes)
    diagonal, lam = (draws[x].reshape(len(points), -1, blocks.K) for x in ("diagonal", "lam"))
    # 1 − ρ_kk is λ_k over the variance, which Theorem 1 gives from A's diagonal alone.
    within = 1 - lam * blocks.sizes / (diagonal + (blocks.sizes - 1) * lam)
    within = within - within.mean(axis=0)
    covariance = np.tensordot(tilt - tilt.mean(), within, 1) / len(points)
    spread = within.std(axis=0)
    shifts = np.where(spread > 1e-12, covariance / np.maximum(spread, 1e-12), 0)
    worst = shifts[np.abs(shifts).argmax(axis=0), np.arange(blocks.K)]
    return canonical.within_only(worst, blocks.sizes, 0.0)
