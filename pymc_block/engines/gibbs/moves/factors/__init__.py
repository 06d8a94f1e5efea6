"""Blocks with weights and common factors."""

from pymc_block.engines.gibbs.moves.factors.conditional import condition_scores
from pymc_block.engines.gibbs.moves.factors.covariance import draw_score_covariance
from pymc_block.engines.gibbs.moves.factors.missing import fill_missing, integrate_missing
from pymc_block.engines.gibbs.moves.factors.record import record_factors, record_kept
from pymc_block.engines.gibbs.moves.factors.sampler import FactorSampler
from pymc_block.engines.gibbs.moves.factors.scores import (
    add_common_part,
    draw_scores,
    draw_weights,
    shift_means,
)
from pymc_block.engines.gibbs.moves.factors.shrinkage import draw_shrinkage
from pymc_block.engines.gibbs.moves.factors.variables import draw_variables

__all__ = [
    "FactorSampler",
    "add_common_part",
    "condition_scores",
    "draw_score_covariance",
    "draw_scores",
    "draw_shrinkage",
    "draw_variables",
    "draw_weights",
    "fill_missing",
    "integrate_missing",
    "record_factors",
    "record_kept",
    "shift_means",
]
