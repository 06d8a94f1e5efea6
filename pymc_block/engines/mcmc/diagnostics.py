"""Judge a sampler's chains."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_block._util.batches import batches
from pymc_block.labels.partition import Partition
from pymc_block.model.problem import Problem
from pymc_block.tables.coordinates import BLOCK, DIMS, FEATURE, OTHER

LEAST_ESS, MOST_RHAT = 100, 1.05
#: ArviZ takes a millisecond for each series, so it gets only this many of the slowest.
_MOST_JUDGED = 40
#: A spread below this share of a value's size is rounding, as on a diagonal of ones.
_ROUNDING = 1e-13
#: These restate ``rho`` and ``sigma``.
_CANONICAL = ("A", "lam")
#: The variables whose last axes are a pair of blocks. A block of one has no diagonal entry.
_CORRELATIONS = ("rho", "group_rho", "outer_rho", "group_rho_sd")
#: The groups' prior spreads mix several times more slowly than all that they govern, which is
#: judged in full. So they count as poor only beyond this R-hat, where the chains plainly disagree.
_SPREADS, _MOST_RHAT_OF_SPREADS = "group_spread", 1.2

Draws: TypeAlias = Mapping[str, np.ndarray]
#: For some variables, the labels along each axis after (chain, draw).
Labels: TypeAlias = Mapping[str, Sequence[Sequence[object]]]


class Entry(NamedTuple):
    """One entry of a variable, and how well its chains mix."""

    name: str
    position: tuple[int, ...]
    ess: float
    rhat: float

    @property
    def poor(self) -> bool:
        return not (self.ess >= LEAST_ESS and self.rhat <= MOST_RHAT)

    def describe(self, labels: Labels) -> str:
        """How a message names it, as in ``beta[age, height]``."""
        at: Sequence[object] = self.position
        if self.name in labels:
            at = [axis[i] for axis, i in zip(labels[self.name], self.position, strict=True)]
        return f"{self.name}[{', '.join(map(str, at))}]" if at else self.name


def fit_doubts(
    problem: Problem,
    draws: Draws,
    diverging: np.ndarray | None = None,
    labels: Labels | None = None,
) -> str:
    """`chain_doubts` for all the variables of a fit, in the user's own labels.

    ``labels`` are those of the variables that only one engine has.
    """
    blocks = problem.partition
    coords = {BLOCK: blocks.labels, OTHER: blocks.labels, FEATURE: feature_labels(blocks)}
    coords |= problem.stored(problem.table()).coords
    known = {
        name: [coords[dim] for dim in dims]
        for name, dims in (DIMS | problem.dims).items()
        if coords.keys() >= set(dims)
    }
    if diverging is None:
        diverging = np.zeros(draws["rho"].shape[:2], dtype=bool)
    names = [name for name in draws if name not in _CANONICAL]
    return chain_doubts(draws, diverging, blocks, names, {**known, **(labels or {})})


def feature_labels(blocks: Partition) -> pd.Index:
    """The names of the columns, or else their positions."""
    return pd.RangeIndex(blocks.n) if blocks.variables is None else blocks.variables


def chain_doubts(
    draws: Draws,
    diverging: np.ndarray,
    blocks: Partition | None,
    names: Iterable[str],
    labels: Labels,
) -> str:
    """What is wrong with the chains of these variables, of any shape, or nothing."""
    found = [f"{count} divergences"] if (count := int(diverging.sum())) else []
    if diverging.shape[1] < 4:
        return "too few draws to judge the chains"
    names = list(names)
    entries, total = slowest_entries(draws, [name for name in names if name != _SPREADS], blocks)
    if not total and any(draws[name].size for name in names):
        return "chains that never moved"
    mostly_poor = len(entries) < total and sum(x.poor for x in entries) >= 0.75 * len(entries)
    if _SPREADS in names:
        spreads, count = slowest_entries(draws, [_SPREADS], blocks)
        entries += [x for x in spreads if x.rhat > _MOST_RHAT_OF_SPREADS]
        total += count
    if not (poor := sorted((x for x in entries if x.poor), key=lambda x: x.ess)):
        return " and ".join(found)
    if not (ess := np.min([x.ess for x in poor])) >= LEAST_ESS:
        found.append(f"an effective sample size of {ess:.0f}")
    if not (rhat := np.max([x.rhat for x in poor])) <= MOST_RHAT:
        found.append(f"an R-hat of {rhat:.2f}")
    # If nearly all the entries that were judged are poor, then so may be many of the others.
    number = f"at least {len(poor)}" if mostly_poor else len(poor)
    led = ", ".join(x.describe(labels) for x in poor[:3])
    return f"{' and '.join(found)} (in {number} of {total:,} entries, led by {led})"


def slowest_entries(
    draws: Draws, names: Iterable[str], blocks: Partition | None
) -> tuple[list[Entry], int]:
    """The slowest entries of these variables, and the number of entries that were screened.

    Those that are constant or NaN, such as padding, are passed over, and so is the upper half of a
    symmetric matrix.
    """
    series: list[np.ndarray] = []
    places: list[tuple[str, int]] = []
    worst, total = np.empty(0), 0
    for name in names:
        for found, values in _standardised(draws[name], _distinct(name, draws[name], blocks)):
            total += len(found)
            worst = np.append(worst, _slowness(values))
            kept = np.argsort(-worst)[:_MOST_JUDGED]
            old, new = kept[kept < len(places)], kept[kept >= len(places)]
            added = new - len(places)
            series = [series[i] for i in old] + [values[..., i].copy() for i in added]
            places = [places[i] for i in old] + [(name, found[i]) for i in added]
            worst = worst[np.append(old, new)]
    if not total:
        return [], 0
    checked = xr.Dataset({"x": (("chain", "draw", "entry"), np.dstack(series))})
    with np.errstate(divide="ignore", invalid="ignore"):  # each chain may be stuck by itself
        ess = az.ess(checked)["x"].values
        rhat = az.rhat(checked)["x"].values if checked.sizes["chain"] > 1 else np.ones(len(ess))
    entries = [
        Entry(name, tuple(map(int, np.unravel_index(place, draws[name].shape[2:]))), *figures)
        for (name, place), *figures in zip(places, ess, rhat, strict=True)
    ]
    return entries, total


def _distinct(name: str, x: np.ndarray, blocks: Partition | None) -> np.ndarray:
    """The flat positions of the entries of x (chain, draw, ...) that say something of their own."""
    shape = x.shape[2:]
    keep = np.ones(shape, dtype=bool)
    if blocks is not None and name in _CORRELATIONS:
        keep &= np.tri(blocks.K, k=-1, dtype=bool) | np.diag(blocks.sizes > 1)
    elif len(shape) > 1 and shape[-1] == shape[-2]:
        last = x[:, -1].astype(float)
        if np.allclose(last, last.mT, rtol=1e-10, atol=0):
            keep &= np.tri(shape[-1], dtype=bool)
    return np.flatnonzero(keep)


def _standardised(x: np.ndarray, places: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The places of the entries that vary, and their series (chain, draw, entry), some at a time.

    ArviZ takes a series for constant by its absolute range, so the units must go.
    """
    chains, length = x.shape[:2]
    flat = x.reshape(chains, length, -1)
    for part in batches(len(places), chains * length):
        values = np.take(flat, places[part], axis=-1).astype(float, copy=False)
        first = values[0, 0].copy()
        with np.errstate(invalid="ignore"):  # padding may be infinite
            values -= first
            values -= values.mean(axis=(0, 1))
        spread = np.sqrt(np.einsum("cdi,cdi->i", values, values) / (chains * length))
        varies = spread > _ROUNDING * np.abs(first)
        yield places[part][varies], values[..., varies] / spread[varies]


def _slowness(centred: np.ndarray) -> np.ndarray:
    """The spread of the means of runs of draws, which grows with autocorrelation and with R-hat."""
    chains, length, width = centred.shape
    runs = min(length // 2, 10)
    means = (
        centred[:, : length - length % runs]
        .reshape(chains, runs, length // runs, width)
        .mean(axis=2)
    )
    return np.sqrt((means**2).mean(axis=(0, 1)))
