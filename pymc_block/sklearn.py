"""A covariance estimator for scikit-learn."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from pymc_block._util.extras import needs
from pymc_block._util.memory import check_memory
from pymc_block._util.messages import check_choice, read_seed
from pymc_block._util.types import Likelihood, Seed, TableLike
from pymc_block.algebra.factored import Covariance
from pymc_block.labels.names import match_names
from pymc_block.model.blocks.gaps import patterns
from pymc_block.model.kinds import Options
from pymc_block.model.rows import Terms
from pymc_block.tables import Table, read_new_rows, read_table
from pymc_block.workflow.moments import estimate_moments
from pymc_block.workflow.problem import BlocksLike

with needs("scikit-learn>=1.6", "sklearn"):
    from sklearn.base import BaseEstimator
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["BlockCovariance"]

_NAMES = "feature_names_in_"
RandomState: TypeAlias = Seed | np.random.RandomState


class BlockCovariance(EmpiricalCovariance):
    """`pymc_block.estimate_covariance`, in the place of ``LedoitWolf``.

    Parameters
    ----------
    blocks : Partition, labels or BlockFactors, optional
        The block of each column. Named labels are matched to the columns by name, and those of
        absent columns are ignored. By default `learn_partition` finds the blocks.
    factors : int or "auto"
        With 0 the correlations are a pure block matrix. Any other value fits `BlockFactors`.
    random_state : int, Generator or RandomState, optional
        Seeds the search for the blocks. With labels, nothing is random.
    likelihood : {"normal", "studentt"}
        As for `fit`. ``score`` is the normal density either way, as in scikit-learn.
    assume_centered : bool
        Take the means to be zero.
    store_precision : bool
        If False, ``precision_`` is None, and ``get_precision`` builds the matrix each time.

    Attributes
    ----------
    location_ : ndarray, shape (n,)
    covariance_, precision_ : ndarray, shape (n, n)
        Each is built when it is first read. ``score`` and ``mahalanobis`` need neither.
    structured_covariance_ : Covariance
        The same matrix, without its n × n entries.
    partition_ : Partition
        The blocks that were given or learned.
    n_features_in_ : int
    feature_names_in_ : ndarray, shape (n,)
        If the columns' names are all text.

    Notes
    -----
    A constant column gets no correlation and a nominal variance, and two rows give a diagonal
    matrix, each with a warning. So it serves a discriminant analysis with such classes.

    Examples
    --------
    >>> from pymc_block.sklearn import BlockCovariance
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(5000, 3)) + rng.normal(size=(5000, 1)) * [1, 1, 0]
    >>> BlockCovariance(list("aab")).fit(data).covariance_[0, :2].round()
    array([2., 1.])
    """

    _parameter_constraints: ClassVar[dict[str, object]] = {}
    store_precision = True  # for an estimator that was pickled without it

    def __init__(
        self,
        blocks: BlocksLike | None = None,
        factors: int | Literal["auto"] = 0,
        random_state: RandomState = None,
        *,
        likelihood: Likelihood = "normal",
        assume_centered: bool = False,
        store_precision: bool = True,
    ) -> None:
        self.blocks = blocks
        self.factors = factors
        self.random_state = random_state
        self.likelihood = likelihood
        self.assume_centered = assume_centered
        self.store_precision = store_precision

    def fit(self, X: TableLike, y: object = None) -> Self:
        """Fit to rows X (T, n), in which NaN is a missing value. ``y`` is ignored."""
        check_choice("store_precision", self.store_precision, (True, False))
        with fitting(self):
            self.location_, self.structured_covariance_ = fit_moments(self, read_training(self, X))
        self.partition_ = self.structured_covariance_.partition
        for name in ("covariance_", "precision_"):
            self.__dict__.pop(name, None)
        return self

    @cached_property
    def covariance_(self) -> np.ndarray:
        check_is_fitted(self)
        return self.structured_covariance_.to_dense()

    @cached_property
    def precision_(self) -> np.ndarray | None:
        check_is_fitted(self)
        return self._precision() if self.store_precision else None

    def get_precision(self) -> np.ndarray:
        """The inverse of ``covariance_``."""
        return self._precision() if self.precision_ is None else self.precision_

    def _precision(self) -> np.ndarray:
        n = len(self.location_)
        check_memory(5 * n * n, f"a dense {n} × {n} precision", "use structured_covariance_.solve")
        precision = self.structured_covariance_.solve(np.eye(n))
        return (precision + precision.T) / 2

    def score(self, X_test: TableLike, y: object = None) -> float:
        """The mean normal log density of what is observed in each row that is not empty."""
        terms = self._terms(X_test)
        if not np.any(terms.length):
            raise ValueError("all rows are empty, so there is nothing to score")
        return float(terms.log_density(None)[np.asarray(terms.length) > 0].mean())

    def mahalanobis(self, X: TableLike) -> np.ndarray:
        """The squared distance (T,) of what is observed in each row, and NaN for an empty one."""
        terms = self._terms(X)
        return np.where(terms.length, terms.distance, np.nan)

    def _terms(self, X: TableLike) -> Terms:
        check_is_fitted(self)
        names = self.partition_.variables
        X = in_fitted_order(self, X, names)
        values = validate_data(self, X, reset=False, dtype=float, ensure_all_finite="allow-nan")
        if isinstance(X, pd.DataFrame) and names is not None and not hasattr(self, _NAMES):
            # scikit-learn checks only names that are text.
            values = read_new_rows(X, len(names), names).values
        observed = ~np.isnan(values)
        x = np.where(observed, values - self.location_, 0.0)
        distance, logdet = np.zeros((2, len(x)))
        for pattern, rows in patterns(observed):
            inverse, logdet[rows] = self.structured_covariance_.low_rank.inverse(pattern)
            distance[rows] = (x[rows] * inverse.times(x[rows])).sum(axis=1)
        return Terms(distance, logdet, observed.sum(axis=1))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.array_api_support = True, False
        return tags


def read_training(estimator: BaseEstimator, X: TableLike) -> Table:
    """Check the rows as scikit-learn does, and keep their names, which need not be text."""
    values = validate_data(
        estimator, X, dtype=float, ensure_all_finite="allow-nan", ensure_min_samples=2
    )
    if isinstance(X, pd.DataFrame):
        return read_table(X)
    names = getattr(estimator, _NAMES, None)
    return read_table(values if names is None else pd.DataFrame(values, columns=names))


def fit_moments(
    estimator: BaseEstimator, table: Table, blocks: BlocksLike | None = None
) -> tuple[np.ndarray, Covariance]:
    """The mean and covariance of a new row, by an estimator's parameters or with other blocks."""
    check_choice("assume_centered", estimator.assume_centered, (True, False))
    check_choice("likelihood", estimator.likelihood, Likelihood)
    options = Options(likelihood=estimator.likelihood, center=not estimator.assume_centered)
    seed = estimator.random_state
    rng = read_seed(int(seed.randint(2**31)) if isinstance(seed, np.random.RandomState) else seed)
    blocks = estimator.blocks if blocks is None else blocks
    return estimate_moments(table, blocks, estimator.factors, options, rng)


@contextmanager
def fitting(estimator: BaseEstimator) -> Iterator[None]:
    """If a fit fails, keep the last one whole: scikit-learn replaces its names before the work."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(before, _refit_failed=True)
        raise
    vars(estimator).pop("_refit_failed", None)


def in_fitted_order(estimator: BaseEstimator, X: Any, names: pd.Index | None) -> Any:
    """A frame with its columns in the order of ``names``, if it has just those.

    scikit-learn refuses another order of names that are text. That is left to it, unless it has
    just seen another order in a refit that failed.
    """
    refused = hasattr(estimator, _NAMES) and not hasattr(estimator, "_refit_failed")
    return X if refused else by_name(X, names)


def by_name(X: Any, names: pd.Index | None) -> Any:
    """A frame's columns in the order of ``names``. Anything else goes by position."""
    if not isinstance(X, pd.DataFrame) or names is None:
        return X
    positions = match_names(X.columns, names)
    return X.iloc[:, positions] if len(names) == X.shape[1] and (positions >= 0).all() else X
