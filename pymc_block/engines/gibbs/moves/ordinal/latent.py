"""One pass over the ordinal variables, which draws each one's cutpoints and latent values.

Given the other variables a latent value is normal, and cut to its category's interval (Albert and
Chib, 1993; Chib and Greenberg, 1998).
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.ordinal.collapsed import Intervals, draw_terms, terms_of_block
from pymc_block.engines.gibbs.moves.ordinal.cutpoints import draw_cutpoints
from pymc_block.engines.gibbs.moves.ordinal.state import Answers, Coefficients, LatentValues
from pymc_block.numerics import normal
from pymc_block.numerics.latent import block_regression, condition_values, replace_values
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import RandomStream

#: For an outcome that was seen a few times, a proposal for more coefficients is seldom accepted.
_MOST_FREE = 7


@compiled
def draw_latent(
    rows: ConditionalRows,
    answers: Answers,
    latent: LatentValues,
    free: Coefficients,
    stream: RandomStream,
    blocks: np.ndarray,
    cutpoints: bool,
    opposite: bool,
) -> None:
    """Draw the latent values of these ``blocks``, and if asked the ``cutpoints``.

    A rare variable also draws some of its ``free`` coefficients with its values integrated out. If
    it is binary, its values may then go to the ``opposite`` places in their intervals, as a value's
    place is uniform whatever those coefficients are.
    """
    rng = stream.generator
    chosen = _choose(free.values.shape[1], rng)
    T = len(rows.weights)
    mean, inverse_sd, place, scratch = np.empty(T), np.empty(T), np.empty(T), np.empty(T)
    intervals = Intervals(np.empty(T), np.empty(T), np.empty(T), np.empty(T))
    low, high, below, mass = intervals
    for k in blocks:
        given = block_regression(rows, k)
        terms = terms_of_block(free, chosen, k, rows.ends[k], rows.ends[k + 1])
        for i in range(rows.ends[k], rows.ends[k + 1]):
            count, codes, values = answers.counts[i], answers.codes[i], latent.values[i]
            if count == 0:
                continue
            bounds, bounded, spread = latent.bounds[i, : count + 1], count > 2, answers.spread[i]
            condition_values(rows, i, k, given, values, mean, inverse_sd)
            if bounded and cutpoints:
                draw_cutpoints(bounds, codes, values, mean, inverse_sd, spread, rng)
            normal.standard_bounds(bounds, codes, mean, inverse_sd, low, high)
            collapse = answers.rare[i] and (cutpoints or len(chosen) > 0)
            if bounded or collapse:
                normal.interval_mass(low, high, bounded, below, mass)
                if opposite and not bounded:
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


@subroutine
def _choose(count: int, rng: np.random.Generator) -> np.ndarray:
    """At most `_MOST_FREE` of so many columns, at random."""
    columns = np.empty(count, np.intp)
    for a in range(count):
        other = int((a + 1) * rng.random())
        columns[a] = columns[other]
        columns[other] = a
    return columns[:_MOST_FREE]
