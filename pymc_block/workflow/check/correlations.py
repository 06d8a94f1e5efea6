"""The sample correlations of a fit's residuals, without an n × n matrix."""

from collections.abc import Iterator

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.algebra.factored import Covariance
from pymc_block.algebra.lowrank import Design
from pymc_block.labels.partition import Partition
from pymc_block.model.rows import RowModel, Which
from pymc_block.workflow.result import Result


def normal_rows(fit: Result) -> tuple[np.ndarray, np.ndarray]:
    """Centred rows (T, n) with zeros in the gaps and no heavy tails, and ones where observed."""
    values = fit.require_rows("the check").values
    fit.require_one_matrix()
    rows, seen = fit.rows(), ~np.isnan(values)
    weights = seen * (1.0 if rows.nu is None else _student_weights(rows, values))
    x = np.where(seen, fit.residuals(), 0.0)
    if fit.mean_dof:
        x = x - ratio((weights * x).sum(axis=0), weights.sum(axis=0))
    x = x * np.sqrt(weights)
    return ratio(x, np.abs(x).max(axis=0)), seen.astype(float)


def _student_weights(rows: RowModel, values: np.ndarray) -> np.ndarray:
    """The expected precision (T, 1) of each Student-t row, given which the row is normal."""
    some = rows[:: 1 + len(rows) // 50]
    assert some.nu is not None
    return some.terms(values).weights(some.nu[:, None]).mean(axis=0)[:, None]


def correlation_strips(
    x: np.ndarray, seen: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """A few rows at a time of the pairwise correlations, and how many data rows each one has."""
    n, complete = x.shape[1], seen.all()
    unit = ratio(x, np.sqrt((x**2).sum(axis=0)))
    for part in batches(n, 4 * n):
        r = unit[:, part].T @ unit if complete else correlate(x, seen, part)
        yield part, r, overlaps(seen, part)


def correlate(x: np.ndarray, seen: np.ndarray, part: Which) -> np.ndarray:
    """The correlations (..., m, n) of some columns with all, for centred tables (..., T, n)."""
    squares = x**2
    if seen.all():
        total = squares.sum(axis=-2, keepdims=True)
        scale = total[..., part].mT * total
    else:
        scale = (squares[..., part].mT @ seen) * (seen[:, part].T @ squares)
    return ratio(x[..., part].mT @ x, np.sqrt(scale))


def overlaps(seen: np.ndarray, part: Which) -> np.ndarray:
    """The number of rows (m, n) that some columns share with each other one."""
    own = np.arange(seen.shape[1])[part]
    if seen.all():
        result = np.full((len(own), seen.shape[1]), float(len(seen)))
    else:
        result = seen[:, part].T @ seen
    result[np.arange(len(own)), own] = 0.0
    return result


def implied_strip(C: Covariance, part: slice) -> np.ndarray:
    """The correlations (m, n) of some variables with the others, under a covariance."""
    blocks = C.partition
    B = Design(blocks, C.weights, C.loadings).scaled(C.variances**-0.5)
    on_blocks = B.weights[part, None] * np.eye(blocks.K)[blocks.codes[part]]
    return B.times(np.hstack([on_blocks, B.loadings[part]]) @ C.core)


def weighted_averages(
    c: np.ndarray, phi: np.ndarray, seen: np.ndarray, blocks: Partition
) -> np.ndarray:
    """Each variable's average correlation (n, K) with each block's others, under `fit_weights`."""
    own = np.arange(blocks.n), blocks.codes
    weighted, counts = seen.T @ blocks.sum(seen * c), seen.T @ blocks.sum(seen)
    weighted[own] -= seen.sum(axis=0) * c
    counts[own] -= seen.sum(axis=0)
    return c[:, None] * phi[blocks.codes] * ratio(weighted, counts)


def fit_weights(
    x: np.ndarray, seen: np.ndarray, blocks: Partition
) -> tuple[np.ndarray, np.ndarray]:
    """c (n,) and Φ (K, K) such that c_i c_j Φ_k(i)k(j) fits the correlations, by least squares.

    Each pair counts by its rows, so the sums over pairs are products of block sums, less the terms
    with i = j. The updates alternate from each block's first principal component.
    """
    rows, k = seen.sum(axis=0), blocks.codes
    x, c = ratio(x, np.sqrt(ratio((x**2).sum(axis=0), rows))), np.ones(blocks.n)
    for members in blocks.members:
        c[members] = np.linalg.svd(x[:, members], full_matrices=False)[2][0]
    for _ in range(30):
        c *= (np.where(blocks.sum(np.sign(c)) < 0, -1, 1) / np.sqrt(blocks.sum(c * c)))[k]
        g, mass = blocks.sum(x * c), blocks.sum(seen * c * c)
        phi = ratio(
            g.T @ g - np.diag(blocks.sum(rows * c**2)),
            mass.T @ mass - np.diag(blocks.sum(rows * c**4)) - 1e-9,
        )
        own = c * np.diag(phi)[k]
        top = np.einsum("ti,ti->i", x, (g @ phi)[:, k]) - rows * own
        bottom = np.einsum("ti,ti->i", seen, (mass @ phi**2)[:, k]) - rows * own**2
        # Half steps, since all weights move at once.
        fitted, c = c, np.where(bottom > 1e-9, (c + ratio(top, bottom)) / 2, c)
    return fitted, phi


def are_reversed(c: np.ndarray, blocks: Partition) -> np.ndarray:
    """Which of `fit_weights` are clearly negative. That of pure noise has either sign."""
    return c * np.sqrt(blocks.sizes)[blocks.codes] < -0.25  # of its block's root mean square


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and zero where there was nothing to divide by."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
