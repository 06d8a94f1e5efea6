"""What a fit keeps of each draw. Loadings rotate from draw to draw and are large, so only some."""

import numpy as np

from pymc_block.algebra import canonical
from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.engines.base import Sampling
from pymc_block.engines.gibbs.moves.factors.sampler import FactorChain
from pymc_block.model.factors.prior import FactorPrior
from pymc_block.model.factors.rows import mean_correlations
from pymc_block.model.problem import Problem

#: About how many numbers the whole draws may take, and how many of them there are at least.
KEPT_FLOATS, LEAST_KEPT = 22_000_000, 100


class Record:
    """Arrays (chain, draw, ...) that the chains fill.

    In each draw, (x − mu) / sigma has the scale matrix of weights, noise, loadings and Φ, and Φ has
    a unit diagonal. The ``kept`` draws have their noise, loadings and Φ too. ``smooth`` has the
    same ones in the prior's units, with the weights and loadings integrated out given the scores:
    their means, and their variance added to d.
    """

    def __init__(self, problem: Problem, prior: FactorPrior, sampling: Sampling) -> None:
        self.blocks, self.prior = problem.partition, prior
        (T, n), K, q = problem.values.shape, self.blocks.K, prior.start.f.shape[1]
        self.unitless = problem.observation.unitless(problem)
        lead, m = (sampling.chains, sampling.draws), K + q
        shapes: dict[str, tuple[int, ...]] = {"rho": (K, K)}
        shapes |= dict.fromkeys(["sigma", "weights"] + ["mu"] * problem.mean.intercept, (n,))
        shapes |= {"nu": ()} if problem.observation.heavy_tails else {}
        self.draws = {name: np.empty((*lead, *shape)) for name, shape in shapes.items()}
        self.log_likelihood, self.strength = np.empty((*lead, T)), np.empty(lead)
        most = max(LEAST_KEPT, KEPT_FLOATS // (n * (q + 3) + m * m))
        count = min(sampling.draws, -(-most // sampling.chains))
        self.which = np.arange(count) * sampling.draws // count
        self.slots = {draw: slot for slot, draw in enumerate(self.which)}
        some = sampling.chains, count
        # Where space is short, twice the draws are worth more than eight more digits.
        digits = np.float32 if count < sampling.draws else np.float64
        self.loadings, self.Phi = np.empty((*some, n, q), digits), np.empty((*some, m, m))
        self.noise = np.empty((*some, n))
        d, w = np.empty((2, *some, n))
        design = Design(self.blocks, w, np.empty_like(self.loadings))
        self.smooth = LowRank(d, design, np.empty_like(self.Phi))

    def add(self, number: int, draw: int, chain: FactorChain) -> None:
        d, (blocks, w, L), Phi = chain.draw
        prior, out, at = self.prior, self.draws, (number, draw)
        variances = chain.draw.variances()
        sd = np.sqrt(variances)
        # A block's g and its weights may change sign together. Hold them to the start's side.
        side = np.where(np.bincount(blocks.codes, w / sd * prior.start.signs) < 0, -1.0, 1.0)
        side = np.append(side, np.ones(L.shape[1]))
        unit = side * np.sqrt(canonical.diagonal(Phi))
        out["rho"][at] = mean_correlations(chain.draw, variances)
        out["sigma"][at] = prior.unit * sd * np.sqrt(chain.level)
        out["weights"][at] = w * unit[blocks.codes] / sd
        if "mu" in out:
            out["mu"][at] = prior.mean + prior.unit * chain.mu
        if "nu" in out:
            out["nu"][at] = chain.nu
        self.log_likelihood[at] = chain.terms.log_density(chain.nu if "nu" in out else None)
        self.strength[at] = chain.core.strength
        if draw not in self.slots:
            return
        at = number, self.slots[draw]
        mean_w, mean_L = chain.variables.mean_w, chain.variables.mean_L
        self.loadings[at] = L * unit[blocks.K :] / sd[:, None]
        self.Phi[at] = Phi / np.outer(unit, unit)
        self.noise[at] = np.sqrt(d) / sd
        spread = Design(blocks, w - mean_w, L - mean_L).diagonal(Phi)
        # A scale that the data do not identify wanders, and must not enter the average.
        scale = np.where(self.unitless, 1 / (prior.unit * sd), 1.0)
        self.smooth.noise[at] = chain.level * (d + spread) * scale**2
        self.smooth.design.weights[at] = mean_w * side[blocks.codes] * scale
        self.smooth.design.loadings[at] = mean_L * scale[:, None]
        self.smooth.core[at] = chain.level * Phi * np.outer(side, side)
