"""The prior, the start and the results of the chains for groups of rows.

A sweep costs O(nT + K²T + GK³ + Gn).
"""

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.algebra import canonical
from pymc_block.algebra.placeholders import placeholders
from pymc_block.algebra.triangular import inverse_root, invert_positive
from pymc_block.engines.base import Posterior, Sampling, join_chains
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings, GroupVariables, update_rows
from pymc_block.engines.gibbs.moves.tails import start_nu
from pymc_block.engines.gibbs.state import Arrangement, ChainOutput, Clock, StructureSampler
from pymc_block.engines.recording import allocate, describe
from pymc_block.model.blocks.conjugate import draw_bartlett
from pymc_block.model.groups.prior import ASPECTS, GroupPrior, aspects_of
from pymc_block.model.problem import Arrays, Problem
from pymc_block.numerics.rows import ConditionalRows, add_up
from pymc_block.tables.groups import groups_of

#: The draws after which the running block sums are computed afresh, to shed rounding errors.
_REFRESH = 16


class GroupSampler(StructureSampler):
    #: Nothing adapts, so a chain need only forget its start. The spreads take about fifty draws.
    warm_up = 200

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.prior = prior = GroupPrior.of(problem)
        self.groups = groups = groups_of(problem.table()).compact()
        self.arrangement = Arrangement.of(problem, prior.mean, prior.unit, groups.codes)
        lengths, repeats = np.unique(groups.sizes.astype(float), return_counts=True)
        self.settings = GroupSettings(
            lam=np.array(prior.lam),
            rotation=prior.rotation,
            scale=prior.scale,
            dof=prior.dof,
            mean_sd=float(prior.mean_sd),
            means=problem.mean.intercept,
            scales=problem.structure.samples_scales and problem.partition.n > problem.partition.K,
            parents=np.array(groups.parents, np.intp),
            member_ends=np.append(0, np.bincount(groups.parents).cumsum()),
            members=np.argsort(groups.parents, kind="stable"),
            rows=groups.sizes.astype(float),
            lengths=lengths,
            repeats=repeats.astype(float),
        )

    def allocate(self, sampling: Sampling) -> Arrays:
        problem, lead = self.problem, (sampling.chains, sampling.draws)
        K, n = problem.partition.K, problem.partition.n
        arrays = allocate(lead, problem.partition, mu=problem.mean.intercept)
        for level, count in {"group": self.groups.count, "outer": self.groups.centres}.items():
            arrays[f"{level}_rho"] = np.empty((*lead, count, K, K))
            arrays[f"{level}_scale"] = np.empty((*lead, count, K))
            if problem.mean.intercept:
                # The largest array by far. In SDs, single precision is ample.
                arrays[f"{level}_shift"] = np.empty((*lead, count, n), dtype=np.float32)
        return arrays | {"group_spread": np.empty((*lead, len(ASPECTS))), "nu": np.empty(lead)}

    def start(
        self, rows: ConditionalRows, output: ChainOutput, rng: np.random.Generator
    ) -> list[object]:
        """The groups' matrices start at their scattered centres. Their missing values and their
        block scales start near their own, however far apart those are."""
        settings, blocks, codes = self.settings, self.problem.partition, self.arrangement.codes
        (n, T), C, K = rows.cells.shape, self.groups.centres, blocks.K
        dof = np.full((C, K), T / 4 + 2.0 * K)
        whitener = draw_bartlett(dof, rng) / np.sqrt(dof[..., None])
        whitener = whitener @ inverse_root(settings.rotation @ self.prior.start @ settings.rotation)
        roots = (whitener @ settings.rotation)[settings.parents]
        centre_logs = rng.standard_normal((C, K)) / np.sqrt(dof)
        groups = GroupVariables(
            spreads=0.2 * np.exp(rng.standard_normal(len(ASPECTS))),
            inverse=roots.mT @ roots,
            logs=centre_logs[settings.parents] + self._start_groups(rows),
            whitener=whitener,
            centre_logs=centre_logs,
            centre_mean=np.zeros((C, n)),
            nu=start_nu(rng),
        )
        if settings.scales:
            logs = rng.standard_normal(n) * np.sqrt(2 / (T - np.diff(rows.missing_ends)))
            rows.theta[:] = np.exp(logs - (np.bincount(codes, logs) / blocks.sizes)[codes])
        update_rows(rows, settings, groups)
        add_up(rows)
        return [settings, groups]

    def _start_groups(self, rows: ConditionalRows) -> np.ndarray:
        """Fill the missing cells with their group's means, and return its log scales (G, K)."""
        observed = self.arrangement.sort(self.problem.observed)
        counts, sums, squares = (
            np.add.reduceat(x, rows.bounds[:-1], axis=1, dtype=float)
            for x in (observed, rows.cells, rows.cells**2)
        )
        means, dof = np.zeros(sums.shape), counts
        if self.settings.means:
            means, dof = sums / np.maximum(counts, 1), np.maximum(counts - 1, 0)
        variables, missing = np.nonzero(~observed)
        rows.cells[variables, missing] = means[variables, rows.group[missing]]
        squares = np.add.reduceat(np.maximum(squares - sums * means, 0), rows.ends[:-1]).T
        squares /= canonical.variances(self.prior.start, self.prior.lam, np.diff(rows.ends))
        return np.log((1 + squares) / (1 + np.add.reduceat(dof, rows.ends[:-1]).T)) / 2

    def finish(self, arrays: Arrays) -> Posterior:
        flat = {name: join_chains(x) for name, x in arrays.items()}
        for batch in batches(len(flat["rho"]), 4 * sum(x[0].size for x in flat.values())):
            self._convert({name: x[batch] for name, x in flat.items()})
        arrays["group_spread"] = arrays["group_spread"].compress(aspects_of(self.problem), axis=-1)
        if not self.problem.observation.heavy_tails:
            del arrays["nu"]
        if self.groups.outer_labels is None:
            del arrays["outer_rho"]
            for name in sorted(arrays.keys() & {"outer_scale", "outer_shift"}):
                arrays[name.replace("outer", "centre")] = arrays.pop(name)[:, :, 0]
        facts: dict[str, str | float] = {"prior_strength": self.prior.strength}
        return Posterior(self.problem.partition, arrays, facts=facts)

    def _convert(self, draws: Arrays) -> None:
        """Turn what `record_groups` stored into what a fit reports, in place."""
        blocks, groups, prior = self.problem.partition, self.groups, self.prior
        sizes, single = blocks.sizes, np.flatnonzero(blocks.sizes == 1)
        roots = draws["outer_rho"] @ prior.rotation
        draws["outer_rho"][:] = roots.mT @ roots
        matrices, sds = {}, {}
        for level in ("group", "outer"):
            inverse = draws[f"{level}_rho"]
            matrix = invert_positive(inverse.reshape(-1, blocks.K, blocks.K))[0]
            matrices[level] = matrix = matrix.reshape(inverse.shape)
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
        shares = np.bincount(groups.parents) / groups.count
        common = np.einsum("c,dckl->dkl", shares, matrices["outer"])
        factor = pooled / np.sqrt(canonical.variances(common, prior.lam, sizes))
        A, lam = canonical.rescale(common, prior.lam, factor, sizes)
        scale = prior.unit / draws["sigma"]
        for name, x in describe(A, lam, scale, blocks, self.problem.structure.kind).items():
            draws[name][:] = x
        if "mu" in draws:
            draws["mu"][:] = prior.mean + prior.unit * draws["mu"]


def refresh_sums(rows: ConditionalRows, clock: Clock) -> None:
    if clock.draws[0] % _REFRESH == 0:
        add_up(rows)


def record_groups(
    rows: ConditionalRows,
    settings: GroupSettings,
    groups: GroupVariables,
    arrangement: Arrangement,
    out: ChainOutput,
    clock: Clock,
) -> None:
    """Store the state as it is, under the names of what `GroupSampler.finish` makes of it."""
    draw, places = clock.draws[0], arrangement.places
    out["sigma"][draw] = theta = rows.theta.take(places)
    out["group_rho"][draw] = groups.inverse
    out["group_scale"][draw] = groups.logs
    out["outer_rho"][draw] = groups.whitener
    out["outer_scale"][draw] = groups.centre_logs
    out["group_spread"][draw] = groups.spreads
    out["nu"][draw] = groups.nu[0]
    if settings.means:
        means = rows.mean.take(places, axis=1)
        out["mu"][draw] = mu = settings.rows @ means / len(rows.weights)
        out["group_shift"][draw] = (means - mu) * theta
        out["outer_shift"][draw] = (groups.centre_mean.take(places, axis=1) - mu) * theta
