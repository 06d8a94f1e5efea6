"""What draws hold for the entries that a one-variable block lacks.

ArviZ gives a constant NaN diagnostics and a warning. So in draws a placeholder differs from 1 in
its tenth decimal, following the block's other correlations, and shares their diagnostics.
"""

import numpy as np

from pymc_block.algebra.canonical import PLACEHOLDER, diagonal

WOBBLE = 1e-10


def placeholders(A: np.ndarray) -> np.ndarray:
    """A placeholder (..., K) for each block of the positive definite matrices A (..., K, K)."""
    inverse_sd = 1 / np.sqrt(diagonal(A))
    row = (A @ inverse_sd[..., None])[..., 0] * inverse_sd / A.shape[-1]
    return PLACEHOLDER - WOBBLE * (1 + row)
