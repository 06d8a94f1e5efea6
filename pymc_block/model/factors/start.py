"""A first look at the rows: the members' signs, rough scores, and how many factors to allow."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_block.algebra.components import noise_edge
from pymc_block.labels.partition import Partition
from pymc_block.model.problem import Problem
from pymc_block.model.rows import Terms
from pymc_block.tables.standardise import column_moments

MOST_FACTORS, MOST_HIDDEN = 64, 6
#: A sweep costs nTq, and wide tables gain little from their weakest factors.
MOST_WIDE, WIDE = 32, 1000


@dataclass(frozen=True)
class Start:
    """Standardised rows are about ``signs`` × ``g`` (T, K) + ``f`` (T, q) × ``loadings``' + noise.

    ``hidden`` (T, r) are factors of g. They and f have unit variances, and ``noise`` (n,) holds
    variances.
    """

    signs: np.ndarray
    g: np.ndarray
    f: np.ndarray
    hidden: np.ndarray
    loadings: np.ndarray
    noise: np.ndarray


def standardise(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns' means and units (n,), and standardised rows with zeros in the gaps.

    Student-t rows are weighted by their size, as if ν were 4.
    """
    values = problem.residuals
    mean, unit = column_moments(values, kind="correlation", center=problem.mean.intercept)
    seen, weights = ~np.isnan(values), np.ones(len(values))
    x = np.where(seen, (values - mean) / unit, 0.0)
    for _ in range(5 * problem.observation.heavy_tails):
        weights = Terms(np.einsum("ti,ti->t", x, x), 0.0, seen.sum(axis=1)).weights(4.0)
        shift = problem.mean.intercept * (weights @ x) / (weights @ seen)
        x -= seen * shift
        size = np.sqrt(weights @ x**2 / seen.sum(axis=0))
        x /= size
        mean, unit = mean + unit * shift, unit * size
    return mean, unit, x * np.sqrt(weights)[:, None]


def find_start(x: np.ndarray, blocks: Partition, factors: int | Literal["auto"]) -> Start:
    """Negating a column negates its sign and loadings, and at most its block's g besides."""
    (T, n), K, codes = x.shape, blocks.K, blocks.codes
    signs = find_signs(x, blocks)
    g = blocks.sum(x * signs) / blocks.sizes
    slope = np.einsum("ti,ti->i", x, g[:, codes]) / np.maximum((g * g).sum(axis=0), 1e-12)[codes]
    rest = x - slope * g[:, codes]
    if factors == "auto":
        most = min(MOST_FACTORS if n < WIDE else MOST_WIDE, n - K, T // 3)
        f, found = components(rest, most, n - K)
        # The test misses weak factors, and the prior shrinks spare ones away.
        f = f[:, : found + found // 4 + 2]
    else:
        f = components(rest, factors, n - K)[0]
    loadings = rest.T @ f / T
    noise = np.maximum((rest**2).mean(axis=0) - (loadings**2).sum(axis=1), 0.0)
    noise += 0.05 + 0.5 * (x**2).mean(axis=0) / blocks.sizes[codes]
    hidden, found = components(g, min(MOST_HIDDEN, K // 4), K)
    return Start(signs, g, f, hidden[:, : max(found, 1)], loadings, noise)


def disperse(
    start: Start, x: np.ndarray, blocks: Partition, rng: np.random.Generator
) -> np.ndarray:
    """One chain's own weights (n,), found afresh from a random guess.

    The few rounds agree on what the rows x (T, n) determine, and leave the rest to chance. So the
    chains can disagree, and say so, where a block's members fall into unrelated camps.
    """
    w = _leading_weights(x, blocks, rng.standard_normal(blocks.n), rounds=4)
    return w * np.where(blocks.sum(w * start.signs) < 0, -1.0, 1.0)[blocks.codes]


def _leading_weights(x: np.ndarray, blocks: Partition, w: np.ndarray, rounds: int) -> np.ndarray:
    """Each block's first principal axis, with a mean square of one, by power iteration from w."""
    columns = np.ascontiguousarray(x.T)
    for _ in range(rounds):
        w = np.einsum("it,it->i", columns, ((blocks.indicator * w) @ columns)[blocks.codes])
        w /= np.sqrt(blocks.sum(w * w) / blocks.sizes + 1e-300)[blocks.codes]
    return w


def find_signs(x: np.ndarray, blocks: Partition) -> np.ndarray:
    """The signs of each block's first principal component, mostly positive."""
    w = _leading_weights(x, blocks, x.T @ components(x, 1, blocks.n)[0][:, 0], rounds=15)
    signs = np.where(w < 0, -1.0, 1.0)
    return signs * np.where(blocks.sum(signs) < 0, -1.0, 1.0)[blocks.codes]


def components(x: np.ndarray, count: int, rank: int, rounds: int = 6) -> tuple[np.ndarray, int]:
    """The first principal scores (T, count) of the scaled columns, and how many stand out.

    The columns span ``rank`` dimensions. Each component is judged by the noise that it leaves.
    They are found by so many ``rounds`` of power iteration.
    """
    T, rng = len(x), np.random.default_rng(0)
    x = x / np.sqrt((x * x).sum(axis=0) + 1e-9 * T)
    basis = rng.standard_normal((T, min(count + 10, T, x.shape[1])))
    for _ in range(rounds):
        basis = np.linalg.qr(x @ (x.T @ basis))[0]
    image = x.T @ basis
    values, vectors = np.linalg.eigh(image.T @ image)
    values, scores = values[::-1][:count], (basis @ vectors[:, ::-1])[:, :count] * np.sqrt(T)
    j = np.arange(len(values))
    left, p = (x * x).sum() - (np.cumsum(values) - values), np.maximum(rank - j, 1)
    stands_out = values > noise_edge(p, T - j) * left / p
    spare = rng.standard_normal((T, count - len(values)))
    return np.hstack([scores, spare]), int(np.append(stands_out, False).argmin())
