"""A block covariance that moves: the paper's A and λ, each with its own memory."""

import numpy as np

from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.algebra.triangular import invert_positive
from pymc_block.labels.partition import Partition
from pymc_block.tracking.core import Core
from pymc_block.tracking.margins import Margin
from pymc_block.tracking.variances import Variances


class MovingBlocks:
    """The core is M = A / √(n_k n_l), the covariance of the averages of whole blocks.

    The average of c of a block's n members is the whole block's plus independent noise of variance
    λ(1/c − 1/n), and their deviations from it are independent of both. So a row with any gaps needs
    one K × K factorisation.
    """

    STATE = ("core", "lam")

    def __init__(self, blocks: Partition, half_lives: np.ndarray) -> None:
        K = blocks.K
        self.blocks = blocks
        self.core = Core(0.1 + np.diag(0.1 + 0.8 / blocks.sizes), half_lives)
        self.lam = Variances(Partition.from_sizes([K]), half_lives)
        self.lam.start(np.ones(K, dtype=bool), np.full(K, 0.8), 1.0)

    def forecast(self, margin: Margin) -> "BlockForecast":
        return BlockForecast(self)

    def start_series(self, which: np.ndarray, scale: np.ndarray) -> None:
        """Members of a block are alike, so a newcomer needs nothing."""


class BlockForecast:
    """One row's forecast. `observe` says which entries will come, and the rest works on those."""

    def __init__(self, model: MovingBlocks) -> None:
        self.model = model
        self.blocks = blocks = model.blocks
        self.for_core = model.core.candidates(blocks.sizes / blocks.n)
        self.for_lam = model.lam.candidates()
        self.M = self.for_core.blended(model.core.blend.weights)
        self.lam = self._usable(model.lam.blend.weights @ self.for_lam, self.M)
        self.matrix = self._matrix(self.M, self.lam)

    def long_run(self) -> LowRank:
        """The matrix by the slowest averages alone."""
        M = self.model.core.long_run(self.for_core)
        return self._matrix(M, self._usable(self.for_lam[len(self.model.lam.keep) - 1], M))

    def _usable(self, lam: np.ndarray, M: np.ndarray) -> np.ndarray:
        """A block of one has no deviations, so any λ that leaves its variance alone will do."""
        return np.where(self.blocks.sizes > 1, lam, M.diagonal())

    def _matrix(self, M: np.ndarray, lam: np.ndarray) -> LowRank:
        blocks = self.blocks
        design = Design(blocks, np.ones(blocks.n), np.empty((blocks.n, 0)))
        return LowRank(lam[blocks.codes], design, M - np.diag(lam / blocks.sizes))

    def observe(self, observed: np.ndarray) -> float:
        """The log determinant of the observed entries' covariance."""
        blocks = self.blocks
        self.observed = observed
        self.counts = np.bincount(blocks.codes, observed, blocks.K)
        present = np.flatnonzero(self.counts)
        c, lam = self.counts[present], self.lam[present]
        part = np.ix_(present, present)
        self.P = np.zeros_like(self.M)
        self.P[part], logdet = invert_positive(
            self.M[part] + np.diag(lam / c - lam / blocks.sizes[present])
        )
        return float(logdet + (np.log(c) + (c - 1) * np.log(lam)).sum())

    def distance(self, z: np.ndarray) -> float:
        """z'Σ⁻¹z, for a row with zeros in its gaps."""
        averages, squares = self._split(z)
        return float(averages @ self.P @ averages + (squares / self.lam).sum())

    def learn(self, z: np.ndarray, weight: float, size: float) -> None:
        averages, squares = self._split(z * np.sqrt(weight))
        u, M = self.P @ averages, self.M
        whole = M @ u
        seen = np.outer(whole, whole)
        if not self.observed.all():
            seen += M - M @ self.P @ M
            seen = (seen + seen.T) / 2
        self.model.core.learn(self.for_core, u, self.P, seen)
        dof = np.maximum(self.counts - 1, 0)
        self.model.lam.learn(self.for_lam, np.maximum(squares / np.maximum(dof, 1), 1e-8), dof)

    def _split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each block's average, and its sum of squared deviations."""
        codes, K = self.blocks.codes, self.blocks.K
        averages = np.bincount(codes, z, K) / np.maximum(self.counts, 1)
        return averages, np.bincount(codes, self.observed * (z - averages[codes]) ** 2, K)
