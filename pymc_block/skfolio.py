"""Covariance estimators for skfolio."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_block._interop.skfolio_hooks import set_covariance
from pymc_block._util.extras import needs
from pymc_block._util.messages import check_choice, check_count, quote, warn
from pymc_block._util.threads import one_blas_thread
from pymc_block._util.types import Likelihood, TableLike
from pymc_block.labels.names import match_names
from pymc_block.model.structure import BlockFactors
from pymc_block.tables import Table, match_partition, read_table, warn_of
from pymc_block.tables.times import following, read_times
from pymc_block.tracking.filter import Filter
from pymc_block.tracking.forecast import Forecast
from pymc_block.tracking.horizon import sum_of_rows
from pymc_block.tracking.margins import FIRST_VALUES
from pymc_block.tracking.state import widened
from pymc_block.workflow.problem import BlocksLike, labels_of
from pymc_block.workflow.track.input import HalfLife, read_settings, read_structure, screen_rows
from pymc_block.workflow.track.surprises import warn_of_scale

with needs("skfolio>=1.12", "skfolio"):
    from skfolio.exceptions import NonPositiveVarianceError
    from skfolio.moments import BaseCovariance
    from sklearn.utils import Tags
    from sklearn.utils.validation import validate_data

    from pymc_block.sklearn import (
        RandomState,
        by_name,
        fit_moments,
        fitting,
        in_fitted_order,
        read_training,
    )

__all__ = ["BlockCovariance", "TrackedCovariance"]


class _ByName(BaseCovariance):
    """An estimator that takes NaN, and matches rows to its columns by their names."""

    #: The names of the fitted columns, of any type.
    _columns: pd.Index | None = None

    def score(self, X_test: TableLike, y: None = None) -> float:
        """The mean normal log density of what is observed in each row."""
        return super().score(self._aligned(X_test))

    def mahalanobis(self, X: Any = None, **options: Any) -> np.ndarray | float:
        """The squared distance (T,) of what is observed in each row."""
        options = {name: self._aligned(rows) for name, rows in options.items()}
        return super().mahalanobis(self._aligned(X), **options)

    def _aligned(self, X: Any) -> Any:
        """Rows in the fitted order. skfolio goes by position unless a frame's names are text."""
        if (names := self._columns) is None:
            return X
        if isinstance(X, pd.Series):
            return by_name(X.to_frame().T, names).iloc[0]
        unchecked = isinstance(X, pd.DataFrame) and not hasattr(self, "feature_names_in_")
        if unchecked and (match_names(X.columns, names) < 0).any():
            warn(
                f"the columns ({quote(X.columns, 3)}) are not those that were fitted "
                f"({quote(names, 3)}), so they are matched by position; name them alike"
            )
        return in_fitted_order(self, X, names)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class BlockCovariance(_ByName):
    """`pymc_block.sklearn.BlockCovariance` for skfolio's priors and optimisers.

    As in skfolio's own estimators, NaN among the returns is a holiday. An asset that is inactive
    in the last row, or has too few returns, has NaN in its row and column of ``covariance_``,
    which keeps it out of the portfolio.

    Parameters
    ----------
    blocks, factors, random_state, likelihood, assume_centered
        As for `pymc_block.sklearn.BlockCovariance`.
    min_observations : int
        The returns that an asset needs, unless no asset has that many.
    nearest, higham, higham_max_iteration
        As in skfolio's estimators. The matrix is positive definite already, so ``nearest`` is off.

    Attributes
    ----------
    covariance_ : ndarray, shape (n, n)
    location_ : ndarray, shape (n,)
    partition_ : Partition
        The blocks of the assets that have a covariance.
    n_features_in_ : int
    feature_names_in_ : ndarray, shape (n,)
        If the columns' names are all text.
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"active_mask": True}

    def __init__(
        self,
        blocks: BlocksLike | None = None,
        factors: int | Literal["auto"] = 0,
        random_state: RandomState = None,
        *,
        likelihood: Likelihood = "normal",
        assume_centered: bool = False,
        min_observations: int = 20,
        nearest: bool = False,
        higham: bool = False,
        higham_max_iteration: int = 100,
    ) -> None:
        super().__init__(assume_centered, nearest, higham, higham_max_iteration)
        self.blocks = blocks
        self.factors = factors
        self.random_state = random_state
        self.likelihood = likelihood
        self.min_observations = min_observations

    def fit(self, X: TableLike, y: object = None, *, active_mask: ArrayLike | None = None) -> Self:
        """Fit to returns X (T, n). ``y`` is ignored.

        ``active_mask`` (T, n) is False where an asset is outside the universe. Those returns are
        not used.
        """
        check_count("min_observations", self.min_observations, 3)
        check_choice("nearest", self.nearest, (True, False))
        with fitting(self):
            whole = read_training(self, X)
            mask = by_name(active_mask, whole.columns)
            table, kept = _investable(whole, mask, self.min_observations)
            mean, structured = fit_moments(self, table, self._blocks_of(whole, kept))
            self.partition_, self._columns = structured.partition, whole.columns
            self.location_ = np.full(len(kept), np.nan)
            self.location_[kept] = mean
            covariance = np.full((len(kept), len(kept)), np.nan)
            covariance[np.ix_(kept, kept)] = structured.to_dense()
            set_covariance(self, covariance)
        return self

    def _blocks_of(self, whole: Table, kept: np.ndarray) -> BlocksLike | None:
        """Labels that go by position must lose the assets that are left out."""
        if self.blocks is None or kept.all():
            return self.blocks
        try:
            labels = match_partition(whole, labels_of(self.blocks)).to_series().to_numpy()[kept]
        except ValueError:
            if whole.columns is None or isinstance(labels_of(self.blocks), Sequence | np.ndarray):
                raise
            # Named labels need not know the assets that are left out.
            return self.blocks
        return (
            replace(self.blocks, blocks=labels) if isinstance(self.blocks, BlockFactors) else labels
        )


class TrackedCovariance(_ByName):
    """The forecast of `pymc_block.track` for the next row, as an online estimator.

    ``partial_fit`` takes in later rows, exactly as if they had been there from the start. NaN
    among the returns is a holiday. An asset that is inactive in the last row, or has had too few
    returns since it became active, has NaN in its row and column of ``covariance_``.

    Parameters
    ----------
    blocks : Partition, labels or BlockFactors
        The block of each asset, matched by name if the labels have names.
    factors : int or "auto"
        As for `BlockCovariance`: 0 is a pure block matrix. For returns, "auto" forecasts better.
    likelihood, half_life
        As for `pymc_block.track`.
    assume_centered : bool
        Take the means to be zero.
    min_observations : int
        The returns that an asset needs, at least 8.
    nearest, higham, higham_max_iteration
        As in skfolio's estimators. The matrix is positive definite already, so ``nearest`` is off.

    Attributes
    ----------
    covariance_ : ndarray, shape (n, n)
    location_ : ndarray, shape (n,)
    partition_ : Partition
    n_features_in_ : int
    feature_names_in_ : ndarray, shape (n,)
        If the columns' names are all text.
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"active_mask": True}
    __metadata_request__partial_fit: ClassVar[dict[str, bool]] = {"active_mask": True}
    #: The time (1,) of the last row that was taken in, if it had one.
    _last: pd.Index | None = None

    def __init__(
        self,
        blocks: BlocksLike,
        factors: int | Literal["auto"] = 0,
        *,
        likelihood: Likelihood = "studentt",
        half_life: HalfLife = None,
        assume_centered: bool = False,
        min_observations: int = 20,
        nearest: bool = False,
        higham: bool = False,
        higham_max_iteration: int = 100,
    ) -> None:
        super().__init__(assume_centered, nearest, higham, higham_max_iteration)
        self.blocks = blocks
        self.factors = factors
        self.likelihood = likelihood
        self.half_life = half_life
        self.min_observations = min_observations

    def fit(self, X: TableLike, y: object = None, *, active_mask: ArrayLike | None = None) -> Self:
        """Start afresh with the returns X (T, n), oldest first. ``y`` is ignored.

        ``active_mask`` (T, n) is False where an asset is outside the universe. Those returns are
        not used.
        """
        check_count("min_observations", self.min_observations, FIRST_VALUES)
        check_choice("nearest", self.nearest, (True, False))
        check_choice("assume_centered", self.assume_centered, (True, False))
        settings = read_settings(self.likelihood, not self.assume_centered, self.half_life)
        blocks = self.blocks
        if self.factors != 0:
            blocks = BlockFactors(labels_of(blocks), self.factors)
        with fitting(self):
            table = self._read(X, reset=True)
            self.partition_, settings = read_structure(table, blocks, settings)
            self._columns, counts = table.columns, np.zeros(self.partition_.n, dtype=int)
            self._learn(Filter(self.partition_, settings), counts, table, active_mask)
        return self

    def partial_fit(
        self, X: TableLike, y: object = None, *, active_mask: ArrayLike | None = None
    ) -> Self:
        """Take in later returns, as `fit` takes the first. An error changes nothing."""
        if not hasattr(self, "covariance_"):
            return self.fit(X, active_mask=active_mask)
        table = self._read(self._aligned(X), reset=False)
        self._learn(widened(self._memory, self.partition_), self._counts, table, active_mask)
        return self

    def _read(self, X: TableLike, reset: bool) -> Table:
        """It refuses rows that are out of order, or not later than those already taken in."""
        values = validate_data(self, X, reset=reset, dtype=float, ensure_all_finite="allow-nan")
        names = getattr(self, "feature_names_in_", None)
        if not isinstance(X, pd.DataFrame):
            return read_table(values if names is None else pd.DataFrame(values, columns=names))
        table = read_table(X)
        if reset or self._last is None or not _has_times(table):
            return replace(table, rows=read_times(table.rows))
        return replace(table, rows=following(self._last, table.rows, labelled=True))

    def _learn(
        self, memory: Filter, counts: np.ndarray, table: Table, mask: ArrayLike | None
    ) -> None:
        """``counts`` (n,) are the assets' returns since they were last inactive."""
        active = _read_mask(table, by_name(mask, self._columns))
        table, surprises = replace(table, values=np.where(active, table.values, np.nan)), []
        if len(table.values) >= self.min_observations:
            warn_of(screen_rows(table, memory.settings, self.partition_))
        with one_blas_thread():
            for row, inside in zip(table.values, active, strict=True):
                surprises.append(memory.step(memory.ahead(), row).surprise)
                counts = (counts + ~np.isnan(row)) * inside
            forecast = Forecast(sum_of_rows(memory.ahead(), 1))
        warn_of_scale(np.array(surprises), table.rows, self.partition_.n)
        known = counts >= self.min_observations
        set_covariance(self, np.where(np.outer(known, known), forecast.to_dense(), np.nan))
        self.location_ = np.where(known, forecast.mean, np.nan)
        self._memory, self._counts = memory, counts
        self._last = table.rows[-1:] if _has_times(table) else None


