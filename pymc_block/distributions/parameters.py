"""From the arguments of a distribution of rows to the parameters of its random variable."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorLike, TensorVariable

from pymc_block._util.messages import quote, warn
from pymc_block.algebra.canonical import PLACEHOLDER
from pymc_block.distributions.block_names import order_of, reordered
from pymc_block.distributions.naming import array_order, by_coords, tagged_codes
from pymc_block.distributions.ops.linalg import floats
from pymc_block.distributions.ops.markers import BuiltFor, RhoToCanonical, factor
from pymc_block.distributions.ops.patterns import by_group, gathered
from pymc_block.labels.names import are_numbered, flat_index, match_names, mismatch_hint
from pymc_block.labels.partition import Partition, PartitionLike, as_partition

Given: TypeAlias = TensorLike | None


def canonical_parameters(
    partition: Partition, mu: Given, sigma: Given, A: Given, chol: Given, lam: Given, rho: Given
) -> list[TensorVariable]:
    """(mu, sigma, chol, lam, codes), with full static core shapes."""
    given = [name for name, x in {"A": A, "chol": chol, "rho": rho}.items() if x is not None]
    if len(given) != 1:
        raise ValueError(
            f"give exactly one of A, chol and rho, not {' and '.join(given) or 'none'}"
        )
    name, labelled = given[0], partition
    partition, matrix = block_matrix(name, {"A": A, "chol": chol, "rho": rho}[name], partition)
    sizes, K, several = partition.sizes, partition.K, partition.sizes > 1
    if rho is not None:
        if lam is not None:
            raise ValueError("rho fixes lam = 1 − diag(rho); give lam only with A or chol")
        groups = gathered(matrix) if matrix.ndim > 2 else None
        chol, lam = RhoToCanonical.of(matrix if groups is None else groups.table, sizes)
        if groups is not None:
            chol, lam = chol[groups.index], lam[groups.index]
    elif lam is None and several.any():
        raise ValueError(f"{name} needs lam, the {K} within-block eigenvalues")
    else:
        lam = block_vector(PLACEHOLDER if lam is None else lam, labelled, partition)
        lam = lam if several.all() else pt.where(several, lam, floats(PLACEHOLDER))
        if A is not None:
            chol, lam = factor(matrix, lam)
        else:
            chol, lam = matrix, _spoilt_unless_lower(matrix, lam)

    vectors = variable_vectors(partition, mu=mu, sigma=1.0 if sigma is None else sigma)
    if rho is not None:
        _warn_of_unit_levels(sigma)
    return [*vectors, chol, lam, tagged_codes(partition)]


def factor_parameters(
    partition: PartitionLike | None,
    mu: Given,
    sigma: Given,
    weights: Given,
    noise: Given,
    loadings: Given,
    cov: Given,
    chol: Given,
) -> list[TensorVariable]:
    """(mu, sigma, weights, noise, loadings, chol, codes), with full static core shapes."""
    if partition is None:
        partition, weights, cov, chol = idle_block(weights, loadings, cov, chol)
    if weights is None:
        raise TypeError("a partition needs weights, each variable's weight on its block")
    partition = as_partition(partition)
    if (cov is None) == (chol is None):
        raise ValueError(
            f"give exactly one of cov and chol, not {'none' if cov is None else 'both'}"
        )
    sigma = 1.0 if sigma is None else sigma
    *vectors, noise = variable_vectors(partition, mu=mu, sigma=sigma, weights=weights, noise=noise)
    if isinstance(cov, xr.DataArray) and cov.ndim == 2 and not isinstance(loadings, pd.DataFrame):
        frame = cov.to_pandas()
        named = frame.index.is_unique and set(frame.index) == set(frame.columns)
        cov = frame if named and partition.labels.isin(frame.index).all() else cov
    if loadings is None:
        matrix = chol if cov is None else cov
        partition = reordered(partition, order_of("the matrix", matrix, partition, 2))
    if isinstance(cov, pd.DataFrame):
        others = flat_index(cov.columns).difference(partition.labels, sort=False)
        others = loadings.columns if isinstance(loadings, pd.DataFrame) else others
        names = partition.labels.append(others[:0] if loadings is None else others)
        cov = cov.iloc[tuple(by_name("cov", axis, names) for axis in cov.axes)]
    loadings = _loadings(loadings, partition, chol if cov is None else cov)
    size, what = partition.K + loadings.type.shape[-1], "block, and then per factor"
    if chol is None:
        chol, noise = factor(_square("cov", cov, size, what), noise)
    else:
        chol = _square("chol", chol, size, what)
        noise = _spoilt_unless_lower(chol, noise)
    return [*vectors, noise, loadings, chol, tagged_codes(partition)]


def idle_block(
    weights: Given, loadings: Given, cov: Given, chol: Given
) -> tuple[PartitionLike, float, Given, Given]:
    """The partition, weights, cov and chol of factors alone: one block, which nothing follows."""
    if weights is not None:
        raise ValueError("weights are on blocks, so they need a partition; give it, or drop them")
    if loadings is None or (tensor := _tensor(loadings)).ndim < 2:
        raise ValueError("without a partition, give loadings of the shape (n, q) for q factors")
    n = known_length(tensor, -2, "the number of variables", "loadings")
    q = known_length(tensor, -1, "the number of factors", "loadings")
    names = _last_names(loadings.T) if getattr(loadings, "indexes", None) else None  # type: ignore[union-attr]
    names = loadings.index if isinstance(loadings, pd.DataFrame) else names
    labels = ["all"] * n if names is None or are_numbered(names) else pd.Series("all", names)
    if isinstance(cov, pd.DataFrame):
        factors = loadings.columns if isinstance(loadings, pd.DataFrame) else cov.columns
        cov = cov.iloc[tuple(by_name("cov", axis, factors) for axis in cov.axes)]

    def widened(name: str, x: Given) -> TensorVariable | None:
        if x is None:
            return None
        place, corner = floats(np.eye(q + 1, q, -1)), floats(np.diag(np.arange(q + 1) == 0))
        return place @ _square(name, x, q, "factor") @ place.T + corner

    if cov is None and chol is None:
        return labels, 0.0, None, np.eye(q + 1)
    return labels, 0.0, widened("cov", cov), widened("chol", chol)


def _spoilt_unless_lower(chol: TensorVariable, positive: TensorVariable) -> TensorVariable:
    """NaN for a vector that logp checks, if ``chol`` has entries above its diagonal."""
    below = np.tri(chol.type.shape[-1], dtype=bool)
    lower = by_group(lambda L: (pt.eq(L, 0) | below).all(axis=(-2, -1)), chol, 2)
    return pt.where(lower[..., None], positive, floats(np.nan))


def _warn_of_unit_levels(sigma: Given) -> None:
    if BuiltFor.says(sigma, "unit_levels"):
        warn(
            "this BlockScalePrior holds the geometric mean of each block's scales at 1, and rho "
            "has no variances to make up for that; pass it rho=rho, which frees each block's "
            "level, or center=1 if 1 is meant"
        )


def _last_names(x: Given) -> pd.Index | None:
    """The names along the last axis of a pandas or xarray object."""
    if isinstance(x, pd.Series | pd.DataFrame):
        return flat_index(x.axes[-1])
    names = x.indexes.get(x.dims[-1]) if isinstance(x, xr.DataArray) and x.ndim else None
    return None if names is None else flat_index(names)


def block_vector(lam: Given, labelled: Partition, partition: Partition) -> TensorVariable:
    """λ in ``partition``'s order. Without names it is in that of the user's ``labelled``."""
    if isinstance(lam, pd.Series | pd.DataFrame):
        lam = lam.to_numpy()[..., by_name("lam", lam.axes[-1], partition.labels)]
        return _vector("lam", lam, partition.K, "blocks")
    tensor = _vector("lam", lam, partition.K, "blocks")
    own = labelled.labels[order_of("lam", lam, labelled, 1)]
    names = _last_names(lam)
    if names is not None:
        own = labelled.labels[np.argsort(array_order("lam", names, labelled.labels))]
    return (
        tensor if own.equals(partition.labels) else tensor[..., match_names(own, partition.labels)]
    )


def variable_vectors(partition: Partition, **given: Given) -> list[TensorVariable]:
    """Each as a tensor (..., n), in the order of the partition's variables."""
    return [
        _vector(name, _in_order(name, x, partition), partition.n, "variables")
        for name, x in given.items()
    ]


