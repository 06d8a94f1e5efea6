"""From a problem to its list of moves. Nothing else chooses moves by the kinds of the parts.

The structure models complete rows about a constant mean. Each other part changes those rows: a
regression takes its fitted values out of them, and an observation draws them. A sweep makes the
observation's moves, then the mean's, and then the structure's. A move for a pair of parts is an
entry of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_block.engines.gibbs.moves import (
    augmented,
    blocks,
    factors,
    groups,
    joint,
    ordinal,
    slopes,
)
from pymc_block.engines.gibbs.state import (
    ChainOutput,
    ChainState,
    Clock,
    Move,
    Start,
    StructureSampler,
)
from pymc_block.model.augmented.kernel import draw_augmented
from pymc_block.model.augmented.part import Augmented
from pymc_block.model.censored.part import Censored
from pymc_block.model.counts.part import Poisson
from pymc_block.model.groups.part import ByGroup
from pymc_block.model.observation import Normal, StudentT
from pymc_block.model.ordinal.part import Ordinal
from pymc_block.model.problem import Grouping, Mean, Problem
from pymc_block.model.regression.mean import LinearMean
from pymc_block.model.structure import Blocks, BlocksWithFactors
from pymc_block.numerics.rows import ConditionalRows, add_up
from pymc_block.numerics.stream import stream_of

#: The visits that faint blocks get before each sweep.
_EXTRA_VISITS = 3
#: A start is no draw, and overrelaxation would keep what is wrong with it for long. So these first
#: draws do without.
FIRST_DRAWS = 5
#: The correlation between overrelaxed scores and their predecessors.
_OVERRELAXATION = -0.85


@dataclass
class Plan:
    """How each chain of a fit starts, makes a draw, and stores it."""

    problem: Problem
    structure: StructureSampler
    starts: list[Start] = field(default_factory=list)
    #: The moves of a draw, and those of the `FIRST_DRAWS`.
    moves: list[Move] = field(default_factory=list)
    first_moves: list[Move] = field(default_factory=list)
    records: list[Move] = field(default_factory=list)
    changes_cells: bool = True

    def __post_init__(self) -> None:
        self._rows = self.structure.arrangement.cells(self.problem)

    @property
    def stride(self) -> int:
        """The draws that one pass through the moves makes."""
        return self.structure.stride if len(self.moves) == 1 else 1

    def start(self, output: ChainOutput, rng: np.random.Generator) -> ChainState:
        """One chain's state. The chains share their cells, unless a move changes any."""
        rows = ConditionalRows(self._rows.cells, *map(np.copy, self._rows[1:]))
        if self.changes_cells:
            rows = rows._replace(cells=rows.cells.copy())
        state = ChainState(rows, rng, stream_of(rng), Clock(np.array([-1, 0])), output)
        state.add(self.structure.arrangement, self.problem, *self.problem.parts)
        for start in [self.structure.start, *self.starts]:
            state.add(*state.bind(start)())
        return state


class _StructureMoves(NamedTuple):
    """A structure's sweep: the ``last`` of a draw, and any ``earlier`` one.

    Other parts' moves come after ``opening`` and before ``closing``.
    """

    last: list[Move]
    earlier: list[Move]
    opening: list[Move]
    closing: list[Move]


#: An observation's moves in one sweep, given whether it is the last of a draw.
_ObservationMoves = Callable[[bool], list[Move]]


def make_plan(problem: Problem) -> Plan:
    """The moves of one draw, which may be several sweeps."""
    plan, own = _STRUCTURES[type(problem.structure), type(problem.grouping)](problem)
    of_mean = _MEANS[type(problem.mean)](plan)
    of_observation = _OBSERVATIONS[type(problem.observation)](plan, own)
    for last in [False] * (problem.observation.sweeps(problem) - 1) + [True]:
        if others := of_observation(last) + of_mean:
            plan.moves += own.opening + others + own.closing
        plan.moves += own.last if last else own.earlier
    plan.changes_cells = problem.has_gaps or bool(others)
    if isinstance(plan.structure, factors.FactorSampler) and not plan.changes_cells:
        plan.starts.append(plan.structure.round_large_table)
    plan.first_moves = plan.moves
    if _has_rare_outcomes_and_factors(problem):
        plan.moves = [_overrelaxed(move) for move in plan.moves]
    return plan


