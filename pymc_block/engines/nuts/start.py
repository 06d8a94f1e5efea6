"""Start a model at closed-form estimates, without changing its posterior."""

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_fn
from pymc.pytensorf import extract_obs_data
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_block.algebra import canonical
from pymc_block.distributions.base import constant
from pymc_block.distributions.ops.patterns import as_regression
from pymc_block.distributions.priors.correlation import BlockCorrelationRV
from pymc_block.distributions.rows import RowRV
from pymc_block.distributions.transform import BlockCorrelation
from pymc_block.engines.nuts.centring import latent_rows
from pymc_block.engines.nuts.points import Shapes, evaluate, join
from pymc_block.engines.nuts.structure import (
    Rows,
    find_rows,
    in_plain_order,
    observed_below,
    parents,
    places,
    plain_variable,
)
from pymc_block.engines.nuts.view import view_of
from pymc_block.labels.partition import Partition, as_partition
from pymc_block.model.blocks.moments import Moments

#: Rows of uncorrelated variables that are added to the data's, so that an estimate always exists.
_PRIOR_ROWS = 2.0
#: Gives the value of a graph of the model's variables at the start.
AtStart: TypeAlias = Callable[[Variable], np.ndarray]


def at_estimates(
    model: pm.Model, initvals: Mapping[Any, Any], seed: int, *, same_coordinates: bool
) -> tuple[pm.Model, np.ndarray, Shapes]:
    """A view of the model, its starting point, and the shapes of its value variables.

    Variables that were given no initial value start at the estimates. Unless they must keep the
    ``same_coordinates``, the correlations get those that ``start=`` would have given them, and
    latent block variables are centred.
    """
    given = {rv: x for rv, x in model.rvs_to_initial_values.items() if x is not None}
    given |= convert_str_to_rv_dict(model, dict(initvals))
    scales, estimates, transforms = {}, {}, dict(model.rvs_to_transforms)
    if not same_coordinates:
        transforms |= {rows.variable: None for rows in latent_rows(model)}
    found = [(rows, x) for rows in find_rows(model) if (x := _residuals(model, rows)) is not None]
    # A parameter that several variables share gets the estimate from the most rows.
    for rows, residuals in sorted(found, key=lambda pair: len(pair[1])):
        sd = np.sqrt(np.nanmean(residuals**2, axis=0))
        scales[rows.params[1]] = sd
        for rv, blocks in _correlations(model, rows.params[2:], rows.blocks):
            rho = estimates[rv] = _correlation(np.nan_to_num(residuals / sd), blocks)
            if not same_coordinates:
                transforms[rv] = _moved(transforms[rv], rho, len(residuals))
    # PyMC cannot take numbers as the initial values of variables from `pymc.dims`.
    named = {rv: x for rv, x in given.items() if hasattr(rv, "dims") and not isinstance(x, str)}
    others = {rv: x for rv, x in given.items() if rv not in named}
    view = view_of(model, transforms, others)
    initial = make_initial_point_fn(model=view)(seed)
    # A variable that has lost its transform here keeps the name of its value variable.
    for rv in (rv for rv in model.free_RVs if transforms[rv] is None):
        initial[model.rvs_to_values[rv].name] = initial[rv.name]
    point, shapes = join(view, initial)
    at, at_start = places(view, shapes), partial(evaluate, view, shapes, point)
    for sigma, sd in scales.items():
        if (rv := _free_variable(model, sigma, at_start)) is not None:
            estimates[rv] = sd if at_start(rv).size == sd.size else np.asarray(sd.mean())
    values = estimates | named
    for rv in model.free_RVs:  # in this order, since a variable's bounds may be earlier variables
        if rv in values and rv not in others:
            coordinates = coordinates_of(rv, transforms[rv], values[rv], at_start)
            # An estimate may lie outside its prior's support.
            point[at[rv]] = np.where(
                np.isfinite(coordinates) | (rv in named), coordinates, point[at[rv]]
            )
    return view, point, shapes


def stages(model: pm.Model, shapes: Shapes) -> list[np.ndarray]:
    """Masks of the coordinates to maximise over in turn: those of the means, and of the spreads.

    With the spreads held, the first is generalised least squares. The parameters of other
    variables' priors are never among them, as their mode may be the neck of a funnel. Nor are
    the constrained variables of a mean, which are those parameters in a non-centred model. A
    latent block variable counts among the means, and so does what its observations add to it.
    """
    at, observed = places(model, shapes), set(model.observed_RVs)
    held = parents(model, [x for rv in model.free_RVs for x in rv.owner.inputs])
    means, spreads = np.zeros((2, sum(x.size for x in at.values())), dtype=bool)
    for rows in (rows for rows in find_rows(model) if rows.variable in observed):
        of_mean = parents(model, rows.params[:1])
        for rv in set(parents(model, rows.params)).difference(held):
            if rv in of_mean:
                means[at[rv]] = model.rvs_to_transforms[rv] is None
            else:
                spreads[at[rv]] = True
    for rows in (rows for rows in find_rows(model) if rows.variable not in observed):
        nodes = [plain_variable(rv).owner for rv in observed_below(model, rows.variable)]
        below = [x for node in nodes for x in node.inputs if rows.variable in parents(model, [x])]
        for rv in parents(model, [rows.params[0], *below]) if below else ():
            is_block = isinstance(plain_variable(rv).owner.op, RowRV)
            free = rv not in parents(model, rows.params[1:]) and model.rvs_to_transforms[rv] is None
            means[at[rv]] |= is_block or free
    return [means, spreads]


