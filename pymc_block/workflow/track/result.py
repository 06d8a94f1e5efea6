"""Volatilities and correlations that move, followed row by row."""

import os
from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_block._util.aliases import blocks_or_partition
from pymc_block._util.memory import check_memory
from pymc_block._util.messages import check_count, check_probability, quote, warning_once
from pymc_block._util.progress import progress
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import Likelihood, Name, TableLike
from pymc_block.labels.names import flat_index
from pymc_block.labels.partition import Partition, PartitionLike
from pymc_block.model.structure import BlockFactors
from pymc_block.tables import Table, read_table
from pymc_block.tables.coordinates import BLOCK, OTHER
from pymc_block.tables.times import following, read_times, without_undated_rows
from pymc_block.tracking.evidence import interval
from pymc_block.tracking.filter import Filter
from pymc_block.tracking.forecast import Forecast
from pymc_block.tracking.history import History, run
from pymc_block.tracking.horizon import sum_of_rows
from pymc_block.tracking.state import widened
from pymc_block.workflow.track import file as track_file
from pymc_block.workflow.track import input as track_input
from pymc_block.workflow.track.input import WARMUP, HalfLife
from pymc_block.workflow.track.scenario import Scenario, condition
from pymc_block.workflow.track.surprises import warn_of_new_rows, warn_of_scale

TIME = "time"


@blocks_or_partition
@warning_once()
def track(
    data: TableLike,
    blocks: PartitionLike | BlockFactors,
    *,
    warmup: int = WARMUP,
    likelihood: Likelihood = "studentt",
    center: bool = True,
    half_life: HalfLife = None,
    progressbar: bool = True,
) -> "Track":
    """Follow volatilities and block correlations through time, forecasting each row in turn.

    All that is reported for a row, and every setting behind it, comes from earlier rows only.

    Parameters
    ----------
    data : table, shape (T, n)
        Rows in time order, oldest first. NaN marks where a series has not started, pauses or has
        ended. A column that has only had one value so far is forecast without risk.
    blocks : Partition, labels or BlockFactors
        The block of each column. A Series or dict is matched to the columns by name.
    warmup : int
        The number of first rows, at least 8, that are learned from but not reported.
    likelihood : {"studentt", "normal"}
        For Student-t rows, the degrees of freedom are learned as the rows come.
    center : bool
        Learn a mean for each column. Otherwise the means are zero.
    half_life : float or dict, optional
        After how many rows a row counts half; ``np.inf`` stops that, though the tails and the
        factors' loadings still follow recent rows. A dict sets it for ``"sigma"`` or ``"rho"``
        alone. By default it is learned from how past forecasts scored.
    progressbar : bool
        Show progress.

    Returns
    -------
    Track

    Notes
    -----
    `BlockFactors` has the same form here as in `fit`, but a simpler prior, whose variances are
    point estimates (MacKay, 1992) where `fit` samples them:

    - Weights are normal about +1 with one variance. In `fit` they are about +1 or −1, with a
      variance for each block. So reverse a column that opposes its block before tracking it.
    - Loadings have one variance for each factor. In `fit`, each variable also has a scale.
    - A noise variance is shrunk toward its block's by the worth of two rows. `fit` infers how much.
    - The covariance of the K blocks and q factors is shrunk toward that of one market factor, by
      the worth of (K + q) / 2 rows. `fit` infers the strength, and a centre with several factors.
    - With ``"auto"``, factors come and go with the rows. `fit` counts them once.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(400, 10))
    >>> data[200:] += rng.normal(size=(200, 1))
    >>> path = pb.track(data, list("aaaaabbbbb"), progressbar=False)
    >>> abs(path.rho.sel(block="a", other_block="b", time=[199, 399]).values.round(1))
    array([0. , 0.5])
    """
    settings = track_input.read_settings(likelihood, center, half_life)
    table = without_undated_rows(read_table(data))
    partition, settings = track_input.read_structure(table, blocks, settings)
    times = read_times(table.rows)
    track_input.check_rows(table, warmup, settings, partition)
    track_input.check_room(len(times) - warmup, partition, settings)
    memory = Filter(partition, settings)
    with one_blas_thread(), progress("Tracking", len(times), progressbar) as advance:
        reports, surprises = run(memory, table.values, warmup, advance)
    warn_of_scale(surprises, times, partition.n)
    return Track(track_file.Contents(memory, History(reports), times[warmup - 1 :], int(warmup)))


