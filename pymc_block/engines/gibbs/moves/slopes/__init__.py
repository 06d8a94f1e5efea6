"""The slopes on covariates."""

from pymc_block.engines.gibbs.moves.slopes.effects import draw_effects
from pymc_block.engines.gibbs.moves.slopes.sampler import record_slopes, slope_prior, start_slopes
from pymc_block.engines.gibbs.moves.slopes.shift import shift_block_slopes

__all__ = ["draw_effects", "record_slopes", "shift_block_slopes", "slope_prior", "start_slopes"]