def _plan_blocks(problem: Problem) -> tuple[Plan, _StructureMoves]:
    """Earlier sweeps save the passes for the means and the scales."""
    means, scales = problem.mean.intercept, problem.structure.samples_scales
    last = partial(blocks.sweep_blocks, means=means, scales=scales, stored=True)
    earlier = partial(blocks.sweep_blocks, means=False, scales=False, stored=False)
    plan = Plan(problem, blocks.BlockSampler(problem))
    return plan, _StructureMoves([last], [earlier], [], [add_up])


def _plan_factors(problem: Problem) -> tuple[Plan, _StructureMoves]:
    sweep: list[Move] = [factors.shift_means] if problem.mean.intercept else []
    sweep += [factors.draw_variables, factors.draw_shrinkage, factors.draw_score_covariance]
    sweep.append(factors.condition_scores)
    if problem.has_gaps:
        sweep.append(factors.integrate_missing)
    if problem.observation.heavy_tails:
        sweep.append(factors.draw_weights)
    sweep.append(partial(factors.draw_scores, correlation=0.0))
    if problem.has_gaps:
        sweep.append(factors.fill_missing)
    opening, closing = (partial(factors.add_common_part, sign=sign) for sign in (-1.0, 1.0))
    plan = Plan(problem, factors.FactorSampler(problem))
    plan.records += [factors.record_factors, factors.record_kept]
    return plan, _StructureMoves(sweep, sweep, [opening], [closing])


def _plan_groups(problem: Problem) -> tuple[Plan, _StructureMoves]:
    sampler = groups.GroupSampler(problem)
    sweep: list[Move] = []
    if len(pairs := groups.lacking_blocks(problem, sampler.arrangement)):
        sweep.append(partial(groups.draw_lacking_blocks, pairs=pairs))
    if problem.mean.intercept:
        sweep.append(groups.draw_means)
    if problem.has_gaps:
        sweep.append(groups.draw_missing)
    if problem.has_gaps or sampler.settings.scales:
        sweep += [groups.refresh_sums, groups.draw_variables]
    else:
        sweep.append(add_up)
    if problem.observation.heavy_tails:
        sweep.append(groups.draw_weights)
    sweep += [groups.draw_matrices, groups.draw_block_scales, groups.update_rows]
    plan = Plan(problem, sampler, records=[groups.record_groups])
    return plan, _StructureMoves(sweep, sweep, [], [])


def _add_slopes(plan: Plan) -> list[Move]:
    """Add a regression's start and record to the plan, and return its moves."""
    problem, mean, arrangement = plan.problem, plan.problem.mean, plan.structure.arrangement
    assert isinstance(mean, LinearMean)
    plan.starts.append(slopes.start_slopes)
    plan.records.append(slopes.record_slopes)
    if isinstance(problem.structure, BlocksWithFactors):
        plan.starts.append(joint.start_score_slopes)
        plan.records.append(joint.record_score_slopes)
        moves: list[Move] = [joint.shift_factor_slopes, slopes.draw_effects]
    else:
        moves = [slopes.shift_block_slopes, slopes.draw_effects]
    if isinstance(problem.grouping, ByGroup) and mean.intercept:
        design = slopes.slope_prior(problem, mean, arrangement).fit.design
        constant = joint.constant_in_groups(design, arrangement)
        moves += [partial(joint.trade_slopes, column=column) for column in constant]
    return moves


def _add_nothing(plan: Plan, own: _StructureMoves) -> _ObservationMoves:
    """The structure's own sweep draws the missing values, and the weights of Student-t rows."""
    return lambda last: []


