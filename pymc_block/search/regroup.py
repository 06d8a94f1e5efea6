"""Splits and merges of whole blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_block.algebra.components import principal_scores
from pymc_block.search.moves import TOLERANCE, current_score, gains, sweep, transfer
from pymc_block.search.score import COUNT, NORM, SLOPE, Candidate, SearchData
from pymc_block.search.state import Assignment, make_state


class Split(NamedTuple):
    """The variables that would leave their block for a new one, and what that alone would gain."""

    gain: float
    movers: np.ndarray


def propose_splits(data: SearchData, candidate: Candidate, rng: np.random.Generator) -> list[Split]:
    """A split of each block of several variables, best first."""
    K = candidate.K
    state = make_state(data, candidate, K, K + 1)
    root = np.sqrt(state.scales)
    basis = np.linalg.cholesky(state.inverse * np.outer(root, root)).T @ (
        state.sums / root[:, None]
    )
    splits = []
    for block in np.flatnonzero(state.stats[:, COUNT] > 1):
        members = np.flatnonzero(state.codes == block)
        cuts = [members[cut] for cut in _cuts(data, members, basis, rng)]
        first = [gains(data, state, *_group(data, cut), int(block))[K] for cut in cuts]
        splits.append(_adjust(data, state, members, cuts[np.argmax(first)]))
    return sorted(splits, key=lambda split: -split.gain)


def apply_splits(candidate: Candidate, splits: list[Split]) -> np.ndarray:
    """The codes after these splits."""
    codes = candidate.codes.copy()
    for block, split in enumerate(splits, start=candidate.K):
        codes[split.movers] = block
    return codes


def merge(data: SearchData, candidate: Candidate, least: int, most: int) -> np.ndarray:
    """Merge the best pairs down to ``most`` blocks, and on towards ``least`` while that gains."""
    K = candidate.K
    state = make_state(data, candidate, 1, K)

    def best_partner(a: int) -> tuple[float, int]:
        gain = gains(data, state, state.sums[a], state.stats[a], a)
        gain[a] = -np.inf
        return gain.max(), int(gain.argmax())

    # A merge changes the other blocks' gains only a little, so the old figures decide which
    # block to look at next, and all are renewed only before giving up.
    cached, renewed = np.full(K, np.inf), True
    while least < K:
        a = int(cached.argmax())
        needed = -np.inf if most < K else TOLERANCE
        if cached[a] <= needed:
            if renewed:
                break
            cached[state.stats[:, COUNT] > 0], renewed = np.inf, True
            continue
        cached[a], b = best_partner(a)
        if cached[a] > needed and cached[a] >= cached.max() - TOLERANCE:
            a, b = max(a, b), min(a, b)  # the two directions tie, and rounding must not choose
            transfer(data, state, state.sums[a].copy(), state.stats[a].copy(), a, b)
            state.codes[state.codes == a] = b
            cached[a], cached[b], renewed, K = -np.inf, np.inf, False, K - 1
    return state.codes


def _group(data: SearchData, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    vector, stat = data.residuals[members].sum(axis=0), data.stats[members].sum(axis=0)
    stat[NORM] = vector @ vector
    return vector, stat


def _cuts(
    data: SearchData, members: np.ndarray, basis: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Masks that cut a block in two, one for each way in which its members may differ."""
    residuals, slopes = data.residuals[members], data.stats[members, SLOPE]
    spread = ((residuals - residuals.mean(axis=0)) ** 2).sum(axis=1)
    yield rng.permutation(len(members)) < len(members) // 2
    if len(members) == 2:
        return
    for feature in (
        principal_scores(np.column_stack([residuals, slopes]), 1)[:, 0],
        # Members that differ only in how they correlate with other blocks stand out from the
        # noise only within the span of the block sums.
        principal_scores(np.column_stack([residuals @ basis.T, slopes]), 1)[:, 0],
        np.sqrt(spread),
    ):
        above = feature > feature.mean()
        if 0 < above.sum() < len(members):
            yield above != above[0]  # the sign of a principal axis is arbitrary


def _adjust(data: SearchData, state: Assignment, members: np.ndarray, movers: np.ndarray) -> Split:
    """Try a cut on a copy of the state, and let the members change sides."""
    trial, block, new = state.copy(), state.codes[members[0]], state.K
    trial.parent[block] = -1  # a parent of its own keeps the members within the two halves
    trial.by_count[new] = -np.inf
    transfer(data, trial, *_group(data, movers), block, new)
    trial.codes[movers] = new
    for _ in range(3):
        if not sweep(data, trial, members, 0.0, np.empty(0)):
            break
    gain = current_score(data, trial) - current_score(data, state)
    return Split(gain if np.isfinite(gain) else -np.inf, members[trial.codes[members] == new])
