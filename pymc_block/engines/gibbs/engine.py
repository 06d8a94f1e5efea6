"""The Gibbs sampler, as an engine. `plan` chooses its moves."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from pymc_block.engines.base import Engine, Posterior, Sampling
from pymc_block.engines.gibbs import predictive
from pymc_block.engines.mcmc.diagnostics import fit_doubts
from pymc_block.engines.predictive import average_or_integral
from pymc_block.model.problem import Dims, Problem


class Gibbs(Engine):
    """It fits every model. Its subclasses say only how to read a fit with factors or groups."""

    method, title = "gibbs", "the Gibbs sampler"
    dims: ClassVar[dict[str, Dims]] = predictive.DIMS

    def fit(
        self, problem: Problem, sampling: Sampling, rng: np.random.Generator, progressbar: bool
    ) -> Posterior:
        # These load Numba.
        from pymc_block.engines.gibbs.plan import make_plan
        from pymc_block.engines.gibbs.run import run_chains

        plan, lead = make_plan(problem), (sampling.chains, sampling.draws)
        own = plan.structure.allocate(sampling)
        others = {name: np.empty((*lead, *shape)) for name, shape in problem.shapes().items()}
        run_chains(plan, own | others, sampling, rng, progressbar)
        posterior = plan.structure.finish(own)
        posterior.draws.update(others)
        problem.finish(posterior.draws, posterior.summaries)
        facts = {"doubts": self.doubts(problem, posterior), **posterior.facts}
        facts["scales"] = "sampled" if problem.structure.samples_scales else "fixed"
        stats = {"diverging": np.zeros(lead, dtype=bool), **posterior.stats}
        return replace(posterior, stats=stats, facts=facts)

    def doubts(self, problem: Problem, posterior: Posterior) -> str:
        """What is wrong with the chains, or nothing."""
        return fit_doubts(problem, posterior.draws)

    def predictive_density(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None
    ) -> np.ndarray:
        stored = predictive.Marginal.restore(posterior.summaries)
        rows = self.row_model(posterior, new)
        return average_or_integral(rows, posterior, new, densities, stored)
