"""Rank partitions by the one-step-ahead densities of `track`."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from pymc_block._util.compat import make_elpd
from pymc_block._util.messages import quote, warning_once
from pymc_block._util.types import Name, TableLike
from pymc_block.labels.partition import Partition
from pymc_block.model.kinds import Options
from pymc_block.tables import Table, read_partitions, read_table, warn_of
from pymc_block.tables.cells import unobserved_pairs
from pymc_block.tables.coordinates import OBS, row_labels
from pymc_block.tables.times import read_times, without_undated_rows
from pymc_block.tracking.filter import Filter, Settings
from pymc_block.workflow.compare import jobs
from pymc_block.workflow.compare.candidates import (
    Partitions,
    baseline_blocks,
    find_originals,
    leak_doubts,
    naming,
    warn_of_doubts,
)
from pymc_block.workflow.compare.crossvalidation import Validated
from pymc_block.workflow.compare.ranking import Comparison, tabulate
from pymc_block.workflow.track import input as track_input

#: With fewer scored rows than this, a standard error for dependent rows means little.
_FEWEST_ROWS = 10


@dataclass(frozen=True)
class _Candidate:
    partition: Partition
    settings: Settings
    bic: float = np.nan


@warning_once()
def compare_forward(
    data: TableLike,
    partitions: Partitions,
    options: Options,
    warmup: int | None,
    baseline: bool,
    unused: Mapping[str, bool],
    seed: int,
    executor: Executor | None,
    progressbar: bool,
) -> Comparison:
    """`compare_partitions` for ``cv="forward"``. ``unused`` says which other options were set."""
    given = {**unused, "kind": options.kind != "correlation", "scales": options.scales != "auto"}
    given["prior_strength"] = options.prior_strength is not None
    if any(given.values()):
        names = quote(name for name in given if given[name])
        raise ValueError(f"cv='forward' runs track, which has no option {names}; leave it out")
    assert options.likelihood == "normal" or options.likelihood == "studentt"
    table = without_undated_rows(read_table(data))
    warmup = track_input.WARMUP if warmup is None else warmup
    settings = track_input.read_settings(options.likelihood, options.center, None)
    read_times(table.rows)
    suspect = track_input.check_rows(table, warmup, settings)
    first, scored = table.take(np.arange(warmup)), table.take(np.arange(warmup, len(table.rows)))
    if (rows := int(scored.filled.sum())) < _FEWEST_ROWS:
        raise ValueError(
            f"{rows} rows follow the warm-up of {warmup}, and at least {_FEWEST_ROWS} are needed "
            "to compare; pass more rows, or a lower warmup"
        )

    entries = read_partitions(partitions, table)
    candidates: dict[Name, _Candidate] = {}
    if baseline:
        entries |= baseline_blocks(table.values.shape[1], warmup, entries)
    for name, entry in entries.items():
        with naming(name):
            if callable(entry):
                found = jobs.Learner(entry, options, None).problem(first, seed)
                candidates[name] = _Candidate(
                    found.partition, replace(settings, factors=found.structure.factors)
                )
            else:
                candidates[name] = _Candidate(*track_input.read_structure(table, entry, settings))
            track_input.check_room(0, candidates[name].partition, candidates[name].settings)
    for candidate in candidates.values():
        warn_of(unobserved_pairs(table, candidate.partition))

    originals = find_originals({name: (c.partition, c.settings) for name, c in candidates.items()})
    work = {(x, 0): partial(_scores, table.values, candidates[x]) for x in originals.values()}
    done = jobs.run_all(work, executor, "Tracking each partition", progressbar)
    results = {name: _validated(scores[warmup:], scored) for (name, _), scores in done.items()}
    leak = "the rows that it forecasts", "to learn it from the warm-up"
    doubts = {name: leak_doubts(c.partition, scored, *leak) for name, c in candidates.items()}
    warn_of_doubts(doubts)
    for found_doubts in doubts.values():
        found_doubts += ["the data have a suspected error"] * suspect
    return Comparison(
        tabulate(originals, results, candidates, doubts, "forward", scored.filled, serial_se),
        {name: results[original].elpd for name, original in originals.items()},
        {name: c.partition for name, c in candidates.items()},
        {},
    )


def serial_se(x: np.ndarray) -> np.ndarray:
    """The standard error of sums along the last axis, whose terms may depend on their neighbours.

    This is Newey and West's, with m = √T lags. The squared sums of all windows of m terms, over m,
    give the autocovariance at lag j their weight of 1 − j / m. Taking the mean out removes about
    m / T of the result, which is put back.
    """
    T = x.shape[-1]
    m, centred = int(np.ceil(np.sqrt(T))), x - x.mean(axis=-1, keepdims=True)
    windows = np.apply_along_axis(np.convolve, -1, centred, np.ones(m))
    return np.sqrt((windows**2).sum(axis=-1) / m / (1 - m / T))


def _scores(values: np.ndarray, candidate: _Candidate) -> np.ndarray:
    memory = Filter(candidate.partition, candidate.settings)
    return np.array([memory.step(memory.ahead(), x).log_density for x in values])


def _validated(scores: np.ndarray, scored: Table) -> Validated:
    pointwise = xr.DataArray(scores, {OBS: np.asarray(row_labels(scored))}, OBS)
    filled, se = scored.filled, float(serial_se(scores[scored.filled]))
    elpd = make_elpd(pointwise, np.nan, 1, int(filled.sum()), False, filled, se)
    return Validated(elpd, np.nan, [])
