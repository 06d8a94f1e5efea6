"""The start and the record of counts and censored values. Their move is `draw_augmented`."""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs.state import Arrangement, ChainOutput, Clock
from pymc_block.model.augmented.cells import Expansion
from pymc_block.model.augmented.part import Augmented
from pymc_block.model.problem import Problem


class _ExpansionDraws(NamedTuple):
    """A chain's ``draws`` (draw, 2, n), and each variable's place (n,) in them."""

    draws: np.ndarray
    order: np.ndarray


def start_augmented(
    problem: Problem, arrangement: Arrangement, output: ChainOutput
) -> list[object]:
    """At the first guess."""
    observation, order = problem.observation, arrangement.variables
    assert isinstance(observation, Augmented)
    guess = observation.guess(problem)
    cells = observation.cells(problem.values, guess, arrangement.rows, order)
    prior = observation.stretch_prior(problem)[:, order]
    expansion = observation.expansion(problem, cells, guess.sd[order] / arrangement.unit, prior)
    return [cells, expansion, _ExpansionDraws(output["expansion"], order)]


@compiled
def record_expansion(expansion: Expansion, out: _ExpansionDraws, clock: Clock) -> None:
    for i in range(len(out.order)):
        out.draws[clock.draws[0], 0, out.order[i]] = expansion.a[i]
        out.draws[clock.draws[0], 1, out.order[i]] = expansion.b[i]
