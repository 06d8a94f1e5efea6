"""An engine says whether it supports a problem, fits it, and scores held-out rows."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp

from pymc_block._util.messages import check_count, check_positive
from pymc_block._util.types import Method
from pymc_block.algebra.factored import Covariance
from pymc_block.engines.mcmc.causes import find_causes
from pymc_block.labels.partition import Partition
from pymc_block.model.blocks.average import block_average
from pymc_block.model.blocks.rows import BlockRows
from pymc_block.model.problem import Dims, Grouping, Model, Problem, Structure
from pymc_block.model.rows import RowModel
from pymc_block.model.structure import Blocks

#: A row's density is averaged over the draws if that has this importance-sampling ESS, for an error
#: of about 0.1 in its log. Otherwise an engine integrates, if it can.
LEAST_EFFECTIVE = 100
DEFAULT_TARGET_ACCEPT = 0.8


@dataclass(frozen=True)
class Sampling:
    """How much to draw, and how. `fit` describes each option."""

    draws: int = 1000
    chains: int = 4
    tune: int | None = None
    target_accept: float | None = None
    cores: int | None = None

    def __post_init__(self) -> None:
        for name in ("draws", "chains"):
            check_count(name, getattr(self, name))
        for name in ("tune", "cores"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.target_accept is not None:
            check_positive("target_accept", self.target_accept)
            if self.target_accept >= 1:
                raise ValueError(f"target_accept must be below 1, not {self.target_accept!r}")

    @property
    def acceptance(self) -> float:
        """What NUTS aims at: ``target_accept``, or else PyMC's default."""
        return self.target_accept or DEFAULT_TARGET_ACCEPT

    def warm_up(self, default: int = 500) -> int:
        """The steps before the draws: ``tune``, or else the sampler's own default."""
        return default if self.tune is None else self.tune


@dataclass(frozen=True)
class Posterior:
    """What an engine returns, and what a stored fit is read back into.

    ``draws`` and the sampler's ``stats`` have the leading axes (chain, draw). ``summaries`` are
    whatever else the engine needs for predictions, and ``facts`` become the fit's attributes.
    """

    partition: Partition
    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    summaries: dict[str, np.ndarray] = field(default_factory=dict)
    facts: dict[str, str | float] = field(default_factory=dict)
    #: The numbers of its chains and of its draws, if it was read back and so may be thinned.
    positions: tuple[np.ndarray, np.ndarray] | None = None
    #: That of the fitted rows (chain, draw, T), if a sampler has just met it on its way.
    log_likelihood: np.ndarray | None = None

    def flat(self, name: str) -> np.ndarray:
        """The draws of one variable, with the chains joined."""
        return join_chains(self.draws[name])


