"""Maximum likelihood for block covariances (theorem 3) and correlations (corollary 3)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_block._util.aliases import blocks_or_partition
from pymc_block._util.messages import check_choice, warning_once
from pymc_block._util.types import CovariatesLike, Kind, TableLike
from pymc_block.algebra import canonical
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.labels.partition import Partition, PartitionLike
from pymc_block.model.blocks.maximum import find_maximum, require_rows
from pymc_block.model.regression.least_squares import LeastSquares, regress_table
from pymc_block.tables import (
    Table,
    check_redundancy,
    read_sample,
    read_table,
    require_complete,
    screen_data,
    warn_of,
)
from pymc_block.tables.coding import Coding, Covariates
from pymc_block.tables.coordinates import COVARIATE
from pymc_block.tables.covariates import add_covariates, add_new_covariates


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """What `mle` returns. For either kind, the covariance is diag(sigma) C(rho) diag(sigma).

    Attributes
    ----------
    matrix : BlockMatrix
        The block correlation matrix, or for ``kind="covariance"`` the block covariance matrix.
    rho : ndarray, shape (K, K)
        Within-block correlations on the diagonal (1 for a one-variable block), between-block
        correlations off it. `to_frame` labels them.
    mu, sigma : ndarray, shape (n,)
        The means and standard deviations, in the order of the data's columns.
    loglik : float
        The log-likelihood, in the data's own units.
    n_params : int
        The number of all that was estimated: correlations, variances and means.
    n_rows : int
        The number of rows, T. Empty ones do not count.
    kind, two_stage, center
        The options of the call.
    beta : DataFrame, shape (p, n), or None
        The coefficients of the covariates, if there were any. ``mu`` is then the intercept.
    reliable : bool
        False if a warning named a suspected data error that changes the estimate.
    """

    matrix: BlockMatrix
    rho: np.ndarray
    mu: np.ndarray
    sigma: np.ndarray
    loglik: float
    n_params: int
    n_rows: int
    kind: Kind
    two_stage: bool
    center: bool
    reliable: bool = True
    beta: pd.DataFrame | None = None
    _coding: Coding | None = None

    @property
    def partition(self) -> Partition:
        """The partition, in the order of the data's columns."""
        return self.matrix.partition

    @property
    def bic(self) -> float:
        """−2ℓ plus the paper's penalty, ``n_params * log(n * T)``."""
        return -2 * self.loglik + self.n_params * float(np.log(self.partition.n * self.n_rows))

    @property
    def aic(self) -> float:
        """−2ℓ plus ``2 * n_params``."""
        return -2 * self.loglik + 2 * self.n_params

    def to_frame(self) -> pd.DataFrame:
        """``rho``, labelled with the block names."""
        labels = self.partition.labels
        return pd.DataFrame(self.rho, index=labels, columns=labels, copy=True)

    def __repr__(self) -> str:
        name = "Two-stage estimate" if self.two_stage else "MLE"
        return (
            f"{name} of a block {self.kind} matrix: "
            f"n={self.partition.n}, K={self.partition.K}, T={self.n_rows}"
            f"{'' if self.reliable else ' (unreliable: see the warning)'}\n"
            f"loglik={self.loglik:.2f}, n_params={self.n_params}, bic={self.bic:.2f}\n"
            f"{self.to_frame().round(3)!r}"
        )


