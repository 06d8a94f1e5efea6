"""Estimate each candidate's out-of-sample log density, by PSIS or by refitting."""

import warnings
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_block._compat import make_elpd
from pymc_block.algebra.partition import Partition
from pymc_block.tables.coordinates import OBS, row_labels
from pymc_block.workflow import jobs
from pymc_block.workflow.fit import CHAIN_ADVICE

#: The exact method's folds are cheap, so a job takes many.
_FOLDS_PER_JOB = 100


@dataclass(frozen=True)
class Validated:
    """An ``ELPDData``, the largest Pareto k if it has any, and why it cannot be trusted."""

    elpd: Any
    pareto_k: float
    doubts: list[str]
    needs_refits: bool = False


def by_psis(whole: jobs.Whole) -> Validated:
    """ArviZ's Pareto-smoothed importance sampling, from one fit to all rows."""
    with warnings.catch_warnings():
        # Its warnings, and the overflows behind them, reach the user once, as doubts.
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        elpd = az.loo(whole.idata, pointwise=True)
    k, doubts = np.asarray(elpd.pareto_k), []
    if bad := int((~(k <= elpd.good_k)).sum()):
        doubts.append(
            f"Pareto k is above {elpd.good_k:.2f} for {bad} of {k.size} rows, so the elpd is "
            "likely too high; use cv='kfold'"
        )
    attrs = whole.idata.posterior.attrs
    if attrs["scales"] == "fixed" and (whole.partition.sizes > 1).any():
        doubts.append("its scales come from all rows, so the elpd is too high; use cv='auto'")
    return Validated(elpd, float(k.max()), doubts + _chain_doubts(attrs["doubts"]), bool(bad))


def by_refitting(
    study: jobs.Study,
    candidates: dict[Any, Any],
    wholes: dict[Any, jobs.Whole],
    folds: list[np.ndarray],
    executor: Executor | None,
    progressbar: bool,
) -> dict[Any, Validated]:
    """Fit again without each fold: the means, the scales, the prior and a learner's partition."""
    work = {}
    for name, candidate in candidates.items():
        cheap = study.method == "exact" and isinstance(candidate, Partition)
        step = _FOLDS_PER_JOB if cheap else 1
        for first in range(0, len(folds), step):
            work[name, first] = partial(
                jobs.held_out, study, candidate, folds[first : first + step]
            )
    done = jobs.run_all(work, executor, f"Cross-validating with {len(folds)} folds", progressbar)

    order, rows = np.argsort(np.concatenate(folds)), np.asarray(row_labels(study.table))
    n_samples, results = study.sampling.draws * study.sampling.chains, {}
    for name in candidates:
        scores, doubts = zip(*(done[key] for key in work if key[0] == name), strict=True)
        pointwise = xr.DataArray(np.concatenate(scores)[order], {OBS: rows}, [OBS], name="elpd_i")
        p, doubt = wholes[name].lpd - float(pointwise.sum()), next(filter(None, doubts), "")
        elpd = make_elpd(pointwise, p, n_samples, len(folds), bool(doubt))
        results[name] = Validated(elpd, np.nan, _chain_doubts(doubt))
    return results


def _chain_doubts(doubts: str) -> list[str]:
    return [f"NUTS ended with {doubts}; {CHAIN_ADVICE}"] if doubts else []
