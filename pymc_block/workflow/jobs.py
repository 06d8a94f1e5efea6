"""The units of work of a comparison. Each is a plain function, so that any executor can run it."""

import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._progress import progress
from pymc_block._threads import one_blas_thread
from pymc_block.algebra.partition import Partition
from pymc_block.engines import exact
from pymc_block.estimation.mle import NoEstimateError, maximise
from pymc_block.model.reference import find_reference
from pymc_block.tables import Table
from pymc_block.workflow.fit import run
from pymc_block.workflow.predict import log_predictive
from pymc_block.workflow.problem import Options, Problem, Sampling

Learner = Callable[..., Any]


@dataclass(frozen=True)
class Study:
    """What all jobs of one comparison share."""

    table: Table
    options: Options
    method: str
    sampling: Sampling
    seed: int

    def problem(self, candidate: Partition | Learner, table: Table) -> Problem:
        """The candidate on these rows. A learner sees only them."""
        blocks = candidate if isinstance(candidate, Partition) else self._learn(candidate, table)
        return Problem.read_candidate(table, blocks, self.options)

    def _learn(self, learner: Learner, table: Table) -> Any:
        rows = table.values.copy()
        data = rows if table.columns is None else pd.DataFrame(rows, table.rows, table.columns)
        shared = {"kind": self.options.kind, "center": self.options.center}
        shared["likelihood"] = self.options.likelihood
        shared |= {"random_seed": self.seed, "progressbar": False}
        takes = set(inspect.signature(learner).parameters) - set(getattr(learner, "keywords", ()))
        learned = learner(data, **{name: shared[name] for name in shared if name in takes})
        return getattr(learned, "partition", learned) if hasattr(learned, "scores") else learned


@dataclass(frozen=True)
class Whole:
    """A candidate on all rows."""

    partition: Partition
    bic: float
    #: The log predictive density of the rows that it was fitted to.
    lpd: float
    idata: Any


def whole(study: Study, candidate: Partition | Learner, sample: bool) -> Whole:
    """Fit all rows. Unless ``sample`` is set, the exact method makes no draws."""
    problem = study.problem(candidate, study.table)
    values, blocks, settings = study.table.values, problem.partition, problem.settings
    idata, bic = None, np.nan
    if sample or study.method == "nuts":
        rng = np.random.default_rng(study.seed)
        idata = run(problem, study.method, study.sampling, rng, True, False)
        lpd = log_predictive(idata, study.table.values).sum()
    else:
        lpd = _exact_scores(problem, values).sum()
    if not study.table.has_gaps:
        try:
            bic = maximise(
                values, blocks, kind=settings.kind, two_stage=False, center=settings.center
            ).bic
        except NoEstimateError:
            bic = np.nan
    return Whole(blocks, bic, float(lpd), idata)


def held_out(
    study: Study, candidate: Partition | Learner, folds: list[np.ndarray]
) -> tuple[np.ndarray, str]:
    """The log density of the folds' rows, each fold by a fit without it, and any doubts."""
    table = study.table
    if study.method == "exact" and isinstance(candidate, Partition):
        problem = study.problem(candidate, table)
        scores = exact.cross_validate(table.values, problem.partition, problem.settings, folds)
        return np.concatenate(scores), ""
    scores, doubts = [], ""
    for fold in folds:
        problem = study.problem(candidate, table.take(np.delete(np.arange(len(table.rows)), fold)))
        if study.method == "exact":
            scores.append(_exact_scores(problem, table.values[fold]))
        else:
            rng = np.random.default_rng([study.seed, 1 + fold[0]])
            idata = run(problem, "nuts", study.sampling, rng, False, False)
            scores.append(log_predictive(idata, table.values[fold]).to_numpy())
            doubts = doubts or idata.posterior.attrs["doubts"]
    return np.concatenate(scores), doubts


def run_all(
    jobs: Mapping[Any, Callable[[], Any]], executor: Executor | None, title: str, show: bool
) -> dict[Any, Any]:
    """The result of each job. Keys are tuples that start with the candidate's name."""
    results = {}
    with progress(title, len(jobs), show) as advance:
        if executor is None:
            for key, job in jobs.items():
                results[key] = _run(key[0], job)
                advance()
            return results
        futures = {executor.submit(_run, key[0], job): key for key, job in jobs.items()}
        try:
            for future in as_completed(futures):
                results[futures[future]] = future.result()
                advance()
        finally:
            for future in futures:
                future.cancel()
    return results


def _run(name: Any, job: Callable[[], Any]) -> Any:
    try:
        with one_blas_thread():
            return job()
    except Exception as error:
        error.add_note(f"This happened while cross-validating partition {name!r}.")
        raise


def _exact_scores(problem: Problem, values: np.ndarray) -> np.ndarray:
    reference = find_reference(problem.table.values, problem.partition, problem.settings)
    return exact.solve(reference, problem.partition, problem.settings)[0].log_predictive(values)
