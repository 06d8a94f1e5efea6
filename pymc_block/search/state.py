"""What the compiled moves read and update."""

from typing import NamedTuple

import numpy as np

from pymc_block.search.score import (
    COUNT,
    Candidate,
    Problem,
    add_up,
    block_terms,
    by_count,
)


class State(NamedTuple):
    """A partition in W slots, some of them empty, with all that is needed to score a move."""

    codes: np.ndarray  #: (n,) the slot of each variable
    sums: np.ndarray  #: (W, min(T, n)) S
    tallies: np.ndarray  #: (W, 5)
    family: np.ndarray  #: (W,)
    terms: np.ndarray  #: (W,) each block's own share of the score
    scales: np.ndarray  #: (W,) the diagonal of D; one for an empty slot
    inverse: np.ndarray  #: (W, W) the inverse of D + S S'
    logdet: np.ndarray  #: (1,) log det(D + S S') − log det D
    by_count: np.ndarray  #: (W + 1,) the terms that depend only on K
    weight: float  #: the prior's weight, which moves leave alone

    @property
    def K(self) -> int:
        return int(np.count_nonzero(self.tallies[:, COUNT]))

    def copy(self) -> "State":
        return State._make(x.copy() if isinstance(x, np.ndarray) else x for x in self)


def make_state(problem: Problem, candidate: Candidate, least: int, most: int) -> State:
    """Compute a state afresh, whose moves keep the number of blocks from ``least`` to ``most``."""
    codes, weight, K, rows = candidate.codes, candidate.weight, candidate.K, problem.rows
    width = min(most, problem.n)
    sums, tallies = add_up(problem, codes, width)
    family = np.zeros(width, dtype=np.intp)
    family[codes] = problem.family
    terms, scales = np.zeros(width), np.ones(width)
    terms[:K], variances = np.array([block_terms(*tally, rows) for tally in tallies[:K].tolist()]).T
    scales[:K] = weight * variances
    terms[:K] += problem.by_size[np.bincount(codes)] - rows / 2 * np.log(scales[:K])
    root = np.sqrt(np.outer(scales, scales))
    matrix = np.eye(width) + sums @ sums.T / root
    inverse = np.linalg.inv(matrix) / root
    counts = np.full(width + 1, -np.inf)
    counts[least:] = by_count(problem, [weight], width)[0, least - 1 :]
    return State(
        codes=np.array(codes, dtype=np.intp),
        sums=sums,
        tallies=tallies,
        family=family,
        terms=terms,
        scales=scales,
        inverse=(inverse + inverse.T) / 2,
        logdet=np.array([np.linalg.slogdet(matrix)[1]]),
        by_count=counts,
        weight=weight,
    )
