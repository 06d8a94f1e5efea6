"""Rank partitions by cross-validation."""

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._compat import read_elpd, stacking_weights
from pymc_block._messages import check_choice, warn
from pymc_block.algebra.partition import Partition, flat_index
from pymc_block.tables import Table, check_columns, fingerprint, read_partitions, read_table
from pymc_block.workflow import jobs
from pymc_block.workflow.crossvalidation import Validated, by_psis, by_refitting
from pymc_block.workflow.fit import check_size
from pymc_block.workflow.folds import COSTLY_FOLDS, MOST_EXACT_FOLDS, check_folds, read_folds
from pymc_block.workflow.learn import LearnedPartition
from pymc_block.workflow.problem import Options, Problem, Sampling, read_seed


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
    elpd: dict[Any, Any]
    partitions: dict[Any, Partition]
    fits: dict[Any, Any]

    def __repr__(self) -> str:
        return self._shown().to_string()

    def _repr_html_(self) -> str:
        return self._shown().to_html()

    def _shown(self) -> pd.DataFrame:
        return self.table.dropna(axis=1, how="all").round(2)


def compare_partitions(
    data: Any,
    partitions: Any,
    *,
    kind: str = "correlation",
    likelihood: str = "normal",
    method: str = "auto",
    center: bool = True,
    scales: str = "auto",
    prior_center: Any = None,
    prior_strength: float | None = None,
    cv: str = "auto",
    folds: Any = None,
    executor: Executor | None = None,
    draws: int = 1000,
    chains: int = 4,
    tune: int = 500,
    target_accept: float = 0.8,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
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
    options = Options(kind, likelihood, center, scales, prior_center, prior_strength)
    sampling = Sampling(draws, chains, tune, target_accept, cores)
    seed, table = int(read_seed(random_seed).integers(2**31)), read_table(data)
    check_columns(table, center=center)
    study = jobs.Study(table, options, options.method(method, table), sampling, seed)
    executor = _read_executor(executor)
    candidates = _read_candidates(study, partitions, sample=cv == "psis" or study.method == "nuts")
    cv, may_refit, held_out = _plan(study, candidates, cv, folds)

    # A relabelled copy is the same model, so it gets its original's result and ties exactly.
    originals = _originals(candidates)
    distinct = {name: candidates[name] for name in originals.values()}
    work = {(name,): partial(jobs.whole, study, c, cv == "psis") for name, c in distinct.items()}
    done = jobs.run_all(work, executor, "Fitting each partition", progressbar)
    wholes = {name: done[name,] for name in distinct}
    if cv == "psis":
        results = {name: by_psis(whole) for name, whole in wholes.items()}
        if may_refit and any(result.needs_refits for result in results.values()):
            check_folds(held_out, table, center)
            cv = "kfold"
    if cv != "psis":
        results = by_refitting(study, distinct, wholes, held_out, executor, progressbar)

    doubts = {
        name: results[original].doubts + _leak(candidates[name], table)
        for name, original in originals.items()
    }
    for name, found in doubts.items():
        if found:
            warn(f"the result for partition {name!r} is unreliable: {'. Also, '.join(found)}")
    return Comparison(
        _tabulate(originals, results, wholes, doubts, cv),
        {name: results[original].elpd for name, original in originals.items()},
        {n: c if isinstance(c, Partition) else wholes[n].partition for n, c in candidates.items()},
        {name: whole.idata for name, whole in wholes.items() if whole.idata is not None},
    )


def _read_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if not isinstance(executor, Executor | None):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    return executor


def _read_candidates(study: jobs.Study, partitions: Any, *, sample: bool) -> dict[Any, Any]:
    """Each candidate as a learner, or as a checked partition of the columns."""
    candidates = read_partitions(partitions)
    for name, candidate in candidates.items():
        if callable(candidate):
            continue
        blocks = candidate.partition if isinstance(candidate, LearnedPartition) else candidate
        try:
            problem = Problem.read_candidate(study.table, blocks, study.options)
        except ValueError as error:
            raise ValueError(f"partition {name!r}: {error}") from None
        if sample:
            check_size(problem, study.method, study.sampling, True)
        candidates[name] = problem.partition
    return candidates


def _plan(
    study: jobs.Study, candidates: dict[Any, Any], cv: str, folds: Any
) -> tuple[str, bool, list[np.ndarray]]:
    """The method, whether refits may replace PSIS, and the folds for refits."""
    check_choice("cv", cv, ("auto", "loo", "kfold", "psis"))
    T, learns = len(study.table.rows), any(map(callable, candidates.values()))
    if folds is not None and cv in ("loo", "psis"):
        raise ValueError(f"cv={cv!r} holds out single rows, and takes no folds; use cv='kfold'")
    if cv == "psis" and learns:
        raise ValueError("PSIS cannot relearn a partition without each row; use cv='kfold'")
    cheap = study.method == "exact" and not learns
    refits = cheap or learns or folds is not None or study.options.scales == "fixed"
    psis = cv == "psis" or (cv == "auto" and not refits)
    if folds is None:
        most = MOST_EXACT_FOLDS if cheap and cv == "auto" else COSTLY_FOLDS
        folds = T if cv == "loo" else min(T, most)
    held_out = read_folds(folds, study.table)
    if psis:
        return "psis", cv == "auto", held_out
    check_folds(held_out, study.table, study.options.center)
    return "loo" if len(held_out) == T else "kfold", False, held_out


def _originals(candidates: dict[Any, Any]) -> dict[Any, Any]:
    """For each name, the first candidate that groups the columns alike."""
    first: dict[Any, Any] = {}
    return {
        name: name if callable(c) else first.setdefault(pd.factorize(c.codes)[0].tobytes(), name)
        for name, c in candidates.items()
    }


def _leak(candidate: Any, table: Table) -> list[str]:
    seen = getattr(candidate, "learned_from", None)
    if not seen or not (shared := len(seen & fingerprint(table))):
        return []
    return [
        f"it was learned from {shared} of these rows, so its elpd is too high; pass "
        "pymc_block.learn_partition itself as the candidate, to relearn it in each fold"
    ]


def _tabulate(
    originals: dict[Any, Any],
    results: dict[Any, Validated],
    wholes: dict[Any, jobs.Whole],
    doubts: dict[Any, list[str]],
    cv: str,
) -> pd.DataFrame:
    sources = list(originals.values())
    pointwise, p = zip(*(read_elpd(results[name].elpd) for name in sources), strict=True)
    scores = np.array(pointwise)
    elpd, root_rows = scores.sum(axis=1), np.sqrt(scores.shape[1])
    columns = {
        "elpd": elpd,
        "se": root_rows * scores.std(axis=1),
        "p": np.array(p, dtype=float),
        "elpd_diff": elpd - elpd.max(),
        "dse": root_rows * (scores - scores[elpd.argmax()]).std(axis=1),
        "weight": stacking_weights(scores),
        "bic": [wholes[name].bic for name in sources],
        "K": [wholes[name].partition.K for name in sources],
        "cv": cv,
        "pareto_k": [results[name].pareto_k for name in sources],
        "reliable": [not doubts[name] for name in originals],
    }
    table = pd.DataFrame(columns, index=flat_index(originals).rename("partition"))
    table = table.sort_values("elpd", ascending=False, kind="stable")
    table.insert(0, "rank", np.arange(len(table)))
    return table
