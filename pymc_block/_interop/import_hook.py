"""An import hook for modules that no longer exist, since pickles of earlier releases name them.

The alternative is a file for each of some twenty old modules. The hook comes last in
``sys.meta_path``, so Python asks it only for a module that nothing else has found. If a program
removes the hook, an old pickle raises ModuleNotFoundError.
"""

import sys
from collections.abc import Callable, Collection, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TypeAlias

#: From a module's name to its ``__getattr__``.
Forward: TypeAlias = Callable[[str], Callable[[str], object]]


class _StandIns(MetaPathFinder, Loader):
    def __init__(self, modules: Collection[str], forward: Forward) -> None:
        self.modules = modules
        self.forward = forward

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in self.modules else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = self.forward(module.__name__)


def stand_in_for(modules: Collection[str], forward: Forward) -> None:
    """Make these modules importable."""
    sys.meta_path.append(_StandIns(modules, forward))
