"""The prior, the start and the results of the chains for a pure block matrix."""

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.engines.base import Posterior, Sampling, join_chains
from pymc_block.engines.gibbs.moves.blocks.state import BlockDraws, BlockPrior, BlockVariables
from pymc_block.engines.gibbs.moves.tails import start_nu
from pymc_block.engines.gibbs.predictive import Marginal
from pymc_block.engines.gibbs.state import (
    Arrangement,
    ChainOutput,
    StructureSampler,
    variable_draws,
)
from pymc_block.engines.recording import allocate, describe
from pymc_block.model.blocks.conjugate import average_direction
from pymc_block.model.blocks.precision import Precision
from pymc_block.model.blocks.prior import DefaultPrior
from pymc_block.model.problem import Arrays, Problem
from pymc_block.numerics.rows import ConditionalRows, add_up

#: About how many cells a kernel visits between two chances to stop.
_WORK = 20_000_000
#: Nothing adapts, so a chain need only forget its start. Most entries do so in a few sweeps, and
#: the slowest in benchmarks/calibration.py in about thirty.
_WARM_UP = 200
#: Where a draw takes at least this many sweeps, half as many draws are still 400 sweeps.
_MANY_SWEEPS = 4


class BlockSampler(StructureSampler):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.prior = DefaultPrior.of(problem)
        self.arrangement = Arrangement.of(problem, self.prior.mean, self.prior.unit)
        thinned = problem.observation.sweeps(problem) >= _MANY_SWEEPS
        self.warm_up = _WARM_UP // 2 if thinned else _WARM_UP
        (T, n), K = problem.values.shape, problem.partition.K
        missing = T * n - int(self.prior.counts.sum())
        self.stride = 1 + _WORK // (T * (n + K * K // 4 + 50) + K**3 + 20 * missing)

    def allocate(self, sampling: Sampling) -> Arrays:
        lead = sampling.chains, sampling.draws
        arrays = {"mu": np.empty((*lead, 0)), "nu": np.empty(lead), "lp": np.empty(lead)}
        return arrays | allocate(lead, self.problem.partition, mu=self.problem.mean.intercept)

    def start(
        self, rows: ConditionalRows, output: ChainOutput, rng: np.random.Generator
    ) -> list[object]:
        """The matrix comes from the approximate posterior. The means and scales lie about twice as
        far from their plug-in values as the posterior's do."""
        blocks, codes, prior = self.problem.partition, self.arrangement.codes, self._numbers()
        F, lam = self.prior.approximation.draw(1, rng)
        A = F @ F.mT
        rows.lam[:], rows.inverse[:] = lam, np.linalg.inv(A)
        missing = np.diff(rows.missing_ends)
        spread = 2 * np.sqrt(np.minimum(lam[0], 1)[codes] / (len(rows.weights) - missing))
        mean, logs = spread * rng.standard_normal((2, blocks.n))
        if self.problem.mean.intercept:
            rows.mean[0] = mean
        if self.problem.structure.samples_scales:
            rows.theta[:] = np.exp(logs - np.bincount(codes, prior.share * logs)[codes])
        variables = np.repeat(np.arange(blocks.n), missing)
        rows.cells[variables, rows.missing] = rows.mean[0, variables]
        add_up(rows)
        log_level = (Precision.of(A, lam, blocks.sizes).logdet - prior.logdet) / (2 * blocks.n)
        own = BlockVariables(A[0], np.zeros(blocks.K), start_nu(rng), log_level)
        arrays = (output[name] for name in BlockDraws._fields[1:])
        return [prior, own, BlockDraws(self.arrangement.variables, *arrays)]

    def finish(self, arrays: Arrays) -> Posterior:
        """The chains left draws in which their cells over ``sigma`` have the covariance (A, λ)."""
        problem, prior, blocks = self.problem, self.prior, self.problem.partition
        draws = {name: arrays[name] for name in ("rho", "A", "lam")}
        draws |= variable_draws(problem, arrays, prior.mean, prior.unit)
        flat = {name: join_chains(x) for name, x in draws.items()}
        summaries = {}
        if problem.observation.has_density:
            marginal = Marginal.of(flat, prior, blocks, problem.structure.samples_scales)
            summaries = marginal.summaries()
        for batch in batches(len(flat["A"]), 4 * (blocks.K**2 + blocks.n)):
            A, lam, sigma = (flat[name][batch] for name in ("A", "lam", "sigma"))
            for name, x in describe(A, lam, sigma, blocks, problem.structure.kind).items():
                flat[name][batch] = x
        stats = {"lp": arrays["lp"]}
        return Posterior(blocks, draws, stats, summaries, {"prior_strength": prior.strength})

    def _numbers(self) -> BlockPrior:
        prior, blocks, order = self.prior, self.problem.partition, self.arrangement.variables
        conjugate, (A, lam) = prior.conjugate, prior.start
        return BlockPrior(
            scale=np.array(conjugate.scale, order="C"),
            dof=float(conjugate.dof),
            average_dof=float(conjugate.average_dof),
            lam_scale=np.array(conjugate.lam_scale),
            lam_dof=np.array(conjugate.lam_dof),
            sizes=blocks.sizes.astype(float),
            direction=average_direction(blocks.sizes),
            logdet=float(Precision.of(A[None], lam[None], blocks.sizes).logdet[0]),
            center_sd=prior.center_scales.sd,
            center_normal=prior.center_scales.normal,
            share=(prior.counts / blocks.sum(prior.counts)[blocks.codes])[order],
            mean_precision=(prior.unit / prior.mean_sd)[order] ** 2,
            heavy_tails=self.problem.observation.heavy_tails,
        )
