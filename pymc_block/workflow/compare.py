"""Rank partitions by cross-validation."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_block._messages import check_choice, read_seed, warn, warning_once
from pymc_block._types import Kind, Likelihood, Method, Name, Scales, Seed, TableLike
from pymc_block.engines.base import Sampling
from pymc_block.model.problem import Options, Problem
from pymc_block.tables import Table, check_columns, read_table
from pymc_block.workflow import jobs
from pymc_block.workflow.candidates import (
    Partitions,
    check_engines,
    find_originals,
    leak_doubts,
    read_candidates,
)
from pymc_block.workflow.crossvalidation import by_psis, by_refitting
from pymc_block.workflow.folds import COSTLY_FOLDS, MOST_EXACT_FOLDS, check_folds, read_folds
from pymc_block.workflow.problem import PriorCenter, filled_rows
from pymc_block.workflow.ranking import Comparison, Validation, tabulate

Folds: TypeAlias = int | ArrayLike | None


@warning_once()
def compare_partitions(
    data: TableLike,
    partitions: Partitions,
    *,
    kind: Kind = "correlation",
    likelihood: Likelihood = "normal",
    method: Method = "auto",
    center: bool = True,
    scales: Scales = "auto",
    prior_center: PriorCenter = None,
    prior_strength: float | None = None,
    cv: Validation = "auto",
    folds: Folds = None,
    executor: Executor | None = None,
    draws: int = 1000,
    chains: int = 4,
    tune: int = 500,
    target_accept: float = 0.8,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Comparison:
    """Rank partitions by how well each predicts rows that it has not seen.

    Parameters
    ----------
    data : table, shape (T, n)
        A row per observation.
    partitions : dict or DataFrame
        Partitions by name, or a column for each. A function among them, such as
        `learn_partition`, is a learner: it is called on the training rows of each fold.
    kind, likelihood, method, center, scales, prior_center, prior_strength
        As for `fit`. A partition no finer than ``prior_center`` gets the default centre.
    cv : {"auto", "loo", "kfold", "psis"}
        "loo" fits again without each row, and "kfold" without each fold. "psis" approximates
        "loo" from one fit. For the exact method, "auto" is "loo" up to 300 rows and 300 folds
        beyond. For NUTS it is "psis", and 5 folds if any Pareto k is bad. A learner gets 5 folds.
    folds : int or labels of shape (T,), optional
        The number of folds, which take the rows in turn, or the fold of each row.
    executor : concurrent.futures.Executor, optional
        Spreads partitions and folds over threads, processes or a cluster. The result is the same.
    draws, chains, tune, target_accept, cores, random_seed, progressbar
        As for `fit`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(100, 6)) + rng.normal(size=(100, 2)).repeat(3, axis=1)
    >>> candidates = {"one": [0] * 6, "two": list("aaabbb")}
    >>> pb.compare_partitions(data, candidates, progressbar=False).table[["K", "cv"]]
               K   cv
    partition
    two        2  loo
    one        1  loo
    """
    options = Options(kind, likelihood, center, scales, prior_strength)
    sampling = Sampling(draws, chains, tune, target_accept, cores)
    check_choice("method", method, Method)
    check_choice("cv", cv, Validation)
    seed, table = int(read_seed(random_seed).integers(2**31)), read_table(data)
    check_columns(table, center=center)
    executor = _read_executor(executor)
    candidates = read_candidates(table, partitions, options, prior_center)
    cheap = check_engines(table, candidates, method, sampling, cv == "psis")
    cv, may_refit, held_out = _plan(table, candidates, options, cheap, cv, folds)

    # A relabelled copy is the same model, so it gets its original's result and ties exactly.
    originals = find_originals(candidates)
    distinct = {name: candidates[name] for name in originals.values()}
    work = {
        (name, 0): partial(jobs.fit_all_rows, table, c, method, sampling, seed, cv == "psis")
        for name, c in distinct.items()
    }
    done = jobs.run_all(work, executor, "Fitting each partition", progressbar)
    fits = {name: done[name, 0] for name in distinct}
    if cv == "psis":
        results = {name: by_psis(full, table) for name, full in fits.items()}
        if may_refit and any(result.needs_refits for result in results.values()):
            check_folds(held_out, table, center)
            cv = "kfold"
    if cv != "psis":
        results = by_refitting(
            table, distinct, fits, held_out, sampling, seed, executor, progressbar
        )

    doubts = {
        name: results[original].doubts + leak_doubts(candidates[name], table)
        for name, original in originals.items()
    }
    for name, found in doubts.items():
        if found:
            warn(f"the result for partition {name!r} is unreliable: {'. Also, '.join(found)}")
    return Comparison(
        tabulate(originals, results, fits, doubts, cv, filled_rows(table)),
        {name: results[original].elpd for name, original in originals.items()},
        {n: (c if isinstance(c, Problem) else fits[n]).partition for n, c in candidates.items()},
        {name: full.idata for name, full in fits.items() if full.idata is not None},
    )


def _read_executor(executor: object) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if not isinstance(executor, Executor | None):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    return executor


def _plan(
    table: Table,
    candidates: Mapping[Name, jobs.Candidate],
    options: Options,
    cheap: bool,
    cv: Validation,
    folds: Folds,
) -> tuple[Validation, bool, list[np.ndarray]]:
    """The method, whether refits may replace PSIS, and the folds for refits."""
    T = int(filled_rows(table).sum())
    problems = [c for c in candidates.values() if isinstance(c, Problem)]
    learns = len(problems) < len(candidates)
    if folds is not None and cv in ("loo", "psis"):
        raise ValueError(f"cv={cv!r} holds out single rows, and takes no folds; use cv='kfold'")
    if cv == "psis" and learns:
        raise ValueError("PSIS cannot relearn a partition without each row; use cv='kfold'")
    refits = cheap or learns or folds is not None or options.scales == "fixed"
    refits |= any(problem.factors is not None for problem in problems)
    psis = cv == "psis" or (cv == "auto" and not refits)
    if folds is None:
        most = MOST_EXACT_FOLDS if cheap and cv == "auto" else COSTLY_FOLDS
        folds = T if cv == "loo" else min(T, most)
    held_out = read_folds(folds, table)
    if psis:
        return "psis", cv == "auto", held_out
    check_folds(held_out, table, options.center)
    return "loo" if len(held_out) == T else "kfold", False, held_out
