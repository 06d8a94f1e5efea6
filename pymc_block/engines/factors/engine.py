"""How to read a fit of blocks with factors."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.algebra.factored import Covariance
from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.engines.base import LEAST_EFFECTIVE, Posterior, Sampling, join_chains
from pymc_block.engines.factors.average import average
from pymc_block.engines.factors.diagnostics import factor_doubts
from pymc_block.engines.factors.predictive import marginal_log_density
from pymc_block.engines.factors.selection import kept_index, kept_positions
from pymc_block.engines.gibbs.engine import Gibbs
from pymc_block.model.blocks.average import inflation
from pymc_block.model.factors.rows import FactorRows
from pymc_block.model.factors.start import MOST_FACTORS
from pymc_block.model.problem import Dims, Problem
from pymc_block.model.structure import BlocksWithFactors
from pymc_block.tables.coordinates import FEATURE

KEPT = ("kept_chain", "kept_draw")
#: The summaries that make up the covariance of a new row, in the order of its arguments.
_AVERAGE = ("average_diagonal", "average_weights", "average_loadings", "average_core")


class _MeanRow(NamedTuple):
    """A new row's mean and covariance, which is ``inflation`` times its scale matrix."""

    mean: np.ndarray
    covariance: LowRank
    inflation: float


class FactorGibbs(Gibbs):
    structure = BlocksWithFactors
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
        kept = len(kept_positions(n, K, q, sampling)) * (n * (q + 3) + (K + q) ** 2)
        each_chain = sampling.draws * (n + T - K * K) + 2 * kept + T * n
        return super().floats_needed(problem, sampling) + sampling.chains * each_chain + 4 * T * n

    def doubts(self, problem: Problem, posterior: Posterior) -> str:
        return factor_doubts(problem, posterior.draws, int(posterior.facts["factors"]))

    def rows(self, posterior: Posterior) -> FactorRows:
        """Each draw has its own mean, and the rest from the last kept draw of its chain."""
        known, index = posterior.summaries, kept_index(posterior)
        sigma, w, noise, L, Phi = (
            join_chains(known[f"kept_{name}"])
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
        """The stored moments, or those of the kept draws if there are none or some were dropped."""
        known, rows = posterior.summaries, self.rows(posterior)
        rows = rows[rows.whole()]
        if len(rows) == len(rows.stored.noise) and _AVERAGE[0] in known:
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

    def predictive_density(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None
    ) -> np.ndarray:
        if densities is not None:
            return self.average_density(posterior, new, densities)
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
