"""The paper's Table 1, for any data and partitions."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import check_choice, warning_once
from pymc_block._util.types import Name, TableLike
from pymc_block.classical.mle import maximise
from pymc_block.labels.names import flat_index
from pymc_block.labels.partition import Partition, PartitionLike
from pymc_block.tables import (
    Table,
    check_columns,
    column_moments,
    read_partitions,
    read_sample,
    read_table,
    require_complete,
    screen_blocks,
    screen_data,
    warn_of,
)


@warning_once()
def summarize_partitions(
    data: TableLike,
    partitions: Mapping[Any, PartitionLike] | pd.DataFrame | Sequence[PartitionLike],
    *,
    two_stage: bool = True,
    center: bool = True,
) -> pd.DataFrame:
    """Fit a block correlation matrix for each partition, and tabulate them as the paper's Table 1.

    Parameters
    ----------
    data : table, shape (T, n)
        A row per observation, with no missing value.
    partitions : dict, DataFrame or list
        Partitions by name, a column per partition, or a list of partitions.
    two_stage, center : bool
        As in `mle`. The paper's table is two-stage with ``center=False``.

    Returns
    -------
    DataFrame
        A row per partition, in the given order. ``mean``, ``std``, ``min``, ``q10``, ``q50``,
        ``q90`` and ``max`` describe the ``n_correlations`` distinct correlations, each counted
        once. ``deviance`` is −2ℓ/(nT) for the standardised data. ``bic`` and ``aic`` add their
        penalty per nT for the correlations alone, since every row has the same means and
        variances to estimate. ``K`` is the number of blocks.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(200, 6)) + rng.normal(size=(200, 2)).repeat(3, axis=1)
    >>> table = pb.summarize_partitions(data, {"one": [0] * 6, "two": list("aaabbb")})
    >>> table["bic"].idxmin()
    'two'
    """
    check_choice("two_stage", two_stage, (True, False))
    table = read_table(data)
    table = require_complete(table, "summarize_partitions", "drop them, or use compare_partitions")
    check_columns(table, center=center)
    if table.values.shape[1] == 1:
        raise ValueError("one column has no correlations to summarize; pass at least two")
    named, rows = read_partitions(partitions, table), []
    for name, blocks in named.items():
        with _naming(name):
            named[name] = read_sample(table, blocks, kind="correlation", center=center)[1]
    warn_of(screen_data(table, kind="correlation", center=center))
    warn_of(screen_blocks(table, named.values()))
    for name, partition in named.items():
        with _naming(name):
            rows.append(_row(table, partition, two_stage, center))
    return pd.DataFrame(rows, index=flat_index(named).rename("partition"))


@contextmanager
def _naming(name: Name) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise type(error)(f"partition {name!r}: {error}") from None


def _row(table: Table, partition: Partition, two_stage: bool, center: bool) -> dict[str, float]:
    fit = maximise(table.values, partition, kind="correlation", two_stage=two_stage, center=center)
    _, scale = column_moments(table.values, kind="correlation", center=center)
    rho = np.append(fit.rho[np.triu_indices(partition.K, 1)], np.diag(fit.rho)[partition.sizes > 1])
    size = table.values.size
    deviance = -2 * fit.loglik / size - 2 * np.log(scale).mean()
    quantiles = np.quantile(rho, [0, 0.1, 0.5, 0.9, 1])
    return {
        "mean": rho.mean(),
        "std": rho.std(),
        **dict(zip(["min", "q10", "q50", "q90", "max"], quantiles, strict=True)),
        "deviance": deviance,
        "bic": deviance + len(rho) * np.log(size) / size,
        "aic": deviance + 2 * len(rho) / size,
        "K": partition.K,
        "n_correlations": len(rho),
    }
