"""Block covariance and correlation matrices for PyMC."""

from importlib import import_module as _import_module

import lazy_loader as _lazy

from pymc_block._util.moved import restore_old_modules as _restore_old_modules
from pymc_block._util.version import __version__ as __version__

_restore_old_modules()
_public, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # The adapters stay out of __all__, since each needs a library that may be absent.
    if name in ("dims", "skfolio", "sklearn"):
        return _import_module(f"{__name__}.{name}")
    return _public(name)
