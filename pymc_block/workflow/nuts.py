"""Sample the default model with nutpie, and judge the chains."""

from threading import Lock
from typing import Any

import arviz as az
import numpy as np
import nutpie
import xarray as xr

from pymc_block._compat import get_group, numba_backend
from pymc_block.algebra.partition import Partition
from pymc_block.workflow.labels import DIMS
from pymc_block.workflow.model import build_model
from pymc_block.workflow.problem import Problem, Sampling

#: PyTensor's compilation changes process-wide flags, so threads take turns at it.
_compiling = Lock()
_MOST_CHECKED = 500


def sample(
    problem: Problem, sampling: Sampling, rng: np.random.Generator, progressbar: bool
) -> tuple[dict[str, np.ndarray], xr.Dataset, float]:
    """Draws (chain, draw, ...) by name, the sampler's statistics, and the prior's strength."""
    with _compiling, numba_backend():
        model, strength = build_model(problem)
        names = [name for name in DIMS if name in model.named_vars]
        compiled = nutpie.compile_pymc_model(model, backend="numba", var_names=names)
    trace = nutpie.sample(
        compiled,
        draws=sampling.draws,
        tune=sampling.tune,
        chains=sampling.chains,
        cores=sampling.cores,
        target_accept=sampling.target_accept,
        seed=int(rng.integers(2**31)),
        save_warmup=False,
        progress_bar=progressbar,
    )
    posterior, stats = get_group(trace, "posterior"), get_group(trace, "sample_stats")
    assert posterior is not None and stats is not None
    plain = [name for name, x in stats.items() if x.ndim == 2 and x.dtype.kind in "biuf"]
    return {name: posterior[name].values for name in names}, stats[plain].drop_attrs(), strength


def doubts(draws: dict[str, np.ndarray], stats: xr.Dataset, blocks: Partition) -> str:
    """What is wrong with the chains, or nothing."""
    found = []
    if divergences := int(stats["diverging"].sum()):
        found.append(f"{divergences} divergences")
    chains, length = stats["diverging"].shape
    if length < 4:
        return "too few draws to judge the chains"
    distinct = np.tri(blocks.K, k=-1, dtype=bool) | np.diag(blocks.sizes > 1)
    series = [draws["rho"][..., distinct]]
    series += [np.atleast_3d(draws[name]) for name in ("sigma", "mu", "nu") if name in draws]
    values = np.concatenate([x[..., :: 1 + x.shape[-1] // _MOST_CHECKED] for x in series], axis=-1)
    # ArviZ takes a series for constant by its absolute range, so the units must go.
    values = values - values.mean(axis=(0, 1))
    if not (spread := values.std(axis=(0, 1))).all():
        return "chains that never moved"
    checked: Any = xr.Dataset({"x": (("chain", "draw", "entry"), values / spread)})
    if not (ess := float(az.ess(checked)["x"].min())) >= 100:
        found.append(f"an effective sample size of {ess:.0f}")
    if chains > 1 and not (rhat := float(az.rhat(checked)["x"].max())) <= 1.05:
        found.append(f"an R-hat of {rhat:.2f}")
    return " and ".join(found)
