"""Block cross-moments (theorem 2), and regressions built on them (the paper's section 2.3)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from pymc_block._util.aliases import blocks_or_partition
from pymc_block._util.memory import check_memory
from pymc_block._util.messages import check_choice, quote, warn, warning_once
from pymc_block._util.types import TableLike
from pymc_block.algebra import canonical, rotation
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.algebra.rectangular import RectangularBlockMatrix, partners, unpaired
from pymc_block.labels import labelled
from pymc_block.labels.partition import Partition, PartitionLike
from pymc_block.model.blocks.moments import Moments
from pymc_block.tables import (
    Table,
    match_partition,
    read_new_rows,
    read_table,
    require_complete,
    screen_data,
)

Cross: TypeAlias = Literal["block", "sample"]


@dataclass(frozen=True, repr=False, eq=False)
class Regression:
    """What `regress` returns: y ≈ intercept + X @ coef.

    Attributes
    ----------
    coef : array or Series (q,), array or DataFrame (q, p), or RectangularBlockMatrix
        The coefficients, labelled if the data were. With ``y_blocks`` they stay in block form.
    intercept : float, or array or Series of shape (p,)
        Zero if ``center=False``.
    partition : Partition
        The blocks of the regressors, in the order of their columns.
    """

    coef: np.ndarray | pd.Series | pd.DataFrame | RectangularBlockMatrix
    intercept: float | np.ndarray | pd.Series
    partition: Partition

    def predict(self, X: TableLike) -> np.ndarray:
        """The fitted values (T,) or (T, p) for rows of regressors, which are matched by name.

        A row that is entirely empty gives NaN.
        """
        table = read_new_rows(X, self.partition.n, self.partition.variables)
        require_complete(table, "predict", "fill them in, or drop those rows")
        coef = self.coef if isinstance(self.coef, RectangularBlockMatrix) else np.asarray(self.coef)
        return table.values @ coef + np.asarray(self.intercept)

    def __repr__(self) -> str:
        return (
            f"Regression on {self.partition!r}\nintercept = {self.intercept}\ncoef =\n{self.coef}"
        )


@dataclass(frozen=True)
class _Variables:
    """Checked values (T, n) less their mean, in the row order of the call's first table."""

    values: np.ndarray
    mean: np.ndarray
    blocks: Partition


@warning_once()
def cross_moment(
    Z: TableLike,
    X: TableLike,
    z_blocks: PartitionLike,
    x_blocks: PartitionLike,
    *,
    center: bool = True,
) -> RectangularBlockMatrix:
    """Estimate a block-structured E[ZX'] by theorem 2.

    The result is the sample cross-moment, averaged over the entries that the structure ties.
    `RectangularBlockMatrix` says which blocks have a diagonal of their own.

    Parameters
    ----------
    Z, X : tables, shapes (T, m) and (T, q)
        A row per observation, with no missing value. Rows are matched by index if both have one.
    z_blocks, x_blocks : Partition or labels
        The block of each column.
    center : bool
        Subtract the column means. The divisor is T either way.

    Returns
    -------
    RectangularBlockMatrix, shape (m, q)

    Examples
    --------
    >>> Z = np.random.default_rng(0).normal(size=(5000, 4))
    >>> X = Z[:, :2] + Z[:, 2:].sum(axis=1, keepdims=True)
    >>> pb.cross_moment(Z, X, list("aabb"), list("aa")).to_dense().round().astype(int)
    array([[1, 0],
           [0, 1],
           [1, 1],
           [1, 1]])
    """
    z, x = _read({"Z": (Z, z_blocks), "X": (X, x_blocks)}, center)
    return _cross(z, x)


@blocks_or_partition
@warning_once()
def regress(
    y: TableLike,
    X: TableLike,
    blocks: PartitionLike,
    *,
    y_blocks: PartitionLike | None = None,
    instruments: "TableLike | None" = None,
    instrument_blocks: PartitionLike | None = None,
    cross: Cross = "block",
    center: bool = True,
) -> Regression:
    """Least squares, or two-stage least squares, with block-structured moments.

    It needs more rows than blocks, not more rows than regressors. The moments are block
    covariances, so the columns of a block should share their units.

    Parameters
    ----------
    y : vector (T,) or table (T, p)
        The responses. Rows are matched by index among the arguments that have one.
    X : table, shape (T, q)
        The regressors.
    blocks : Partition or labels
        The block of each regressor.
    y_blocks : Partition or labels, optional
        The block of each response. By default each is on its own.
    instruments : table, shape (T, m), optional
        Instruments Z, for two-stage least squares. Each block of several regressors needs a block
        of instruments with the same label and size, and further blocks may have any size.
    instrument_blocks : Partition or labels, optional
        The block of each instrument; required with ``instruments``.
    cross : {"block", "sample"}
        The moment with y. With "block" it is structured too, so a response on its own has *one
        coefficient per block*. With "sample" it is unrestricted, and so are the coefficients, at
        the price of more noise.
    center : bool
        Fit an intercept.

    Returns
    -------
    Regression

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(20, 100))
    >>> fit = pb.regress(1 + X @ np.repeat([2.0, -3.0], 50), X, np.repeat(["a", "b"], 50))
    >>> fit.coef[[0, 99]].round(6), round(fit.intercept, 6)
    (array([ 2., -3.]), 1.0)
    """
    check_choice("cross", cross, Cross)
    if (instruments is None) != (instrument_blocks is None):
        raise ValueError("instruments and instrument_blocks go together; pass both or neither")
    if cross == "sample" and y_blocks is not None:
        raise ValueError("y_blocks has no effect with cross='sample'; leave one of them out")
    y = labelled.to_pandas(y) if hasattr(y, "coords") else y
    if vector := not isinstance(y, Mapping) and np.ndim(y) == 1:
        y = y.to_frame() if isinstance(y, pd.Series) else np.asanyarray(y)[:, None]
    tables: dict[str, tuple[TableLike, PartitionLike | None]] = {
        "X": (X, blocks),
        "y": (y, y_blocks),
    }
    if instruments is not None:
        tables["instruments"] = (instruments, instrument_blocks)
    x, response, *rest = _read(tables, center)
    z = rest[0] if rest else x
    weights = _weights(x, z, center)

    if y_blocks is not None:
        coef = weights @ _cross(z, response)
    else:
        check_memory(3 * z.blocks.n * response.blocks.n, "the coefficients", "pass y_blocks")
        if cross == "block":
            y0 = rotation.split(z.values, z.blocks)[0]
            moment = rotation.spread(response.values.T @ y0, z.blocks).T
        else:
            moment = z.values.T @ response.values
        coef = weights @ (moment / len(z.values))
    intercept = response.mean - x.mean @ coef
    regressors, responses = x.blocks.variables, response.blocks.variables
    if vector:
        intercept = float(intercept[0])
    elif responses is not None:
        intercept = pd.Series(intercept, index=responses)
    if y_blocks is None and vector:
        coef = coef[:, 0] if regressors is None else pd.Series(coef[:, 0], index=regressors)
    elif y_blocks is None and (regressors is not None or responses is not None):
        coef = pd.DataFrame(coef, index=regressors, columns=responses)
    return Regression(coef, intercept, x.blocks)


