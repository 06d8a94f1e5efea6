"""Cholesky factors and what follows from them. Numba's own would each take seconds to compile."""

import numpy as np

from pymc_block._util.jit import subroutine


@subroutine
def dot(x: np.ndarray, y: np.ndarray, length: int) -> float:
    """The inner product of the first ``length`` entries."""
    total = 0.0
    for i in range(length):
        total += x[i] * y[i]
    return total


@subroutine
def cholesky(M: np.ndarray) -> None:
    """Replace M by the lower triangular L with LL' = M. It reads only the lower triangle."""
    for j in range(len(M)):
        reciprocal = 1.0
        for i in range(j, len(M)):
            rest = M[i, j]
            for k in range(j):
                rest -= M[i, k] * M[j, k]
            if i == j:
                M[j, j] = np.sqrt(rest)
                reciprocal = 1 / M[j, j]
            else:
                M[i, j] = rest * reciprocal
                M[j, i] = 0.0


@subroutine
def log_diagonal(L: np.ndarray) -> float:
    """The log determinant of a triangular matrix."""
    total = 0.0
    for i in range(len(L)):
        total += np.log(L[i, i])
    return total


@subroutine
def solve_lower(L: np.ndarray, x: np.ndarray) -> None:
    """Replace x by L⁻¹x."""
    for i in range(len(L)):
        rest = x[i]
        for j in range(i):
            rest -= L[i, j] * x[j]
        x[i] = rest / L[i, i]


@subroutine
def solve_transposed(L: np.ndarray, x: np.ndarray) -> None:
    """Replace x by L⁻ᵀx."""
    for i in range(len(L) - 1, -1, -1):
        solved = x[i] / L[i, i]
        x[i] = solved
        for j in range(i):
            x[j] -= L[i, j] * solved


@subroutine
def invert_lower(L: np.ndarray) -> np.ndarray:
    """The inverse of a lower triangular matrix, by rows."""
    inverse = np.zeros((len(L), len(L)))
    for i in range(len(L)):
        row = inverse[i]
        row[i] = 1 / L[i, i]
        for k in range(i):
            factor = L[i, k] * row[i]
            earlier = inverse[k]
            for j in range(k + 1):
                row[j] -= factor * earlier[j]
    return inverse


@subroutine
def draw_normal(root: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> None:
    """Replace x by a normal draw with the precision P = ``root root``' and the mean P⁻¹x."""
    solve_lower(root, x)
    for i in range(len(root)):
        x[i] += rng.standard_normal()
    solve_transposed(root, x)


@subroutine
def assign(target: np.ndarray, source: np.ndarray) -> None:
    """Copy a matrix into the corner of another. Numba compiles ``target[:] = source`` slowly."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@subroutine
def submatrix(M: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """A copy of the first rows and columns."""
    result = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            result[i, j] = M[i, j]
    return result