def _has_times(table: Table) -> bool:
    """Rows that only count from zero may be any piece of a series."""
    return not table.rows.equals(pd.RangeIndex(len(table.rows)))


def _read_mask(table: Table, mask: ArrayLike | None) -> np.ndarray:
    """A frame with the table's row labels is matched by them, and any other mask by position."""
    if isinstance(mask, pd.DataFrame) and mask.index.is_unique and len(mask) == len(table.rows):
        found = mask.index.get_indexer(table.rows)
        mask = mask.iloc[found] if table.indexed and (found >= 0).all() else mask
    if mask is not None and np.any(pd.isna(np.asarray(mask))):
        warn("active_mask has missing values, which count as active; fill them with True or False")
    active = np.ones(table.values.shape, bool) if mask is None else np.asarray(mask, dtype=bool)
    if active.shape != table.values.shape:
        raise ValueError(f"active_mask has shape {active.shape}, but X has {table.values.shape}")
    return active


def _investable(table: Table, mask: ArrayLike | None, least: int) -> tuple[Table, np.ndarray]:
    """The returns of the assets that get a covariance, and which (n,) those are."""
    active = _read_mask(table, mask)
    values = np.where(active, table.values, np.nan)
    counts = (~np.isnan(values)).sum(axis=0) * active[-1]
    if not counts.any():
        raise ValueError("no asset has returns and is active in the last row")
    kept = counts >= min(least, counts.max())
    if (constant := kept & (np.fmax.reduce(values) == np.fmin.reduce(values))).any():
        raise NonPositiveVarianceError(f"asset {table.name(constant)} has no variance; drop it")
    columns = None if table.columns is None else table.columns[kept]
    return Table(np.ascontiguousarray(values[:, kept]), table.rows, columns), kept
