"""Run chains side by side, with a progress bar, until they end or the user interrupts them."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from threading import Event

import numpy as np

from pymc_block._util.progress import progress
from pymc_block._util.threads import count_cores
from pymc_block.engines.base import Sampling
from pymc_block.model.chain import Chain
from pymc_block.model.problem import Arrays, Problem

#: Given its number and generator, a run stores its draws. It often yields how many sweeps it has
#: just made.
Run = Callable[[int, np.random.Generator], Iterator[int]]


def sample(
    problem: Problem,
    start: Callable[[int, np.random.Generator], Chain],
    sampling: Sampling,
    tune: int,
    rng: np.random.Generator,
    progressbar: bool,
    stride: int = 1,
) -> Arrays:
    """Run the structure's chains, which store their own draws, and return the other parts' draws.

    ``start`` takes a chain's number and generator. If no part has a step, a chain makes ``stride``
    sweeps between two chances to stop.
    """
    starters = [starter for part in problem.parts if (starter := part.gibbs(problem))]
    stride = 1 if starters else stride
    unstored = problem.observation.sweeps(problem) - 1
    lead = sampling.chains, sampling.draws
    draws = {name: np.empty((*lead, *shape)) for name, shape in problem.shapes().items()}

    def run(number: int, rng: np.random.Generator) -> Iterator[int]:
        chain = start(number, rng)
        steps = [starter(chain, rng) for starter in starters]
        for first in range(-tune, sampling.draws, stride):
            last = min(first + stride, sampling.draws)
            for sweep in [chain.between_draws] * unstored + [partial(chain.sweep, first, last)]:
                for step in reversed(steps):
                    step.update(rng)
                sweep()
            for step in steps if first >= 0 else ():
                for name, x in step.draw().items():
                    draws[name][number, first] = x
            yield last - first

    _run_chains(run, sampling, tune, rng, progressbar)
    return draws


def _run_chains(
    chain: Run, sampling: Sampling, tune: int, rng: np.random.Generator, progressbar: bool
) -> None:
    """Each chain has a generator of its own, so the draws do not depend on ``sampling.cores``."""
    seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(sampling.chains)
    done, stop = [0] * sampling.chains, Event()

    def run(number: int) -> None:
        for sweeps in chain(number, np.random.default_rng(seeds[number])):
            done[number] += sweeps
            if stop.is_set():
                return

    total, shown = sampling.chains * (tune + sampling.draws), 0
    pool = ThreadPoolExecutor(min(count_cores(sampling.cores), sampling.chains))
    try:
        with progress("Sampling", total, progressbar) as advance:
            running = {pool.submit(run, number) for number in range(sampling.chains)}
            while running:  # only this thread hears Ctrl-C, so it does nothing but wait
                ended, running = wait(running, 0.1, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                advance(step := sum(done) - shown)
                shown += step
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)  # a thread may be compiling
