"""Each draw's matrix, read as a measurement model: z_i = λ_i g_k(i) + e_i for standardised z.

A pure block matrix is one, with λ² = ρ_kk. With factors, what a block's members share is split
between g and the common factors in a way that the data do not identify. So λ is fitted to the
draw's correlations themselves, by least squares on those within each block (Harman and Jones,
1966), and the correlation of two g by least squares on those between their blocks. That returns
the model's own values if it has no common factors, and is unchanged by spare ones.

The reliability is the common part's share of the variance of the sum of a block's standardised
members, with reversed ones turned: McDonald's (1999) ω, which for equal loadings is Cronbach's α.
"""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.algebra import canonical
from pymc_block.algebra.lowrank import LowRank
from pymc_block.labels.partition import Partition
from pymc_block.model.augmented.rows import AugmentedRows
from pymc_block.model.blocks.rows import BlockRows
from pymc_block.model.factors.rows import FactorRows
from pymc_block.model.rows import RowModel
from pymc_block.model.shifted import ShiftedRows

#: Least squares can leave a variable no noise (a Heywood case), so loadings stop here.
_LARGEST_LOADING = 0.999
#: In a correlation, this stands in for the loadings of a block that has no common part.
_LEAST_LOADING = 1e-12
#: A block has no clear common part if it has none in more than this share of the draws.
_MOST_EMPTY = 0.025
_MOST_ROUNDS, _TOLERANCE = 100, 1e-5
#: The signs are those of the leading eigenvector, after this many steps, of this many draws' mean.
_SIGN_ROUNDS, _SIGN_DRAWS = 40, 20


class Measurement(NamedTuple):
    """D draws of λ and of the variables' ``scale`` (D, n), and of what follows for the blocks.

    A variable alone in its block is its own common part. In a draw that gives a block no common
    part, its λ and ``reliability`` (D, K) are zero. Its ``correlation`` (D, K, K) is then far
    beyond ±1, as in the draws that give it a very small one.
    """

    loadings: np.ndarray
    scale: np.ndarray
    correlation: np.ndarray
    reliability: np.ndarray

    def weak_blocks(self) -> np.ndarray:
        """The blocks (K,) whose members may well have no common part."""
        return (self.reliability <= 0).mean(axis=0) > _MOST_EMPTY


@singledispatch
def measurement(rows: RowModel) -> Measurement:
    """The measurement model of each draw."""
    raise ValueError("latent_blocks needs one matrix for all rows, but this model's differs by row")


@measurement.register
def _(rows: ShiftedRows) -> Measurement:
    return measurement(rows.base)


@measurement.register
def _(rows: AugmentedRows) -> Measurement:
    return measurement(rows.latent)


@measurement.register
def _(rows: BlockRows) -> Measurement:
    return block_measurement(rows.partition, rows.rho)._replace(scale=rows.sigma)


def block_measurement(blocks: Partition, rho: np.ndarray) -> Measurement:
    """That of draws (D, K, K) of a pure block correlation matrix."""
    sizes = blocks.sizes
    within = np.where(sizes > 1, canonical.diagonal(rho).clip(0), 1.0)
    loadings = np.sqrt(within)
    reliability = sizes * within / (1 + (sizes - 1) * within)  # Spearman and Brown
    correlation = _disattenuate(rho, loadings.clip(_LEAST_LOADING))
    unit = np.broadcast_to(1.0, (len(rho), blocks.n))
    return Measurement(loadings[:, blocks.codes], unit, correlation, reliability)


