"""The groups ``log_likelihood`` and ``log_prior``, which `sample` adds whoever drew the trace."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import pymc as pm
from pymc.stats import compute_log_prior

from pymc_block._util.compat import get_group
from pymc_block._util.messages import quote, warn
from pymc_block._util.types import FitResult
from pymc_block.engines.nuts.view import view_of

#: The groups in which a sampler records the model's variables.
_DRAWS = (
    *("posterior", "warmup_posterior"),
    *("unconstrained_posterior", "warmup_unconstrained_posterior"),
)


@contextmanager
def keeping_draws(task: str) -> Iterator[None]:
    """Turn an error in a ``task`` that follows the sampling into a warning."""
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0]  # PyTensor appends the whole node
        warn(f"the draws are kept, but pb.sample could not {task}: {type(error).__name__}: {cause}")


def as_names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


@dataclass(frozen=True)
class Densities:
    """The densities that ``idata_kwargs`` asks for."""

    model: pm.Model
    #: The names of the variables in each group.
    groups: dict[str, list[str]]
    #: The free variables that ``var_names`` leaves out. They are recorded until `add` has run.
    borrowed: list[str]

    @classmethod
    def read(
        cls, model: pm.Model, idata_kwargs: Mapping[str, Any], var_names: Sequence[str] | None
    ) -> Self:
        groups = {}
        for group, kind, variables in [
            ("log_likelihood", "observed", model.observed_RVs),
            ("log_prior", "free", model.free_RVs),
        ]:
            known = [x.name for x in variables]
            if wanted := idata_kwargs.get(group):
                groups[group] = known if wanted is True else as_names(wanted)
                if unknown := [name for name in groups[group] if name not in known]:
                    raise ValueError(
                        f"idata_kwargs[{group!r}] has {quote(unknown)}, but the model's {kind} "
                        f"variables are {quote(known, 10)}"
                    )
        borrowed = []
        if groups and var_names:
            borrowed = [x.name for x in model.free_RVs if x.name not in as_names(var_names)]
        return cls(model, groups, borrowed)

    def add(self, idata: FitResult, compile_kwargs: Mapping[str, Any]) -> None:
        """Add the groups to a trace. If that works, take the ``borrowed`` variables out of it."""
        for group, names in self.groups.items():
            compute = pm.compute_log_likelihood if group == "log_likelihood" else compute_log_prior
            with keeping_draws(f"compute the {group}"):
                compute(
                    idata,
                    var_names=names,
                    model=view_of(self.model),  # PyMC refuses a model that has initial values
                    progressbar=False,
                    compile_kwargs=dict(compile_kwargs),
                )
        if self.borrowed and all(get_group(idata, group) is not None for group in self.groups):
            self._drop_borrowed(idata)

    def _drop_borrowed(self, idata: FitResult) -> None:
        values = [self.model.rvs_to_values[self.model[name]].name for name in self.borrowed]
        dropped = {*self.borrowed, *values}
        if dropped.issuperset(idata.posterior.data_vars):  # nothing else could be recorded
            return
        for name in _DRAWS:
            if (draws := get_group(idata, name)) is not None:
                kept = [x for x in draws.data_vars if x not in dropped]
                idata[name] = draws[kept]  # type: ignore[index]
