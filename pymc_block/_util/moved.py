"""The modules of earlier releases, which pickles name, as stand-ins for today's."""

from collections.abc import Callable
from importlib import import_module
from pkgutil import iter_modules

from pymc_block._interop.import_hook import stand_in_for

_PACKAGE = "pymc_block."
_OPS = "correlation_factor density kernel_op markers quadratic sums triangular"
_CLASSICAL = "likelihood_ratio regression score standard_errors summary"

#: Where the names of each are now.
MOVED: dict[str, tuple[str, ...]] = {
    "_messages": ("_util.messages",),
    "algebra.partition": ("labels.partition",),
    "algebra.provenance": ("labels.provenance",),
    "distributions.conjugate_prior": ("distributions.priors.conjugate",),
    "distributions.correlation_prior": ("distributions.priors.correlation",),
    "distributions.priors": ("distributions.priors.covariance",),
    "distributions.whitening": ("distributions.priors.whitening",),
    **{f"distributions.{name}": (f"distributions.ops.{name}",) for name in _OPS.split()},
    "estimation": (),
    "estimation.conjugate": ("model.blocks.conjugate",),
    "estimation.mle": ("classical.mle", "model.blocks.maximum"),
    **{f"estimation.{name}": (f"classical.{name}",) for name in _CLASSICAL.split()},
    "model.conjugate": ("model.blocks.conjugate",),
    "workflow.compare": ("workflow.compare.partitions", "workflow.compare.ranking"),
    "workflow.ranking": ("workflow.compare.ranking",),
    "workflow.track": ("workflow.track.result",),
}


def forward(module: str) -> Callable[[str], object]:
    """The ``__getattr__`` of a moved module, or of the package that has taken its name."""

    def find(name: str) -> object:
        # Import machinery probes a package for its submodules and for dunder names.
        if not name.startswith("__") and not _is_submodule(module, name):
            for home in MOVED[module.removeprefix(_PACKAGE)]:
                if hasattr(found := import_module(_PACKAGE + home), name):
                    return getattr(found, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def _is_submodule(module: str, name: str) -> bool:
    return any(found.name == name for found in iter_modules(import_module(module).__path__))


def restore_old_modules() -> None:
    """Make each of `MOVED` importable."""
    stand_in_for({_PACKAGE + name for name in MOVED}, forward)