def join_chains(x: np.ndarray) -> np.ndarray:
    """Draws (chain, draw, ...) along one axis."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])


class Engine(ABC):
    """A way to the posterior. A new one is a subclass, and a line in `engines.choice`."""

    #: What ``method=`` calls it, and what a message does.
    method: ClassVar[Method]
    title: ClassVar[str]
    #: Whether `held_out` is a closed form, so that hundreds of folds are cheap and need no draws.
    closed_form: ClassVar[bool] = False
    #: The kinds of structure and of grouping that it fits.
    structure: ClassVar[type[Structure]] = Blocks
    groupings: ClassVar[tuple[type[Grouping], ...]] = (Grouping,)
    #: The dimensions of its summaries, and of the draws that only it has.
    dims: ClassVar[dict[str, Dims]] = {}
    #: What to do about poor chains.
    advice: ClassVar[str] = "raise draws and tune"

    def obstacle(self, problem: Problem) -> str | None:
        """If it cannot fit this problem, a message that says why and what to do."""
        return None

    def fits(self, model: Model) -> bool:
        return type(model.structure) is self.structure and type(model.grouping) in self.groupings

    def floats_needed(self, problem: Problem, sampling: Sampling) -> float:
        """About how many numbers a fit holds at its peak, without the log-likelihood."""
        K, n = problem.partition.K, problem.partition.n
        each = 2 * K * K + K + n * (1 + problem.mean.intercept)
        each += sum(math.prod(shape) for shape in problem.shapes().values())
        return sampling.draws * sampling.chains * each + 12 * K * K

    @abstractmethod
    def fit(
        self, problem: Problem, sampling: Sampling, rng: np.random.Generator, progressbar: bool
    ) -> Posterior:
        """Draw from the posterior.

        Its facts hold ``scales``, "sampled" or "fixed", and ``doubts`` about the chains.
        """

    def rows(self, posterior: Posterior) -> RowModel:
        """The structure's distribution of a row under each draw."""
        names = (name for name in ("rho", "sigma", "mu", "nu") if name in posterior.draws)
        draws = {name: posterior.flat(name) for name in names}
        draws.setdefault("sigma", np.broadcast_to(1.0, (len(draws["rho"]), posterior.partition.n)))
        return BlockRows.from_correlation(posterior.partition, **draws)

    def covariance(self, posterior: Posterior) -> Covariance:
        """The covariance of a new row, for draws in which ``mu`` is that row's mean."""
        rows = self.rows(posterior)
        assert isinstance(rows, BlockRows)
        return block_average(rows)

    def row_model(self, posterior: Posterior, model: Model) -> RowModel:
        """The distribution of the model's rows under each draw."""
        rows, draws = self.rows(posterior), {name: posterior.flat(name) for name in posterior.draws}
        for part in model.parts:
            rows = part.rows(rows, draws, posterior.summaries)
        return rows

    def log_likelihood(
        self, posterior: Posterior, problem: Problem, cores: int | None
    ) -> np.ndarray:
        """The log density (draws, T) of the rows that it was fitted to."""
        if posterior.log_likelihood is not None:
            return join_chains(posterior.log_likelihood)
        return self.row_model(posterior, problem).log_density(problem.values, cores)

    def log_predictive(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None = None
    ) -> np.ndarray:
        """The log posterior predictive density (T,) of rows.

        ``densities`` (draws, T) are their log densities under each draw, if those are at hand.
        """
        if new.observation.has_density:
            return self.predictive_density(posterior, new, densities)
        return self.average_density(posterior, new, densities)

    @abstractmethod
    def predictive_density(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None
    ) -> np.ndarray:
        """`log_predictive` where a row's density is a formula.

        An average over the draws errs low where few of them carry it, so an engine then integrates.
        """

    def average_density(
        self, posterior: Posterior, new: Problem, densities: np.ndarray | None
    ) -> np.ndarray:
        """`log_predictive` as the average over the draws."""
        if densities is None:
            return self.row_model(posterior, new).log_average_density(new.values)
        return logsumexp(densities, axis=0) - np.log(len(densities))

    def explain(self, doubts: str) -> list[str]:
        """The doubts about its chains with their remedy, if there are any."""
        return [f"{self.title} ended with {doubts}; {self.advice}"] if doubts else []

    def diagnose(self, problem: Problem, posterior: Posterior) -> str:
        """The doubts about a fit's chains, with any cause in the data, and the remedy."""
        doubts = str(posterior.facts["doubts"])
        if doubts and (causes := find_causes(problem, posterior.draws)):
            return f"{self.title} ended with {doubts}, probably because {'. Also, '.join(causes)}"
        return "".join(self.explain(doubts))

    def held_out(
        self, problem: Problem, new: Problem, sampling: Sampling, rng: np.random.Generator
    ) -> tuple[np.ndarray, str]:
        """`log_predictive` of ``new`` rows after a fit to the problem, and that fit's diagnosis."""
        posterior = self.fit(problem, sampling, rng, False)
        return self.log_predictive(posterior, new), self.diagnose(problem, posterior)

    def cross_validate(
        self, problem: Problem, folds: list[np.ndarray], sampling: Sampling, seed: int
    ) -> list[tuple[np.ndarray, str]]:
        """`held_out` for each fold of the problem's rows, from the other rows."""
        return [
            self.held_out(problem.without(fold), problem.take(fold), sampling, fold_rng(seed, fold))
            for fold in folds
        ]


def fold_rng(seed: int, fold: np.ndarray) -> np.random.Generator:
    """A generator for one fold, whatever job or process it lands in."""
    return np.random.default_rng([seed, 1 + fold[0]])
