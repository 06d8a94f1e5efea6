"""The row model x_i = μ_i + w_i g_k(i) + L_i f + e_i, with (g, f) ~ N(0, Φ) and e_i ~ N(0, d_i)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.lowrank import Conditional, LowRank, Scores
from pymc_block.algebra.placeholders import placeholders
from pymc_block.labels.partition import Partition
from pymc_block.model.rows import RowModel, Terms


def mean_correlations(matrix: LowRank) -> np.ndarray:
    """``rho`` (K, K): one matrix's mean correlation of distinct variables, by pair of blocks."""
    noise, design, core = matrix
    sizes, variances = design.blocks.sizes, matrix.variances()
    totals = design.scaled(variances**-0.5).block_totals(core)
    totals += np.diag(np.bincount(design.blocks.codes, noise / variances))
    return between_distinct(totals / np.outer(sizes, sizes), sizes)


def between_distinct(means: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Turn the means (..., K, K) of all of each block's correlations into ``rho``, in place."""
    k = np.arange(len(sizes))
    within = (sizes * means[..., k, k] - 1) / np.maximum(sizes - 1, 1)
    means[..., k, k] = np.where(sizes > 1, within, placeholders(means))
    return means


@dataclass(frozen=True, eq=False)
class FactorRows(RowModel):
    """Draws of d, w and μ (S, n), L (S, n, q), Φ (S, K + q, K + q), and for Student-t rows ν.

    The model's D draws are the stored ones at the positions ``index`` (D,), so that repeating or
    selecting draws copies no loadings. ``mu`` and ``nu`` have all D.
    """

    partition: Partition
    stored: LowRank
    index: np.ndarray
    mu: np.ndarray
    nu: np.ndarray | None

    @classmethod
    def of(cls, draws: LowRank, mu: np.ndarray | None = None, nu: np.ndarray | None = None) -> Self:
        """Each draw once. By default the mean is zero and the rows are normal."""
        mu = np.broadcast_to(0.0, draws.noise.shape) if mu is None else mu
        return cls(draws.design.blocks, draws, np.arange(len(mu)), mu, nu)

    def __getitem__(self, which: slice | np.ndarray) -> Self:
        nu = None if self.nu is None else self.nu[which]
        return replace(self, index=self.index[which], mu=self.mu[which], nu=nu)

    def draws(self) -> Iterator[LowRank]:
        """The scale matrix of each draw."""
        return map(self.stored.at, self.index)

    def whole(self) -> np.ndarray:
        return np.unique(self.index, return_index=True)[1]

    def inverse(self) -> LowRank:
        """Σ⁻¹ of each draw, stacked."""
        return LowRank.stack(draw.inverse()[0] for draw in self.draws())

    def terms(self, values: np.ndarray) -> Terms:
        return self.prepare(values)[0](slice(None))

    def prepare(self, values: np.ndarray) -> tuple[Callable[[slice], Terms], int]:
        gaps = self._gaps(~np.isnan(values))

        def terms(batch: slice) -> Terms:
            part = self[batch]
            each = [s[2:] for s, _ in part._scores((values - mu for mu in part.mu), gaps)]
            distance, logdet = np.swapaxes(each, 0, 1)
            return Terms(distance, logdet, gaps.length)

        return terms, len(values)

    def noise(self, T: int, rng: np.random.Generator) -> np.ndarray:
        rows = rng.standard_normal((len(self), T, self.partition.n))
        for x, (noise, design, core) in zip(rows, self.draws(), strict=True):
            z = rng.standard_normal((T, len(core))) @ np.linalg.cholesky(core).T
            x *= np.sqrt(noise)
            x += design.times(z)
        return rows

    def variances(self) -> np.ndarray:
        return np.array([draw.variances() for draw in self.draws()])[:, None]

    def times(self, x: np.ndarray) -> np.ndarray:
        return np.array([draw.times(v) for v, draw in zip(x, self.draws(), strict=True)])

    def regress(self, x: np.ndarray, observed: np.ndarray) -> np.ndarray:
        each = self._scores((v.copy() for v in x), self._gaps(observed))
        return np.array([draw.design.times(scores.mean) for scores, draw in each])

    def _gaps(self, observed: np.ndarray) -> Gaps:
        return Gaps(observed, self.stored.core.shape[-1])

    def _scores(self, rows: Iterator[np.ndarray], gaps: Gaps) -> Iterator[tuple[Scores, LowRank]]:
        for x, draw in zip(rows, self.draws(), strict=True):
            yield Conditional(draw).scores(x, gaps), draw
