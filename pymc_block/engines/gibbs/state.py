"""One chain's state, and how a move reaches it.

The state holds one object of each kind: the `ConditionalRows` that all parts share, each part's own
variables and prior, the random numbers, the `Clock` and the output. A move is a function, mostly a
kernel, that names the kinds that it needs by annotating its parameters. It changes some of them in
place. The plan may give it further arguments by keyword.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from inspect import signature
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from pymc_block._util.jit import with_arguments
from pymc_block.engines.base import Posterior, Sampling
from pymc_block.model.problem import Arrays, Problem
from pymc_block.numerics.rows import ConditionalRows

Kind = TypeVar("Kind")
Move = Callable[..., None]
#: It is called as a move is, once for each chain, and returns objects for the state.
Start = Callable[..., list[object]]


class ChainState:
    """Objects by their type."""

    def __init__(self, *objects: object) -> None:
        self._objects: dict[type, Any] = {}
        self.add(*objects)

    def add(self, *objects: object) -> None:
        """Each replaces any other of its type."""
        self._objects |= {type(x): x for x in objects}

    def __getitem__(self, kind: type[Kind]) -> Kind:
        return self._objects[kind]

    def bind(self, function: Callable[..., Kind]) -> Callable[[], Kind]:
        """The function with all its arguments: a `partial`'s keywords, and else these objects."""
        given: dict[str, object] = {}
        if isinstance(function, partial):
            given = function.keywords
            function = function.func
        parameters = signature(function).parameters.values()
        arguments = (given[x.name] if x.name in given else self[x.annotation] for x in parameters)
        return with_arguments(function, *arguments)


class Clock(NamedTuple):
    """The present pass through the moves makes the draws ``draws[0]`` to ``draws[1]``.

    That is one draw, unless there is only one move. Those of the warm-up have negative numbers.
    """

    draws: np.ndarray


class ChainOutput(dict[str, np.ndarray]):
    """The arrays (draw, ...) in which a chain stores its draws."""


@dataclass(frozen=True)
class Arrangement:
    """How a chain holds a table: as cells (n, T) of (x − ``mean``) / ``unit``.

    Its variables are sorted by block and its rows by group. ``variables`` and ``rows`` are their
    places in the table. The other arrays are in the chain's order.
    """

    variables: np.ndarray
    rows: np.ndarray
    codes: np.ndarray
    group: np.ndarray
    mean: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(
        cls, problem: Problem, mean: np.ndarray, unit: np.ndarray, group: np.ndarray | None = None
    ) -> Self:
        """From arrays in the table's order."""
        if group is None:
            group = np.zeros(len(problem.values), np.intp)
        rows = np.argsort(group, kind="stable")
        order = problem.partition.indicator.indices.astype(np.intp)
        codes = problem.partition.codes[order]
        return cls(order, rows, codes, group[rows], mean[order], unit[order])

    @cached_property
    def places(self) -> np.ndarray:
        """The inverse of ``variables``: each column's place in the chain."""
        return np.argsort(self.variables)

    def sort(self, table: np.ndarray) -> np.ndarray:
        """A copy (n, T) of any array (T, n) in the table's order."""
        return np.ascontiguousarray(table.T[self.variables][:, self.rows])

    def cells(self, problem: Problem) -> ConditionalRows:
        """The problem's rows, before a structure has given them their distribution."""
        cells = self.sort(np.where(problem.observed, problem.residuals, np.nan))
        cells -= self.mean[:, None]
        cells /= self.unit[:, None]
        return ConditionalRows.of(cells, problem.partition.sizes, self.group)


class StructureSampler(ABC):
    """What the chains of one fit share of its structure and grouping: the prior, and the output."""

    arrangement: Arrangement
    #: The draws before the first that is stored, unless the user sets ``tune``.
    warm_up: int
    #: So many draws make a pass, if the structure's sweep is the only move.
    stride: int = 1

    @abstractmethod
    def allocate(self, sampling: Sampling) -> Arrays:
        """The arrays (chain, ...) that its moves fill."""

    @abstractmethod
    def start(
        self, rows: ConditionalRows, output: ChainOutput, rng: np.random.Generator
    ) -> list[object]:
        """Give the rows a distribution, apart from other chains', and return its own variables."""

    @abstractmethod
    def finish(self, arrays: Arrays) -> Posterior:
        """Its share of the posterior. It may use up the arrays."""


def variable_draws(problem: Problem, arrays: Arrays, mean: np.ndarray, unit: np.ndarray) -> Arrays:
    """``sigma`` and any ``mu`` and ``nu``, from chains whose cells were (x − mean) / unit.

    It turns the arrays into the data's units in place.
    """
    draws = {"sigma": arrays["sigma"]}
    draws["sigma"] *= unit
    if problem.mean.intercept:
        draws["mu"] = arrays["mu"]
        draws["mu"] *= unit
        draws["mu"] += mean
    if problem.observation.heavy_tails:
        draws["nu"] = arrays["nu"]
    return draws
