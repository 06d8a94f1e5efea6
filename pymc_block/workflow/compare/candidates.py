"""The candidates of a comparison: read, checked, and with their copies found."""

import math
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pymc_block._util.messages import warn
from pymc_block._util.types import Method, Name
from pymc_block.engines.base import Engine, Sampling
from pymc_block.engines.choice import choose_engine
from pymc_block.labels.partition import Partition
from pymc_block.model.kinds import Options, make_problem
from pymc_block.model.problem import Problem
from pymc_block.model.structure import BlockFactors
from pymc_block.tables import (
    Table,
    fingerprint,
    match_partition,
    read_partitions,
    screen_blocks,
    warn_of,
)
from pymc_block.workflow.compare import jobs
from pymc_block.workflow.compare.folds import COSTLY_FOLDS
from pymc_block.workflow.fit import check_result
from pymc_block.workflow.problem import (
    BlocksLike,
    PriorCenter,
    labels_of,
    numbers_to_screen,
    read_candidate,
    warn_of_findings,
)

Entry: TypeAlias = BlocksLike | Callable[..., object]
Partitions: TypeAlias = Mapping[Any, Entry] | pd.DataFrame | Sequence[Entry]


def read_candidates(
    table: Table, partitions: Partitions, options: Options, prior_center: PriorCenter
) -> dict[Name, jobs.Candidate]:
    """Each candidate as a learner, or as a checked problem."""
    candidates: dict[Name, jobs.Candidate] = {}
    for name, entry in read_partitions(partitions, table).items():
        if callable(entry):
            candidates[name] = jobs.Learner(entry, options, prior_center)
            continue
        with naming(name):
            candidates[name] = read_candidate(table, entry, options, prior_center)
    return candidates


def data_doubts(
    table: Table, candidates: Mapping[Name, jobs.Candidate], options: Options
) -> list[str]:
    """Warn of suspected data errors, and return those that change the results."""
    problems = [c for c in candidates.values() if isinstance(c, Problem)]
    finest = max((c.partition for c in problems), key=lambda blocks: blocks.K, default=None)
    doubts = warn_of_findings(table, finest, options, signs=False)
    # Where a candidate has weights, the user has allowed for reversed columns.
    if not any(c.structure.signed for c in problems):
        warn_of(screen_blocks(numbers_to_screen(table, options), [c.partition for c in problems]))
    return doubts


def baseline_blocks(n: int, rows: int, taken: Container[Name]) -> dict[Name, BlocksLike]:
    """What knows no blocks, for so many training rows, under names that are not taken."""
    one = np.zeros(n, dtype=int)
    found: dict[str, BlocksLike] = {"one block": one, "factors only": BlockFactors(one)}
    if rows > n:
        found["no structure"] = np.arange(n)
    return {f"{name} (baseline)" if name in taken else name: x for name, x in found.items()}


def baselines(
    table: Table, options: Options, taken: Container[Name], method: Method, sampling: Sampling
) -> dict[Name, tuple[Problem, Method]]:
    """The problem of each baseline, and its method."""
    T, n = table.without_empty_rows().values.shape
    found: dict[Name, tuple[Problem, Method]] = {}
    for name, blocks in baseline_blocks(n, T - math.ceil(T / COSTLY_FOLDS), taken).items():
        partition = match_partition(table, labels_of(blocks))
        if isinstance(blocks, BlockFactors):  # to which the options for a block matrix cannot apply
            free = replace(options, kind="correlation", scales="auto", prior_strength=None)
            problem = make_problem(table, partition, free, factors=blocks.factors)
            if not problem.grouping.obstacle(problem):
                found[name] = problem, "gibbs"
            continue
        problem = make_problem(table, partition, options)
        try:
            if partition.K > 1:
                _check_room(
                    table, problem, choose_engine(problem, method, sampling), sampling, False
                )
            found[name] = problem, method
        except MemoryError as error:
            warn(f"the baseline with no structure is left out: {error}")
    return found


def _check_room(
    table: Table, problem: Problem, engine: Engine, sampling: Sampling, needs_draws: bool
) -> None:
    draws = needs_draws or not engine.closed_form
    check_result(
        table,
        problem,
        engine,
        sampling if draws else Sampling(1, 1),
        draws and problem.observation.has_density,
    )


def _one_block(table: Table, options: Options) -> Problem:
    one = match_partition(table, np.zeros(table.values.shape[1], int))
    return make_problem(table, one, options)


@contextmanager
def naming(name: Name) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"partition {name!r}: {error}") from None


def check_engines(
    table: Table,
    candidates: Mapping[Name, jobs.Candidate],
    methods: Mapping[Name, Method],
    sampling: Sampling,
    psis: bool,
) -> bool:
    """Refuse what cannot run, and say whether all folds have a closed form."""
    cheap = True
    for name, candidate in candidates.items():
        if isinstance(candidate, jobs.Learner):
            # What rules an engine out does not depend on the blocks that will be found.
            with naming(name):
                choose_engine(_one_block(table, candidate.options), methods[name], sampling)
            cheap = False
            continue
        with naming(name):
            engine = choose_engine(candidate, methods[name], sampling)
        _check_room(table, candidate, engine, sampling, psis)
        cheap &= engine.closed_form
    return cheap


def find_originals(models: Mapping[Name, tuple[Partition, object] | None]) -> dict[Name, Name]:
    """For each name, the first with the same blocks and factors. None stands for a learner.

    A relabelled copy is the same model, so it gets its original's result and ties exactly.
    """
    first: dict[object, Name] = {}
    return {
        name: name
        if model is None
        else first.setdefault((pd.factorize(model[0].codes)[0].tobytes(), model[1]), name)
        for name, model in models.items()
    }


def leak_doubts(blocks: Partition, scored: Table, which: str, remedy: str) -> list[str]:
    """Whether a partition was learned from rows that it is scored on."""
    if not blocks.learned_from or not (shared := len(blocks.learned_from & fingerprint(scored))):
        return []
    return [
        f"it was learned from {shared} of {which}, so its elpd is too high; pass "
        f"pymc_block.learn_partition itself as the candidate, {remedy}"
    ]


def warn_of_doubts(doubts: Mapping[Name, list[str]]) -> None:
    for name, found in doubts.items():
        if found:
            warn(f"the result for partition {name!r} is unreliable: {'. Also, '.join(found)}")
