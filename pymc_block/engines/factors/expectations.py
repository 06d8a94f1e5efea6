"""The E step of variational EM: the scores' expected sums of squares."""

from typing import NamedTuple

import numpy as np

from pymc_block.algebra.gaps import Gaps
from pymc_block.algebra.lowrank import Conditional


class ScoreMoments(NamedTuple):
    """Weighted sums over the rows of E[zz'], over all of them and over some variables' own.

    For each variable that has missing values, ``own`` has those of its block's g and the factors,
    in its upper triangle.
    """

    total: np.ndarray
    own: np.ndarray


def score_moments(
    given: Conditional,
    z: np.ndarray,
    weights: np.ndarray,
    gaps: Gaps,
    gappy: np.ndarray,
    kept: float,
) -> ScoreMoments:
    """A share ``kept`` of the rows' degrees of freedom is left after the mean."""
    blocks, size = given.design.blocks, z.shape[1]
    complete = gaps.length == blocks.n
    total = z.T * weights @ z + kept * complete.sum() * given.covariance()
    codes = blocks.codes[gappy]
    places = np.column_stack(
        [np.arange(blocks.K), np.tile(np.arange(blocks.K, size), (blocks.K, 1))]
    )
    lacking = np.zeros((len(gappy), *[places.shape[1]] * 2))
    for rows, covariances in given.covariances(gaps):
        total += kept * covariances.sum(axis=0)
        each = kept * covariances + (weights[rows, None] * z[rows])[:, :, None] * z[rows, None]
        missing = (~gaps.observed[np.ix_(rows, gappy)]).T.astype(float)
        lacking[:, 1:, 1:] += np.tensordot(missing, each[:, blocks.K :, blocks.K :], 1)
        for k in np.unique(codes):
            lacking[codes == k, 0] += missing[codes == k] @ each[:, k, places[k]]
    own = total[places[:, :, None], places[:, None]][codes] - lacking
    return ScoreMoments(total, own)
