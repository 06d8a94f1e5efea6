"""From the arguments of a distribution of rows to the parameters of its random variable."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable

from pymc_block._messages import quote
from pymc_block.algebra.canonical import PLACEHOLDER
from pymc_block.algebra.partition import Partition, flat_index
from pymc_block.distributions.linalg import floats
from pymc_block.distributions.markers import RhoToCanonical, factor


def canonical_parameters(
    partition: Partition, mu: Any, sigma: Any, A: Any, chol: Any, lam: Any, rho: Any
) -> list[TensorVariable]:
    """(mu, sigma, chol, lam, codes), with full static core shapes."""
    given = [name for name, x in {"A": A, "chol": chol, "rho": rho}.items() if x is not None]
    if len(given) != 1:
        raise ValueError(
            f"give exactly one of A, chol and rho, not {' and '.join(given) or 'none'}"
        )
    sizes, K, several = partition.sizes, partition.K, partition.sizes > 1
    if rho is not None:
        if lam is not None:
            raise ValueError("rho fixes lam = 1 − diag(rho); give lam only with A or chol")
        chol, lam = RhoToCanonical.of(_matrix("rho", rho, partition), sizes)
    elif lam is None and several.any():
        raise ValueError(f"{given[0]} needs lam, the {K} within-block eigenvalues")
    else:
        lam = _vector("lam", PLACEHOLDER if lam is None else lam, partition.labels, K, "blocks")
        lam = lam if several.all() else pt.where(several, lam, floats(PLACEHOLDER))
        if A is not None:
            chol, lam = factor(_matrix("A", A, partition), lam)
        else:
            chol = _matrix("chol", chol, partition)
            lam = _spoilt_unless_lower(chol, lam)

    mu, sigma = _by_variable(partition, mu=mu, sigma=1.0 if sigma is None else sigma)
    return [mu, sigma, chol, lam, pt.as_tensor(np.array(partition.codes))]


def factor_parameters(
    partition: Partition,
    mu: Any,
    sigma: Any,
    weights: Any,
    noise: Any,
    loadings: Any,
    cov: Any,
    chol: Any,
) -> list[TensorVariable]:
    """(mu, sigma, weights, noise, loadings, chol, codes), with full static core shapes."""
    if (cov is None) == (chol is None):
        raise ValueError(
            f"give exactly one of cov and chol, not {'none' if cov is None else 'both'}"
        )
    sigma = 1.0 if sigma is None else sigma
    *vectors, noise = _by_variable(partition, mu=mu, sigma=sigma, weights=weights, noise=noise)
    if isinstance(cov, pd.DataFrame):
        others = flat_index(cov.columns).difference(partition.labels, sort=False)
        others = loadings.columns if isinstance(loadings, pd.DataFrame) else others
        names = partition.labels.append(others[:0] if loadings is None else others)
        cov = cov.iloc[tuple(_by_name("cov", axis, names) for axis in cov.axes)]
    loadings = _loadings(loadings, partition)
    size, what = partition.K + loadings.type.shape[-1], "block, and then per factor"
    if chol is None:
        chol, noise = factor(_square("cov", cov, size, what), noise)
    else:
        chol = _square("chol", chol, size, what)
        noise = _spoilt_unless_lower(chol, noise)
    return [*vectors, noise, loadings, chol, pt.as_tensor(np.array(partition.codes))]


def _spoilt_unless_lower(chol: TensorVariable, positive: TensorVariable) -> TensorVariable:
    """NaN for a vector that logp checks, if ``chol`` has entries above its diagonal."""
    lower = (pt.eq(chol, 0) | np.tri(chol.type.shape[-1], dtype=bool)).all(axis=(-2, -1))
    return pt.where(lower[..., None], positive, floats(np.nan))


def _by_variable(partition: Partition, **given: Any) -> list[TensorVariable]:
    names, n = partition.variables, partition.n
    return [_vector(name, x, names, n, "variables") for name, x in given.items()]


def _loadings(x: Any, partition: Partition) -> TensorVariable:
    n = partition.n
    if isinstance(x, pd.DataFrame) and partition.variables is not None:
        x = x.iloc[_by_name("loadings", x.index, partition.variables)]
    tensor = _tensor(np.zeros((n, 0)) if x is None else x)
    if tensor.ndim < 2 or tensor.type.shape[-2] not in (None, n):
        raise ValueError(
            f"loadings must have a row for each of the {n} variables and a column for each "
            f"factor, but its shape is {tensor.type.shape}"
        )
    if (q := tensor.type.shape[-1]) is None:  # as for a variable that was given dims
        try:
            q = int(pm.draw(tensor.shape[-1], mode="FAST_COMPILE"))
        except MissingInputError:
            raise ValueError(
                "the number of factors is unknown; fix the last axis of loadings "
                "with pt.specify_shape"
            ) from None
    return pt.specify_shape(tensor, (*tensor.type.shape[:-2], n, q))


def _tensor(x: Any) -> TensorVariable:
    x = x.to_numpy() if isinstance(x, pd.Series | pd.DataFrame) else x
    tensor = pt.as_tensor(floats(x) if isinstance(x, np.ndarray | float | int) else x)
    return tensor.astype(pytensor.config.floatX)


def _by_name(name: str, own: pd.Index, wanted: pd.Index) -> np.ndarray:
    positions = flat_index(own).get_indexer(wanted)
    if (positions < 0).any():
        raise ValueError(
            f"{name} is matched by name, and has no entry for {quote(wanted[positions < 0])}; "
            "add it, or pass an array to match by position"
        )
    return positions


def _vector(name: str, x: Any, names: pd.Index | None, length: int, what: str) -> TensorVariable:
    if names is not None and isinstance(x, pd.Series | pd.DataFrame):
        x = x.to_numpy()[..., _by_name(name, x.axes[-1], names)]
    built_for = getattr(getattr(x, "tag", None), "variables", None)
    if built_for is not None and names is not None and not built_for.equals(names):
        raise ValueError(
            f"{name} was built for the variables in another order than the data's columns; "
            "build the partition in the columns' order, as in labels[data.columns]"
        )
    tensor = pt.atleast_1d(_tensor(x))
    if tensor.type.shape[-1] == 1:
        return tensor * floats(np.ones(length))
    if tensor.type.shape[-1] not in (None, length):
        raise ValueError(
            f"the last axis of {name} has length {tensor.type.shape[-1]}, "
            f"but the partition has {length} {what}"
        )
    return pt.specify_shape(tensor, (*tensor.type.shape[:-1], length))


def _matrix(name: str, x: Any, partition: Partition) -> TensorVariable:
    if isinstance(x, pd.DataFrame) and name != "chol":
        x = x.iloc[tuple(_by_name(name, axis, partition.labels) for axis in x.axes)]
    built_for = getattr(getattr(x, "tag", None), "sizes", partition.sizes)
    if not np.array_equal(built_for, partition.sizes):
        raise ValueError(
            f"{name} was built for blocks of sizes {quote(built_for)}, but the data's have sizes "
            f"{quote(partition.sizes)}; give both the same partition, as in labels[data.columns]"
        )
    return _square(name, x, partition.K, "block")


def _square(name: str, x: Any, K: int, what: str) -> TensorVariable:
    tensor = _tensor(x)
    if tensor.ndim == 0 and K == 1:
        tensor = tensor[None, None]
    if tensor.ndim < 2 or any(size not in (None, K) for size in tensor.type.shape[-2:]):
        raise ValueError(
            f"{name} must be {K} × {K}, one row and column per {what}, "
            f"but its shape is {tensor.type.shape}"
        )
    return pt.specify_shape(tensor, (*tensor.type.shape[:-2], K, K))
