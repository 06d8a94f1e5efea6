"""Rank partitions by cross-validation."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_block._util.messages import check_choice, read_seed, warning_once
from pymc_block._util.types import (
    CovariatesLike,
    ExposureLike,
    FitLikelihood,
    Kind,
    Limits,
    Method,
    Name,
    Scales,
    Seed,
    TableLike,
)
from pymc_block.engines.base import Sampling
from pymc_block.model.kinds import Options
from pymc_block.model.problem import Problem
from pymc_block.tables import Table, check_columns
from pymc_block.tables.groups import GroupsLike
from pymc_block.workflow.compare import jobs
from pymc_block.workflow.compare.candidates import (
    Partitions,
    baselines,
    check_engines,
    data_doubts,
    find_originals,
    leak_doubts,
    read_candidates,
    warn_of_doubts,
)
from pymc_block.workflow.compare.crossvalidation import Validated, by_cell, by_psis, by_refitting
from pymc_block.workflow.compare.folds import (
    COSTLY_FOLDS,
    MOST_EXACT_FOLDS,
    check_folds,
    read_folds,
)
from pymc_block.workflow.compare.forward import compare_forward
from pymc_block.workflow.compare.ranking import Comparison, Validation, tabulate
from pymc_block.workflow.loo.psis import check_draws
from pymc_block.workflow.problem import PriorCenter, explaining_failure, read_data

Folds: TypeAlias = int | ArrayLike | None


def compare_partitions(
    data: TableLike,
    partitions: Partitions,
    *,
    kind: Kind = "correlation",
    likelihood: FitLikelihood = "normal",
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
    tune: int | None = None,
    target_accept: float | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    baseline: bool = False,
    warmup: int | None = None,
    covariates: CovariatesLike | None = None,
    pool: bool = True,
    continuous: Name | Iterable[Name] | None = None,
    exposure: ExposureLike = None,
    censored: Limits = None,
    by: GroupsLike = None,
) -> Comparison:
    """Rank partitions by how well each predicts rows that it has not seen.

    Parameters
    ----------
    data : table, shape (T, n)
        A row per observation.
    partitions : dict or DataFrame
        Partitions by name, or a column for each. A function among them, such as
        `learn_partition`, is a learner: it is called on the training rows of each fold, with
        ordinal columns as numbers and counts as log rates.
    kind, likelihood, method, center, scales, prior_strength
        As for `fit`.
    prior_center
        As for `fit`. A partition that is no finer than it gets the default centre.
    cv : {"auto", "loo", "kfold", "psis", "cell", "forward"}
        "loo" fits again without each row, and "kfold" without each fold. "psis" approximates
        "loo" from one fit. For the exact method, "auto" is "loo" up to 300 rows and 300 folds
        beyond. For a sampler it is "psis", and 5 folds if any Pareto k is bad. A learner,
        `BlockFactors`, latent values or a sampler with fixed scales bring 5 folds.
        "forward" is for rows in time order: it scores each row by the forecast of `track`, and
        allows for serial dependence in the errors.
        "cell" ranks by `loo`, which predicts each cell from the rest of its row. It needs one fit
        for each candidate however wide the rows are, and its scores are on a scale of their own.
    folds : int or labels of shape (T,), optional
        The number of folds, which take the rows in turn, or the fold of each row. With ``by``, a
        group that lies wholly in one fold is predicted as a new group.
    executor : concurrent.futures.Executor, optional
        Spreads partitions and folds over threads, processes or a cluster. The result is the same.
    draws, chains, tune, target_accept, cores, random_seed, progressbar
        As for `fit`.
    baseline : bool
        Add rows that show whether the blocks help at all: "one block"; "factors only", which is
        `BlockFactors` with one block; and "no structure", an unrestricted matrix, if the training
        rows outnumber the columns. With ``by`` there is no "factors only".
    warmup : int, optional
        For "forward", as for `track`. A learner is called on these rows only.
    covariates
        As for `fit`. A learner that takes ``covariates`` gets those of its rows.
    pool, continuous, exposure, censored, by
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
    options = Options(kind, likelihood, center, scales, prior_strength, pool)
    sampling = Sampling(draws, chains, tune, target_accept, cores)
    check_choice("method", method, Method)
    check_choice("cv", cv, Validation)
    check_choice("baseline", baseline, (True, False))
    seed = int(read_seed(random_seed).integers(2**31))
    executor = _read_executor(executor)
    if cv == "forward":
        unused = {"folds": folds is not None, "prior_center": prior_center is not None}
        unused |= {
            "method": method != "auto",
            f"likelihood={likelihood!r}": likelihood in ("ordinal", "poisson"),
        }
        unused |= {"covariates": covariates is not None, "continuous": continuous is not None}
        unused |= {"by": by is not None, "exposure": exposure is not None}
        unused["censored"] = censored is not None
        return compare_forward(
            data, partitions, options, warmup, baseline, unused, seed, executor, progressbar
        )
    if cv == "cell":
        check_draws(draws * chains)
    if warmup is not None:
        raise ValueError(f"warmup applies to cv='forward', not to cv={cv!r}; leave it out")
    with warning_once() as messages:
        table, options = read_data(data, options, covariates, continuous, by, exposure, censored)
        check_columns(table, center=options.center)
        candidates = read_candidates(table, partitions, options, prior_center)
        suspected = data_doubts(table, candidates, options)
        methods = dict.fromkeys(candidates, method)
        if baseline:
            for name, added in baselines(table, options, methods, method, sampling).items():
                candidates[name], methods[name] = added
        cheap = check_engines(table, candidates, methods, sampling, cv in jobs.FROM_ONE_FIT)
        plan = _plan(table, candidates, options, cheap, cv, folds)

        fixed = {name: c for name, c in candidates.items() if isinstance(c, Problem)}
        models = {name: (c.partition, c.structure.factors) for name, c in fixed.items()}
        originals = find_originals({name: models.get(name) for name in candidates})
        distinct = {name: candidates[name] for name in originals.values()}
        with explaining_failure(suspected):
            cv, fits, results = _validate(
                table, distinct, methods, plan, sampling, seed, executor, progressbar
            )
        doubts = {name: list(results[original].doubts) for name, original in originals.items()}
        remedy = "to relearn it in each fold" + " of cv='kfold'" * (cv == "cell")
        for name, problem in fixed.items():
            doubts[name] += leak_doubts(problem.partition, table, "these rows", remedy)
        warn_of_doubts(doubts)
        for found in doubts.values():
            found += suspected
    drawn = {name: full.idata for name, full in fits.items() if full.idata is not None}
    for name, idata in drawn.items():
        own = "; ".join(filter(None, [fits[name].doubts, *suspected]))
        idata.posterior.attrs |= {"warnings": "\n".join(messages), "doubts": own}
    return Comparison(
        tabulate(originals, results, fits, doubts, cv, table.filled),
        {name: results[original].elpd for name, original in originals.items()},
        {n: (c if isinstance(c, Problem) else fits[n]).partition for n, c in candidates.items()},
        drawn,
    )


