"""A model in other coordinates, which leaves the user's model as it is."""

import inspect
from collections.abc import Mapping
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

#: What a model knows of its variables, apart from their transforms and initial values.
_TABLES = (
    *("named_vars", "named_vars_to_dims", "values_to_rvs", "rvs_to_values"),
    *("free_RVs", "observed_RVs", "deterministics", "potentials", "data_vars"),
)


def view_of(
    model: pm.Model,
    transforms: Mapping[Variable, Any] | None = None,
    initial_values: Mapping[Variable, Any] | None = None,
) -> pm.Model:
    """A plain model of the same variables. By default it has their transforms, and no initvals.

    PyMC cannot copy every model, and a frozen model caches graphs that depend on its transforms.
    So this is a new model, which shares the variables and none of the cache.
    """
    view = pm.Model(check_bounds=model.check_bounds, model=None)
    for dim, length in model.dim_lengths.items():
        view.add_coord(dim, model.coords.get(dim), length=length)
    for table in _TABLES:
        setattr(view, table, getattr(model, table))
    view.rvs_to_transforms = dict(model.rvs_to_transforms if transforms is None else transforms)
    view.rvs_to_initial_values = dict(initial_values or {})
    return view


def has_own_logp(model: pm.Model) -> bool:
    """Whether the model's class redefines the log density, which a view would not follow."""
    return inspect.unwrap(type(model).logp) is not pm.Model.logp
