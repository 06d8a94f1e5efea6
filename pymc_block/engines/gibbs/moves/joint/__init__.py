"""Moves that draw the variables of two parts together."""

from pymc_block.engines.gibbs.moves.joint.coefficients import (
    add_loading_terms,
    add_slope_terms,
    lend_loadings,
    lend_slopes,
    return_loadings,
    return_slopes,
)
from pymc_block.engines.gibbs.moves.joint.score_slopes import (
    record_score_slopes,
    shift_factor_slopes,
    start_score_slopes,
)
from pymc_block.engines.gibbs.moves.joint.stretch_blocks import stretch_blocks
from pymc_block.engines.gibbs.moves.joint.stretch_variables import stretch_variables
from pymc_block.engines.gibbs.moves.joint.trade_slopes import constant_in_groups, trade_slopes

__all__ = [
    "add_loading_terms",
    "add_slope_terms",
    "constant_in_groups",
    "lend_loadings",
    "lend_slopes",
    "record_score_slopes",
    "return_loadings",
    "return_slopes",
    "shift_factor_slopes",
    "start_score_slopes",
    "stretch_blocks",
    "stretch_variables",
    "trade_slopes",
]
