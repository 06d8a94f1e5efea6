"""A first guess at latent rows, by stochastic EM (Celeux and Diebolt, 1985)."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from pymc_block.algebra.rotation import project
from pymc_block.model.blocks.moments import Moments
from pymc_block.model.blocks.shrinkage import choose_shrinkage
from pymc_block.model.problem import Problem

if TYPE_CHECKING:
    from pymc_block.numerics.rows import ConditionalRows


def stochastic_em(
    problem: Problem, latent: np.ndarray, impute: Callable[["ConditionalRows", np.ndarray], None]
) -> Iterator[np.ndarray]:
    """The latent rows (T, n) after each round, under plain blocks.

    ``impute`` draws the latent values (n, T) again, in block order, and keeps the rows current.
    """
    from pymc_block.numerics.rows import ConditionalRows  # loads Numba

    blocks, (T, n) = problem.partition, latent.shape
    order = blocks.indicator.indices
    back, gaps, filled = np.argsort(order), ~problem.observed, np.zeros((T, n))
    rows = ConditionalRows.of(np.zeros((n, T)), blocks.sizes, np.zeros(T, np.intp))
    while True:
        residual = problem.mean.shrunk_residuals(problem, latent)
        residual = residual - np.nanmean(residual, axis=0)
        theta = 1 / np.nanstd(residual, axis=0)
        residual = np.where(gaps, filled, residual)
        y0, within = project(residual * theta, blocks)[:2]
        moments = Moments(y0.T @ y0, within.sum(axis=0), T, blocks.sizes)
        A, lam = choose_shrinkage(moments, None, 1.0).prior.update(moments).typical()
        rows.cells[:], rows.theta[:] = residual.T[order], theta[order]
        rows.lam[0], rows.inverse[0] = lam, np.linalg.inv(A)
        rows.sums[:] = (y0 * np.sqrt(blocks.sizes)).T
        values = np.nan_to_num(np.ascontiguousarray(latent.T[order]), copy=False)
        impute(rows, values)
        filled = rows.cells[back].T
        latent = np.where(gaps, np.nan, values[back].T)
        yield np.ascontiguousarray(latent)
