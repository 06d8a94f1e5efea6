"""The latent values and cutpoints of ordinal variables."""

from pymc_block.engines.gibbs.moves.ordinal.latent import draw_latent
from pymc_block.engines.gibbs.moves.ordinal.sampler import (
    faint_blocks,
    mostly_rare,
    record_cutpoints,
    start_ordinal,
)

__all__ = ["draw_latent", "faint_blocks", "mostly_rare", "record_cutpoints", "start_ordinal"]
