"""See the values that ``pm.observe``, ``pm.do`` and ``pm.set_data`` hand to a variable.

PyMC drops a table's names, and has no hook before it does. But it passes the table to a method of
the variable's type, which copies of a model keep. So a variable gets a type of its own, with that
method replaced. No class of PyTensor's is changed. If PyMC takes another way, `filters_are_called`
is false, and the callers warn that tables are matched by position.
"""

from collections.abc import Callable
from copy import copy
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable


def replace_filter_variable(x: Variable, function: Callable[..., Variable], *first: Any) -> None:
    """``pm.observe`` and ``pm.do`` then call ``function(x's plain type, *first, given)``."""
    plain, x.type = x.type, copy(x.type)
    x.type.make_variable = plain.make_variable  # so that no other variable gets this type
    x.type.filter_variable = partial(function, plain, *first)


def replace_filter(shared: SharedVariable, function: Callable[..., Any]) -> None:
    """Each new value of a shared variable then goes through ``function``."""
    container = shared.container
    container.type = copy(container.type)
    container.type.filter = function


@cache
def filters_are_called() -> bool:
    """Whether PyMC's three functions reach the replaced methods, tried on a tiny model."""
    table, seen = pd.Series([1.0], dtype=pytensor.config.floatX), set()

    def see_table(plain: Any, name: str, given: Any, *args: Any, **kwargs: Any) -> Variable:
        if given is table:
            seen.add(name)
        return plain.filter_variable(given, *args, **kwargs)

    def see_values(*args: Any, **kwargs: Any) -> np.ndarray:
        seen.add("set")
        return data.type.filter(*args, **kwargs)

    with pm.Model(model=None) as model:
        for name in ("observe", "do"):
            replace_filter_variable(pm.Flat(name, shape=1), see_table, name)
        data = pm.Data("set", np.zeros(1))
    pm.observe(model, {"observe": table})
    pm.do(model, {"do": table})
    replace_filter(data, see_values)
    pm.set_data({"set": table}, model)
    return seen == {"observe", "do", "set"}
