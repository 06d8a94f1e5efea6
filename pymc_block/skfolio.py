"""A covariance estimator for skfolio."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_block._interop.skfolio_hooks import set_covariance
from pymc_block._util.extras import needs
from pymc_block._util.messages import check_choice, check_count, quote, warn
from pymc_block._util.types import Likelihood, TableLike
from pymc_block.labels.names import match_names
from pymc_block.model.structure import BlockFactors
from pymc_block.tables import Table, match_partition
from pymc_block.workflow.problem import BlocksLike, labels_of

with needs("skfolio>=1.12", "skfolio"):
    from skfolio.exceptions import NonPositiveVarianceError
    from skfolio.moments import BaseCovariance
    from sklearn.utils import Tags

    from pymc_block.sklearn import (
        RandomState,
        by_name,
        fit_moments,
        fitting,
        in_fitted_order,
        read_training,
    )

__all__ = ["BlockCovariance"]


class BlockCovariance(BaseCovariance):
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
    #: The names of the fitted columns, of any type.
    _columns: pd.Index | None = None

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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _investable(table: Table, mask: ArrayLike | None, least: int) -> tuple[Table, np.ndarray]:
    """The returns of the assets that get a covariance, and which (n,) those are."""
    active = np.ones(table.values.shape, bool) if mask is None else np.asarray(mask, dtype=bool)
    if active.shape != table.values.shape:
        raise ValueError(f"active_mask has shape {active.shape}, but X has {table.values.shape}")
    values = np.where(active, table.values, np.nan)
    counts = (~np.isnan(values)).sum(axis=0) * active[-1]
    if not counts.any():
        raise ValueError("no asset has returns and is active in the last row")
    kept = counts >= min(least, counts.max())
    if (constant := kept & (np.fmax.reduce(values) == np.fmin.reduce(values))).any():
        raise NonPositiveVarianceError(f"asset {table.name(constant)} has no variance; drop it")
    columns = None if table.columns is None else table.columns[kept]
    return Table(np.ascontiguousarray(values[:, kept]), table.rows, columns), kept
