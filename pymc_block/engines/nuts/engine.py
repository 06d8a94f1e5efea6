"""NUTS as an engine."""

from dataclasses import replace

import numpy as np

from pymc_block.engines.base import LEAST_EFFECTIVE, Engine, Posterior, Sampling
from pymc_block.engines.mcmc.diagnostics import fit_doubts
from pymc_block.engines.predictive import average_or_integral, plain_average
from pymc_block.model.problem import Arrays, Problem
from pymc_block.tables.coordinates import DIMS


class Nuts(Engine):
    method, title = "nuts", "NUTS"
    advice = "raise draws and tune, and for divergences target_accept"

    def floats_needed(self, problem: Problem, sampling: Sampling) -> float:
        # nutpie keeps its warm-up, and the result is a copy of its buffers.
        copies = 3 + 1.5 * sampling.warm_up() / sampling.draws
        return copies * super().floats_needed(problem, sampling)

    def fit(
        self, problem: Problem, sampling: Sampling, rng: np.random.Generator, progressbar: bool
    ) -> Posterior:
        # The other engines need no PyMC, which takes seconds to import.
        from pymc_block.distributions.models.build import build_model
        from pymc_block.engines.nuts.sampler import sample

        draws, stats, strength = sample(
            lambda: build_model(problem), list(DIMS | problem.dims), sampling, rng, progressbar
        )
        found = self.posterior(problem, draws)
        doubts = fit_doubts(problem, found.draws, stats["diverging"])
        facts = {"doubts": doubts, "prior_strength": strength, **found.facts}
        return replace(found, stats=stats, facts=facts)

    def posterior(self, problem: Problem, draws: Arrays) -> Posterior:
        """What the variables that the problem's model records come to, whoever drew them."""
        scales = "sampled" if problem.structure.samples_scales else "fixed"
        summaries = problem.mean.summaries(problem)
        return Posterior(problem.partition, draws, {}, summaries, {"scales": scales})

    def predictive_density(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None
    ) -> np.ndarray:
        rows = self.row_model(posterior, new)
        if len(rows) < LEAST_EFFECTIVE:  # too few for the moments that the integral rests on
            return plain_average(rows, new.values)
        return average_or_integral(rows, posterior, new, densities)
