"""The sampling error of the relative scales, which the conjugate posterior leaves out.

The exact method divides each column by its sample SD, and so holds the scales of a block's members
in fixed proportions. From f degrees of freedom, a log sample SD has the variance 1 / 2f, and two
in block k have the covariance ρ_kk² / 2f. Their differences are thus those of independent errors
with the variance (1 − ρ_kk²) / 2f. By symmetry they are uncorrelated with the blocks' own
statistics, so they can be added to the draws afterwards.
"""

import numpy as np

from pymc_block._util.batches import batches
from pymc_block._util.threads import each_in_threads
from pymc_block.algebra import canonical
from pymc_block.labels.partition import Partition


def add_scale_error(
    sigma: np.ndarray,
    rho: np.ndarray,
    dof: float,
    blocks: Partition,
    rng: np.random.Generator,
    cores: int | None,
) -> None:
    """Multiply draws of σ (D, n) in place by errors whose logarithms sum to zero in each block."""
    within = np.where(blocks.sizes > 1, canonical.diagonal(rho), 0.0)
    sd = np.sqrt((1 - within**2) / (2 * dof)).astype(np.float32)  # its exp is four times as quick
    starts, place = blocks.indicator.indptr[:-1], np.argsort(blocks.indicator.indices)

    def multiply(job: tuple[slice, np.random.Generator]) -> None:
        batch, rng = job
        logs = rng.standard_normal(sigma[batch].shape, dtype=np.float32)
        means = np.add.reduceat(logs, starts, axis=1) / blocks.sizes.astype(np.float32)
        logs -= np.repeat(means, blocks.sizes, axis=1)
        logs *= np.repeat(sd[batch], blocks.sizes, axis=1)
        sigma[batch] *= np.take(np.exp(logs, out=logs), place, axis=1)

    parts = list(batches(len(sigma), 8 * blocks.n))
    each_in_threads(multiply, list(zip(parts, rng.spawn(len(parts)), strict=True)), cores)


def without_scale_error(sigma: np.ndarray, scale: np.ndarray, blocks: Partition) -> np.ndarray:
    """Undo `add_scale_error` for draws (..., n) whose proportions were those of ``scale`` (n,)."""
    flat = sigma.reshape(-1, blocks.n)
    result = np.empty(flat.shape)
    for batch in batches(len(flat), 4 * blocks.n):
        common = np.exp(blocks.sum(np.log(flat[batch] / scale)) / blocks.sizes)
        result[batch] = scale * common[:, blocks.codes]
    return result.reshape(sigma.shape)
