"""What the engines for groups share: each group's rows are those of a fit without groups."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pymc_block.algebra import canonical
from pymc_block.engines.base import Engine, Posterior, Sampling
from pymc_block.engines.gibbs.engine import Gibbs
from pymc_block.engines.nuts.engine import Nuts
from pymc_block.engines.predictive import average_or_integral
from pymc_block.engines.recording import describe
from pymc_block.model.groups.part import ByGroup, Member
from pymc_block.model.groups.rows import GroupedRows, split_by
from pymc_block.model.problem import Arrays, Grouping, Model, Problem
from pymc_block.model.rows import RowModel

#: About how many numbers the groups' row models may keep between calls.
_KEPT = 2**25


class ForGroups(Engine):
    groupings = (ByGroup,)

    def floats_needed(self, problem: Problem, sampling: Sampling) -> float:
        groups, (K, n) = by_group(problem).fitted, (problem.partition.K, problem.partition.n)
        each = (groups.count + groups.centres + 1) * (K * K + K + n * problem.mean.intercept / 2)
        return super().floats_needed(problem, sampling) + sampling.draws * sampling.chains * each

    def row_model(self, posterior: Posterior, model: Model) -> RowModel:
        places, plain = by_group(model).groups.codes, super().row_model
        numbers = np.empty(len(places), dtype=np.intp)
        for rows in split_by(places):
            numbers[rows] = np.arange(len(rows))
        size = len(posterior.flat("rho")) * (model.partition.K**2 + model.partition.n)

        @lru_cache(1 + _KEPT // (3 * size))
        def of_place(place: int) -> RowModel:
            rows = np.flatnonzero(places == place)
            own = Model(
                model.mean.take(rows), model.structure, model.observation.take(rows), Grouping()
            )
            return plain(at_place(posterior, model, place), own)

        return GroupedRows(self.rows(posterior), of_place, places, numbers)

    def predictive_density(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None
    ) -> np.ndarray:
        places, result = by_group(new).groups.codes, np.empty(len(new.values))
        for rows in split_by(places):
            own = at_place(posterior, new, int(places[rows[0]]))
            alone = replace(new.take(rows), grouping=Grouping())
            result[rows] = average_or_integral(super().row_model(own, alone), own, alone)
        return result


class GroupGibbs(ForGroups, Gibbs):
    """The Gibbs sampler."""


class GroupNuts(ForGroups, Nuts):
    """NUTS on `block_model`."""

    def posterior(self, problem: Problem, draws: Arrays) -> Posterior:
        posterior = super().posterior(problem, draws)
        by_group(problem).finish(problem, posterior.draws, posterior.summaries)
        return posterior


def by_group(model: Model) -> ByGroup:
    assert isinstance(model.grouping, ByGroup)
    return model.grouping


def at_place(posterior: Posterior, model: Model, place: int) -> Posterior:
    """The posterior of one group, be it new, as if it were that of a fit without groups."""
    draws = {name: posterior.flat(name) for name in posterior.draws}
    return of_member(posterior, by_group(model).member(model, draws, posterior.summaries, place))


def of_member(posterior: Posterior, member: Member) -> Posterior:
    """The posterior with a member's ``rho``, ``sigma`` and ``mu`` in place of the common ones."""
    rho, scale, shift = member
    sigma = posterior.flat("sigma") if "sigma" in posterior.draws else 1.0
    own = {"rho": rho, "sigma": sigma * scale[:, posterior.partition.codes]}
    if np.ndim(shift):
        own["mu"] = sigma * shift + (posterior.flat("mu") if "mu" in posterior.draws else 0.0)
    lead, gone = posterior.draws["rho"].shape[:2], {"A", "lam", *ByGroup.dims}
    draws = {name: x for name, x in posterior.draws.items() if name not in gone}
    draws |= {name: x.reshape(*lead, *x.shape[1:]) for name, x in own.items()}
    return replace(posterior, draws=draws)


def with_canonical(posterior: Posterior, model: Model) -> Posterior:
    """Add the ``A`` and ``lam`` that go with a member's ``rho`` and ``sigma``."""
    blocks, lead = posterior.partition, posterior.draws["rho"].shape[:2]
    A, lam = canonical.from_entries(np.ones(blocks.K), posterior.flat("rho"), blocks.sizes)
    found = describe(A, lam, posterior.flat("sigma"), blocks, model.structure.kind)
    added = {name: found[name].reshape(*lead, *found[name].shape[1:]) for name in ("A", "lam")}
    return replace(posterior, draws=posterior.draws | added)
