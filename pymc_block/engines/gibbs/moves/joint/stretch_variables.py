"""Ordinal values with factors: stretch each variable's latent scale, and its noise along."""

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs.moves.factors.state import FactorVariables
from pymc_block.engines.gibbs.moves.ordinal.state import Answers, Coefficients, LatentValues
from pymc_block.engines.gibbs.moves.ordinal.stretch import (
    coefficient_totals,
    stretch_log_density,
    stretch_prior,
    stretch_variable,
)
from pymc_block.model.factors.prior import JITTER
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import RandomStream

#: Metropolis steps for each variable, which cost nothing beside a pass over its rows.
_STEPS = 6


@compiled
def stretch_variables(
    rows: ConditionalRows,
    answers: Answers,
    latent: LatentValues,
    free: Coefficients,
    variables: FactorVariables,
    stream: RandomStream,
) -> None:
    """The noise variance is inverse gamma, which adds −2 shape log s − rate / s²."""
    rng = stream.generator
    shape, T = variables.shape[0], len(rows.weights)
    width = 2 / np.sqrt(4 * shape + 2 * free.values.shape[1])
    for k in range(len(rows.sums)):
        totals = coefficient_totals(free, rows.ends[k], rows.ends[k + 1])
        for i in range(rows.ends[k], rows.ends[k + 1]):
            if answers.counts[i] == 0:
                continue
            prior = stretch_prior(rows, answers, latent, free, totals, i, i + 1)
            rate = (shape * variables.delta[k] + JITTER * T / 2) * rows.theta[i] * rows.theta[i]
            s, current = 1.0, -rate
            for _ in range(_STEPS):
                new = s * np.exp(width * rng.standard_normal())
                found = stretch_log_density(prior, new) - 2 * shape * np.log(new)
                found -= rate / (new * new)
                if found - current > -rng.standard_exponential():
                    s, current = new, found
            stretch_variable(rows, answers, latent, free, totals, i, s)
            rows.theta[i] /= s
