"""Find the kept draws that go with a fit's draws, after those were selected, joined or renumbered.

The loadings lie among the fit's constants, which do not follow what happens to its posterior.
"""

import numpy as np

from pymc_block._util.messages import warn
from pymc_block.engines.base import Posterior, Sampling

#: About how many numbers the whole draws may take, and how many of them there are at least.
KEPT_FLOATS, LEAST_KEPT = 22_000_000, 100
#: So many of its weights identify a draw.
_FINGERPRINT = 4


def kept_positions(n: int, K: int, q: int, sampling: Sampling) -> np.ndarray:
    """The draws of each chain that a fit keeps whole, evenly spaced."""
    most = max(LEAST_KEPT, KEPT_FLOATS // (n * (q + 3) + (K + q) ** 2))
    count = min(sampling.draws, -(-most // sampling.chains))
    return np.arange(count) * sampling.draws // count


def kept_index(posterior: Posterior) -> np.ndarray:
    """For each draw, with the chains joined, the kept draw (chains joined) that has its matrix.

    A draw that was not kept takes the last one before it that was.
    """
    known, weights = posterior.summaries, posterior.draws["weights"]
    places = {key: place for place, key in enumerate(_fingerprints(known["kept_weights"]))}
    found = np.array([places.get(key, -1) for key in _fingerprints(weights)])
    if (found >= 0).all():
        return found

    chain, draw = posterior.positions or tuple(np.arange(size) for size in weights.shape[:2])
    (chains, count), kept = known["kept_weights"].shape[:2], known["kept_position"]
    slot = (np.searchsorted(kept, draw, side="right") - 1).clip(0)
    index = (count * chain[:, None] + slot).ravel()
    was_kept = np.tile(kept[slot] == draw, len(chain))
    in_range = 0 <= chain.min() <= chain.max() < chains
    in_range &= draw.max() <= kept[-1] + np.diff(kept).max(initial=1)
    if in_range and np.array_equal(found, np.where(was_kept, index, -1)):
        return index

    lost = found < 0
    warn(
        f"the fit does not hold the loadings of {lost.sum():,} of its {len(found):,} draws, as "
        "happens when fits of BlockFactors are joined or renumbered, so those take the matrices of "
        "its other draws in turn. That is wrong if they were fitted to other data or another "
        "model; use each fit by itself, or fit once with more draws"
    )
    others = np.arange(chains * count) if lost.all() else found[~lost]
    found[lost] = np.resize(others, lost.sum())
    return found


def _fingerprints(weights: np.ndarray) -> list[bytes]:
    """In single precision, which a saved fit may have been cast to."""
    first = weights[..., :_FINGERPRINT].astype(np.float32)
    return [row.tobytes() for row in first.reshape(-1, first.shape[-1])]
