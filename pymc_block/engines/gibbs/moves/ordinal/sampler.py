"""The start and the record of the latent values and the cutpoints."""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs.moves.ordinal.state import Answers, Coefficients, LatentValues
from pymc_block.engines.gibbs.state import Arrangement, ChainOutput, Clock
from pymc_block.labels.partition import Partition
from pymc_block.model.ordinal.part import Ordinal
from pymc_block.model.problem import Problem

#: Where the categories keep more of the information, the other moves mix well enough.
_MOST_INFORMATION = 0.6
#: A few rare outcomes say so little of their block that its correlations would lag behind the rest.
#: Such a faint block keeps under this share of the information, and under one variable's in all.
_FAINT = 0.3
#: Those blocks are worth extra visits if they hold at most this share of the variables.
_MOST_FAINT = 0.2


class _CutpointDraws(NamedTuple):
    """A chain's ``draws``. For each cutpoint: its place in the bounds, its unit, and its place in a
    draw."""

    draws: np.ndarray
    variable: np.ndarray
    bound: np.ndarray
    unit: np.ndarray
    feature: np.ndarray
    category: np.ndarray


def start_ordinal(
    problem: Problem, ordinal: Ordinal, arrangement: Arrangement, output: ChainOutput
) -> list[object]:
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
    i, inner = (x.copy() for x in np.nonzero(categories >= 0))
    output["cutpoints"].fill(np.nan)
    return [
        answers,
        LatentValues(values, guess.bounds[order] / unit[:, None]),
        Coefficients.none(len(order), problem.partition.K, len(problem.values)),
        _CutpointDraws(output["cutpoints"], i, inner + 1, unit[i], order[i], categories[i, inner]),
    ]


def mostly_rare(problem: Problem, ordinal: Ordinal) -> bool:
    """Whether most variables are binary, and say little of their latent values."""
    rare = ordinal.guess(problem).margins.information < _MOST_INFORMATION
    return bool(np.mean(rare & (ordinal.categories.counts == 2)) > 0.5)


def faint_blocks(blocks: Partition, shares: np.ndarray) -> np.ndarray:
    """The blocks that are worth extra visits, given the variables' shares (n,) of information."""
    information = blocks.sum(shares)
    faint = information < np.minimum(1, _FAINT * blocks.sizes)
    return np.flatnonzero(faint & (faint @ blocks.sizes <= _MOST_FAINT * blocks.n))


@compiled
def record_cutpoints(latent: LatentValues, out: _CutpointDraws, clock: Clock) -> None:
    """Store them, on the scale of the latent rows."""
    for j in range(len(out.variable)):
        cutpoint = latent.bounds[out.variable[j], out.bound[j]] * out.unit[j]
        out.draws[clock.draws[0], out.feature[j], out.category[j]] = cutpoint
