"""One mean and one covariance in place of a posterior, as other libraries' estimators give."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from pymc_block._util.messages import warn, warning_once
from pymc_block.algebra.factored import Covariance
from pymc_block.labels.partition import Partition, from_codes
from pymc_block.model.kinds import Options
from pymc_block.model.structure import BlockFactors
from pymc_block.tables import Table, already_checked, match_partition, warn_of
from pymc_block.tables.cells import unobserved_pairs
from pymc_block.workflow.estimate import estimate_row
from pymc_block.workflow.problem import BlocksLike, labels_of


@warning_once()
def estimate_moments(
    table: Table,
    blocks: BlocksLike | None,
    factors: int | Literal["auto"],
    options: Options,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Covariance]:
    """The mean (n,) and covariance of a new row. Without ``blocks`` they are learned.

    A classifier fits each class alone, and a class may be tiny or hold a feature constant. Columns
    that can have no correlation are therefore taken to have none, with a warning.
    """
    factors = BlockFactors([], factors).factors  # checked before any search
    if isinstance(blocks, BlockFactors) and factors != 0:
        raise ValueError("blocks is a BlockFactors, which has factors of its own; give them once")
    high, low = np.fmax.reduce(table.values), np.fmin.reduce(table.values)
    constant = high - low <= 4 * np.spacing(np.abs(high))
    too_few = options.center and table.filled.sum() == 2
    hopeless = constant.all() or np.isnan(high).any()  # `_fit` words the refusal
    if hopeless or not (too_few or constant.any()):
        return _fit(table, blocks, factors, options, rng)

    mean, variances = _separate_moments(table, constant, options.center)
    whole = None if blocks is None else match_partition(table, labels_of(blocks))
    if too_few:
        warn("two rows say nothing about correlations, so they are taken to be zero; add rows")
        whole = whole or from_codes(np.zeros(len(mean), int), pd.RangeIndex(1), table.columns)
        none = np.zeros((whole.n, 0))
        return mean, Covariance(variances, whole, 0.0, none, np.eye(whole.K))

    kept = ~constant
    if whole is not None:
        labels = Partition(whole.codes[kept])
        blocks = replace(blocks, blocks=labels) if isinstance(blocks, BlockFactors) else labels
    columns = None if table.columns is None else table.columns[kept]
    rest = Table(np.ascontiguousarray(table.values[:, kept]), table.rows, columns)
    mean[kept], part = _fit(rest, blocks, factors, options, rng)
    if whole is None:
        codes = np.full(len(kept), part.partition.K)
        codes[kept] = part.partition.codes
        numbers = pd.RangeIndex(part.partition.K + 1)
        whole = from_codes(codes, numbers, table.columns, part.partition.learned_from)
    return mean, _widen(part, kept, whole, variances)


def _fit(
    table: Table,
    blocks: BlocksLike | None,
    factors: int | Literal["auto"],
    options: Options,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Covariance]:
    if blocks is None:
        blocks = _learn_blocks(table, options, rng)
    if factors != 0 and not isinstance(blocks, BlockFactors):
        blocks = BlockFactors(blocks, factors)
    return estimate_row(table, blocks, options)


def _learn_blocks(table: Table, options: Options, rng: np.random.Generator) -> Partition:
    from pymc_block.workflow.learn import learn_partition  # loads Numba

    warn_of(unobserved_pairs(table, None))  # the learned blocks may hide them
    rows = pd.DataFrame(table.values, table.rows, table.columns, copy=False)
    with already_checked():
        return learn_partition(
            rows,
            likelihood="studentt" if options.likelihood == "studentt" else "normal",
            center=options.center,
            random_seed=rng,
            progressbar=False,
        ).partition


def _separate_moments(
    table: Table, constant: np.ndarray, center: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's own mean and variance, with a small one for the ``constant`` columns."""
    counts = (~np.isnan(table.values)).sum(axis=0)
    mean = np.nanmean(table.values, axis=0) * center
    variances = np.nansum((table.values - mean) ** 2, axis=0) / np.maximum(counts - center, 1)
    # As if one row had moved as the least variable column does. Zero would have no inverse.
    least = variances[~constant].min() / counts.max()
    if constant.any():
        warn(
            f"column {table.name(constant)} is constant, so it is given no correlation and a "
            "nominal variance, which will dominate precision_; drop it, unless these rows are one "
            "class of several"
        )
    return mean, np.maximum(variances, least)


def _widen(part: Covariance, kept: np.ndarray, whole: Partition, noise: np.ndarray) -> Covariance:
    """``part`` for the ``kept`` variables of a partition, and independent ``noise`` elsewhere."""
    d, (_, w, L), core = part.low_rank
    q = L.shape[1]
    diagonal, weights, loadings = noise.copy(), np.zeros(whole.n), np.zeros((whole.n, q))
    diagonal[kept], weights[kept], loadings[kept] = d, w, L
    places = np.append(np.unique(whole.codes[kept]), whole.K + np.arange(q))
    wider = np.eye(whole.K + q)
    wider[np.ix_(places, places)] = core
    return Covariance(diagonal, whole, weights, loadings, wider)