@measurement.register
def _(rows: FactorRows) -> Measurement:
    blocks, (n, q) = rows.partition, rows.stored.design.loadings.shape[1:]
    used, which = np.unique(rows.index, return_inverse=True)
    signs = _signs(_standardise(rows.stored.at(used[:: 1 + len(used) // _SIGN_DRAWS]))[0])
    parts = []
    for batch in batches(len(used), 4 * n * (q + 1) + (blocks.K + q) ** 2):
        R, scale = _standardise(rows.stored.at(used[batch]))
        loadings = _fit_loadings(R, signs)
        nonzero = np.where(loadings == 0, _LEAST_LOADING * signs, loadings)
        each = (R.at(d).design.scaled(x).block_totals(R.core[d]) for d, x in enumerate(nonzero))
        correlation = _disattenuate(np.array(list(each)), blocks.sum(nonzero**2))
        variance = blocks.sizes + blocks.sum(signs * _times_within(R, signs))
        reliability = np.minimum(blocks.sum(signs * loadings) ** 2 / variance, 1.0)
        parts.append((loadings, scale, correlation, reliability))
    return Measurement(*(np.concatenate(x)[which] for x in zip(*parts, strict=True)))


def _disattenuate(between: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Entries (D, K, K) over the products of two blocks' ``size``, with a unit diagonal."""
    result = between / canonical.outer(size)
    k = np.arange(size.shape[1])
    result[:, k, k] = 1.0
    return result


def _standardise(draws: LowRank) -> tuple[LowRank, np.ndarray]:
    """The correlation matrices, and the standard deviations (D, n)."""
    scale = np.sqrt(draws.variances())
    return draws.scaled(1 / scale), scale


def _times_within(R: LowRank, v: np.ndarray) -> np.ndarray:
    """For each variable, the sum (D, n) of r_ij v_j over the other members j of its block."""
    noise, (blocks, w, L), core = R
    K, k = blocks.K, np.arange(blocks.K)
    on_own = blocks.sum(w * v)
    on_factors = blocks.sum(L.swapaxes(1, 2) * v[..., None, :]).swapaxes(1, 2)
    cross = core[:, :K, K:]
    own = on_own * core[:, k, k] + (on_factors * cross).sum(axis=2)
    factors = on_own[..., None] * cross + on_factors @ core[:, K:, K:]
    total = w * own[:, blocks.codes] + np.einsum("dij,dij->di", L, factors[:, blocks.codes])
    return total - (1 - noise) * v


def _signs(R: LowRank) -> np.ndarray:
    """The side (n,) of each variable, with most of each block positive, or else its first."""
    blocks = R.design.blocks

    def unit(v: np.ndarray) -> np.ndarray:
        return v / np.sqrt(blocks.sum(v * v) + np.finfo(float).tiny)[blocks.codes]

    v = unit(R.design.weights[0])
    for _ in range(_SIGN_ROUNDS):
        # Adding v itself keeps a large negative eigenvalue from taking over.
        v = unit(v + unit(_times_within(R, v).mean(axis=0)))
    signs = np.where(v < 0, -1.0, 1.0)
    first = np.unique(blocks.codes, return_index=True)[1]
    return signs * np.sign(blocks.sum(signs) + signs[first] / 2)[blocks.codes]


def _fit_loadings(R: LowRank, signs: np.ndarray) -> np.ndarray:
    """λ (D, n) that minimises the sum of (r_ij − λ_i λ_j)² over the pairs within each block.

    Each round gives λ its best length, and then moves each λ_i halfway to its best value given the
    others. A block of two fixes only the product of its loadings, and they stay equal in size.
    """
    blocks = R.design.blocks
    codes, alone = blocks.codes, blocks.sizes[blocks.codes] == 1
    v = np.broadcast_to(signs, R.noise.shape)
    for _ in range(_MOST_ROUNDS):
        product = _times_within(R, v)
        others = np.where(alone, 1.0, blocks.sum(v * v)[:, codes] - v * v).clip(1e-12)
        squared = (blocks.sum(v * product) / blocks.sum(v * v * others))[:, codes]
        shared = (squared > 0) & ~alone
        length = np.sqrt(np.where(shared, squared, 1.0))
        halfway = (length * v + product / (length * others)) / 2
        before = v
        v = np.where(shared, halfway.clip(-_LARGEST_LOADING, _LARGEST_LOADING), v)
        if np.abs(v - before).max() < _TOLERANCE:
            break
    return np.where(alone, 1.0, v * shared)