def _add_ordinal(plan: Plan, own: _StructureMoves) -> _ObservationMoves:
    """Add the latent values' start and record to the plan, and return their moves."""
    problem, observation = plan.problem, plan.problem.observation
    assert isinstance(observation, Ordinal)
    with_factors = isinstance(problem.structure, BlocksWithFactors)
    with_slopes = isinstance(problem.mean, LinearMean)
    plan.starts.append(ordinal.start_ordinal)
    plan.records.append(ordinal.record_cutpoints)
    lend: list[Move] = []
    give_back: list[Move] = []
    if with_factors:
        plan.starts.append(joint.add_loading_terms)
        lend.append(joint.lend_loadings)
        give_back.append(joint.return_loadings)
    if with_slopes:
        plan.starts.append(joint.add_slope_terms)
        lend.append(joint.lend_slopes)
        give_back.append(joint.return_slopes)
    stretches_blocks = with_slopes and isinstance(plan.structure, blocks.BlockSampler)
    wholly_ordinal = np.flatnonzero(problem.partition.sum(~observation.unitless(problem)) == 0)

    def visit(some: np.ndarray, last: bool) -> list[Move]:
        draw = partial(ordinal.draw_latent, blocks=some, cutpoints=last, opposite=False)
        moves: list[Move] = [*lend, draw]
        if with_factors:
            moves.append(joint.stretch_variables)
        elif stretches_blocks and last:
            moves.append(partial(joint.stretch_blocks, blocks=np.intersect1d(some, wholly_ordinal)))
        return moves + give_back

    return _visit_all(problem, own, visit, observation.guess(problem).margins.information)


def _visit_all(
    problem: Problem,
    own: _StructureMoves,
    visit: Callable[[np.ndarray, bool], list[Move]],
    shares: np.ndarray,
) -> _ObservationMoves:
    """``visit`` every block, and first the faint ones a few times, each with a short sweep."""
    faint = ordinal.faint_blocks(problem.partition, shares)

    def moves(last: bool) -> list[Move]:
        extra = []
        if len(faint) and not isinstance(problem.structure, BlocksWithFactors):
            extra = (visit(faint, last) + own.closing + own.earlier) * _EXTRA_VISITS
        return extra + visit(np.arange(problem.partition.K), last)

    return moves


def _add_augmented(plan: Plan, own: _StructureMoves) -> _ObservationMoves:
    """For counts and censored values. Only the last sweep of a draw moves their expansions."""
    observation = plan.problem.observation
    assert isinstance(observation, Augmented)
    plan.starts.append(augmented.start_augmented)
    plan.records.append(augmented.record_expansion)
    shift, stretch = plan.problem.mean.intercept, observation.free_scales

    def visit(some: np.ndarray, last: bool) -> list[Move]:
        return [
            partial(draw_augmented, blocks=some, shift=last and shift, stretch=last and stretch)
        ]

    return _visit_all(plan.problem, own, visit, observation.shares(plan.problem))


def _has_rare_outcomes_and_factors(problem: Problem) -> bool:
    return (
        isinstance(problem.structure, BlocksWithFactors)
        and isinstance(problem.observation, Ordinal)
        and ordinal.mostly_rare(problem, problem.observation)
    )


def _overrelaxed(move: Move) -> Move:
    """The latent values of rare outcomes and their rows' scores hold each other still. So both are
    drawn opposite to where they were, and keep moving one way."""
    if isinstance(move, partial) and move.func is ordinal.draw_latent:
        return partial(move, opposite=True)
    if isinstance(move, partial) and move.func is factors.draw_scores:
        return partial(move, correlation=_OVERRELAXATION)
    return move


_STRUCTURES: dict[tuple[type, type], Callable[[Problem], tuple[Plan, _StructureMoves]]] = {
    (Blocks, Grouping): _plan_blocks,
    (BlocksWithFactors, Grouping): _plan_factors,
    (Blocks, ByGroup): _plan_groups,
}
_MEANS: dict[type, Callable[[Plan], list[Move]]] = {Mean: lambda plan: [], LinearMean: _add_slopes}
_OBSERVATIONS: dict[type, Callable[[Plan, _StructureMoves], _ObservationMoves]] = {
    Normal: _add_nothing,
    StudentT: _add_nothing,
    Ordinal: _add_ordinal,
    Poisson: _add_augmented,
    Censored: _add_augmented,
}
