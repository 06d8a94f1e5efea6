"""Judge a sampler's chains."""

from collections.abc import Iterable, Iterator

import arviz as az
import numpy as np
import xarray as xr

from pymc_block._batches import batches
from pymc_block.algebra.partition import Partition

LEAST_ESS, MOST_RHAT = 100, 1.05
#: ArviZ takes a millisecond for each series, so it gets only this many of the slowest.
_MOST_JUDGED = 40


def chain_doubts(
    draws: dict[str, np.ndarray],
    diverging: np.ndarray,
    blocks: Partition,
    names: Iterable[str] = ("sigma", "mu", "nu"),
) -> str:
    """What is wrong with the chains of ``rho`` and of these variables, or nothing."""
    found = [f"{count} divergences"] if (count := int(diverging.sum())) else []
    chains, length = diverging.shape
    if length < 4:
        return "too few draws to judge the chains"
    slowest, worst = np.empty((chains, length, 0)), np.empty(0)
    for values in _series(draws, blocks, names):
        # ArviZ takes a series for constant by its absolute range, so the units must go.
        values = values - values.mean(axis=(0, 1))
        spread = np.sqrt(np.einsum("cdi,cdi->i", values, values) / (chains * length))
        if not (spread > 0).all():
            return "chains that never moved"
        worst = np.append(worst, _slowness(values) / spread)
        kept = np.argsort(-worst)[:_MOST_JUDGED]
        old, new = kept[kept < slowest.shape[-1]], kept[kept >= slowest.shape[-1]]
        added = new - slowest.shape[-1]
        slowest = np.dstack([slowest[..., old], values[..., added] / spread[added]])
        worst = worst[np.append(old, new)]
    if slowest.size:
        checked = xr.Dataset({"x": (("chain", "draw", "entry"), slowest)})
        if not (ess := float(az.ess(checked)["x"].min())) >= LEAST_ESS:
            found.append(f"an effective sample size of {ess:.0f}")
        if chains > 1 and not (rhat := float(az.rhat(checked)["x"].max())) <= MOST_RHAT:
            found.append(f"an R-hat of {rhat:.2f}")
    return " and ".join(found)


def _series(
    draws: dict[str, np.ndarray], blocks: Partition, names: Iterable[str]
) -> Iterator[np.ndarray]:
    """The distinct entries (chain, draw, entry) of the variables, some at a time."""
    chains, length = draws["rho"].shape[:2]
    for k in range(blocks.K):
        if width := k + int(blocks.sizes[k] > 1):
            yield draws["rho"][:, :, k, :width]
    for x in (draws[name].reshape(chains, length, -1) for name in names if name in draws):
        yield from (x[..., part] for part in batches(x.shape[-1], chains * length))


def _slowness(centred: np.ndarray) -> np.ndarray:
    """The spread of the means of runs of draws, which grows with autocorrelation and with R-hat."""
    chains, length, width = centred.shape
    runs = min(length // 2, 10)
    means = centred[:, : length - length % runs].reshape(chains, runs, -1, width).mean(axis=2)
    return np.sqrt((means**2).mean(axis=(0, 1)))
