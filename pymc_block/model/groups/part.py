"""The grouping in which each group of rows has its own means, block variances and correlations.

A fit's ``rho`` is that of the centre, or of the centres' mean, weighted by their groups. A few
groups say little of their centre's scales and means. So ``sigma``² and ``mu`` are the groups' own,
averaged over the rows, and are as well known as in a fit without groups.

Group g has the correlations ``group_rho``, the scales ``sigma`` × ``group_scale``, and the means
``mu`` + ``sigma`` × ``group_shift``. The variables named ``centre_``, or with two levels
``outer_``, say the same of the centres.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from pymc_block._util.batches import batches
from pymc_block.algebra import canonical
from pymc_block.model.blocks.conjugate import draw_bartlett
from pymc_block.model.groups.prior import (
    ASPECTS,
    BLOCK_MEAN,
    SCALE,
    VARIABLE_MEAN,
    GroupPrior,
    Strengths,
    aspects_of,
    rotation,
)
from pymc_block.model.problem import Arrays, Dims, Grouping, Model, Problem, Stored
from pymc_block.tables import Table
from pymc_block.tables.coordinates import BLOCK, FEATURE, OBS, OTHER, storable
from pymc_block.tables.groups import GROUP, OUTER, Groups, groups_of

ASPECT = "aspect"
#: A group's correlations (D, K, K), its scales (D, K) and its shifts (D, n) or zero.
Member = tuple[np.ndarray, np.ndarray, np.ndarray | float]


@dataclass(frozen=True, eq=False)
class ByGroup(Grouping):
    """The codes of ``groups`` are the places of its rows, which may be in new groups."""

    groups: Groups

    title = "by"
    not_conjugate = "by gives the rows groups"
    dims: ClassVar[dict[str, Dims]] = {
        "group_rho": (GROUP, BLOCK, OTHER),
        "group_scale": (GROUP, BLOCK),
        "group_shift": (GROUP, FEATURE),
        "outer_rho": (OUTER, BLOCK, OTHER),
        "outer_scale": (OUTER, BLOCK),
        "outer_shift": (OUTER, FEATURE),
        "centre_scale": (BLOCK,),
        "centre_shift": (FEATURE,),
        "group_rho_sd": (BLOCK, OTHER),
        "group_spread": (ASPECT,),
        "group_index": (OBS,),
        "group_parent": (GROUP,),
        "group_subject": (GROUP,),
        "group_number": (GROUP,),
        "outer_number": (OUTER,),
        "group_prior_lam": (BLOCK,),
        "group_prior_sd": (BLOCK,),
    }

    @property
    def format(self) -> int:
        """An older release would take a subject's groups for those of different subjects."""
        return 3 if self.groups.subjects is None else 4

    @cached_property
    def fitted(self) -> Groups:
        """The groups that have rows. A fold may have taken all of a group's."""
        return self.groups.compact()

    def obstacle(self, problem: Problem) -> str | None:
        if problem.structure.signed:
            return (
                "by does not combine with BlockFactors; pass the blocks' labels alone, with any "
                "reversed columns turned round, or fit each group by itself"
            )
        return None

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, groups=self.groups.take(rows))

    def for_rows(self, table: Table) -> Self:
        """Rows without labels are of one new group."""
        places = np.full(len(table.values), self.groups.unknown)
        if table.groups is not None:
            places = self.groups.places(groups_of(table))
        return replace(self, groups=replace(self.groups, codes=places))

    def attach(self, table: Table) -> Table:
        return replace(table, groups=self.groups)

    def finish(self, problem: Problem, draws: Arrays, summaries: Arrays) -> None:
        """Add how far the groups' correlations lie from the centres', and what new groups need."""
        blocks, prior, parents = problem.partition, GroupPrior.of(problem), self.fitted.parents
        rho = draws["group_rho"]
        centres = draws.get("outer_rho", draws["rho"][:, :, None])
        draws["group_rho_sd"] = np.empty(draws["rho"].shape)
        for part in batches(rho.shape[1], rho[:, 0].size):
            squares = (rho[:, part] - centres[:, part][:, :, parents]) ** 2
            draws["group_rho_sd"][:, part] = np.sqrt(squares.mean(axis=2))
        summaries["group_number"] = np.unique(self.groups.codes)
        if self.groups.outer_labels is not None:
            summaries["outer_number"] = np.unique(self.groups.parents[self.groups.codes])
        summaries["group_prior_lam"] = prior.lam
        sigma = draws["sigma"].mean(axis=(0, 1)) if "sigma" in draws else prior.unit
        logs = np.log(sigma / prior.unit)
        summaries["group_prior_sd"] = np.exp(blocks.sum(logs) / blocks.sizes)

    def stored(self, problem: Problem, table: Table) -> Stored:
        groups = self.fitted
        index = groups.codes if table.groups is None else groups_of(table).compact().codes
        constants = {"group_index": index, "group_parent": groups.parents}
        if groups.subjects is not None:
            constants["group_subject"] = np.asarray(groups.subjects)
        aspects = pd.Index(ASPECTS)[aspects_of(problem)]
        return Stored({"groups": groups.count}, constants, groups.coordinates() | {ASPECT: aspects})

    @classmethod
    def restore(cls, stored: Stored) -> Self | None:
        if "groups" not in stored.attrs:
            return None
        constants, coords, G = stored.constants, stored.coords, int(stored.attrs["groups"])
        parents, outer = constants["group_parent"], coords.get(OUTER)
        for dim, name, count in ((GROUP, "group", G), (OUTER, "outer", parents.max() + 1)):
            numbers = constants.get(f"{name}_number")
            if numbers is not None and not (
                len(coords.get(dim, ())) == count and np.array_equal(numbers, np.arange(count))
            ):
                raise ValueError(
                    f"the fit was cut or reordered along {dim!r}; select only chains and draws, "
                    "and name a group with group= or by="
                )
        outer = None if outer is None else outer.rename(None)
        subjects = storable(constants["group_subject"]) if "group_subject" in constants else None
        labels = coords[GROUP].rename(None)
        return cls(Groups(constants["group_index"], labels, parents, outer, subjects))

    def member(self, model: Model, draws: Arrays, constants: Arrays, place: int) -> Member:
        """The parameters of the group at a place, from draws with the chains joined.

        A new group is drawn about its centre, once for each draw, and the same in every call.
        """
        if len(found := np.flatnonzero(constants["group_number"] == place)):
            return _pick(draws, "group", found[0])
        rng, centre = np.random.default_rng(place), self.groups.centre_of(place)
        if "outer_rho" not in draws:
            only = draws["rho"], draws["centre_scale"], draws.get("centre_shift", 0.0)
            return _new_group(only, model, draws, constants, rng)
        if not len(which := np.flatnonzero(constants["outer_number"] == centre)):
            parents = self.groups.parents[constants["group_number"]]
            which = np.searchsorted(constants["outer_number"], parents)
        which = rng.choice(which, len(draws["rho"]))
        return _new_group(_pick(draws, "outer", which), model, draws, constants, rng)

    def centre(self, draws: Arrays, number: int) -> Member:
        """The parameters of an outer group."""
        return _pick(draws, "outer", number)


