"""The prior, the start and the results of the chains for blocks with factors.

A sweep costs O(nTq + (K + q)²T + (K + q)³), and more for rows with many missing values.
"""

import numpy as np

from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.engines.base import Posterior, Sampling, join_chains
from pymc_block.engines.factors.average import average
from pymc_block.engines.factors.selection import kept_positions
from pymc_block.engines.factors.variational import variational_em
from pymc_block.engines.gibbs.moves.factors.missing import fill_missing
from pymc_block.engines.gibbs.moves.factors.record import (
    FactorDraws,
    KeptDraws,
    Reporting,
    Standardisation,
)
from pymc_block.engines.gibbs.moves.factors.start import scattered_start
from pymc_block.engines.gibbs.moves.factors.state import FactorSettings, Operand
from pymc_block.engines.gibbs.state import (
    Arrangement,
    ChainOutput,
    ChainState,
    StructureSampler,
    variable_draws,
)
from pymc_block.model.blocks.average import inflation
from pymc_block.model.factors.prior import FactorPrior
from pymc_block.model.factors.rows import between_distinct
from pymc_block.model.problem import Arrays, Problem
from pymc_block.numerics.rows import ConditionalRows
from pymc_block.numerics.stream import stream_of

#: Variational EM has done most of its work after so many rounds.
_ROUNDS = 12
#: Single precision halves the time of products with more multiplications than this. It errs by
#: about 1e-7 of a variable's variance, so every variable's noise must be far above that.
_LARGE_PRODUCT, _LEAST_NOISE = 10**7, 1e-3
#: The share of its rows below which a column counts as short.
_SHORT = 0.6


