"""From a row model and its rows to the score of leaving out each cell."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymc_block._util.batches import batches
from pymc_block._util.memory import available_bytes, check_memory
from pymc_block._util.progress import progress
from pymc_block._util.threads import count_cores, each_in_threads
from pymc_block.model.rows import RowModel
from pymc_block.workflow.loo.psis import LeftOut, leave_out

#: The optimism of fixed scales hardly depends on the draw, so a few serve.
_FEW_DRAWS = 5
#: How many densities a thread holds. The allocator reuses arrays of up to this size.
_AT_ONCE = 2**22 - 2**10


def leave_cells_out(
    rows: RowModel, values: np.ndarray, least_rows: int, cores: int | None, show: bool
) -> LeftOut:
    """PSIS for each cell of ``values`` (T, n). The arrays have that shape, and NaN in the gaps."""
    (T, n), D = values.shape, len(rows)
    result = np.full((len(LeftOut._fields), T, n), np.nan)
    step = max(least_rows, _AT_ONCE // (D * n))

    def fill(piece: RowModel, positions: np.ndarray, part: slice) -> None:
        some = values[positions[part]]
        log_density = piece.take(part).cell_log_density(some).reshape(D, -1)
        observed = ~np.isnan(some).ravel()
        found = np.full((len(result), some.size), np.nan)
        for cells in batches(some.size, 8 * D):  # pieces that stay in cache
            if (seen := observed[cells]).any():
                found[:, cells][:, seen] = leave_out(log_density[:, cells].T[seen])
        result[:, positions[part]] = found.reshape(-1, *some.shape)
        advance(len(some))

    with progress("Leaving out each cell", T, show) as advance:
        for positions, piece in _pieces(rows, T):
            parts = [slice(start, start + step) for start in range(0, len(positions), step)]
            threads = _threads_that_fit(piece, min(step, len(positions)), cores)
            fill(piece, positions, parts[0])  # what it works out once then serves all threads
            each_in_threads(partial(fill, piece, positions), parts[1:], threads)
    return LeftOut(*result)


def _threads_that_fit(rows: RowModel, rows_each: int, cores: int | None) -> int:
    """How many threads have the memory for so many rows each. ``MemoryError`` if none has."""
    D, n, K = len(rows), rows.partition.n, rows.partition.K
    each = D * rows_each * n
    shared = D * (4 * n + 2 * K**2)  # the precision matrices, while they are worked out
    check_memory(
        shared + each,
        f"leaving out the cells of {n:,} columns under {D:,} draws",
        "use fewer draws, as with pb.loo(idata.sel(draw=slice(None, None, 10)))",
    )
    return max(1, min(count_cores(cores), (available_bytes() // 8 - shared) // each))


def _pieces(rows: RowModel, T: int) -> Iterator[tuple[np.ndarray, RowModel]]:
    """The positions of the rows that share a matrix, and their model."""
    return ((np.arange(T)[which], piece) for which, piece in rows.pieces())


def scale_optimism(rows: RowModel, values: np.ndarray) -> float:
    """About how much higher the score is for the variables' scales having come from all cells.

    Importance sampling cannot remove a cell from a scale that does not vary over the draws. So each
    cell is scored again with its variable's scale as the other rows give it. Of a block's n_k
    scales one is sampled, their overall size, and needs no such correction.
    """
    blocks, observed = rows.partition, ~np.isnan(values)
    few = rows[:: -(-len(rows) // _FEW_DRAWS)]
    squares = np.where(observed, few.residuals(values), 0.0) ** 2
    if few.nu is not None:
        squares *= few.terms(values).weights(few.nu[:, None]).mean(axis=0)[:, None]
    count, total = observed.sum(axis=0), squares.sum(axis=0)
    variance_ratio = (1 - squares / total).clip(1e-12) * count / (count - 1).clip(1)
    factor = variance_ratio ** ((1 - 1 / blocks.sizes[blocks.codes]) / 2)
    result = 0.0
    for positions, piece in _pieces(few, len(values)):
        for part in batches(len(positions), len(few) * blocks.n):
            some, at = piece.take(part), positions[part]
            cells = some.conditionals(values[at] - some.mean(), observed[at])
            change = cells.log_density(few.nu) - cells.log_density_at_scale(factor[at], few.nu)
            result += change.mean(axis=0)[observed[at]].sum()
    return float(result)
