"""The Gibbs sampler for a pure block matrix, as an engine."""

from typing import ClassVar

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.engines.base import Engine, Posterior, Sampling
from pymc_block.engines.gibbs import predictive
from pymc_block.engines.gibbs import run as chains
from pymc_block.engines.gibbs.moves.blocks.state import arrange
from pymc_block.engines.mcmc.diagnostics import fit_doubts
from pymc_block.engines.predictive import average_or_integral
from pymc_block.engines.recording import allocate, describe
from pymc_block.model.blocks.prior import DefaultPrior
from pymc_block.model.problem import Dims, Problem

#: About how many cells a kernel visits between two chances to stop.
_WORK = 20_000_000
#: Nothing adapts, so a chain need only forget its start. Most entries do so in a few sweeps, and
#: the slowest in benchmarks/calibration.py in about thirty.
_WARM_UP = 200
#: Where a draw takes at least this many sweeps, half as many draws are still 400 sweeps.
_MANY_SWEEPS = 4


class Gibbs(Engine):
    method, title = "gibbs", "the Gibbs sampler"
    dims: ClassVar[dict[str, Dims]] = predictive.DIMS

    def fit(
        self, problem: Problem, sampling: Sampling, rng: np.random.Generator, progressbar: bool
    ) -> Posterior:
        blocks, prior = problem.partition, DefaultPrior.of(problem)
        draws, lp = _sample(problem, prior, sampling, rng, progressbar)
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
        marginal = predictive.Marginal.of(flat, prior, blocks, problem.structure.samples_scales)
        for batch in batches(len(flat["A"]), 4 * (blocks.K**2 + blocks.n)):
            A, lam, sigma = (flat[name][batch] for name in ("A", "lam", "sigma"))
            for name, x in describe(A, lam, sigma, blocks, problem.structure.kind).items():
                flat[name][batch] = x
        summaries = marginal.summaries()
        problem.finish(draws, summaries)
        diverging = np.zeros((sampling.chains, sampling.draws), dtype=bool)
        facts: dict[str, str | float] = {
            "doubts": fit_doubts(problem, draws),
            "prior_strength": prior.strength,
            "scales": "sampled" if problem.structure.samples_scales else "fixed",
        }
        return Posterior(blocks, draws, {"diverging": diverging, "lp": lp}, summaries, facts)

    def log_predictive(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None = None
    ) -> np.ndarray:
        """The average over the draws where many of them carry it, and otherwise the integral."""
        if not new.observation.has_density:
            return super().log_predictive(posterior, new)
        stored = predictive.Marginal.restore(posterior.summaries)
        rows = self.row_model(posterior, new)
        return average_or_integral(rows, posterior, new, densities, stored)


def _sample(
    problem: Problem,
    prior: DefaultPrior,
    sampling: Sampling,
    rng: np.random.Generator,
    progressbar: bool,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Draws in which (x − ``mu``) / ``sigma`` has the covariance (``A``, ``lam``), and lp."""
    from pymc_block.engines.gibbs.moves.blocks.sampler import BlockChain  # loads Numba

    blocks, lead = problem.partition, (sampling.chains, sampling.draws)
    columns, matrix = arrange(problem, prior)
    draws = allocate(lead, blocks, mu=problem.mean.intercept)
    out = {"mu": np.empty((*lead, 0)), "nu": np.empty(lead), "lp": np.empty(lead)} | draws

    def start(number: int, rng: np.random.Generator) -> BlockChain:
        own = {name: x[number] for name, x in out.items()}
        return BlockChain(problem, prior, columns, matrix, own, rng)

    thinned = problem.observation.sweeps(problem) >= _MANY_SWEEPS
    tune = sampling.warm_up(_WARM_UP // 2 if thinned else _WARM_UP)
    T, K = len(problem.values), blocks.K
    stride = 1 + _WORK // (T * (blocks.n + K * K // 4 + 50) + K**3 + 20 * len(columns.gap_rows))
    others = chains.sample(problem, start, sampling, tune, rng, progressbar, stride)
    draws["sigma"] *= prior.unit
    if problem.mean.intercept:
        draws["mu"] *= prior.unit
        draws["mu"] += prior.mean
    if problem.observation.heavy_tails:
        draws["nu"] = out["nu"]
    return draws | others, out["lp"]
