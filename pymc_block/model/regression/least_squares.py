"""Each column's least-squares regression on the covariates."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_block._util.batches import batches
from pymc_block._util.messages import quote, warn
from pymc_block.model.regression.basis import standard_basis
from pymc_block.tables import Table, column_moments

#: Where a column's gaps hide a coefficient, this precision stands in for the rows.
_RIDGE = 1e-9


@dataclass(frozen=True)
class LeastSquares:
    """The ``design`` (T, p) is (covariates − ``origin``) @ ``basis``. ``terms`` slice its columns.

    ``slopes`` (p, n) belong to it, and have ``variance`` (p, n) times their column's noise
    variance. Those of a complete column have the ``covariance`` (p, p) times that. ``adjusted``
    (T, n) are the values less the slopes' part, so they keep any ``intercept``.
    """

    intercept: bool
    terms: list[slice]
    origin: np.ndarray
    basis: np.ndarray
    design: np.ndarray
    slopes: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray
    adjusted: np.ndarray

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        X: np.ndarray,
        intercept: bool,
        weights: np.ndarray | None = None,
        terms: list[slice] | None = None,
        penalty: np.ndarray | None = None,
    ) -> Self:
        """For values (T, n) with NaN for gaps, covariates X (T, p), and the rows' weights (T,).

        By default each column of X is a term. A ``penalty`` (p,) makes it a ridge regression.
        """
        (T, n), p = values.shape, X.shape[1]
        weights = np.ones(T) if weights is None else weights
        terms = terms or [slice(a, a + 1) for a in range(p)]
        origin = intercept * X.mean(axis=0)
        basis = standard_basis(X - origin, terms, intercept)
        design = (X - origin) @ basis
        ridge = np.zeros((p + intercept, p + intercept))
        if penalty is not None:
            ridge[:p, :p] = np.diag(penalty)
        whole = np.hstack([design, np.ones((T, int(intercept)))])
        observed = ~np.isnan(values)
        shifted = np.where(observed, values - intercept * np.nanmean(values, axis=0), 0.0)
        products = whole.T * weights @ shifted
        inverse = np.linalg.inv(whole.T * weights @ whole + ridge)
        coefficients = inverse @ products
        variance = np.repeat(np.diag(inverse)[:, None], n, axis=1)
        gappy = np.flatnonzero(~observed.all(axis=0))
        for columns in (gappy[b] for b in batches(len(gappy), whole.size)):
            own = whole.T * (observed[:, columns].T * weights)[:, None] @ whole
            inverses = np.linalg.inv(own + ridge + _RIDGE * np.eye(len(inverse)))
            coefficients[:, columns] = np.einsum("ijk,ki->ji", inverses, products[:, columns])
            variance[:, columns] = np.einsum("ijj->ji", inverses)
        slopes = coefficients[:p]
        errors = variance[:p], inverse[:p, :p]
        adjusted = values - design @ slopes
        return cls(intercept, terms, origin, basis, design, slopes, *errors, adjusted)

    @property
    def unidentified(self) -> np.ndarray:
        """The slopes (p, n) of which their column's observed rows say nothing."""
        return self.variance > 1e-4 / _RIDGE


def regress_table(table: Table, *, center: bool) -> tuple[Table, LeastSquares | None]:
    """The table less its covariates' slopes. A column that leaves no residual is refused."""
    if table.covariates is None:
        return table, None
    values, X = table.values[table.filled], table.covariates.values[table.filled]
    needed = X.shape[1] + center + 1
    if (short := (~np.isnan(values)).sum(axis=0) < needed).any():
        raise ValueError(
            f"too few rows: column {table.name(short)} has under {needed} values, which "
            f"{X.shape[1]} covariate columns need; drop it, or use fewer covariates"
        )
    fit = LeastSquares.of(values, X, center)
    left, total = (
        column_moments(x, kind="correlation", center=center)[1] for x in (fit.adjusted, values)
    )
    if (explained := left <= 1e-7 * total).any():
        raise ValueError(
            f"column {table.name(explained)} is a linear function of the covariates, so nothing "
            "is left of it to correlate; drop it from the data"
        )
    if (hidden := fit.unidentified).any():
        names = table.covariates.coding.names[hidden.any(axis=1)]
        warn(
            f"the rows in which column {table.name(hidden.any(axis=0))} is observed do not "
            f"determine its coefficient of {quote(names)}, which therefore rests on the prior; "
            "merge rare levels, or drop the column"
        )
    adjusted = np.full(table.values.shape, np.nan)
    adjusted[table.filled] = fit.adjusted
    return replace(table, values=adjusted, covariates=None, adjusted=True), fit