@blocks_or_partition
@warning_once()
def mle(
    data: TableLike,
    blocks: PartitionLike,
    *,
    kind: Kind = "correlation",
    two_stage: bool = False,
    center: bool = True,
    covariates: CovariatesLike | None = None,
) -> Estimate:
    """Estimate a Gaussian block covariance or correlation matrix by maximum likelihood.

    Parameters
    ----------
    data : table, shape (T, n)
        A row per observation, with no missing value. Entirely empty rows are passed over.
    blocks : Partition or labels
        The block of each column.
    kind : {"correlation", "covariance"}
        A block correlation leaves each variable its own variance. A block covariance has one
        variance per block, and a closed form.
    two_stage : bool
        For a correlation, fix the variances at their sample values, which gives a closed form.
        Otherwise the likelihood is climbed from there to the nearest maximum.
    center : bool
        Estimate a mean for each column. Otherwise the means are zero.
    covariates : DataFrame, Series or array, shape (T, p), optional
        As for `fit`. The coefficients are those of least squares, and the matrix is the residuals'.

    Returns
    -------
    Estimate

    Raises
    ------
    ValueError
        If values are missing, or the likelihood has no maximum, as with more blocks than rows.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = rng.normal(size=(500, 6)) + rng.normal(size=(500, 1))
    >>> pb.mle(data, list("aaabbb")).rho.round(1)
    array([[0.5, 0.5],
           [0.5, 0.5]])
    """
    check_choice("two_stage", two_stage, (True, False))
    check_choice("center", center, (True, False))
    table, center = add_covariates(read_table(data), covariates, center=center)
    table, partition = read_sample(table, blocks, kind=kind, center=center)
    table = require_complete(table, "mle", "use pymc_block.fit, which takes missing values")
    residuals = None
    if table.covariates is not None:
        residuals = regress_table(table, center=center)[0]
        check_redundancy(residuals, partition, kind=kind, center=center)
    decided = warn_of(screen_data(table, partition, kind=kind, center=center, residuals=residuals))
    estimate = maximise(
        table.values,
        partition,
        kind=kind,
        two_stage=two_stage,
        center=center,
        covariates=table.covariates,
    )
    return replace(estimate, reliable=not decided)


def remove_slopes(
    estimate: Estimate | BlockMatrix, table: Table, covariates: CovariatesLike | None
) -> np.ndarray:
    """The rows (T, n) less the part of their estimated mean that their covariates give."""
    beta, coding = (
        (estimate.beta, estimate._coding) if isinstance(estimate, Estimate) else (None, None)
    )
    design = add_new_covariates(table, covariates, coding).covariates
    if beta is None or design is None:
        return table.values
    return table.values - design.values @ beta.to_numpy()


def maximise(
    values: np.ndarray,
    partition: Partition,
    *,
    kind: Kind,
    two_stage: bool,
    center: bool,
    covariates: Covariates | None = None,
) -> Estimate:
    """`mle` for checked, complete values (T, n).

    All columns have the same covariates, so least squares is best for any matrix (Zellner, 1962).
    """
    if covariates is not None:
        (T, p), K = covariates.values.shape, partition.K
        require_rows(T, K, center + p)
        fit = LeastSquares.of(values, covariates.values, center)
        estimate = maximise(fit.adjusted, partition, kind=kind, two_stage=two_stage, center=center)
        beta = fit.basis @ fit.slopes
        return replace(
            estimate,
            mu=estimate.mu - fit.origin @ beta,
            n_params=estimate.n_params + beta.size,
            beta=pd.DataFrame(beta, covariates.coding.names.rename(COVARIATE), partition.variables),
            _coding=covariates.coding,
        )
    (T, n), K, sizes = values.shape, partition.K, partition.sizes
    mu, scale, moments = find_maximum(
        values, partition, kind=kind, two_stage=two_stage, center=center
    )
    A, lam = moments.A, moments.lam
    logdet = canonical.logdet(np.linalg.slogdet(A)[1], lam, sizes) + 2 * np.log(scale).sum()
    rho, sd = canonical.to_correlation(A, lam, sizes)
    if kind == "correlation":
        A, lam = canonical.rescale(A, lam, 1 / sd, sizes)
    n_variances = n if kind == "correlation" else K
    return Estimate(
        matrix=BlockMatrix(A, lam, partition),
        rho=rho,
        mu=mu,
        sigma=scale * sd[partition.codes],
        loglik=float(-T / 2 * (n * (np.log(2 * np.pi) + 1) + logdet)),
        n_params=int(K * (K - 1) // 2 + (sizes > 1).sum() + n_variances + n * center),
        n_rows=T,
        kind=kind,
        two_stage=bool(two_stage) and kind == "correlation",
        center=bool(center),
    )
