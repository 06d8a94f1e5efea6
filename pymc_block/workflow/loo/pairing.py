"""Pair the rows of several results of `loo`, which ArviZ would take by position."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_block._util.messages import warn
from pymc_block.tables.coordinates import FEATURE, OBS


def row_digests(values: np.ndarray) -> np.ndarray:
    """A hash (T,) of each row's values, in any order of the columns.

    It is taken in single precision, in which a trace may have stored its observations.
    """
    with np.errstate(over="ignore"):
        single = np.where(np.isnan(values), np.inf, values + 0.0).astype(np.float32)
    return pd.util.hash_array(single.ravel()).reshape(values.shape).sum(axis=1)


def pair_rows(results: Mapping[Any, Any], name: Any) -> np.ndarray:
    """Where each row of the first of the ``results`` lies in the one with this ``name``.

    Rows go by their labels. If that pairs different values, as for a shuffled array, they go by
    their values. Results of earlier releases have only the labels.
    """
    first_name, first = next(iter(results.items()))
    own = results[name]
    scored, wanted = own["elpd_cell"].notnull(), first["elpd_cell"].notnull()
    if scored.shape != wanted.shape:
        raise _other_cells(name, first_name)
    order = _positions(scored.indexes[OBS], wanted.indexes[OBS])
    order = np.arange(len(scored)) if order is None else order
    ours, theirs = (getattr(x, "row_digests", None) for x in (own, first))
    same_values = ours is None or theirs is None or np.array_equal(ours[order], theirs)
    if not same_values and (by_value := _positions(pd.Index(ours), pd.Index(theirs))) is not None:
        return by_value
    if not np.array_equal(scored.sum(FEATURE).values[order], wanted.sum(FEATURE).values):
        raise _other_cells(name, first_name)
    if not same_values:
        warn(
            f"the rows of {name!r} do not have the values of the rows of {first_name!r} that they "
            "are paired with, so the comparison may mean nothing; fit every model to the same "
            "table, with the same index and units"
        )
    return order


def _positions(own: pd.Index, wanted: pd.Index) -> np.ndarray | None:
    """Where each wanted key lies in ``own``, if both have the same keys, each once."""
    if not own.is_unique or not wanted.is_unique:
        return None
    found = own.get_indexer(wanted)
    return found if (found >= 0).all() else None


def _other_cells(name: Any, other: Any) -> ValueError:
    return ValueError(
        f"{name!r} and {other!r} were scored on different cells; fit all models to the same rows "
        "and columns"
    )
