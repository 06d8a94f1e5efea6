"""One pass over the ordinal variables, which draws each one's cutpoints and latent values.

Given the other variables a latent value is normal, and cut to its category's interval (Albert and
Chib, 1993; Chib and Greenberg, 1998).
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs.moves.ordinal.collapsed import Intervals, draw_terms, terms_of_block
from pymc_block.engines.gibbs.moves.ordinal.cutpoints import draw_cutpoints
from pymc_block.engines.gibbs.moves.ordinal.state import Answers, Coefficients, LatentValues
from pymc_block.numerics import normal
from pymc_block.numerics.latent import block_regression, condition_values, replace_values
from pymc_block.numerics.rows import ConditionalRows


class LatentOptions(NamedTuple):
    """What one pass does."""

    blocks: np.ndarray
    #: The columns of the `Coefficients` that rare variables draw with their values integrated out.
    chosen: np.ndarray
    #: Whether to draw the cutpoints. With any chosen columns, rare variables shift theirs anyway.
    cutpoints: bool
    #: Whether a rare binary variable's values go to the opposite places in their intervals. A
    #: value's place is uniform whatever the coefficients are.
    opposite: bool


@compiled
def draw_latent_values(
    rows: ConditionalRows,
    answers: Answers,
    latent: LatentValues,
    free: Coefficients,
    options: LatentOptions,
    rng: np.random.Generator,
) -> None:
    """The values must lie within their bounds."""
    T = len(rows.weights)
    mean, inverse_sd, place, scratch = np.empty(T), np.empty(T), np.empty(T), np.empty(T)
    intervals = Intervals(np.empty(T), np.empty(T), np.empty(T), np.empty(T))
    low, high, below, mass = intervals
    for k in options.blocks:
        given = block_regression(rows, k)
        terms = terms_of_block(free, options.chosen, k, rows.ends[k], rows.ends[k + 1])
        for i in range(rows.ends[k], rows.ends[k + 1]):
            count, codes, values = answers.counts[i], answers.codes[i], latent.values[i]
            if count == 0:
                continue
            bounds, bounded, spread = latent.bounds[i, : count + 1], count > 2, answers.spread[i]
            condition_values(rows, i, k, given, values, mean, inverse_sd)
            if bounded and options.cutpoints:
                draw_cutpoints(bounds, codes, values, mean, inverse_sd, spread, rng)
            normal.standard_bounds(bounds, codes, mean, inverse_sd, low, high)
            collapse = answers.rare[i] and (options.cutpoints or len(options.chosen) > 0)
            if bounded or collapse:
                normal.interval_mass(low, high, bounded, below, mass)
                if options.opposite and not bounded:
                    for t in range(T):
                        scratch[t] = (values[t] - mean[t]) * inverse_sd[t]
                    normal.opposite_places(low, high, mass, scratch, place, rng)
                else:
                    normal.uniforms(place, rng)
                if collapse:
                    rise = draw_terms(free, i, terms, bounds, spread, inverse_sd, intervals, rng)
                    for t in range(len(rise)):
                        mean[t] += rise[t]
                        values[t] += rise[t]
                normal.truncated(low, high, below, mass, place)
            else:
                normal.mostly_free(low, high, place, rng)
            replace_values(rows, i, k, given, values, mean, place)
