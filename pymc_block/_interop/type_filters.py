"""See the values that ``pm.observe``, ``pm.do`` and ``pm.set_data`` hand to a variable.

PyMC drops a table's names, and has no hook before it does. But it passes the table to a method of
the variable's type, which copies of a model keep. So a variable gets a type of its own, with that
method replaced. No class of PyTensor's is changed.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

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
