"""The ordinal observation's share of the PyMC model, with a variable for every latent value."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_block.distributions.models.parts import Distributions, observe, set_aside
from pymc_block.distributions.ops.linalg import floats
from pymc_block.model.ordinal.part import Ordinal
from pymc_block.model.ordinal.start import FirstGuess
from pymc_block.model.problem import Problem
from pymc_block.tables import Table
from pymc_block.tables.coordinates import FEATURE

#: The logistic distribution with this scale is close to the standard normal.
_LOGISTIC = 0.6


@observe.register
def _(
    observation: Ordinal,
    problem: Problem,
    table: Table,
    rows: Distributions,
    mu: TensorVariable | float,
) -> None:
    model, known = pm.modelcontext(None), observation.categories
    sigma, ordinal = model["sigma"], known.counts > 0
    mean = pt.broadcast_to(pt.as_tensor(mu, dtype=sigma.dtype), table.values.shape)
    guess = observation.guess(problem)
    cuts = _cutpoints(guess, known.counts, mean.mean(axis=0), sigma)
    latent = _latent_rows(
        cuts, known.codes(table.values).T, known.counts, table.values, mean, sigma
    )
    density = pm.logp(rows.normal.dist(mu=mu, **rows.arguments), latent, warn_rvs=False)
    pm.Potential("latent_rows", density.sum())

    # What `Ordinal.finish` does to the draws of the Gibbs sampler.
    unit = pt.where(ordinal, set_aside("sigma"), 1.0)
    if "mu" in model.named_vars:
        cuts -= (intercept := set_aside("mu"))[:, None]
        if not ordinal.all():
            pm.Deterministic("mu", intercept * floats(~ordinal), dims=FEATURE)
    if not ordinal.all():
        pm.Deterministic("sigma", sigma / unit, dims=FEATURE)
    if "mu_average" in model.named_vars:
        set_aside("mu_average")
    if "beta" in model.named_vars:
        pm.Deterministic("beta", set_aside("beta") / unit, dims=problem.dims["beta"])
    labels, places = known.layout
    i, j = np.nonzero(places >= 0)
    empty = pt.as_tensor(floats(np.full((len(places), len(labels)), np.nan)))
    cutpoints = pt.set_subtensor(empty[i, places[i, j]], cuts[i, j] / unit[i])
    pm.Deterministic("cutpoints", cutpoints, dims=Ordinal.dims["cutpoints"])


def _cutpoints(
    guess: FirstGuess, counts: np.ndarray, center: TensorVariable, sigma: TensorVariable
) -> TensorVariable:
    """The cutpoints (n, most categories − 1) on the latent scale, with their prior.

    The free variables are each column's first standardised cutpoint and the logs of its steps, less
    their first guesses. Unlike the cutpoints themselves, the data identify those.
    """
    real = np.arange(counts.max() - 1) < counts[:, None] - 1
    first, (i, j) = np.arange(real.shape[1]) == 0, np.nonzero(real)
    steps = np.diff(np.where(real, guess.bounds[:, 1:-1], 0.0), prepend=0.0)
    start = np.where(first, steps, np.log(np.where(real & ~first, steps, 1.0)))
    free = pm.Flat("cutpoint_steps", shape=len(i)) / floats(4.0)  # starts scatter by about one
    raw = pt.inc_subtensor(pt.as_tensor(floats(start))[i, j], free)
    standard = pt.where(first, raw, pt.exp(raw)).cumsum(axis=1)
    cuts = center[:, None] + sigma[:, None] * standard
    prior = pm.logp(pm.Normal.dist(0, floats(guess.spread[i])), cuts[i, j], warn_rvs=False)
    jacobian = pt.log(sigma) @ floats(real.sum(axis=1)) + free @ floats(j > 0)
    pm.Potential("cutpoint_prior", prior.sum() + jacobian)
    return cuts


def _latent_rows(
    cuts: TensorVariable,
    codes: np.ndarray,
    counts: np.ndarray,
    values: np.ndarray,
    mean: TensorVariable,
    sigma: TensorVariable,
) -> TensorVariable:
    """The latent rows (T, n), and the Jacobian of their map from the free variables.

    Each is the quantile, at a uniform place, of a logistic distribution cut to the cell's interval.
    So the values follow the cutpoints, the means and the scales wherever those move.
    """
    t, i = np.nonzero((counts > 0) | np.isnan(values))
    code, scale = codes[t, i].astype(int), floats(_LOGISTIC) * sigma[i]
    answered = code < counts[i]

    def below(j: np.ndarray, exists: np.ndarray, otherwise: float) -> TensorVariable:
        edge = (cuts[i, np.where(exists, j, 0)] - mean[t, i]) / scale
        return pt.where(exists, pt.sigmoid(edge), floats(otherwise))

    low = below(code - 1, answered & (code > 0), 0.0)
    high = below(code, answered & (code < counts[i] - 1), 1.0)
    place = pm.Uniform("latent_place", 0, 1, shape=len(t))
    left = pt.log(low + place * (high - low))
    right = pt.log(1 - high + (1 - place) * (high - low))
    pm.Potential("latent_jacobian", pt.sum(pt.log(scale * (high - low)) - left - right))
    fixed = pt.as_tensor(floats(np.nan_to_num(values)))
    return pt.set_subtensor(fixed[t, i], mean[t, i] + scale * (left - right))
