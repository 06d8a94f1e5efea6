"""The Gibbs sampler for blocks with factors, as an engine."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.algebra.factored import Covariance
from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.engines.base import LEAST_EFFECTIVE, Engine, Posterior, Sampling
from pymc_block.engines.factors.average import average
from pymc_block.engines.factors.diagnostics import factor_doubts
from pymc_block.engines.factors.predictive import marginal_log_density
from pymc_block.engines.factors.selection import kept_index
from pymc_block.engines.gibbs import run as chains
from pymc_block.engines.gibbs.moves.factors.density import log_prior
from pymc_block.engines.gibbs.moves.factors.record import KEPT_FLOATS, LEAST_KEPT, Record
from pymc_block.engines.gibbs.moves.factors.sampler import ChainStore, FactorChain, FactorData
from pymc_block.model.blocks.average import inflation
from pymc_block.model.factors.prior import FactorPrior
from pymc_block.model.factors.rows import FactorRows
from pymc_block.model.factors.start import MOST_FACTORS
from pymc_block.model.problem import Dims, Problem
from pymc_block.model.structure import BlocksWithFactors
from pymc_block.tables.coordinates import FEATURE

KEPT = ("kept_chain", "kept_draw")
#: The summaries that make up the covariance of a new row, in the order of its arguments.
_AVERAGE = ("average_diagonal", "average_weights", "average_loadings", "average_core")
#: With fewer cells a sweep is mostly Python, and threads would only get in each other's way.
_LEAST_FOR_THREADS = 50_000


@dataclass(frozen=True)
class _Fresh(Posterior):
    """A posterior with the log-likelihood (chain, draw, T) that its sampler met on the way."""

    log_likelihood: np.ndarray = field(kw_only=True)


class _MeanRow(NamedTuple):
    """A new row's mean and covariance, which is ``inflation`` times its scale matrix."""

    mean: np.ndarray
    covariance: LowRank
    inflation: float


