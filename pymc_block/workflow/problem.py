"""Checked data, partition and options: what `block_model`, `fit` and `compare_partitions` share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_block._messages import check_choice, check_count, check_positive
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.algebra.partition import Partition, PartitionLike
from pymc_block.estimation.arguments import read_center
from pymc_block.estimation.mle import Estimate
from pymc_block.model.reference import Settings
from pymc_block.tables import KINDS, Table, match_partition, read_sample


@dataclass(frozen=True)
class Options:
    """The options that define a model, as the user gave them. `fit` describes each."""

    kind: str
    likelihood: str
    center: bool
    scales: str
    prior_center: Any
    prior_strength: float | None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        check_choice("likelihood", self.likelihood, ("normal", "studentt"))
        check_choice("center", self.center, (True, False))
        check_choice("scales", self.scales, ("auto", "sampled", "fixed"))
        if self.prior_strength is not None:
            check_positive("prior_strength", self.prior_strength)
        if self.kind == "covariance" and self.scales != "auto":
            raise ValueError(
                "scales applies to kind='correlation'; a covariance has one variance per block"
            )

    def method(self, requested: str, table: Table) -> str:
        """The method that will run, "exact" or "nuts", given the one that was asked for."""
        check_choice("method", requested, ("auto", "exact", "nuts"))
        obstacles = {
            "the data have missing values": table.has_gaps,
            "the likelihood is Student-t": self.likelihood == "studentt",
            "the scales are sampled": self.scales == "sampled",
        }
        obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
        if requested == "exact" and obstacle:
            raise ValueError(f"there is no exact posterior, because {obstacle}; use method='nuts'")
        return "nuts" if obstacle or requested == "nuts" else "exact"


@dataclass(frozen=True)
class Sampling:
    """The options of the sampler."""

    draws: int
    chains: int
    tune: int
    target_accept: float
    cores: int | None

    def __post_init__(self) -> None:
        for name in ("draws", "chains", "tune"):
            check_count(name, getattr(self, name))
        if self.cores is not None:
            check_count("cores", self.cores)
        check_positive("target_accept", self.target_accept)
        if self.target_accept >= 1:
            raise ValueError(f"target_accept must be below 1, not {self.target_accept!r}")


@dataclass(frozen=True)
class Problem:
    table: Table
    partition: Partition
    options: Options
    settings: Settings

    @classmethod
    def read(cls, data: Any, blocks: PartitionLike, options: Options) -> "Problem":
        table, partition = read_sample(data, blocks, kind=options.kind, center=options.center)
        center = _read_prior_center(options.prior_center, table, partition)
        settings = Settings(options.kind, bool(options.center), center, options.prior_strength)
        return cls(table, partition, options, settings)

    @classmethod
    def read_candidate(cls, table: Table, blocks: PartitionLike, options: Options) -> "Problem":
        """`read`, but a partition no finer than the ``prior_center`` gets the default centre."""
        center, partition = options.prior_center, match_partition(table, blocks)
        if _is_partition(center) and _refines(match_partition(table, center), partition):
            options = replace(options, prior_center=None)
        return cls.read(table, partition, options)

    @property
    def samples_scales(self) -> bool:
        """Whether NUTS gives each variable a scale of its own."""
        return self.options.kind == "correlation" and self.options.scales != "fixed"


def read_seed(random_seed: Any) -> np.random.Generator:
    if not isinstance(random_seed, np.random.Generator | None):
        check_count("random_seed, if it is not a NumPy Generator,", random_seed, 0)
    return np.random.default_rng(random_seed)


def _is_partition(center: Any) -> bool:
    return not isinstance(center, BlockMatrix | Estimate | None)


def _refines(fine: Partition, coarse: Partition) -> bool:
    return len(np.unique(fine.codes * coarse.K + coarse.codes)) == fine.K


def _read_prior_center(
    center: Any, table: Table, partition: Partition
) -> BlockMatrix | Partition | None:
    if not _is_partition(center):
        return None if center is None else read_center(center, partition, "prior_center")
    try:
        groups = partition.parents(match_partition(table, center))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"prior_center must be a coarser partition, a BlockMatrix or an estimate: {error}"
        ) from None
    if 1 < groups.K == partition.K:
        raise ValueError("prior_center is the partition itself; name a coarser one, or none")
    return groups if groups.K > 1 else None
