"""The units of work of a comparison. Each is a plain function, so that any executor can run it."""

import inspect
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pymc_block._util.messages import warn, warning_once
from pymc_block._util.progress import progress
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import FitResult, Method, Name
from pymc_block.classical.mle import maximise
from pymc_block.engines.base import Engine, Sampling, fold_rng
from pymc_block.engines.choice import choose_engine
from pymc_block.engines.seeding import stream_for
from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.maximum import NoEstimateError
from pymc_block.model.kinds import Options
from pymc_block.model.problem import Problem
from pymc_block.tables import Table, already_checked
from pymc_block.workflow import stored
from pymc_block.workflow.fit import log_likelihood_of
from pymc_block.workflow.problem import BlocksLike, PriorCenter, read_candidate

Result = TypeVar("Result")
Key = tuple[Name, int]
#: The methods that reweight the draws of one fit to all rows.
FROM_ONE_FIT = ("psis", "cell")


@dataclass(frozen=True)
class Learner:
    """A function that finds the blocks in the rows that it is shown, and the rest of the model."""

    function: Callable[..., BlocksLike]
    options: Options
    prior_center: PriorCenter

    def problem(self, table: Table, seed: int) -> Problem:
        rows, options = table.as_numbers().values.copy(), self.options
        columns = table.columns if table.levels is None else table.levels
        data = rows if columns is None else pd.DataFrame(rows, table.rows, columns)
        shared: dict[str, object] = {
            "kind": options.kind,
            "center": options.center,
            "likelihood": "normal" if table.augmented else options.likelihood,
        }
        if (known := table.covariates) is not None:
            design = pd.DataFrame(known.values, table.rows, known.coding.names)
            shared["covariates"] = known.values.copy() if columns is None else design
        shared |= {"random_seed": seed, "progressbar": False}
        fixed = getattr(self.function, "keywords", ())
        takes = set(inspect.signature(self.function).parameters) - set(fixed)
        with already_checked():
            learned = self.function(data, **{key: shared[key] for key in shared if key in takes})
        return read_candidate(table, learned, options, self.prior_center)


Candidate = Problem | Learner


@dataclass(frozen=True)
class FullFit:
    """A candidate on all rows."""

    partition: Partition
    engine: Engine
    bic: float
    #: The log predictive density of the rows that it was fitted to.
    lpd: float
    #: What is wrong with its chains, and the same with the cause and the remedy.
    doubts: str
    diagnosis: str
    idata: FitResult | None


def fit_all_rows(
    table: Table, candidate: Candidate, method: Method, sampling: Sampling, seed: int, cv: str
) -> FullFit:
    """A closed form makes no draws, unless PSIS needs them."""
    problem = candidate.problem(table, seed) if isinstance(candidate, Learner) else candidate
    engine = choose_engine(problem, method, sampling)
    rng = stream_for(problem.values, np.random.default_rng(seed))
    idata, doubts = None, ""
    if engine.closed_form and cv not in FROM_ONE_FIT:
        scores, diagnosis = engine.held_out(problem, problem, sampling, rng)
    else:
        posterior = engine.fit(problem, sampling, rng, False)
        pointwise = flat = None
        if problem.observation.has_density:
            pointwise = log_likelihood_of(engine, posterior, problem, table, sampling)
            flat = pointwise.reshape(-1, pointwise.shape[-1])[:, table.filled]
        idata = stored.write(table, problem, engine, posterior, pointwise)
        scores = (
            np.full(1, np.nan) if cv == "cell" else engine.log_predictive(posterior, problem, flat)
        )
        doubts, diagnosis = str(posterior.facts["doubts"]), engine.diagnose(problem, posterior)
    lpd = float(scores.sum())
    return FullFit(problem.partition, engine, _bic(problem), lpd, doubts, diagnosis, idata)


class HeldOut(NamedTuple):
    """Some rows' log densities by a fit without them, its diagnosis, and Monte Carlo errors."""

    scores: np.ndarray
    diagnosis: str
    errors: np.ndarray | None = None


def hold_out(
    table: Table,
    candidate: Candidate,
    engine: Engine,
    sampling: Sampling,
    seed: int,
    folds: list[np.ndarray],
) -> list[HeldOut]:
    """For each fold of the filled rows."""
    if isinstance(candidate, Problem) and candidate.observation.has_density:
        return [HeldOut(*x) for x in engine.cross_validate(candidate, folds, sampling, seed)]
    rows, results = np.flatnonzero(table.filled), []
    for fold in folds:
        if isinstance(candidate, Problem):
            problem, new = candidate.without(fold), candidate.take(fold)
        else:
            problem = candidate.problem(table.take(np.delete(rows, fold)), seed)
            new = problem.with_rows(table.take(rows[fold]))
        alike, rng = choose_engine(problem, engine.method, sampling), fold_rng(seed, fold)
        if problem.observation.has_density:
            results.append(HeldOut(*alike.held_out(problem, new, sampling, rng)))
        else:
            posterior = alike.fit(problem, sampling, rng, False)
            scores, errors = stored.score_rows(alike, posterior, new)
            results.append(HeldOut(scores, alike.diagnose(problem, posterior), errors))
    return results


def run_all(
    jobs: Mapping[Key, Callable[[], Result]], executor: Executor | None, title: str, show: bool
) -> dict[Key, Result]:
    """The result of each job. Their warnings are given here, whatever process they arose in."""
    results = {}
    with progress(title, len(jobs), show) as advance:
        if executor is None:
            for key, job in jobs.items():
                results[key] = _run(key[0], job)
                advance()
        else:
            # Threads share one limit, which would otherwise lapse when the first job ends.
            with one_blas_thread() if isinstance(executor, ThreadPoolExecutor) else nullcontext():
                futures = {executor.submit(_run, key[0], job): key for key, job in jobs.items()}
                try:
                    for future in as_completed(futures):
                        results[futures[future]] = future.result()
                        advance()
                finally:
                    for future in futures:
                        future.cancel()
    for key in jobs:
        for message in results[key][1]:
            warn(message)
    return {key: results[key][0] for key in jobs}


def _run(name: Name, job: Callable[[], Result]) -> tuple[Result, list[str]]:
    try:
        with one_blas_thread(), warning_once(silent=True) as messages:
            return job(), messages
    except Exception as error:
        error.add_note(f"This happened while cross-validating partition {name!r}.")
        raise


def _bic(problem: Problem) -> float:
    table = problem.table()
    plain = problem.observation.has_density and table.groups is None
    if problem.has_gaps or problem.structure.signed or not plain:
        return np.nan
    try:
        return maximise(
            problem.values,
            problem.partition,
            kind=problem.structure.kind,
            two_stage=False,
            center=problem.mean.intercept,
            covariates=table.covariates,
        ).bic
    except NoEstimateError:
        return np.nan