class FactorGibbs(Engine):
    method, title, structure = "gibbs", "the Gibbs sampler", BlocksWithFactors
    dims: ClassVar[dict[str, Dims]] = {
        "weights": (FEATURE,),
        "kept_position": KEPT[1:],
        "kept_sigma": (*KEPT, FEATURE),
        "kept_weights": (*KEPT, FEATURE),
        "kept_noise": (*KEPT, FEATURE),
        "kept_loadings": (*KEPT, FEATURE, "factor"),
        "kept_cov": (*KEPT, "score", "other_score"),
        "kept_nu": KEPT,
        "average_diagonal": (FEATURE,),
        "average_weights": (FEATURE,),
        "average_loadings": (FEATURE, "direction"),
        "average_core": ("term", "other_term"),
        "average_mu": (FEATURE,),
        "average_inflation": (),
        "noise_dof": (FEATURE,),
    }

    def floats_needed(self, problem: Problem, sampling: Sampling) -> float:
        (T, n), K = problem.values.shape, problem.partition.K
        asked = problem.structure.factors
        q = asked if isinstance(asked, int) else min(MOST_FACTORS, n)
        count, whole = sampling.draws * sampling.chains, n * (q + 3) + (K + q) ** 2
        kept = min(count * whole, max(KEPT_FLOATS, LEAST_KEPT * whole))
        others = sum(math.prod(shape) for shape in problem.shapes().values())
        return count * (K * K + 3 * n + T + others) + 2 * kept + (4 + sampling.chains) * T * n

    def fit(
        self, problem: Problem, sampling: Sampling, rng: np.random.Generator, progressbar: bool
    ) -> Posterior:
        blocks, prior = problem.partition, FactorPrior.of(problem)
        columns, record = FactorData.of(problem, prior), Record(problem, prior, sampling)
        lp = np.empty((sampling.chains, sampling.draws))

        def add(number: int, draw: int, chain: FactorChain) -> None:
            record.add(number, draw, chain)
            lp[number, draw] = log_prior(chain)

        def start(number: int, rng: np.random.Generator) -> FactorChain:
            recorder = ChainStore(partial(add, number), record.slots)
            return FactorChain(problem, prior, columns, recorder, rng)

        if problem.values.size < _LEAST_FOR_THREADS:
            sampling = replace(sampling, cores=1)
        others = chains.sample(problem, start, sampling, sampling.warm_up(), rng, progressbar)
        summaries, draws = _summaries(problem, record), record.draws | others
        problem.finish(draws, summaries)
        diverging = np.zeros(record.strength.shape, dtype=bool)
        record.log_likelihood -= problem.observed @ np.log(prior.unit)
        facts: dict[str, str | float] = {
            "doubts": factor_doubts(problem, draws, prior.start.f.shape[1]),
            "prior_strength": float(np.median(record.strength)),
            "scales": "sampled",
            "factors": prior.start.f.shape[1],
            "factors_chosen": "auto" if problem.structure.factors == "auto" else "given",
        }
        return _Fresh(
            blocks,
            draws,
            {"diverging": diverging, "lp": lp + record.log_likelihood.sum(axis=-1)},
            summaries,
            facts,
            log_likelihood=record.log_likelihood,
        )

    def rows(self, posterior: Posterior) -> FactorRows:
        """Each draw has its own mean, and the rest from the last kept draw of its chain."""
        known, index = posterior.summaries, kept_index(posterior)
        sigma, w, noise, L, Phi = (
            _joined(known[f"kept_{name}"])
            for name in ("sigma", "weights", "noise", "loadings", "cov")
        )
        stored = LowRank(noise**2, Design(posterior.partition, w, L), Phi).scaled(sigma)
        zero = np.broadcast_to(0.0, (len(index), posterior.partition.n))
        mu = posterior.flat("mu") if "mu" in posterior.draws else zero
        nu = known["kept_nu"].ravel()[index] if "kept_nu" in known else None
        return FactorRows(posterior.partition, stored, index, mu, nu)

    def covariance(self, posterior: Posterior) -> Covariance:
        d, (blocks, w, L), core = self._mean_row(posterior).covariance
        return Covariance(d, blocks, w, L, core)

    def _mean_row(self, posterior: Posterior) -> _MeanRow:
        """The stored moments, or those of the draws that are left if some were dropped."""
        known, rows = posterior.summaries, self.rows(posterior)
        rows = rows[rows.whole()]
        if len(rows) == len(rows.stored.noise):
            d, w, L, core = (known[name] for name in _AVERAGE)
            matrix = LowRank(d, Design(rows.partition, w, L), core)
            return _MeanRow(known["average_mu"], matrix, float(known["average_inflation"]))
        d, (blocks, w, L), core = rows.stored
        factor, index = inflation(rows.nu, len(rows)), rows.index
        design = Design(blocks, w[index], L[index])
        draws = LowRank(factor[:, None] * d[index], design, factor[:, None, None] * core[index])
        mean = rows.mu.mean(axis=0)
        matrix = average(draws, (rows.mu - mean) / np.sqrt(len(rows)), np.ones(blocks.n))
        return _MeanRow(mean, matrix, float(factor.mean()))

    def log_likelihood(
        self, posterior: Posterior, problem: Problem, cores: int | None
    ) -> np.ndarray:
        assert isinstance(posterior, _Fresh)
        return _joined(posterior.log_likelihood)

    def log_predictive(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None = None
    ) -> np.ndarray:
        """The average over the draws where many of them carry it, and otherwise the integral."""
        if densities is not None or not new.observation.has_density:
            return super().log_predictive(posterior, new, densities)
        values = new.values
        known, blocks = posterior.summaries, posterior.partition
        result, wide = np.zeros(len(values)), ~np.isnan(values).all(axis=1)
        rows = self.row_model(posterior, new)
        rows = rows[rows.whole()]
        if len(rows) > LEAST_EFFECTIVE:
            # A tenth of the draws tells for which rows the others are worth the time.
            tried = np.flatnonzero(rows[::10].average_density(values)[1] >= LEAST_EFFECTIVE / 10)
            result[tried], effective = rows.take(tried).average_density(values[tried])
            wide[tried[effective >= LEAST_EFFECTIVE]] = False
        if not wide.any():
            return np.where(np.isnan(values).all(axis=1), 0.0, result)
        centred = replace(posterior, draws=new.mean.at_average(posterior.draws, known))
        mean, (d, design, core), size = self._mean_row(centred)
        scale = LowRank(d / size, design, core / size)
        for batch in batches(int(wide.sum()), 2 * blocks.n):
            some = np.flatnonzero(wide)[batch]
            average, jacobian = (part := new.take(some)).mean.reduce(part, known)
            x = average - mean
            result[some] = marginal_log_density(x, scale, known["noise_dof"], rows.nu) + jacobian
        return np.where(np.isnan(values).all(axis=1), 0.0, result)


def _joined(x: np.ndarray) -> np.ndarray:
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def _summaries(problem: Problem, record: Record) -> dict[str, np.ndarray]:
    """The kept draws and the covariance of a new row. It uses up the record's smooth draws."""
    draws, unit, n = record.draws, record.prior.unit, problem.partition.n
    kept = {name: x[:, record.which] for name, x in draws.items() if name != "rho"}
    d, (blocks, w, L), core = record.smooth
    smooth = LowRank(_joined(d), Design(blocks, _joined(w), _joined(L)), _joined(core))
    factor = inflation(kept["nu"].ravel() if "nu" in kept else None, len(smooth.noise))
    smooth.noise[:] *= factor[:, None]
    smooth.core[:] *= factor[:, None, None]
    mean, shifts = np.zeros(n), np.zeros((0, n))
    if "mu" in kept:
        mean = draws["mu"].mean(axis=(0, 1))
        shifts = (_joined(kept.pop("mu")) - mean) / (unit * np.sqrt(len(factor)))
        shifts *= ~record.unitless
    d, (_, w, L), core = average(smooth, shifts, unit)
    return {
        **{f"kept_{name}": x for name, x in kept.items()},
        "kept_position": record.which,
        "kept_noise": record.noise,
        "kept_loadings": record.loadings,
        "kept_cov": record.Phi,
        **dict(zip(_AVERAGE, (d, w, L, core), strict=True)),
        "average_mu": mean,
        "average_inflation": np.asarray(factor.mean()),
        "noise_dof": problem.observed.sum(axis=0)
        + 2.0
        - (problem.mean.dof - problem.mean.intercept),
    }
