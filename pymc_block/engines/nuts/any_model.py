"""NUTS in whitened coordinates, for a model that the user wrote."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.exceptions import SamplingError
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_block._util.progress import progress
from pymc_block.engines.base import Sampling
from pymc_block.engines.nuts import start as starts
from pymc_block.engines.nuts.centring import latent_rows, partly_centred
from pymc_block.engines.nuts.compiled import compile_logp, in_turns, logp_graph, ordinary_logp
from pymc_block.engines.nuts.effort import expected_gradients, repays_compiling
from pymc_block.engines.nuts.interpreted import Interpreted, compiling
from pymc_block.engines.nuts.pilot import SMALL, Density, climb, explore, find_coordinates
from pymc_block.engines.nuts.points import Logp, Shapes, evaluate
from pymc_block.engines.nuts.structure import layouts, places
from pymc_block.engines.nuts.view import has_own_logp, view_of

#: The default warm-up in whitened coordinates, where little but the step size is left to find, and
#: in plain ones, where it is nutpie's own.
WHITENED_TUNE, PLAIN_TUNE = 100, 400
#: A small model's warm-up is cheap, and so is longer.
_SMALL_WHITENED_TUNE = 200


class UnsuitableModelError(Exception):
    """The model needs ``pm.sample``. The message says why."""


@dataclass(frozen=True)
class Run:
    """nutpie's result, which holds points, and how it came about."""

    trace: Any
    tune: int
    #: Why the coordinates were not whitened, or nothing.
    obstacle: str
    #: All the gradients that it took, the pilot runs' and the warm-up's included.
    gradients: int


class Target:
    """A model's posterior, ready to be sampled. Its ``model`` is a view with its coordinates."""

    def __init__(
        self,
        model: pm.Model,
        initvals: Mapping[Any, Any],
        rng: np.random.Generator,
        *,
        same_coordinates: bool,
    ) -> None:
        if has_own_logp(model):
            raise UnsuitableModelError(f"{type(model).__name__} has a logp method of its own")
        if any(isinstance(x.type, RandomType) for x in graph_inputs([view_of(model).logp()])):
            raise UnsuitableModelError("the model's log density is random, as with minibatches")
        self.model, self.start, self.shapes = starts.at_estimates(
            model, initvals, int(rng.integers(2**31)), same_coordinates=same_coordinates
        )
        self.compiled, self._same_coordinates, self._calls = False, same_coordinates, count()
        #: Whether the start is a draw already, which climbing would take out of the typical set.
        self._explored = False
        self._interpret()
        value, gradient = _guarded(self.logp)(self.start)
        if not np.isfinite(value + gradient.sum()):
            raise SamplingError(
                "the model's log density or its gradient is not finite at the start; "
                "call model.debug() to find the variable, or give other initvals"
            )

    def _interpret(self) -> None:
        try:
            interpreted = Interpreted(*logp_graph(self.model, self.shapes, checked=True))
        except (NotImplementedError, NullTypeGradError) as error:
            raise UnsuitableModelError("the model's log density has no gradient") from error
        self.logp, self._nodes = in_turns(interpreted), interpreted.nodes

    def _density(self) -> Density:
        def logp(x: np.ndarray) -> tuple[float, np.ndarray]:
            next(self._calls)
            return self.logp(x)

        precision = max(np.finfo(x.dtype).eps for x in self.model.value_vars)
        return Density(_guarded(logp), layouts(self.model, self.shapes), float(precision))

    def centre_latent_variables(self, rng: np.random.Generator) -> bool:
        """Give the latent block variables the coordinates that a pilot run shows to suit them.

        It says whether there are any, so that ``model`` is now another view.
        """
        if self._same_coordinates or not (latent := latent_rows(self.model)):
            return False
        density, model, shapes = self._density(), self.model, self.shapes
        plain = climb(density, self.start, starts.stages(model, shapes), rng)
        points, gradients = explore(density, plain, rng)
        at_last, at = partial(evaluate, model, shapes, points[-1]), places(model, shapes)
        transforms, self.start = dict(model.rvs_to_transforms), points[-1].copy()
        for rows in latent:
            rv = rows.variable
            transforms[rv] = partly_centred(model, shapes, rows, points, gradients)
            self.start[at[rv]] = starts.coordinates_of(rv, transforms[rv], at_last(rv), at_last)
        self.model, self._explored = view_of(model, transforms), True
        self._interpret()
        return True

    def compile(self, progressbar: bool = False) -> None:
        """Replace the NumPy logp by machine code."""
        with compiling, progress("Compiling", None, progressbar):
            self.logp = _compiled(self.model, self.shapes, self.start, self.logp(self.start)[0])
        self.compiled = True

    def compile_if_it_repays(self, sampling: Sampling, progressbar: bool, whitened: bool) -> None:
        """Compile, if the sampling that lies ahead would lose more time in NumPy."""
        steps = sampling.chains * (self._tune(sampling, whitened) + sampling.draws)
        gradients = expected_gradients(len(self.start), steps, whitened=whitened)
        if not self.compiled and repays_compiling(self._nodes, gradients):
            self.compile(progressbar)

    def sample(
        self,
        sampling: Sampling,
        rng: np.random.Generator,
        progressbar: bool,
        may_compile: bool = False,
        **options: Any,
    ) -> Run:
        """The ``options`` are further arguments of ``nutpie.sample``."""
        density = self._density()
        stages = [] if self._explored else starts.stages(self.model, self.shapes)
        with progress("Whitening", None, progressbar):
            plain = climb(density, self.start, stages, rng)
            coordinates, obstacle = find_coordinates(density, plain, rng)
        if obstacle and may_compile:
            self.compile_if_it_repays(sampling, progressbar, whitened=False)
        sampling = replace(sampling, tune=(tune := self._tune(sampling, not obstacle)))
        if not self.compiled:  # threads would only wait for one another
            sampling = replace(sampling, cores=1)
        trace = density.sample(coordinates, sampling, rng, progress_bar=progressbar, **options)
        return Run(trace, tune, obstacle, next(self._calls))

    def _tune(self, sampling: Sampling, whitened: bool) -> int:
        if not whitened:
            return sampling.warm_up(PLAIN_TUNE)
        return sampling.warm_up(_SMALL_WHITENED_TUNE if len(self.start) <= SMALL else WHITENED_TUNE)


def _compiled(model: pm.Model, shapes: Shapes, start: np.ndarray, expected: float) -> Logp:
    """Code for all data if that works, which it may not for an Op that reads its constants."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"), suppress(Exception):
        logp = compile_logp(model, shapes, checked=model.check_bounds)
        if np.isclose(logp(start)[0], expected, rtol=1e-4):
            return logp
    return ordinary_logp(model, shapes)


def _guarded(logp: Logp) -> Logp:
    """A logp that answers −∞, and stays silent, where a trajectory has left the valid numbers."""

    def guarded(x: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            with np.errstate(all="ignore"):
                return logp(x)
        except (ArithmeticError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(len(x))

    return guarded
