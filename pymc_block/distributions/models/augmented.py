"""The share of counts and censored values in the PyMC model, with a variable for each latent cell.

The Gibbs sampler's expansion also has a shift. That only widens the wide prior of the mean by a
twentieth, and is left out here.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_block.distributions.models.parts import Distributions, observe, set_aside
from pymc_block.distributions.ops.linalg import floats
from pymc_block.model.augmented.part import Augmented
from pymc_block.model.censored.part import Censored
from pymc_block.model.counts.part import Poisson
from pymc_block.model.problem import Problem
from pymc_block.tables import Table
from pymc_block.tables.coordinates import FEATURE


@observe.register
def _(
    observation: Poisson,
    problem: Problem,
    table: Table,
    rows: Distributions,
    mu: TensorVariable | float,
) -> None:
    assert table.counts is not None
    (y, offset), guess = table.counts.evidence(table.values), observation.guess(problem)
    counts = table.counts.counted & ~np.isnan(table.values)
    width = (guess.sd**-2 + y) ** -0.5

    def log_rates(start: np.ndarray, free: TensorVariable) -> TensorVariable:
        latent = floats(start) + floats(width[counts]) * free
        rate = pt.exp(latent + floats(offset[counts]))
        pm.Potential("counts", pm.logp(pm.Poisson.dist(rate), y[counts], warn_rvs=False).sum())
        return latent

    _add_latent_rows(observation, problem, table, rows, mu, counts, log_rates)


@observe.register
def _(
    observation: Censored,
    problem: Problem,
    table: Table,
    rows: Distributions,
    mu: TensorVariable | float,
) -> None:
    sides = observation.sides(table.values)
    t, i = np.nonzero(sides)
    limit = observation.limits[(1 + sides[t, i]) // 2, i]
    step = sides[t, i] * observation.guess(problem).sd[i]

    def beyond(start: np.ndarray, free: TensorVariable) -> TensorVariable:
        pm.Potential("latent_jacobian", -pt.softplus(-free).sum())
        return floats(limit) + floats(step) * pt.softplus(free)

    _add_latent_rows(observation, problem, table, rows, mu, sides != 0, beyond)


def _add_latent_rows(
    observation: Augmented,
    problem: Problem,
    table: Table,
    rows: Distributions,
    mu: TensorVariable | float,
    hidden: np.ndarray,
    transform: Callable[[np.ndarray, TensorVariable], TensorVariable],
) -> None:
    """``transform`` makes the ``hidden`` cells (T, n) from their first guess and free variables."""
    model, (guess, mean, sd) = pm.modelcontext(None), observation.guess(problem)
    missing, start = np.isnan(table.values), np.tile(mean, (len(table.values), 1))
    start[table.filled] = np.where(np.isnan(guess), mean, guess)
    latent = pt.as_tensor(floats(start))
    if hidden.any():
        free = pm.Flat("latent_values", shape=int(hidden.sum()))
        latent = pt.set_subtensor(latent[hidden.nonzero()], transform(start[hidden], free))
    if missing.any():
        t, i = missing.nonzero()
        latent = pt.inc_subtensor(
            latent[t, i], floats(sd[i]) * pm.Flat("latent_missing", shape=len(t))
        )
    b = pt.ones(len(mean), dtype=latent.dtype)
    if observation.free_scales:
        b = pt.exp(
            pm.Normal(
                "latent_log_stretch", *floats(observation.stretch_prior(problem)), dims=FEATURE
            )
        )
    center = floats(mean)
    density = pm.logp(
        rows.normal.dist(mu=mu, **rows.arguments), center + b * (latent - center), warn_rvs=False
    )
    pm.Potential("latent_rows", density.sum() + len(start) * pt.log(b).sum())

    # What `Augmented.finish` does to the draws of the Gibbs sampler.
    if not observation.free_scales:
        return
    pm.Deterministic("sigma", set_aside("sigma") / b, dims=FEATURE)
    if "mu" in model.named_vars:
        pm.Deterministic("mu", center + (set_aside("mu") - center) / b, dims=FEATURE)
    if "mu_average" in model.named_vars:
        set_aside("mu_average")
    if "beta" in model.named_vars:
        pm.Deterministic("beta", set_aside("beta") / b, dims=problem.dims["beta"])
