"""Run chains side by side, with a progress bar, until they end or the user interrupts them."""

from collections.abc import Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from threading import Event

import numpy as np

from pymc_block._util.progress import progress
from pymc_block._util.threads import count_cores
from pymc_block.engines.base import Sampling
from pymc_block.engines.gibbs.plan import FIRST_DRAWS, Plan
from pymc_block.engines.gibbs.state import ChainOutput, Clock
from pymc_block.model.problem import Arrays
from pymc_block.numerics.rows import ConditionalRows

_SINGULAR = (
    "the sampler met a matrix that is singular to rounding; look for columns that are constant, "
    "or nearly copies or sums of others, in all rows or within a group, and for outliers"
)
#: Once a NaN is in the state it stays, so the state is checked only after so many draws.
_DRAWS_PER_CHECK = 32


def run_chains(
    plan: Plan, arrays: Arrays, sampling: Sampling, rng: np.random.Generator, progressbar: bool
) -> None:
    """Fill the ``arrays`` (chain, ...).

    Each chain has a generator of its own, so the draws do not depend on ``sampling.cores``.
    """
    seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(sampling.chains)
    draws = range(-sampling.warm_up(plan.structure.warm_up), sampling.draws)
    done, stop = [0] * sampling.chains, Event()

    def run(chain: int) -> None:
        output = ChainOutput({name: x[chain] for name, x in arrays.items()})
        for count in _run_chain(plan, output, draws, np.random.default_rng(seeds[chain])):
            done[chain] += count
            if stop.is_set():
                return

    shown = 0
    pool = ThreadPoolExecutor(min(count_cores(sampling.cores), sampling.chains))
    try:
        with progress("Sampling", sampling.chains * len(draws), progressbar) as advance:
            running = {pool.submit(run, chain) for chain in range(sampling.chains)}
            while running:  # only this thread hears Ctrl-C, so it does nothing but wait
                ended, running = wait(running, 0.1, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                advance(step := sum(done) - shown)
                shown += step
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)  # a thread may be compiling


def _run_chain(
    plan: Plan, output: ChainOutput, draws: range, rng: np.random.Generator
) -> Iterator[int]:
    """After each pass through the moves, it yields how many draws that made."""
    state = plan.start(output, rng)
    first_moves, moves, records = (
        [state.bind(move) for move in some] for some in (plan.first_moves, plan.moves, plan.records)
    )
    rows, clock, stride = state[ConditionalRows], state[Clock].draws, plan.stride
    for done, first in enumerate(draws[::stride]):
        last = min(first + stride, draws.stop)
        clock[0], clock[1] = first, last
        try:
            for move in first_moves if done < FIRST_DRAWS else moves:
                move()
            for record in records if first >= 0 else ():
                record()
        except np.linalg.LinAlgError:
            raise FloatingPointError(_SINGULAR) from None
        due = first % _DRAWS_PER_CHECK < stride or last == draws.stop
        if due and not (np.isfinite(rows.inverse).all() and np.isfinite(rows.theta).all()):
            raise FloatingPointError(_SINGULAR)
        yield last - first