def _weights(x: _Variables, z: _Variables, center: bool) -> BlockMatrix | RectangularBlockMatrix:
    """The q × m matrix that turns Σ_zy into the coefficients."""
    T, what = len(z.values), "regressors" if z is x else "instruments"
    if T - center < z.blocks.K:
        raise ValueError(
            f"{z.blocks.K} blocks of {what} need at least {z.blocks.K + center} rows, and there "
            f"are {T}; use a coarser partition"
        )
    moments = Moments.of(z.values, z.blocks, T)
    zz = BlockMatrix(moments.A, moments.lam, z.blocks)
    zz.require_positive_definite(f"the second moment of the {what}")
    if z is x:
        return zz.inv()
    if (alone := unpaired(partners(z.blocks, x.blocks), x.blocks)).any():
        raise ValueError(
            f"the coefficients of block {quote(x.blocks.labels[alone])} are not identified; "
            "it needs a block of instruments with the same label and size, or replace its "
            "columns by their sum to give them one coefficient"
        )
    if z.blocks.K < x.blocks.K:
        raise ValueError(
            f"the coefficients are not identified: {x.blocks.K} blocks of regressors need as many "
            f"blocks of instruments, and there are {z.blocks.K}"
        )
    zx = _cross(z, x)
    first_stage = zx.T @ zz.inv()
    explained = (first_stage @ zx).to_square()
    explained = (explained + explained.T) / 2
    explained.require_positive_definite("the part of the regressors that the instruments explain")
    return explained.inv() @ first_stage


def _cross(z: _Variables, x: _Variables) -> RectangularBlockMatrix:
    (W0, W), (V0, V) = rotation.split(z.values, z.blocks), rotation.split(x.values, x.blocks)
    partner, T = partners(z.blocks, x.blocks), len(V0)
    products = np.where(partner >= 0, np.einsum("ti,ti->i", W[:, partner], V), 0.0)
    lam = canonical.per_contrast(x.blocks.sum(products) / T, x.blocks.sizes)
    return RectangularBlockMatrix(W0.T @ V0 / T, lam, z.blocks, x.blocks)


def _read(
    arguments: dict[str, tuple[TableLike, PartitionLike | None]], center: bool
) -> list[_Variables]:
    check_choice("center", center, (True, False))
    tables = {name: read_table(data) for name, (data, _) in arguments.items()}
    if len({len(table.values) for table in tables.values()}) > 1:
        counts = ", ".join(f"{name} has {len(table.values)}" for name, table in tables.items())
        raise ValueError(f"the tables must hold the same rows, but {counts}")
    index = None
    for name in arguments:
        if tables[name].indexed:
            if index is not None and not (rows := tables[name].rows).equals(index):
                order = labelled.positions(rows, index, f"the index of {name}")
                tables[name] = tables[name].take(order)
            index = tables[name].rows if index is None else index
    filled = np.any([table.filled for table in tables.values()], axis=0)
    if filled.sum() <= center:
        raise ValueError("one row leaves nothing after centring; add rows, or pass center=False")
    variables = []
    for name, (_, blocks) in arguments.items():
        table = tables[name].take(filled)
        if not table.filled.all():
            raise ValueError(
                f"a block moment of {name} needs complete data, but row "
                f"{quote(table.rows[~table.filled])} has missing values only there; drop those rows"
            )
        require_complete(table, f"a block moment of {name}", "fill them in, or drop those rows")
        partition = match_partition(
            table, range(table.values.shape[1]) if blocks is None else blocks
        )
        # Without an intercept the columns' means need not be zero.
        for finding in screen_data(table, partition, kind="covariance", center=True):
            warn(f"in {name}, {finding.message}")
        variables.append(_centre(table, partition, center))
    return variables


def _centre(table: Table, partition: Partition, center: bool) -> _Variables:
    if not center:
        return _Variables(table.values, np.zeros(partition.n), partition)
    # A constant column must become exact zeros, or its rounding would pass for variation.
    shifted = table.values - table.values[0]
    mean = shifted.mean(axis=0)
    return _Variables(shifted - mean, table.values[0] + mean, partition)
