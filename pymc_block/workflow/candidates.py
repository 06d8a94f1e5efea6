"""The candidates of a comparison: read, checked, and with their copies found."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import pandas as pd

from pymc_block._types import Method, Name
from pymc_block.engines.base import Sampling
from pymc_block.engines.choice import choose_engine
from pymc_block.model.problem import Options, Problem
from pymc_block.tables import Table, fingerprint, read_partitions
from pymc_block.workflow import jobs
from pymc_block.workflow.fit import check_result
from pymc_block.workflow.problem import PriorCenter, Structure, read_candidate

Entry: TypeAlias = Structure | Callable[..., object]
Partitions: TypeAlias = Mapping[Any, Entry] | pd.DataFrame | Sequence[Entry]


def read_candidates(
    table: Table, partitions: Partitions, options: Options, prior_center: PriorCenter
) -> dict[Name, jobs.Candidate]:
    """Each candidate as a learner, or as a checked problem."""
    candidates: dict[Name, jobs.Candidate] = {}
    for name, entry in read_partitions(partitions).items():
        if callable(entry):
            candidates[name] = jobs.Learner(entry, options, prior_center)
            continue
        with _naming(name):
            candidates[name] = read_candidate(table, jobs.unwrap(entry), options, prior_center)
    return candidates


@contextmanager
def _naming(name: Name) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"partition {name!r}: {error}") from None


def check_engines(
    table: Table,
    candidates: Mapping[Name, jobs.Candidate],
    method: Method,
    sampling: Sampling,
    psis: bool,
) -> bool:
    """Refuse what cannot run, and say whether all folds have a closed form."""
    cheap = True
    for name, candidate in candidates.items():
        if isinstance(candidate, jobs.Learner):
            cheap = False
            continue
        with _naming(name):
            engine = choose_engine(candidate, method, sampling)
        if psis or not engine.closed_form:
            check_result(table, candidate, engine, sampling, True)
        cheap &= engine.closed_form
    return cheap


def find_originals(candidates: Mapping[Name, jobs.Candidate]) -> dict[Name, Name]:
    """For each name, the first candidate that is the same model."""
    first: dict[object, Name] = {}
    return {
        name: first.setdefault((pd.factorize(c.partition.codes)[0].tobytes(), c.factors), name)
        if isinstance(c, Problem)
        else name
        for name, c in candidates.items()
    }


def leak_doubts(candidate: jobs.Candidate, table: Table) -> list[str]:
    seen = candidate.partition.learned_from if isinstance(candidate, Problem) else None
    if not seen or not (shared := len(seen & fingerprint(table))):
        return []
    return [
        f"it was learned from {shared} of these rows, so its elpd is too high; pass "
        "pymc_block.learn_partition itself as the candidate, to relearn it in each fold"
    ]
