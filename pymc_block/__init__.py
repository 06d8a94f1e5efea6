"""Block covariance and correlation matrices for PyMC."""

from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.algebra.partition import Partition
from pymc_block.estimation.mle import mle

__all__ = ["BlockMatrix", "Partition", "mle"]
