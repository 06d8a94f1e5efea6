"""The Gibbs sampler for groups of rows, as an engine."""

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.algebra import canonical
from pymc_block.algebra.placeholders import placeholders
from pymc_block.algebra.triangular import invert_positive
from pymc_block.engines.base import Posterior, Sampling
from pymc_block.engines.gibbs import run as chains
from pymc_block.engines.groups.base import ForGroups, by_group
from pymc_block.engines.mcmc.diagnostics import fit_doubts
from pymc_block.engines.recording import allocate, describe
from pymc_block.model.groups.prior import GroupPrior, aspects_of
from pymc_block.model.problem import Arrays, Problem

#: Nothing adapts, so a chain need only forget its start. The spreads take longest, at about fifty.
_WARM_UP = 200


class GroupGibbs(ForGroups):
    method, title = "gibbs", "the Gibbs sampler"

    def fit(
        self, problem: Problem, sampling: Sampling, rng: np.random.Generator, progressbar: bool
    ) -> Posterior:
        from pymc_block.engines.gibbs.moves.groups.sampler import GroupChain  # loads Numba

        groups, prior = by_group(problem).fitted, GroupPrior.of(problem)
        draws = _allocate(problem, (sampling.chains, sampling.draws))

        def start(number: int, rng: np.random.Generator) -> GroupChain:
            own = {name: x[number] for name, x in draws.items()}
            return GroupChain(problem, groups, prior, own, rng)

        others = chains.sample(
            problem, start, sampling, sampling.warm_up(_WARM_UP), rng, progressbar
        )
        flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
        for batch in batches(len(flat["rho"]), 4 * sum(x[0].size for x in flat.values())):
            _convert({name: x[batch] for name, x in flat.items()}, problem, prior)
        if groups.outer_labels is None:
            del draws["outer_rho"]
            for name in draws.keys() & {"outer_scale", "outer_shift"}:
                draws[name.replace("outer", "centre")] = draws.pop(name)[:, :, 0]
        draws |= others
        summaries: Arrays = {}
        problem.finish(draws, summaries)
        diverging = np.zeros((sampling.chains, sampling.draws), dtype=bool)
        facts: dict[str, str | float] = {
            "doubts": fit_doubts(problem, draws),
            "prior_strength": prior.strength,
            "scales": "sampled" if problem.structure.samples_scales else "fixed",
        }
        return Posterior(problem.partition, draws, {"diverging": diverging}, summaries, facts)


def _allocate(problem: Problem, lead: tuple[int, int]) -> Arrays:
    groups, blocks = by_group(problem).fitted, problem.partition
    draws = allocate(lead, blocks, mu=problem.mean.intercept)
    for level, count in {"group": groups.count, "outer": groups.centres}.items():
        draws[f"{level}_rho"] = np.empty((*lead, count, blocks.K, blocks.K))
        draws[f"{level}_scale"] = np.empty((*lead, count, blocks.K))
        if problem.mean.intercept:
            # The largest array by far. In SDs, single precision is ample.
            draws[f"{level}_shift"] = np.empty((*lead, count, blocks.n), dtype=np.float32)
    draws["group_spread"] = np.empty((*lead, aspects_of(problem).sum()))
    if problem.observation.heavy_tails:
        draws["nu"] = np.empty(lead)
    return draws


def _convert(draws: Arrays, problem: Problem, prior: GroupPrior) -> None:
    """Turn what a chain stored into what a fit reports, in place.

    The chain left the inverses of Ã in ``_rho``, log D in ``_scale``, the shifts in the units of z,
    and 1 / θ in ``sigma``.
    """
    blocks, groups = problem.partition, by_group(problem).fitted
    sizes, single = blocks.sizes, np.flatnonzero(blocks.sizes == 1)
    shares = np.bincount(groups.parents) / groups.count
    matrices = {}
    for level in ("group", "outer"):
        inverse = draws[f"{level}_rho"]
        stack = inverse.reshape(-1, blocks.K, blocks.K)
        matrices[level] = invert_positive(stack)[0].reshape(inverse.shape)
    sds = {}
    for level, matrix in matrices.items():
        rho, own = canonical.to_correlation(matrix, prior.lam, sizes)
        if single.size:
            rho[..., single, single] = placeholders(matrix)[..., single]
        draws[f"{level}_rho"][:] = rho
        sds[level] = np.exp(draws[f"{level}_scale"]) * own
    pooled = np.sqrt(groups.sizes @ sds["group"] ** 2 / len(groups.codes))
    for level, sd in sds.items():
        draws[f"{level}_scale"][:] = sd / pooled[:, None]
        if "mu" in draws:
            draws[f"{level}_shift"] /= pooled[:, None, blocks.codes]
    common = np.einsum("c,dckl->dkl", shares, matrices["outer"])
    factor = pooled / np.sqrt(canonical.variances(common, prior.lam, sizes))
    A, lam = canonical.rescale(common, prior.lam, factor, sizes)
    scale = draws["sigma"] * prior.unit
    for name, x in describe(A, lam, scale, blocks, problem.structure.kind).items():
        draws[name][:] = x
    if "mu" in draws:
        draws["mu"][:] = prior.mean + prior.unit * draws["mu"]