class _Plan(NamedTuple):
    cv: Validation
    #: The folds, which under PSIS are for the refits that may replace it.
    folds: list[np.ndarray]
    may_refit: bool = False


def _validate(
    table: Table,
    candidates: Mapping[Name, jobs.Candidate],
    methods: Mapping[Name, Method],
    plan: _Plan,
    sampling: Sampling,
    seed: int,
    executor: Executor | None,
    progressbar: bool,
) -> tuple[Validation, dict[Name, jobs.FullFit], dict[Name, Validated]]:
    """The method that was used in the end, and each candidate's fit and held-out scores."""
    cv = plan.cv
    work = {
        (name, 0): partial(jobs.fit_all_rows, table, c, methods[name], sampling, seed, cv)
        for name, c in candidates.items()
    }
    done = jobs.run_all(work, executor, "Fitting each partition", progressbar)
    fits = {name: done[name, 0] for name in candidates}
    if cv == "cell":
        return cv, fits, by_cell(fits, sampling.cores, executor, progressbar)
    if cv == "psis":
        results = {name: by_psis(full, table) for name, full in fits.items()}
        if not (plan.may_refit and any(result.needs_refits for result in results.values())):
            return cv, fits, results
        problems = (c for c in candidates.values() if isinstance(c, Problem))
        check_folds(plan.folds, table, next(problems).mean.intercept)
        cv = "kfold"
    return (
        cv,
        fits,
        by_refitting(table, candidates, fits, plan.folds, sampling, seed, executor, progressbar),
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
) -> _Plan:
    T = int(table.filled.sum())
    problems = [c for c in candidates.values() if isinstance(c, Problem)]
    learns = len(problems) < len(candidates)
    if folds is not None and cv in ("loo", "psis"):
        raise ValueError(f"cv={cv!r} holds out single rows, and takes no folds; use cv='kfold'")
    if folds is not None and cv == "cell":
        raise ValueError("cv='cell' holds out single cells, and takes no folds; use cv='kfold'")
    if cv in jobs.FROM_ONE_FIT and learns:
        left = "cell" if cv == "cell" else "row"
        raise ValueError(f"PSIS cannot relearn a partition without each {left}; use cv='kfold'")
    if cv == "cell":
        return _Plan(cv, [])
    if cv == "psis" and table.augmented:
        raise ValueError(
            "a fit of ordinal values, counts or censored values stores no log-likelihood by row "
            "for PSIS; use cv='kfold' or cv='cell'"
        )
    refits = table.augmented or cheap or learns or folds is not None or options.scales == "fixed"
    refits |= any(problem.structure.signed for problem in problems)
    psis = cv == "psis" or (cv == "auto" and not refits)
    if folds is None:
        most = MOST_EXACT_FOLDS if cheap and cv == "auto" else COSTLY_FOLDS
        folds = T if cv == "loo" else min(T, most)
    held_out = read_folds(folds, table)
    if psis:
        return _Plan("psis", held_out, may_refit=cv == "auto")
    check_folds(held_out, table, options.center)
    return _Plan("loo" if len(held_out) == T else "kfold", held_out)
