"""An observation of latent values that have units of their own, as log rates do.

The structure's chain runs on an expansion of each variable (`model.augmented.kernel`), which takes
the place of its relative scale. Each draw is then reported in the latent values' own units.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pymc_block.model.augmented.cells import AugmentedCells, Expansion
from pymc_block.model.augmented.imputation import stochastic_em
from pymc_block.model.problem import Arrays, Observation, Problem, Stored
from pymc_block.tables import Table

#: A sweep forgets about as much as the data say, so a draw takes this many over that share.
_SWEEPS, _LEAST_SWEEPS, _MOST_SWEEPS = 1.2, 2, 6
#: The rounds of EM, and how many of the last are averaged for factors, which noise would hide.
_ROUNDS, _AVERAGED = 25, 5
#: With few exact values, EM could make the members of a block copies of one another.
_LEAST_LAM = 0.05


class Guess(NamedTuple):
    """``latent`` rows (T, n), which s = (latent − ``mean``) / ``sd`` standardises."""

    latent: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


class Information(NamedTuple):
    """Each cell's ``share`` (n, T) of an exact value's information, and ``at`` which s it lies."""

    share: np.ndarray
    at: np.ndarray


_guesses: WeakKeyDictionary[Problem, Guess] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Augmented(Observation, ABC):
    """Unless it has ``free_scales``, its expansions only shift."""

    free_scales: bool = field(default=True, kw_only=True)

    format = 4
    has_density = False

    @abstractmethod
    def rough_rows(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Latent rows (T, n) that suit each column alone, with NaN for missing values."""

    @abstractmethod
    def cells(
        self, values: np.ndarray, guess: Guess, rows: np.ndarray, order: np.ndarray
    ) -> AugmentedCells:
        """These ``rows`` of the values and of the guess, with the variables in this ``order``."""

    @abstractmethod
    def information(self, cells: AugmentedCells) -> Information:
        """How much each of them says of its latent value."""

    def guess(self, problem: Problem) -> Guess:
        """The default priors rest on it, as they would on the data."""
        if problem not in _guesses:
            _guesses[problem] = self._impute(problem)
        return _guesses[problem]

    def latent(self, problem: Problem) -> np.ndarray:
        return self.guess(problem).latent

    def stretch_prior(self, problem: Problem) -> np.ndarray:
        """The mean and SD (2, n) of each log b. By default it is a relative scale's."""
        return np.array([np.zeros(problem.partition.n), np.ones(problem.partition.n)])

    def expansion(
        self, problem: Problem, cells: AugmentedCells, gain: np.ndarray, prior: np.ndarray
    ) -> Expansion:
        """One that changes nothing yet."""
        share, at = self.information(cells)
        total, n = 1 + share.sum(axis=1), len(gain)
        pivot = (share * at).sum(axis=1) / total if problem.mean.intercept else np.zeros(n)
        of_stretch = total + (share * (at - pivot[:, None]) ** 2).sum(axis=1)
        return Expansion(
            np.zeros(n),
            np.ones(n),
            gain,
            pivot,
            np.array([total, of_stretch]),
            np.array(prior, order="C"),
        )

    def shares(self, problem: Problem) -> np.ndarray:
        """The share (n,) of its latent values' information that each column keeps."""
        T, n = problem.values.shape
        cells = self.cells(problem.values, self.guess(problem), np.arange(T), np.arange(n))
        return self.information(cells).share.sum(axis=1) / cells.seen.sum(axis=1)

    def sweeps(self, problem: Problem) -> int:
        blocks, share = problem.partition, self.shares(problem)
        least = max((blocks.sum(share) / blocks.sizes).min(), _SWEEPS / _MOST_SWEEPS)
        return max(_LEAST_SWEEPS, round(_SWEEPS / least))

    def shapes(self, problem: Problem) -> dict[str, tuple[int, ...]]:
        return {"expansion": (2, problem.partition.n)}

    def finish(self, problem: Problem, draws: Arrays, summaries: Arrays) -> None:
        (a, b), (_, mean, sd) = np.moveaxis(draws.pop("expansion"), 2, 0), self.guess(problem)
        draws["sigma"] /= b
        if "mu" in draws:
            draws["mu"] = mean + (draws["mu"] - mean - a * sd) / b
        if "beta" in draws:
            draws["beta"] /= b[:, :, None]
        if "kept_sigma" in summaries:
            summaries["kept_sigma"] = draws["sigma"][:, summaries["kept_position"]]
        for name in [name for name in summaries if name.startswith("average_")]:
            del summaries[name]  # they are in the chain's units; the kept draws serve instead

    def stored(self, problem: Problem, table: Table) -> Stored:
        return Stored(
            {"likelihood": self.name} | ({"scales": "sampled"} if self.free_scales else {})
        )

    def _impute(self, problem: Problem) -> Guess:
        # These load Numba.
        from pymc_block.model.augmented.kernel import draw_augmented
        from pymc_block.numerics.rows import ConditionalRows
        from pymc_block.numerics.stream import stream_of

        rng, order = np.random.default_rng(0), problem.partition.indicator.indices
        rough = _standardise(problem, self.rough_rows(problem.values, rng))
        cells = self.cells(problem.values, rough, np.arange(len(problem.values)), order)
        expansion = self.expansion(problem, cells, rough.sd[order], np.ones((2, len(order))))
        stream = stream_of(rng)

        def impute(rows: ConditionalRows, latent: np.ndarray) -> None:
            rows.lam[:] = rows.lam.clip(_LEAST_LAM)
            draw_augmented(
                rows, cells, expansion, stream, np.arange(problem.partition.K), False, False
            )
            latent[:] = rough.mean[order, None] + rough.sd[order, None] * cells.values

        count = _AVERAGED if problem.structure.signed else 1
        last = islice(stochastic_em(problem, rough.latent, impute), _ROUNDS - count, _ROUNDS)
        return _standardise(problem, np.mean(list(last), axis=0))


def _standardise(problem: Problem, latent: np.ndarray) -> Guess:
    mean = np.nanmean(latent, axis=0) if problem.mean.intercept else np.zeros(latent.shape[1])
    return Guess(latent, mean, np.nanstd(latent, axis=0))
