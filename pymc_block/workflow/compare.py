"""Rank partitions by cross-validation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_block._compat import Elpd, read_elpd
from pymc_block._messages import check_choice, read_seed, warn, warning_once
from pymc_block._types import FitResult, Kind, Likelihood, Method, Name, Scales, Seed, TableLike
from pymc_block.algebra.partition import Partition, flat_index
from pymc_block.engines.base import Sampling
from pymc_block.engines.choice import choose_engine
from pymc_block.model.problem import Options, Problem
from pymc_block.tables import Table, check_columns, fingerprint, read_partitions, read_table
from pymc_block.workflow import jobs
from pymc_block.workflow.crossvalidation import Validated, by_psis, by_refitting
from pymc_block.workflow.fit import check_result
from pymc_block.workflow.folds import COSTLY_FOLDS, MOST_EXACT_FOLDS, check_folds, read_folds
from pymc_block.workflow.problem import PriorCenter, Structure, filled_rows, read_candidate
from pymc_block.workflow.stacking import stacking_weights

Validation: TypeAlias = Literal["auto", "loo", "kfold", "psis"]
Entry: TypeAlias = Structure | Callable[..., object]
Partitions: TypeAlias = Mapping[Any, Entry] | pd.DataFrame | Sequence[Entry]
Folds: TypeAlias = int | ArrayLike | None


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """What `compare_partitions` returns.

    Attributes
    ----------
    table : DataFrame
        A row per partition, best first. ``elpd`` is the summed held-out log density, ``se`` its
        standard error and ``p`` the effective number of parameters. ``elpd_diff`` (never positive)
        is the difference to the best, and ``dse`` its standard error. ``weight`` is ArviZ's
        stacking weight. ``bic`` is the Gaussian MLE's, and NaN where there is no MLE or the data
        have gaps. ``cv`` names the method, ``pareto_k`` is PSIS's largest, and ``reliable`` is
        False where a warning said why.
    elpd : dict
        An ArviZ ``ELPDData`` for each name, which ``az.compare`` accepts.
    partitions : dict
        The `Partition` for each name. A learner's is the one that it found in all rows.
    fits : dict
        The fits to all rows, as `fit` returns them, if the comparison had to draw any.
    """

    table: pd.DataFrame
    elpd: dict[Name, Elpd]
    partitions: dict[Name, Partition]
    fits: dict[Name, FitResult]

    def __repr__(self) -> str:
        return self._shown().to_string()

    def _repr_html_(self) -> str:
        return self._shown().to_html()

    def _shown(self) -> pd.DataFrame:
        return self.table.dropna(axis=1, how="all").round(2)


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
    candidates = _read_candidates(table, partitions, options, prior_center)
    cheap = _check_engines(table, candidates, method, sampling, cv == "psis")
    cv, may_refit, held_out = _plan(table, candidates, options, cheap, cv, folds)

    # A relabelled copy is the same model, so it gets its original's result and ties exactly.
    originals = _originals(candidates)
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
        name: results[original].doubts + _leak(candidates[name], table)
        for name, original in originals.items()
    }
    for name, found in doubts.items():
        if found:
            warn(f"the result for partition {name!r} is unreliable: {'. Also, '.join(found)}")
    return Comparison(
        _tabulate(originals, results, fits, doubts, cv, filled_rows(table)),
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


def _read_candidates(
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


def _check_engines(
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


def _originals(candidates: Mapping[Name, jobs.Candidate]) -> dict[Name, Name]:
    """For each name, the first candidate that is the same model."""
    first: dict[object, Name] = {}
    return {
        name: first.setdefault((pd.factorize(c.partition.codes)[0].tobytes(), c.factors), name)
        if isinstance(c, Problem)
        else name
        for name, c in candidates.items()
    }


def _leak(candidate: jobs.Candidate, table: Table) -> list[str]:
    seen = candidate.partition.learned_from if isinstance(candidate, Problem) else None
    if not seen or not (shared := len(seen & fingerprint(table))):
        return []
    return [
        f"it was learned from {shared} of these rows, so its elpd is too high; pass "
        "pymc_block.learn_partition itself as the candidate, to relearn it in each fold"
    ]


def _tabulate(
    originals: dict[Name, Name],
    results: dict[Name, Validated],
    fits: dict[Name, jobs.FullFit],
    doubts: dict[Name, list[str]],
    cv: Validation,
    filled: np.ndarray,
) -> pd.DataFrame:
    sources = list(originals.values())
    pointwise, p = zip(*(read_elpd(results[name].elpd) for name in sources), strict=True)
    scores = np.array(pointwise)[:, filled]
    elpd, root_rows = scores.sum(axis=1), np.sqrt(scores.shape[1])
    columns = {
        "elpd": elpd,
        "se": root_rows * scores.std(axis=1),
        "p": np.array(p, dtype=float),
        "elpd_diff": elpd - elpd.max(),
        "dse": root_rows * (scores - scores[elpd.argmax()]).std(axis=1),
        "weight": stacking_weights(scores),
        "bic": [fits[name].bic for name in sources],
        "K": [fits[name].partition.K for name in sources],
        "cv": cv,
        "pareto_k": [results[name].pareto_k for name in sources],
        "reliable": [not doubts[name] for name in originals],
    }
    table = pd.DataFrame(columns, index=flat_index(originals).rename("partition"))
    table = table.sort_values("elpd", ascending=False, kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    return table
