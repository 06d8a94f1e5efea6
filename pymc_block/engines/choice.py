"""The one place that chooses an engine."""

from pymc_block._util.messages import check_choice
from pymc_block._util.types import Method
from pymc_block.engines.base import DEFAULT_TARGET_ACCEPT, Engine, Sampling
from pymc_block.engines.exact import Exact
from pymc_block.engines.factors.engine import FactorGibbs
from pymc_block.engines.gibbs.engine import Gibbs
from pymc_block.engines.groups.base import GroupGibbs, GroupNuts
from pymc_block.engines.nuts.engine import Nuts
from pymc_block.model.problem import Model, Problem

#: ``method="auto"`` takes the first that has no obstacle.
ENGINES: tuple[Engine, ...] = (Exact(), Gibbs(), Nuts(), FactorGibbs(), GroupGibbs(), GroupNuts())


def choose_engine(problem: Problem, method: Method, sampling: Sampling) -> Engine:
    """The engine that will run, given the method that was asked for."""
    check_choice("method", method, Method)
    problem.check()
    if method != "auto":
        engines = [engine_named(method, problem)]
    else:
        engines = [engine for engine in ENGINES if engine.fits(problem)]
        # Of the samplers, only NUTS has a target_accept.
        if any(engine.method == "nuts" for engine in engines):
            if sampling.target_accept is not None:
                engines = [e for e in engines if e.closed_form or e.method == "nuts"]
        elif sampling.acceptance != DEFAULT_TARGET_ACCEPT:
            raise ValueError(
                f"target_accept is for NUTS, which cannot fit {_subject(problem)}; leave it out"
            )
    for engine in engines:
        if not engine.obstacle(problem):
            return engine
    raise ValueError(engines[0].obstacle(problem))


def engine_named(method: str, model: Model) -> Engine:
    """The engine that was asked for, or that wrote a stored fit."""
    for engine in ENGINES:
        if engine.method == method and engine.fits(model):
            return engine
    raise ValueError(f"method={method!r} cannot fit {_subject(model)}; use method='gibbs'")


def _subject(model: Model) -> str:
    return " with ".join(part.title for part in (model.structure, model.grouping) if part.title)
