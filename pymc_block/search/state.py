"""What the compiled moves read and update."""

from typing import NamedTuple

import numpy as np

from pymc_block.search.score import (
    COUNT,
    Candidate,
    SearchData,
    add_up,
    by_count,
    terms_of_blocks,
)


class Assignment(NamedTuple):
    """A partition in W slots, some of them empty, with all that is needed to score a move."""

    codes: np.ndarray  #: (n,) the slot of each variable
    sums: np.ndarray  #: (W, min(T, n)) S
    stats: np.ndarray  #: (W, 5)
    parent: np.ndarray  #: (W,)
    terms: np.ndarray  #: (W,) each block's own share of the score
    scales: np.ndarray  #: (W,) the diagonal of D; one for an empty slot
    inverse: np.ndarray  #: (W, W) the inverse of D + S S'
    logdet: np.ndarray  #: (1,) log det(D + S S') − log det D
    by_count: np.ndarray  #: (W + 1,) the terms that depend only on K
    weight: float  #: the prior's weight, which moves leave alone

    @property
    def K(self) -> int:
        return int(np.count_nonzero(self.stats[:, COUNT]))

    def copy(self) -> "Assignment":
        return Assignment._make(x.copy() if isinstance(x, np.ndarray) else x for x in self)


def make_state(data: SearchData, candidate: Candidate, least: int, most: int) -> Assignment:
    """Compute a state afresh, whose moves keep the number of blocks from ``least`` to ``most``."""
    codes, weight, K, rows = candidate.codes, candidate.weight, candidate.K, data.rows
    width = min(most, data.n)
    sums, stats = add_up(data, codes, width)
    parent = np.zeros(width, dtype=np.intp)
    parent[codes] = data.parent
    terms, scales = np.zeros(width), np.ones(width)
    terms[:K], variances = terms_of_blocks(stats[:K], rows)
    scales[:K] = weight * variances
    terms[:K] += data.by_size[np.bincount(codes)] - rows / 2 * np.log(scales[:K])
    root = np.sqrt(np.outer(scales, scales))
    matrix = np.eye(width) + sums @ sums.T / root
    inverse = np.linalg.inv(matrix) / root
    counts = np.full(width + 1, -np.inf)
    counts[least:] = by_count(data, [weight], width)[0, least - 1 :]
    return Assignment(
        codes=np.array(codes, dtype=np.intp),
        sums=sums,
        stats=stats,
        parent=parent,
        terms=terms,
        scales=scales,
        inverse=(inverse + inverse.T) / 2,
        logdet=np.array([np.linalg.slogdet(matrix)[1]]),
        by_count=counts,
        weight=weight,
    )
