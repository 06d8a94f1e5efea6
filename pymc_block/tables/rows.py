"""Line up what is known of each row, such as its covariates, with a table's rows."""

import numpy as np
import pandas as pd

from pymc_block._util.messages import quote, warn
from pymc_block.labels.names import are_numbered, match_names
from pymc_block.tables.table import Table


def match_rows(table: Table, index: pd.Index | None, length: int, name: str) -> np.ndarray:
    """The position of each of the table's rows in the argument ``name``, which has this length.

    Rows are matched by ``index``, or by position if either side has none.
    """
    rows = table.rows
    if index is None or index.equals(rows) or _by_position(table, index, name):
        if length != len(rows):
            raise ValueError(
                f"{name} has {length} rows and the data have {len(rows)}, so they do not match; "
                "pass one for each row of the data"
            )
        return np.arange(length)
    if index.has_duplicates:
        raise ValueError(
            f"{name} is matched to the rows by its index, in which "
            f"{quote(index[index.duplicated()].unique(), 3)} is repeated; give it the index of "
            "the data, or pass an array to match by position"
        )
    found = match_names(index, rows)
    if (absent := found < 0).any():
        raise ValueError(
            f"{name} has no row {quote(rows[absent], 3)}, so its rows do not match the data's; "
            "give it the index of the data, or pass an array to match by position"
        )
    if length > len(rows) and are_numbered(rows):
        warn(
            f"{name} has {length} rows and the data have {len(rows)}, which are only numbered, so "
            f"its rows 0 to {len(rows) - 1} are used; if that is right, select them yourself"
        )
    return found


def _by_position(table: Table, index: pd.Index, name: str) -> bool:
    """Whether the table's rows have no labels that this other index could match."""
    if not table.rows.equals(pd.RangeIndex(len(table.rows))):
        return False
    if table.indexed or len(index) != len(table.rows):
        return table.columns is None and not (table.indexed and are_numbered(index))
    if are_numbered(index):
        warn(
            f"the index of {name} is out of order ({quote(index, 3)}), and the data have no "
            "index, so the rows are matched by position. If both come from one shuffled frame, "
            f"that is right: pass {name}.reset_index(drop=True). If the index gives each row's "
            f"place in the data, pass {name}.sort_index()"
        )
    return True
