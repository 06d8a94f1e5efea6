"""Estimate each candidate's out-of-sample log density, by PSIS or by refitting."""

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import arviz as az
import numpy as np
import xarray as xr

from pymc_block._util.compat import Elpd, make_elpd
from pymc_block._util.messages import quote, warn
from pymc_block._util.types import Name
from pymc_block.engines.base import Sampling
from pymc_block.model.problem import Problem
from pymc_block.tables import Table
from pymc_block.tables.coordinates import OBS, row_labels
from pymc_block.workflow.compare import jobs
from pymc_block.workflow.loo.call import SAMPLE_THE_SCALES, cell_doubts, score_cells
from pymc_block.workflow.loo.elpd import ELPD
from pymc_block.workflow.loo.rivals import Measure
from pymc_block.workflow.stored import Fit

#: A closed form's folds are cheap, so a job takes many.
_FOLDS_PER_JOB = 100


@dataclass(frozen=True)
class Validated:
    """An ``ELPDData``, the largest Pareto k if it has any, and why it cannot be trusted."""

    elpd: Elpd
    pareto_k: float
    doubts: list[str]
    needs_refits: bool = False
    #: That of the sum, if latent values were integrated out by simulation.
    mc_error: float = np.nan


def by_psis(full: jobs.FullFit, table: Table) -> Validated:
    """ArviZ's Pareto-smoothed importance sampling, from one fit to all rows."""
    with warnings.catch_warnings():
        # Its warnings, and the overflows behind them, reach the user once, as doubts.
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        elpd = az.loo(full.idata, pointwise=True)
    k, doubts = np.asarray(elpd.pareto_k)[table.filled], []
    if bad := int((~(k <= elpd.good_k)).sum()):
        doubts.append(
            f"Pareto k is above {elpd.good_k:.2f} for {bad} of {k.size} rows, so the elpd is "
            "likely too high; use cv='kfold'"
        )
    if Fit.read(full.idata).fixed_scales:
        doubts.append("its scales come from all rows, so the elpd is too high; use cv='auto'")
    if full.diagnosis:
        doubts.append(full.diagnosis)
    return Validated(elpd, float(k.max()), doubts, bool(bad))


def by_cell(
    fits: Mapping[Name, jobs.FullFit],
    cores: int | None,
    executor: Executor | None,
    progressbar: bool,
) -> dict[Name, Validated]:
    """`loo` of each fit, with one warning for all that fixed their scales."""
    work = {(name, 0): partial(_cells, full.idata, cores) for name, full in fits.items()}
    done = jobs.run_all(work, executor, "Leaving out each cell", progressbar)
    results = {name: done[name, 0] for name in fits}
    optimism = {name: x["scale_optimism"] for name, x in results.items() if x["scale_optimism"]}
    if optimism:
        low, high = (f"{extreme(optimism.values()):,.0f}" for extreme in (min, max))
        warn(
            f"the fits of {quote(optimism)} took their scales from all rows, which makes each elpd "
            f"about {low if low == high else f'{low} to {high}'} too high; {SAMPLE_THE_SCALES}"
        )
    fair = {name: x[ELPD] - x["scale_optimism"] for name, x in results.items()}

    def validated(name: Name) -> Validated:
        elpd, full = results[name], fits[name]
        doubts = cell_doubts(elpd)
        if full.diagnosis:
            doubts.append(full.diagnosis)
        if ahead := [x for x in fits if results[x][ELPD] < elpd[ELPD] and fair[x] > fair[name]]:
            doubts.append(f"only its fixed scales put it ahead of {quote(ahead)}")
        return Validated(elpd, float(elpd["pareto_k"].max()), doubts)

    return {name: validated(name) for name in fits}


def _cells(idata: object, cores: int | None) -> Elpd:
    return score_cells(Fit.read(idata), cores, False)


def by_refitting(
    table: Table,
    candidates: Mapping[Name, jobs.Candidate],
    fits: Mapping[Name, jobs.FullFit],
    folds: list[np.ndarray],
    sampling: Sampling,
    seed: int,
    executor: Executor | None,
    progressbar: bool,
) -> dict[Name, Validated]:
    """Fit again without each fold: the means, the scales, the prior and a learner's partition."""
    work = {}
    for name, candidate in candidates.items():
        engine = fits[name].engine
        step = _FOLDS_PER_JOB if engine.closed_form and isinstance(candidate, Problem) else 1
        job = partial(jobs.hold_out, table, candidate, engine, sampling, seed)
        for first in range(0, len(folds), step):
            work[name, first] = partial(job, folds[first : first + step])
    done = jobs.run_all(work, executor, f"Cross-validating with {len(folds)} folds", progressbar)

    filled, labels = table.filled, np.asarray(row_labels(table))
    rows, results = np.flatnonzero(filled)[np.concatenate(folds)], {}
    for name in candidates:
        each = [x for key in work if key[0] == name for x in done[key]]
        scores, diagnoses, errors = zip(*each, strict=True)
        pointwise = xr.DataArray(np.zeros(len(labels)), {OBS: labels}, [OBS], name="elpd_i")
        pointwise.values[rows] = np.concatenate(scores)
        p = fits[name].lpd - float(pointwise.sum())
        poor = [diagnosis for diagnosis in diagnoses if diagnosis]
        # The longest diagnosis is one that names a cause, if any does.
        where = f"{len(poor)} of {len(folds)} folds mixed badly, and in one of them"
        doubts = [f"{where} {max(poor, key=len)}"] if poor else []
        count = sampling.draws * sampling.chains
        elpd = make_elpd(pointwise, p, count, len(folds), bool(doubts), filled)
        if table.augmented:
            elpd["measure"] = Measure.of(table, ~table.measured & (table.limits is None))
        error = np.nan if errors[0] is None else float(np.linalg.norm(np.concatenate(errors)))
        results[name] = Validated(elpd, np.nan, doubts, mc_error=error)
    return results
