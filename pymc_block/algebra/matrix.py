"""Square block matrices in canonical form."""

from typing import Any

import numpy as np

from pymc_block.algebra import canonical
from pymc_block.algebra.partition import Partition, PartitionLike, as_partition


class BlockMatrix:
    """An n × n block matrix, held as a K × K matrix A and K scalars λ (theorem 1)."""

    def __init__(self, A: Any, lam: Any, partition: PartitionLike) -> None:
        self.partition: Partition = as_partition(partition)
        self.A = np.array(A, dtype=float)
        self.lam = np.where(self.partition.sizes > 1, lam, canonical.PLACEHOLDER)

    @classmethod
    def from_correlation(cls, rho: Any, partition: PartitionLike) -> "BlockMatrix":
        """The correlation matrix with within-block correlations on ``rho``'s diagonal."""
        blocks = as_partition(partition)
        entries = np.ones(blocks.K), np.asarray(rho, dtype=float)
        return cls(*canonical.from_entries(*entries, blocks.sizes), blocks)
