"""The sample correlations of a fit's residuals, without an n × n matrix."""

from collections.abc import Iterator

import numpy as np

from pymc_block._util.batches import batches
from pymc_block.labels.partition import Partition
from pymc_block.model.rows import RowModel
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
    (T, n), squares, complete = x.shape, x**2, seen.all()
    unit = ratio(x, np.sqrt(squares.sum(axis=0)))
    for part in batches(n, 4 * n):
        if complete:
            r = unit[:, part].T @ unit
            overlap = np.full(r.shape, float(T))
        else:
            scale = (squares[:, part].T @ seen) * (seen[:, part].T @ squares)
            r, overlap = ratio(x[:, part].T @ x, np.sqrt(scale)), seen[:, part].T @ seen
        np.fill_diagonal(overlap[:, part], 0.0)
        yield part, r, overlap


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


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and zero where there was nothing to divide by."""
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
