"""Write the draws of `sample` as ``pm.sample`` would."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pytensor.graph.basic import Variable

from pymc_block._util.compat import ARVIZ_1, get_group, make_result
from pymc_block._util.types import FitResult
from pymc_block.engines.nuts import sampler
from pymc_block.engines.nuts.any_model import Run, Target
from pymc_block.engines.nuts.recorder import Recorder
from pymc_block.workflow.sample_densities import keeping_draws

#: The keys of ``idata_kwargs`` that `sample` honours.
IDATA_KEYS = ("coords", "dims", "log_likelihood", "log_prior", "include_transformed", "save_warmup")
#: What PyMC's own NUTS calls nutpie's statistics. Either may be the default, so both are given.
_PYMC_NAMES = {
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


class Writer:
    """Makes the ArviZ object. It does all that it can before the sampling, so as to fail early."""

    def __init__(
        self, target: Target, variables: Mapping[str, Variable], idata_kwargs: Mapping[str, Any]
    ) -> None:
        model = target.model
        self._target, self._variables = target, variables
        self._prefixes = ["", "warmup_"] if idata_kwargs["save_warmup"] else [""]
        self._record = Recorder(model, variables, target.shapes, target.start)
        #: How many numbers it records for each draw.
        self.width = self._record.width

        own = {key: idata_kwargs[key] for key in ("coords", "dims") if idata_kwargs.get(key)}
        coords, dims = coords_and_dims_for_inferencedata(model)
        self._labels = {
            "coords": coords | own.get("coords", {}),
            "dims": dims | own.get("dims", {}),
        }
        # This raises if the labels do not fit.
        az.dict_to_dataset(self._record(target.start[None, None]), **self._labels)
        data, self._data = pm.to_inference_data(prior={}, model=model, **own), {}
        for name in ("observed_data", "constant_data"):
            if (group := get_group(data, name)) is not None:
                self._data[name] = group
            elif ARVIZ_1:  # PyMC 6 writes them even when they are empty
                self._data[name] = xr.Dataset()

    def __call__(self, run: Run, attrs: Mapping[str, Any]) -> FitResult:
        model = self._target.model
        library = {"inference_library": "nutpie", "inference_library_version": nutpie.__version__}
        attrs = {**attrs, **library}
        transformed = [x.name for x in model.value_vars if x.name not in model.named_vars]
        groups = {}
        for prefix in self._prefixes:
            draws = self._draws(sampler.points(run.trace, f"{prefix}posterior"))
            apart = {x: draws.pop(x) for x in transformed if x in draws} if ARVIZ_1 else {}
            stats = sampler.statistics(run.trace, f"{prefix}sample_stats")
            stats |= {new: stats[old] for old, new in _PYMC_NAMES.items() if old in stats}
            groups[f"{prefix}posterior"] = az.dict_to_dataset(draws, attrs=attrs, **self._labels)
            groups[f"{prefix}sample_stats"] = az.dict_to_dataset(stats, attrs=attrs)
            if apart:  # PyMC 6 keeps them in a group of their own
                groups[f"{prefix}unconstrained_posterior"] = az.dict_to_dataset(apart)
        return make_result(groups | self._data)

    def _draws(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The variables at the points. If some fail, the others, and all the free variables."""
        with suppress(Exception):
            return self._record(points)
        target = self._target
        draws: dict[str, np.ndarray] = {}
        free = {rv.name: rv for rv in target.model.free_RVs}
        for name, x in {**free, **self._variables}.items():
            with keeping_draws(f"record {name!r}"):
                draws |= Recorder(target.model, {name: x}, target.shapes, target.start)(points)
        return draws
