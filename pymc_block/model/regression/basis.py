"""The covariates in a form that depends on no origin, no unit and no first level."""

import numpy as np
from scipy.linalg import block_diag


def standard_basis(X: np.ndarray, terms: list[slice], intercept: bool) -> np.ndarray:
    """The matrix (p, p) that turns covariates X (T, p), less their origin, into the design.

    Each of the ``terms`` is one number's column, or a categorical's indicators of all levels but
    the first. The mean squares of a term's columns in the design sum to one.
    """
    each = []
    for term in terms:
        width = term.stop - term.start
        coding = _sum_to_zero(width + 1) if intercept and width > 1 else np.eye(width)
        size = np.linalg.norm(X[:, term] @ coding) / np.sqrt(len(X))
        each.append(coding / size)
    return block_diag(*each)


def _sum_to_zero(levels: int) -> np.ndarray:
    """Each level's code less the first level's, (levels − 1, levels − 1).

    The codes are the rows of an orthonormal basis of the vectors that sum to zero. Independent
    slopes on them give the levels exchangeable effects (Rouder et al., 2012). This basis is a
    Householder reflection, in which a level leans mostly on one column.
    """
    first = np.full(levels - 1, -1 / np.sqrt(levels))
    others = np.eye(levels - 1) - 1 / (levels + np.sqrt(levels))
    return others - first
