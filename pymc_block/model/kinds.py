"""The one place that chooses the kind of each part: from a call's options, or from a stored fit."""

from dataclasses import dataclass
from typing import Literal, TypeVar

from pymc_block._util.messages import check_choice, check_positive
from pymc_block._util.types import FitLikelihood, Kind, Scales
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.labels.partition import Partition
from pymc_block.model.augmented.part import Augmented
from pymc_block.model.censored.part import Censored
from pymc_block.model.counts.part import Poisson
from pymc_block.model.groups.part import ByGroup
from pymc_block.model.observation import Normal, StudentT
from pymc_block.model.ordinal.part import Ordinal
from pymc_block.model.problem import (
    Grouping,
    Mean,
    Model,
    Observation,
    Part,
    Problem,
    Stored,
    Structure,
)
from pymc_block.model.regression.mean import LinearMean
from pymc_block.model.structure import Blocks, BlocksWithFactors
from pymc_block.tables import Table
from pymc_block.tables.groups import groups_of

P = TypeVar("P", bound=Part)

#: A stored fit has the first kind of each that recognises it.
MEANS: tuple[type[Mean], ...] = (LinearMean, Mean)
STRUCTURES: tuple[type[Structure], ...] = (BlocksWithFactors, Blocks)
OBSERVATIONS: tuple[type[Observation], ...] = (Censored, Normal, StudentT, Ordinal, Poisson)
GROUPINGS: tuple[type[Grouping], ...] = (ByGroup, Grouping)


@dataclass(frozen=True)
class Options:
    """The options that mean the same for every table and partition. `fit` describes each."""

    kind: Kind = "correlation"
    likelihood: FitLikelihood = "normal"
    center: bool = True
    scales: Scales = "auto"
    prior_strength: float | None = None
    pool: bool = True

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, Kind)
        check_choice("likelihood", self.likelihood, FitLikelihood)
        check_choice("center", self.center, (True, False))
        check_choice("pool", self.pool, (True, False))
        check_choice("scales", self.scales, Scales)
        if self.prior_strength is not None:
            check_positive("prior_strength", self.prior_strength)
        if self.kind == "covariance" and self.scales != "auto":
            raise ValueError(
                "scales applies to kind='correlation'; a covariance has one variance per block"
            )
        object.__setattr__(self, "center", bool(self.center))


def make_problem(
    table: Table,
    partition: Partition,
    options: Options,
    prior_center: BlockMatrix | Partition | None = None,
    factors: int | Literal["auto"] | None = None,
) -> Problem:
    """The problem of a checked table. Empty rows carry no information, and are not part of it."""
    table = table.without_empty_rows()
    scales = options.scales
    observation: Observation = StudentT() if options.likelihood == "studentt" else Normal()
    if options.likelihood in ("ordinal", "poisson") and not table.augmented:
        raise ValueError(
            f"likelihood={options.likelihood!r} is for fit, block_model and compare_partitions"
        )
    if table.categories is not None:
        observation = Ordinal(table.categories)
        if scales == "auto" and factors is None and table.categories.counts.all():
            scales = "fixed"  # the cutpoints take their place
    free_scales = options.kind == "correlation" and scales != "fixed"
    if table.counts is not None:
        observation = Poisson(table.counts, free_scales=free_scales)
    elif table.limits is not None:
        observation = Censored(table.limits, free_scales=free_scales)
    if isinstance(observation, Augmented) and free_scales and factors is None:
        scales = "fixed"  # the expansions take their place
    matrix = partition, options.kind, scales, prior_center, options.prior_strength
    structure = Blocks(*matrix) if factors is None else BlocksWithFactors(*matrix, factors)
    mean = Mean(options.center)
    if table.covariates is not None:
        mean = LinearMean(options.center, table.covariates, options.pool)
    grouping = Grouping() if table.groups is None else ByGroup(groups_of(table))
    return Problem(mean, structure, observation, grouping, table.values)


def restore_model(stored: Stored) -> Model:
    """The model of a stored fit, for the rows that it was fitted to."""

    def first(kinds: tuple[type[P], ...]) -> P:
        return next(part for kind in kinds if (part := kind.restore(stored)) is not None)

    return Model(first(MEANS), first(STRUCTURES), first(OBSERVATIONS), first(GROUPINGS))
