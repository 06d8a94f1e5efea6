"""A pure block matrix, with each variable's mean and scale."""

from pymc_block.engines.gibbs.moves.blocks.sampler import BlockSampler
from pymc_block.engines.gibbs.moves.blocks.sweep import sweep_blocks

__all__ = ["BlockSampler", "sweep_blocks"]