def _in_order(name: str, x: Given, partition: Partition) -> Given:
    """x with its last axis in the order of the partition's variables, if both have names."""
    built_for, wanted = BuiltFor.partition(x), partition.variables
    own = None if built_for is None else built_for.variables
    if isinstance(x, xr.DataArray):
        names = _last_names(x)
        named = names is not None and wanted is not None
        return x.to_numpy()[..., array_order(name, names, wanted)] if named else x.to_numpy()
    if isinstance(x, pd.Series | pd.DataFrame):
        own, x = flat_index(x.axes[-1]), x.to_numpy()
    if x is None or own is None or wanted is None or own.equals(wanted):
        return x
    if by_coords(partition) and (not own.is_unique or (match_names(own, wanted) < 0).any()):
        if not are_numbered(own) and not are_numbered(wanted):
            warn(
                f"the names of {name} ({quote(own, 3)}) are not the coords ({quote(wanted, 3)}), "
                "so it is matched by position; spell them alike, or pass an array"
            )
        return x
    if built_for is not None and not by_coords(partition) and not by_coords(built_for):
        if np.array_equal(match_names(own, wanted), np.arange(len(own))):
            return x
        raise ValueError(
            f"{name} was built for the variables in another order than the data's columns; "
            "build the partition in the columns' order, as in labels[data.columns]"
        )
    return _tensor(x)[..., by_name(name, own, wanted)]