class FactorSampler(StructureSampler):
    #: In a wide table, the weights take about this long to share out with the loadings what both
    #: could explain. Variational EM does not find that.
    warm_up = 300

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.prior = FactorPrior.of(problem)
        self.arrangement = Arrangement.of(problem, self.prior.mean, self.prior.unit)
        self.factors = self.prior.start.f.shape[1]
        self._solution = variational_em(problem, self.prior, _ROUNDS)
        self._settings = _settings(problem, self.prior, self.arrangement)

    def allocate(self, sampling: Sampling) -> Arrays:
        (T, n), K, q = self.problem.values.shape, self.problem.partition.K, self.factors
        each = {"rho": (K, K), "sigma": (n,), "weights": (n,), "log_likelihood": (T,)}
        each |= {"mu": (n if self.problem.mean.intercept else 0,)}
        each |= dict.fromkeys(["nu", "strength", "log_prior"], ())
        kept: dict[str, tuple[int, ...]] = {}
        kept |= dict.fromkeys(["kept_noise", "smooth_noise", "smooth_weights"], (n,))
        kept |= dict.fromkeys(["kept_loadings", "smooth_loadings"], (n, q))
        kept |= dict.fromkeys(["kept_cov", "smooth_cov"], (K + q, K + q))
        positions = kept_positions(n, K, q, sampling)
        arrays = {"kept_position": np.tile(positions, (sampling.chains, 1))}
        for shapes, count in ((each, sampling.draws), (kept, len(positions))):
            arrays |= {x: np.empty((sampling.chains, count, *shapes[x])) for x in shapes}
        return arrays

    def start(
        self, rows: ConditionalRows, output: ChainOutput, rng: np.random.Generator
    ) -> list[object]:
        order = self.arrangement.variables
        own = [
            self._settings,
            Operand(rows.cells),
            *scattered_start(self._solution, rows, order, rng),
        ]
        if self.problem.has_gaps:
            ChainState(rows, stream_of(rng), *own).bind(fill_missing)()
        slots, positions = np.full(len(output["rho"]), -1), output["kept_position"]
        slots[positions] = np.arange(len(positions))
        signs = self.prior.start.signs[order]
        unitless = self.problem.observation.unitless(self.problem) / self.prior.unit
        reporting = Reporting(order, signs, unitless[order], slots)
        draws = FactorDraws(*(output[name] for name in FactorDraws._fields))
        kept = KeptDraws(*(output[name] for name in KeptDraws._fields))
        standard = Standardisation(np.empty(len(order)), np.ones(len(rows.sums) + self.factors))
        return [*own, reporting, standard, draws, kept]

    def round_large_table(self, rows: ConditionalRows) -> list[object]:
        """A further start, for cells that no move changes."""
        large = rows.cells.size * self.factors > _LARGE_PRODUCT
        if large and self._solution.variables.d.min() > _LEAST_NOISE:
            return [Operand(rows.cells.astype(np.float32))]
        return []

    def finish(self, arrays: Arrays) -> Posterior:
        problem, prior = self.problem, self.prior
        draws = {"rho": between_distinct(arrays["rho"], problem.partition.sizes)}
        draws |= {name: arrays[name] for name in ("sigma", "weights")}
        draws |= variable_draws(problem, arrays, prior.mean, prior.unit)
        log_likelihood = arrays["log_likelihood"] - problem.observed @ np.log(prior.unit)
        facts: dict[str, str | float] = {
            "prior_strength": float(np.median(arrays["strength"])),
            "factors": self.factors,
            "factors_chosen": "auto" if problem.structure.factors == "auto" else "given",
        }
        stats = {"lp": arrays["log_prior"] + log_likelihood.sum(axis=-1)}
        summaries = self._summaries(draws, arrays)
        return Posterior(
            problem.partition, draws, stats, summaries, facts, log_likelihood=log_likelihood
        )

    def _summaries(self, draws: Arrays, arrays: Arrays) -> Arrays:
        """The kept draws and the covariance of a new row."""
        problem, unit, n = self.problem, self.prior.unit, self.problem.partition.n
        positions = arrays["kept_position"][0]
        kept = {name: x[:, positions] for name, x in draws.items() if name != "rho"}
        d, w, L, core = (
            join_chains(arrays[f"smooth_{name}"])
            for name in ("noise", "weights", "loadings", "cov")
        )
        factor = inflation(kept["nu"].ravel() if "nu" in kept else None, len(d))
        d *= factor[:, None]
        core *= factor[:, None, None]
        mean, shifts = np.zeros(n), np.zeros((0, n))
        if "mu" in kept:
            mean = draws["mu"].mean(axis=(0, 1))
            shifts = (join_chains(kept.pop("mu")) - mean) / (unit * np.sqrt(len(factor)))
            shifts *= ~problem.observation.unitless(problem)
        smooth = LowRank(d, Design(problem.partition, w, L), core)
        d, (_, w, L), core = average(smooth, shifts, unit)
        # Where space is short, twice the draws are worth more than eight more digits.
        digits = np.float32 if len(positions) < draws["rho"].shape[1] else np.float64
        slopes = problem.mean.dof - problem.mean.intercept
        return {
            **{f"kept_{name}": x for name, x in kept.items()},
            "kept_position": positions,
            "kept_noise": arrays["kept_noise"],
            "kept_loadings": arrays["kept_loadings"].astype(digits, copy=False),
            "kept_cov": arrays["kept_cov"],
            "average_diagonal": d,
            "average_weights": w,
            "average_loadings": L,
            "average_core": core,
            "average_mu": mean,
            "average_inflation": np.asarray(factor.mean()),
            "noise_dof": problem.observed.sum(axis=0) + 2.0 - slopes,
        }


def _settings(problem: Problem, prior: FactorPrior, arrangement: Arrangement) -> FactorSettings:
    observed = problem.observed[:, arrangement.variables]
    rows, lacking = np.nonzero(~observed)
    return FactorSettings(
        codes=arrangement.codes,
        mean_precision=prior.mean_sd[arrangement.variables] ** -2.0,
        loading_scale=float(prior.loading_scale),
        least_shape=float(prior.shape_range[0]),
        most_shape=float(prior.shape_range[1]),
        typical_strength=float(prior.typical_strength),
        fixed_strength=prior.strength is not None,
        means=problem.mean.intercept,
        heavy_tails=problem.observation.heavy_tails,
        short=observed.mean(axis=0) < _SHORT,
        lacking_ends=np.searchsorted(rows, np.arange(len(observed) + 1)),
        lacking=np.array(lacking),
        length=observed.sum(axis=1).astype(float),
    )
