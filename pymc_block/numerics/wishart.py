"""Draws from the Wishart family, by Bartlett's decomposition (Anderson, 2003, section 7.2)."""

import numpy as np

from pymc_block._util.jit import subroutine
from pymc_block.numerics.cholesky import invert_lower


@subroutine
def draw_bartlett(dof: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A lower triangular matrix: χ(``dof``) on its diagonal, and standard normal below."""
    U = np.zeros((len(dof), len(dof)))
    for k in range(len(dof)):
        for j in range(k):
            U[k, j] = rng.standard_normal()
        U[k, k] = np.sqrt(rng.chisquare(dof[k]))
    return U


@subroutine
def draw_inverse_wishart(
    root: np.ndarray, dof: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The lower triangular R and R⁻¹, where RR' is inverse-Wishart with the scale root root'."""
    rising = np.empty(len(root))
    for k in range(len(root)):
        rising[k] = dof - (len(root) - 1 - k)
    whitener = np.dot(draw_bartlett(rising, rng), invert_lower(root))
    return invert_lower(whitener), whitener
