"""The one door for tables and their labels. The code behind it takes plain arrays."""

from pymc_block.tables.reading import (
    KINDS,
    Table,
    check_columns,
    check_redundancy,
    column_moments,
    fingerprint,
    match_partition,
    read_new_rows,
    read_partitions,
    read_sample,
    read_table,
    require_complete,
)

__all__ = [
    "KINDS",
    "Table",
    "check_columns",
    "check_redundancy",
    "column_moments",
    "fingerprint",
    "match_partition",
    "read_new_rows",
    "read_partitions",
    "read_sample",
    "read_table",
    "require_complete",
]