class Track:
    """What `track` returns: the forecast that was made for each row after the warm-up.

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(120, 4))
    >>> path = pb.track(data[:100], list("aabb"), progressbar=False)
    >>> path.update(data[100:]).save("path.npz")
    >>> pb.Track.load("path.npz").sigma.shape
    (60, 4)
    """

    def __init__(self, contents: track_file.Contents) -> None:
        self._memory, self._history, times, self.warmup = contents
        self._times = [times]

    @property
    def partition(self) -> Partition:
        """The block of each column."""
        return self._memory.blocks

    @property
    def index(self) -> pd.Index:
        """The times of the rows after the warm-up."""
        return self._all_times()[1:]

    @property
    def log_predictive(self) -> pd.Series:
        """The one-step-ahead log density of each row's observed values; zero for an empty row."""
        return self._series("log_predictive")

    @property
    def rho(self) -> xr.DataArray:
        """The correlations (time, block, other_block), with those within blocks on the diagonal.

        With factors, each is the average over the pairs of series that are live at the time.
        """
        return self._matrices(self._history["rho"], "rho", self.partition.labels)

    @property
    def sigma(self) -> pd.DataFrame:
        """Each variable's standard deviation, in its own units, (time, n)."""
        return pd.DataFrame(self._history["sigma"], self.index, self.partition.variables, copy=True)

    @property
    def nu(self) -> pd.Series:
        """The degrees of freedom, which are infinite for normal rows."""
        return self._series("nu")

    @property
    def factors(self) -> pd.Series:
        """The number of common factors."""
        return self._series("factors").astype(int)

    def rho_interval(self, prob: float = 0.9, blocks: Sequence[Name] | None = None) -> xr.DataArray:
        """The ``"lower"`` and ``"upper"`` ends (bound, time, block, other_block) around `rho`.

        They allow for the noise in the rows that the forecast rests on, not for a break to come.
        A list of ``blocks`` limits the work to those.
        """
        check_probability(prob)
        known = self.partition.labels
        labels = (
            known if blocks is None else flat_index([blocks] if np.isscalar(blocks) else blocks)
        )
        if ((k := known.get_indexer(labels := labels.unique())) < 0).any():
            raise ValueError(f"there is no block {quote(labels[k < 0])}; they are {quote(known)}")
        rho, rows, members = (self._history[name] for name in ("rho", "rows", "members"))
        check_memory(2 * len(rho) * len(k) ** 2, "the intervals", "name fewer blocks")
        bounds = np.empty((2, len(rho), len(k), len(k)))
        for t in range(len(rho)):
            bounds[:, t] = interval(rho[t][np.ix_(k, k)], rows[t, k], members[t, k], prob)
        return self._matrices(bounds, "rho_interval", labels, bound=["lower", "upper"])

    def forecast(
        self, horizon: int = 1, given: Scenario = None, *, block_means: Scenario = None
    ) -> Forecast:
        """The distribution of the next row, or of the sum of the next rows.

        Parameters
        ----------
        horizon : int
            The number of rows to sum, as suits log returns. Over them, volatilities and
            correlations return toward their long-run levels.
        given : dict or Series, optional
            A scenario for that sum: the values of some variables, or the averages of some blocks,
            by name. A name that both have stands for the variable.
        block_means : dict or Series, optional
            Further averages of blocks, for names that are also those of variables.

        Returns
        -------
        Forecast
            A `Covariance`, with its ``mean``, ``nu``, ``draw``, ``quantile`` and
            ``expected_shortfall``.
        """
        check_count("horizon, a number of rows,", horizon)
        with one_blas_thread():
            ahead = self._memory.ahead()
            outlook = sum_of_rows(ahead, int(horizon))
            if given is None and block_means is None:
                return Forecast(outlook)
            return Forecast(*condition(outlook, ahead.margin.riskless, given, block_means))

    @warning_once()
    def update(
        self, new_rows: TableLike, blocks: PartitionLike | None = None, *, progressbar: bool = False
    ) -> Self:
        """Take in later rows, exactly as if they had been there from the start.

        It changes this object, and returns it. An error or an interruption changes nothing.
        Suspected errors in the rows get a warning, as in `track`.

        Parameters
        ----------
        new_rows : table, or one row
            Columns are matched by name. A Series is one row, and its name is its time. Rows
            without an index continue an index of whole numbers.
        blocks : dict or Series, optional
            The blocks of any columns that are new. They are added after the others.
        progressbar : bool
            Show progress.
        """
        partition = self.partition
        if blocks is not None:
            partition = track_input.with_newcomers(partition, new_rows, blocks)
        if getattr(new_rows, "ndim", None) == 2 and len(new_rows) == 0:  # type: ignore[arg-type]
            return self
        table = without_undated_rows(track_input.read_later_rows(new_rows, partition))
        if table.rows.empty:
            return self
        labelled = track_input.is_labelled(new_rows, table)
        times = following(self._times[-1][-1:], table.rows, labelled)
        if len(times) > 1:
            track_input.check_room(len(times), partition, self._memory.settings)
        memory = widened(self._memory, partition)  # a copy, in any case
        zeros, residuals = memory.margins.zeros, np.empty_like(table.values)
        with one_blas_thread(), progress("Tracking", len(times), progressbar) as advance:
            reports, surprises = run(memory, table.values, 0, advance, residuals)
        warn_of_scale(surprises, times, partition.n)
        table = Table(table.values, times, partition.variables)
        warn_of_new_rows(table, residuals, surprises, zeros, memory)
        self._memory = memory
        self._history.append(reports)
        self._times.append(times)
        return self

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write all that `load` needs to carry on, as plain arrays in one ``.npz`` file."""
        contents = track_file.Contents(self._memory, self._history, self._all_times(), self.warmup)
        track_file.write(file, contents)

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote."""
        return cls(track_file.read(file))

    def __repr__(self) -> str:
        blocks, times, scores = self.partition, self.index, self._history["log_predictive"]
        model = f"n={blocks.n}, K={blocks.K}"
        if self._memory.settings.factors is not None:
            model += f", q={self.forecast().loadings.shape[1]}"
        if times.empty:
            return f"Track({model}, no rows after a warm-up of {self.warmup})"
        first, last = (str(time).removesuffix(" 00:00:00") for time in times[[0, -1]])
        return (
            f"Track({model}, {len(times)} rows from {first} to {last}, "
            f"mean log_predictive {scores.mean():.5g})"
        )

    def _all_times(self) -> pd.Index:
        if len(self._times) > 1:
            self._times = [self._times[0].append(self._times[1:])]
        return self._times[0]

    def _series(self, name: str) -> pd.Series:
        return pd.Series(self._history[name], self.index, name=name, copy=True)

    def _matrices(
        self, values: np.ndarray, name: str, labels: pd.Index, **first: list[str]
    ) -> xr.DataArray:
        axes = {**first, TIME: self.index, BLOCK: labels, OTHER: labels}
        coords = {
            dim: (dim, pd.Index(x, tupleize_cols=False).rename(dim)) for dim, x in axes.items()
        }
        return xr.DataArray(values, coords, list(axes), name)
