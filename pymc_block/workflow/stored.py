"""The layout of a fit, which is also the format of a saved one. docs/results.md describes it."""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_block._compat import get_group, make_result
from pymc_block.algebra.matrix import BlockMatrix
from pymc_block.algebra.partition import Partition
from pymc_block.engines.exact import ExactPosterior
from pymc_block.model.conjugate import Conjugate
from pymc_block.model.draws import Draws
from pymc_block.tables import Table, read_new_rows
from pymc_block.tables.coordinates import BLOCK, DIMS, FEATURE, OBS, OTHER, as_text, coordinates
from pymc_block.workflow.problem import Problem

FORMAT = 1
SAMPLE = ("chain", "draw")
_CONJUGATE = {
    "scale": (BLOCK, OTHER),
    "dof": (),
    "average_dof": (),
    "lam_scale": (BLOCK,),
    "lam_dof": (BLOCK,),
}


def write(
    problem: Problem,
    draws: dict[str, np.ndarray],
    stats: xr.Dataset,
    log_likelihood: np.ndarray | None,
    exact: ExactPosterior | None,
    facts: dict[str, Any],
) -> Any:
    """The ArviZ object for draws of shape (chain, draw, ...)."""
    table, blocks, options = problem.table, problem.partition, problem.options
    coords = coordinates(table, blocks) | {name: stats[name].values for name in SAMPLE}

    def group(variables: dict[str, tuple[Any, Any]]) -> xr.Dataset:
        dataset = xr.Dataset(variables)
        return dataset.assign_coords({dim: np.asarray(coords[dim]) for dim in dataset.dims})

    constants: dict[str, Any] = {"block_index": ((FEATURE,), np.array(blocks.codes))}
    constants["block_size"] = (BLOCK,), np.array(blocks.sizes)
    center, form = problem.settings.prior_center, "default"
    if isinstance(center, Partition):
        constants["prior_group"], form = ((BLOCK,), np.array(center.codes)), "partition"
    elif isinstance(center, BlockMatrix):
        constants["prior_A"], form = (DIMS["A"], center.A), "matrix"
        constants["prior_lam"] = DIMS["lam"], center.lam
    if exact is not None:
        for name, dims in _CONJUGATE.items():
            constants[f"conjugate_{name}"] = dims, getattr(exact.conjugate, name)
        constants["mean"], constants["scale"] = ((FEATURE,), exact.mean), ((FEATURE,), exact.scale)
        constants["mean_variance"] = (), exact.mean_variance

    groups = {
        "posterior": group({name: (SAMPLE + DIMS[name], x) for name, x in draws.items()}),
        "sample_stats": stats,
        "observed_data": group({"x": ((OBS, FEATURE), table.values)}),
        "constant_data": group(constants),
    }
    if log_likelihood is not None:
        groups["log_likelihood"] = group({"x": ((*SAMPLE, OBS), log_likelihood)})
    scales = "sampled" if exact is None and problem.samples_scales else "fixed"
    groups["posterior"].attrs = {
        "pymc_block_format": FORMAT,
        "pymc_block_version": version("pymc-block"),
        "method": "nuts" if exact is None else "exact",
        "kind": options.kind,
        "likelihood": options.likelihood,
        "center": int(options.center),
        "scales": scales if options.kind == "correlation" else "per block",
        "prior_center": form,
        "named_columns": int(table.columns is not None),
        **facts,
    }
    return make_result(groups)


def is_fit(idata: Any) -> bool:
    """Whether this is an ArviZ object, or the posterior group of one."""
    return isinstance(idata, xr.Dataset | xr.DataTree) or hasattr(idata, "posterior")


@dataclass(frozen=True)
class Fit:
    """A result of `fit`, fresh or loaded, read back."""

    posterior: xr.Dataset
    constants: xr.Dataset
    observed: xr.Dataset | None
    partition: Partition

    @classmethod
    def read(cls, idata: Any) -> "Fit":
        posterior, constants = get_group(idata, "posterior"), get_group(idata, "constant_data")
        if posterior is None or constants is None or "pymc_block_format" not in posterior.attrs:
            raise TypeError(
                "expected a whole result of pymc_block.fit, with its posterior and constant_data "
                f"groups, but this {type(idata).__name__} is none"
            )
        if (found := int(posterior.attrs["pymc_block_format"])) > FORMAT:
            raise ValueError(
                f"this fit has format {found}, and this release reads up to {FORMAT}; "
                "upgrade pymc_block"
            )
        posterior = posterior.expand_dims([dim for dim in SAMPLE if dim not in posterior.dims])
        labels, codes = constants.indexes[BLOCK], constants["block_index"].values
        features = constants.indexes[FEATURE]
        for dim, whole in {BLOCK: labels, OTHER: labels, FEATURE: features}.items():
            if dim not in posterior.indexes or not posterior.indexes[dim].equals(whole):
                raise ValueError(
                    f"the fit was cut or reordered along {dim!r}; select only chains and draws"
                )
        if not np.array_equal(np.bincount(codes), constants["block_size"]):
            raise ValueError(
                "the fit was cut to some of its blocks or variables; select only chains and draws"
            )
        partition = Partition(codes)
        partition.labels = labels.rename(None)
        if posterior.attrs["named_columns"]:
            partition.variables = features.rename(None)
        return cls(posterior, constants, get_group(idata, "observed_data"), partition)

    def values(self, name: str) -> np.ndarray:
        """The draws of one variable, with the chains joined."""
        x = self.posterior[name].transpose(*SAMPLE, *DIMS[name]).values
        return x.reshape(-1, *x.shape[2:])

    def draws(self) -> Draws:
        named = {
            name: self.values(name)
            for name in ("rho", "sigma", "mu", "nu")
            if name in self.posterior
        }
        return make_draws(named, self.partition)

    def exact(self) -> ExactPosterior | None:
        """The closed form, if the fit has one."""
        if self.posterior.attrs["method"] != "exact":
            return None
        stored = {name: x.values[()] for name, x in self.constants.items()}
        terms = {name: stored[f"conjugate_{name}"] for name in _CONJUGATE}
        conjugate = Conjugate(**terms, sizes=self.partition.sizes)
        mean, scale, variance = stored["mean"], stored["scale"], float(stored["mean_variance"])
        return ExactPosterior(conjugate, mean, scale, variance, self.partition)

    def read_rows(self, rows: Any, *, partial: bool = False) -> Table:
        """New rows, with their columns matched to the fit's."""
        blocks = self.partition
        return read_new_rows(rows, blocks.n, blocks.variables, partial=partial, spell=self.spell)

    def spell(self, names: pd.Index, among: pd.Index | None = None) -> pd.Index:
        """Names as the fit has stored them, among its columns or its blocks."""
        among = self.partition.variables if among is None else among
        return as_text(names) if among is not None and among.inferred_type == "string" else names


def make_draws(named: dict[str, np.ndarray], blocks: Partition) -> Draws:
    """`Draws` from arrays by name, with one leading axis."""
    mu = named.get("mu", np.broadcast_to(0.0, named["sigma"].shape))
    return Draws(blocks, named["rho"], named["sigma"], mu, named.get("nu"))