def _pick(draws: Arrays, level: str, which: np.ndarray | int) -> Member:
    index = np.arange(len(draws["rho"])) if np.ndim(which) else slice(None), which
    shift = draws[f"{level}_shift"][index] if f"{level}_shift" in draws else 0.0
    return draws[f"{level}_rho"][index], draws[f"{level}_scale"][index], shift


def _new_group(
    centre: Member, model: Model, draws: Arrays, constants: Arrays, rng: np.random.Generator
) -> Member:
    """A draw from `model.groups.prior` about each draw of a centre."""
    (rho, scale, shift), blocks, lam = centre, model.partition, constants["group_prior_lam"]
    D, K, sizes = len(rho), blocks.K, blocks.sizes
    spreads = np.zeros((D, len(ASPECTS)))
    spreads[:, aspects_of(model)] = draws["group_spread"]
    A, own = canonical.from_entries(np.ones(K), rho, sizes)
    sd = np.sqrt(lam / own)
    w, Q = Strengths.of(spreads, K), rotation(sizes)
    own = draw_bartlett(w.dof(K), rng) / np.sqrt(w.columns)[:, None]
    own[:, 0, 0] *= np.sqrt(w.columns[:, 0] / w.average)
    F = Q @ np.linalg.cholesky(Q @ (A * canonical.outer(sd)) @ Q) @ np.linalg.inv(own)
    rho, new_sd = canonical.to_correlation(F @ F.swapaxes(1, 2), lam, sizes)
    scale = scale * new_sd / sd * np.exp(spreads[:, [SCALE]] * rng.standard_normal((D, K)))
    if model.mean.intercept:
        noise = spreads[:, [VARIABLE_MEAN]] * rng.standard_normal((D, blocks.n))
        averages = spreads[:, [BLOCK_MEAN]] * rng.standard_normal((D, K))
        noise += (averages - blocks.sum(noise) / sizes)[:, blocks.codes]
        shift = shift + noise / constants["group_prior_sd"][blocks.codes]
    return rho, scale, shift
