"""Groups of rows, each with a block matrix about its centre's."""

from pymc_block.engines.gibbs.moves.groups.lacking import draw_lacking_blocks, lacking_blocks
from pymc_block.engines.gibbs.moves.groups.matrices import draw_matrices
from pymc_block.engines.gibbs.moves.groups.means import draw_means
from pymc_block.engines.gibbs.moves.groups.missing import draw_missing
from pymc_block.engines.gibbs.moves.groups.sampler import GroupSampler, record_groups, refresh_sums
from pymc_block.engines.gibbs.moves.groups.scales import draw_block_scales
from pymc_block.engines.gibbs.moves.groups.state import update_rows
from pymc_block.engines.gibbs.moves.groups.variables import draw_variables
from pymc_block.engines.gibbs.moves.groups.weights import draw_weights

__all__ = [
    "GroupSampler",
    "draw_block_scales",
    "draw_lacking_blocks",
    "draw_matrices",
    "draw_means",
    "draw_missing",
    "draw_variables",
    "draw_weights",
    "lacking_blocks",
    "record_groups",
    "refresh_sums",
    "update_rows",
]
