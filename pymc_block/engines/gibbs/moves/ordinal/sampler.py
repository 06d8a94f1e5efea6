"""The start, the moves and the record of the latent values and the cutpoints."""

from typing import NamedTuple

import numpy as np

from pymc_block.engines.gibbs.moves.ordinal.latent import LatentOptions, draw_latent_values
from pymc_block.engines.gibbs.moves.ordinal.state import Answers, Coefficients, LatentValues
from pymc_block.engines.gibbs.state import Arrangement, ChainOutput
from pymc_block.model.ordinal.part import Ordinal
from pymc_block.model.problem import Problem
from pymc_block.numerics.rows import ConditionalRows

#: Where the categories keep more of the information, the other moves mix well enough.
_MOST_INFORMATION = 0.6
#: For an outcome that was seen a few times, a proposal for more coefficients is seldom accepted.
_MOST_FREE = 7
#: The first guess is no draw, and overrelaxation would keep what is wrong with it for long.
FRESH_DRAWS = 5
#: A few rare outcomes say so little of their block that its correlations would lag behind the rest.
#: Such a faint block keeps under this share of the information, and under one variable's in all.
_FAINT = 0.3
#: Those blocks are worth extra visits if they hold at most this share of the variables.
_MOST_FAINT = 0.2


class _Places(NamedTuple):
    """For each cutpoint: its variable and its bound in the chain, and where a fit has it."""

    variable: np.ndarray
    bound: np.ndarray
    feature: np.ndarray
    category: np.ndarray


def start_ordinal(problem: Problem, ordinal: Ordinal, arrangement: Arrangement) -> list[object]:
    """At the first guess."""
    guess, order, unit = ordinal.guess(problem), arrangement.variables, arrangement.unit
    answers = Answers(
        codes=arrangement.sort(guess.margins.codes.T),
        counts=ordinal.categories.counts[order],
        spread=guess.spread[order] / unit,
        rare=guess.margins.information[order] < _MOST_INFORMATION,
        origin=arrangement.mean / unit,
    )
    values = arrangement.sort(np.nan_to_num(guess.latent)) / unit[:, None]
    categories = ordinal.categories.layout[1][order]
    variable, inner = np.nonzero(categories >= 0)
    return [
        answers,
        LatentValues(values, guess.bounds[order] / unit[:, None]),
        Coefficients.none(len(order), problem.partition.K, len(problem.values)),
        _Places(variable, inner + 1, order[variable], categories[variable, inner]),
    ]


def mostly_rare(problem: Problem, ordinal: Ordinal) -> bool:
    """Whether most variables are binary, and say little of their latent values."""
    rare = ordinal.guess(problem).margins.information < _MOST_INFORMATION
    return bool(np.mean(rare & (ordinal.categories.counts == 2)) > 0.5)


def faint_blocks(problem: Problem, ordinal: Ordinal) -> np.ndarray:
    """The blocks that are worth extra visits."""
    blocks = problem.partition
    information = blocks.sum(ordinal.guess(problem).margins.information)
    faint = information < np.minimum(1, _FAINT * blocks.sizes)
    return np.flatnonzero(faint & (faint @ blocks.sizes <= _MOST_FAINT * blocks.n))


def draw_latent(
    rows: ConditionalRows,
    answers: Answers,
    latent: LatentValues,
    free: Coefficients,
    output: ChainOutput,
    rng: np.random.Generator,
    *,
    blocks: np.ndarray | None = None,
    cutpoints: bool = True,
    overrelaxed: bool = False,
) -> None:
    """Draw the latent values of all ``blocks`` or of some, and some coefficients of rare variables.

    It may draw the ``cutpoints`` too, and binary variables' values opposite to where they were.
    """
    blocks = np.arange(len(rows.sums)) if blocks is None else blocks
    chosen = rng.permutation(free.values.shape[1])[:_MOST_FREE]
    options = LatentOptions(blocks, chosen, cutpoints, overrelaxed and output.passes >= FRESH_DRAWS)
    draw_latent_values(rows, answers, latent, free, options, rng)


def record_cutpoints(
    latent: LatentValues, places: _Places, arrangement: Arrangement, output: ChainOutput
) -> None:
    """Store them, on the scale of the latent rows."""
    cutpoints = latent.bounds[places.variable, places.bound] * arrangement.unit[places.variable]
    out = output.arrays["cutpoints"][output.draw]
    out.fill(np.nan)
    out[places.feature, places.category] = cutpoints