def coordinates_of(rv: Variable, transform: Any, x: Any, at_start: AtStart) -> np.ndarray:
    """The coordinates at which a free variable is x."""
    x, shape = np.asarray(x, dtype=rv.dtype), at_start(rv).shape
    x = x.reshape(shape) if x.size == prod(shape) else np.broadcast_to(x, shape)
    if transform is None:
        return x
    return at_start(transform.forward(rv.type.make_constant(np.array(x)), *rv.owner.inputs))


def _residuals(model: pm.Model, rows: Rows) -> np.ndarray | None:
    """The observed rows (T, n) less their least-squares mean, or None if they give no estimate."""
    n, mu = rows.blocks.n, rows.params[0]
    if rows.variable not in model.observed_RVs:
        return None
    try:
        values = np.asarray(extract_obs_data(model.rvs_to_values[rows.variable]), dtype=float)
    except TypeError:  # they are a function of other variables
        return None
    values = in_plain_order(rows.variable, values)
    if values.shape[-1:] != (n,):
        return None
    if set(ancestors([mu])).isdisjoint(model.basic_RVs):
        residuals = (values - mu.eval(mode="FAST_COMPILE")).reshape(-1, n)
    else:
        values = values.reshape(-1, n)
        X, gaps = _covariates(mu, len(values)), np.isnan(values)
        means = np.nansum(values, axis=0) / np.maximum((~gaps).sum(axis=0), 1)
        residuals = values - means - X @ np.linalg.lstsq(X, np.where(gaps, 0, values - means))[0]
    return residuals if (np.nansum(residuals**2, axis=0) > 0).all() else None


def _covariates(mu: Variable, T: int) -> np.ndarray:
    """The centred covariates (T, p) of a regression mean, if they leave most of the rows free."""
    regression = as_regression(mu)
    X = np.empty((T, 0)) if regression is None else regression.design.eval(mode="FAST_COMPILE")
    usable = len(X) == T > 2 * X.shape[1] and np.isfinite(X).all()
    return X - X.mean(axis=0) if usable else np.empty((T, 0))


def _free_variable(model: pm.Model, sigma: Variable, at_start: AtStart) -> Variable | None:
    """The free variable that ``sigma`` is, but for its shape."""
    found = parents(model, [sigma])
    if len(found) != 1 or model.rvs_to_transforms[found[0]] is None:
        return None
    (rv,) = found
    trial = np.full(at_start(rv).shape, np.e, dtype=rv.dtype)
    return rv if np.allclose(sigma.eval({rv: trial}, mode="FAST_COMPILE"), np.e) else None


def _correlations(
    model: pm.Model, graphs: list[Variable], blocks: Partition, nested: bool = False
) -> list[tuple[Variable, Partition]]:
    """The one `BlockCorrelationPrior` behind these graphs, and then those of its centre.

    Each comes with its blocks for the data's variables. One that has a start is left out, and one
    with batch axes ends the search. Only a ``nested`` one may have coarser ``blocks``.
    """
    found = []
    for rv in parents(model, graphs):
        node = plain_variable(rv).owner
        if isinstance(node.op, BlockCorrelationRV) and rv.ndim == 2:
            params = node.op.dist_params(node)
            own = getattr(params[4].tag, "blocks", None) if nested else blocks
            if own is not None and np.array_equal(constant(params[4], 1), own.sizes):
                found.append((rv, own, params))
    if len(found) != 1:
        return []
    ((rv, own, params),) = found
    try:
        own = as_partition(own, blocks.variables) if nested else own
        blocks.parents(own)
    except ValueError:  # the data have other variables than the centre
        return []
    if params[4].type.shape[-1] != own.K:
        return []
    above = _correlations(model, params[:4], own, nested=True)
    return above if constant(params[6], 0) else [(rv, own), *above]


def _correlation(z: np.ndarray, blocks: Partition) -> np.ndarray:
    """The paper's Theorem 3 for standardised rows z, shrunk a little toward the identity."""
    moments, weight = Moments.of(z, blocks, len(z)), _PRIOR_ROWS / len(z)
    A = moments.A + weight * np.eye(blocks.K)
    return canonical.to_correlation(A, moments.lam + weight, blocks.sizes)[0]


def _moved(transform: Any, rho: np.ndarray, rows: int) -> Any:
    """A `BlockCorrelation`, perhaps within a transform of `pymc.dims`, with its origin at rho."""
    if isinstance(transform, BlockCorrelation):
        return BlockCorrelation._from_arrays(transform._sizes, rho, rows)
    if isinstance(getattr(transform, "transform", None), BlockCorrelation):
        transform = copy(transform)
        transform.transform = _moved(transform.transform, rho, rows)
    return transform