def _loadings(x: Given, partition: Partition, matrix: Given) -> TensorVariable:
    n = partition.n
    if isinstance(x, pd.DataFrame | xr.DataArray) and x.ndim == 2:
        x = _tensor(_in_order("loadings", x.T, partition)).T
    tensor = _tensor(np.zeros((n, 0)) if x is None else x)
    if tensor.ndim < 2 or tensor.type.shape[-2] not in (None, n):
        raise ValueError(
            f"loadings must have a row for each of the {n} variables and a column for each "
            f"factor, but its shape is {tensor.type.shape}"
        )
    try:
        q = known_length(tensor, -1, "the number of factors", "loadings")
    except ValueError:  # a placeholder, as in a CustomDist; the matrix may still say how many
        size = pt.atleast_1d(_tensor(matrix)).type.shape[-1]
        if size is None or size < partition.K:
            raise
        q = size - partition.K
    return pt.specify_shape(tensor, (*tensor.type.shape[:-2], n, q))


def known_length(x: TensorVariable, axis: int, what: str, name: str) -> int:
    """The length of an axis, which a variable that was given dims lacks in its type."""
    if (length := x.type.shape[axis]) is not None:
        return length
    try:
        return int(x.shape[axis].eval(mode="FAST_COMPILE"))
    except MissingInputError:
        raise ValueError(
            f"{what} is unknown; fix the shape of {name} with pt.specify_shape"
        ) from None


def _tensor(x: Given) -> TensorVariable:
    x = x.to_numpy() if isinstance(x, pd.Series | pd.DataFrame | xr.DataArray) else x
    tensor = pt.as_tensor(floats(x) if isinstance(x, np.ndarray | float | int) else x)
    return tensor.astype(pytensor.config.floatX)


def by_name(name: str, own: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Where each wanted name lies among the ``own`` names of an argument, which may have more."""
    own = flat_index(own)
    positions = match_names(own, wanted)
    if (positions < 0).any():
        advice = "add it"
        if (positions < 0).all():
            advice = mismatch_hint(own, wanted, "an array to match by position")
        raise ValueError(
            f"{name} is matched by name, and has no entry for {quote(wanted[positions < 0])}; "
            + advice
        )
    return positions


def _vector(name: str, x: Given, length: int, what: str) -> TensorVariable:
    tensor = pt.atleast_1d(_tensor(x))
    if tensor.type.shape[-1] == 1:
        return tensor * floats(np.ones(length))
    if tensor.type.shape[-1] not in (None, length):
        raise ValueError(
            f"the last axis of {name} has length {tensor.type.shape[-1]}, "
            f"but the partition has {length} {what}"
        )
    return pt.specify_shape(tensor, (*tensor.type.shape[:-1], length))


def block_matrix(name: str, x: Given, partition: Partition) -> tuple[Partition, TensorVariable]:
    """A matrix (..., K, K) as a tensor, and the partition with its blocks in the matrix's order."""
    if isinstance(x, pd.DataFrame) and name != "chol":
        x = x.iloc[tuple(by_name(name, axis, partition.labels) for axis in x.axes)]
    elif isinstance(x, xr.DataArray) and x.shape[-2:] == (partition.K, partition.K):
        axes = [flat_index(x.indexes[dim]) for dim in x.dims[-2:] if dim in x.indexes]
        if axes:
            rows = array_order(name, axes[0], partition.labels)
            columns = (
                rows if axes[-1].equals(axes[0]) else array_order(name, axes[-1], partition.labels)
            )
            partition = reordered(partition, np.argsort(rows))
            x = x.to_numpy()[..., columns[np.argsort(rows)]]
    partition = reordered(partition, order_of(name, x, partition, 2))
    built_for = (BuiltFor.partition(x) or partition).sizes
    if not np.array_equal(built_for, partition.sizes):
        raise ValueError(
            f"{name} was built for blocks of sizes {quote(built_for)}, but the data's have sizes "
            f"{quote(partition.sizes)}; give both the same partition, as in labels[data.columns]"
        )
    return partition, _square(name, x, partition.K, "block")


def _square(name: str, x: Given, K: int, what: str) -> TensorVariable:
    tensor = _tensor(x)
    if tensor.ndim == 0 and K == 1:
        tensor = tensor[None, None]
    if tensor.ndim < 2 or any(size not in (None, K) for size in tensor.type.shape[-2:]):
        raise ValueError(
            f"{name} must be {K} × {K}, one row and column per {what}, "
            f"but its shape is {tensor.type.shape}"
        )
    return pt.specify_shape(tensor, (*tensor.type.shape[:-2], K, K))
