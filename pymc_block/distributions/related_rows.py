"""From the arguments ``rowcov`` and ``rowchol`` to the Cholesky factor of the rows' covariance."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_block._util.messages import quote, warn
from pymc_block.distributions.ops.linalg import floats, is_symmetric
from pymc_block.distributions.parameters import by_name
from pymc_block.labels.labelled import numbers, to_pandas
from pymc_block.labels.names import are_numbered, flat_index


def in_order_of_rows(rows: pd.Index | None, rowcov: Any, rowchol: Any) -> dict[str, Any]:
    """The two arguments, with a labelled matrix matched to these names. It may have more."""
    if (rowcov is None) == (rowchol is None):
        given = "none" if rowcov is None else "both"
        raise ValueError(f"give exactly one of rowcov and rowchol, not {given}")
    name, matrix = ("rowchol", rowchol) if rowcov is None else ("rowcov", rowcov)
    matrix = to_pandas(matrix) if getattr(matrix, "ndim", 0) == 2 else matrix
    if not isinstance(matrix, pd.DataFrame):
        return {"rowcov": rowcov, "rowchol": rowchol}
    own, values = flat_index(matrix.index), numbers(matrix, name)
    _require_square(name, values.shape)
    # A file's header has made text of any numbers in it.
    columns, as_text = flat_index(matrix.columns).map(str), own.map(str)
    if rowcov is None:  # a factor would no longer be triangular in another order
        values = _known_factor(name, values) @ values.T
    elif set(columns) == set(as_text):
        values = values[:, by_name(name, columns, as_text)]
    order = np.arange(len(own)) if rows is None else _places(name, own, flat_index(rows))
    return {"rowcov": values[np.ix_(order, order)], "rowchol": None}


def _places(name: str, own: pd.Index, rows: pd.Index) -> np.ndarray:
    """Where the ``rows`` lie among a matrix's ``own`` names. Bare numbers may go by position."""
    unnamed = are_numbered(own) or are_numbered(rows)
    if rows.isin(own).all() or not unnamed or len(own) != len(rows):
        return by_name(name, own, rows)
    if not are_numbered(own):
        warn(
            f"{name} names its rows ({quote(own, 3)}), but the data's rows are only numbered, so "
            "they are matched by position; give the data that index, or pass an array"
        )
    return np.arange(len(own))


def row_factor(rowcov: Any, rowchol: Any) -> TensorVariable:
    """The lower factor (..., T, T). Numbers are checked here; an invalid tensor gives NaN."""
    name, matrix = ("rowchol", rowchol) if rowcov is None else ("rowcov", rowcov)
    if not isinstance(matrix, Variable):
        return pt.constant(floats(_known_factor(name, numbers(matrix, name))))
    matrix = pt.as_tensor(matrix).astype(floats(0).dtype)
    _require_square(name, matrix.type.shape)
    if rowcov is None:
        valid = pt.eq(pt.triu(matrix, 1), 0).all(axis=(-2, -1))
    else:
        valid, matrix = is_symmetric(matrix), pt.linalg.cholesky(matrix)
    return matrix * pt.where(valid, floats(1), floats(np.nan))[..., None, None]


def _known_factor(name: str, matrix: np.ndarray) -> np.ndarray:
    _require_square(name, matrix.shape)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} has NaN or infinite entries; give a number for each pair of rows")
    if name == "rowchol":
        if np.triu(matrix, 1).any() or (np.diagonal(matrix, 0, -2, -1) <= 0).any():
            raise ValueError("rowchol must be lower triangular, with a positive diagonal")
        return matrix
    if not np.allclose(matrix, matrix.mT, rtol=0, atol=1e-8 * np.abs(matrix).max()):
        raise ValueError("rowcov must be symmetric; a Cholesky factor goes in rowchol")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "rowcov is not positive definite, as when two rows are identical twins or share a "
            "place; add a share of independent noise, as in 0.99 * rowcov + 0.01 * np.eye(T)"
        ) from None


def _require_square(name: str, shape: tuple[int | None, ...]) -> None:
    if len(shape) < 2 or (None not in shape[-2:] and shape[-2] != shape[-1]):
        raise ValueError(f"{name} must be T × T for T rows, but its shape is {shape}")
