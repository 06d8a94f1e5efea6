"""The likelihood of each cell of a latent block variable, read from the model's graph."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_block._util.messages import quote, warn
from pymc_block.engines.nuts.interpreted import Interpreted
from pymc_block.engines.nuts.points import lowered, plain_tensor
from pymc_block.engines.nuts.structure import observed_below, parents
from pymc_block.workflow.trace.graph import Graph
from pymc_block.workflow.trace.variable import RowVariable

#: The draws under which each cell is moved, to see which observations follow it.
_PROBED_DRAWS = 3
#: A log density that changes by less than this share has only been rounded otherwise.
_ROUNDING = 1e-12
_BY_HAND = "use pm.compute_log_likelihood and az.loo, which leave the latent values in"


class CellLikelihood:
    """For a latent variable's ``draws`` (D, ...), and its `observed_children`.

    Arrays with an entry for each cell are flat. ``totals`` has the sum of each cell's observations,
    or NaN if it has none, and ``discrete`` says which cells have probabilities.
    """

    def __init__(
        self, graph: Graph, variable: RowVariable, children: list[Variable], draws: np.ndarray
    ) -> None:
        self.name, self._shape = variable.name, draws.shape[1:]
        self._each, flat = _log_densities(graph, variable, children), draws.reshape(len(draws), -1)
        sizes = [x.size for x in self._each(0, draws[:1])]
        owners = np.repeat([x.name for x in children], sizes)
        cells = self._find_cells(flat, owners)
        (used,) = np.nonzero(cells >= 0)
        entries = np.ones(len(used)), (cells[used], used)
        self._members = sparse.csr_array(entries, (flat.shape[1], len(cells)))

        values = [graph.values(x)[0].reshape(n, -1) for x, n in zip(children, sizes, strict=True)]
        totals = self._members @ np.concatenate([x.sum(axis=1, dtype=float) for x in values])
        self.totals = np.where(self._members.sum(axis=1) > 0, totals, np.nan)
        self.discrete = self._members @ np.repeat([x.dtype.kind != "f" for x in values], sizes) > 0

    def __call__(self, draw: int, candidates: np.ndarray) -> np.ndarray:
        """The log likelihood (Q, cells) of Q values of each cell, under a draw of all else."""
        return (self._members @ self._of_observations(draw, candidates).T).T

    def _of_observations(self, draw: int, candidates: np.ndarray) -> np.ndarray:
        each = self._each(draw, candidates.reshape(-1, *self._shape))
        joined = np.hstack([x.reshape(len(candidates), -1) for x in each])
        return np.where(np.isnan(joined), -np.inf, joined)

    def _find_cells(self, draws: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The cell that each observation follows, or −1.

        For each binary digit of a cell's number, the cells with a zero there are moved, and then
        those with a one. An observation of one cell follows one move of each pair.
        """
        digits = np.arange(max(draws.shape[1] - 1, 1).bit_length())
        ones = (np.arange(draws.shape[1]) >> digits[:, None]) & 1
        moves = np.vstack([0 * ones[:1], 1 - ones, ones]) * draws.std(axis=0)
        followed = np.zeros((2, len(digits), len(owners)), dtype=bool)
        for draw in np.linspace(0, len(draws) - 1, _PROBED_DRAWS).astype(int):
            found = self._of_observations(draw, draws[draw] + moves)
            if not np.isfinite(found[0]).all():
                raise ValueError(
                    f"the likelihood of {quote(set(owners[~np.isfinite(found[0])]))} is zero or "
                    "NaN under the trace's draws; pass the model that was sampled"
                )
            check_defined(self.name, found)
            followed |= ~np.isclose(found[1:], found[0], _ROUNDING, 0).reshape(followed.shape)
        if (several := followed.all(axis=0).any(axis=0)).any():
            raise ValueError(
                f"{several.sum():,} observations of {quote(set(owners[several]))} depend on "
                f"several cells of {self.name!r}, and loo can integrate out only one at a time; "
                f"let each depend on one cell, directly or through an index, or {_BY_HAND}"
            )
        if (unrelated := ~followed.any(axis=(0, 1))).all():
            raise ValueError(f"no observation changes with {self.name!r}; check its draws")
        if unrelated.any():
            warn(
                f"{unrelated.sum():,} observations of {quote(set(owners[unrelated]))} depend on no "
                f"cell of {self.name!r}, and are not scored"
            )
        return np.where(unrelated, -1, 2**digits @ followed[1])


def check_defined(name: str, log_likelihood: np.ndarray) -> None:
    """Refuse a likelihood (Q, ...) that is zero throughout, as PyMC's is for one bad parameter."""
    if log_likelihood.shape[1] > 1 and np.isneginf(log_likelihood).all(axis=1).any():
        raise ValueError(
            f"the likelihood's parameters are invalid for some values of {name!r}, so loo cannot "
            "integrate over those; pass the variable through a link, such as exp or invlogit"
        )


def observed_children(model: pm.Model, latent: Variable) -> list[Variable]:
    """The observed variables that depend on a latent one, which nothing else that matters may."""
    evidence = set(ancestors([*model.observed_RVs, *model.potentials]))
    between = [
        x for x in model.free_RVs if x in evidence and latent in parents(model, x.owner.inputs)
    ]
    between += [x for x in model.potentials if latent in parents(model, [x])]
    if between:
        raise ValueError(
            f"{quote(x.name for x in between)} depends on {latent.name!r} without being observed, "
            f"so loo cannot integrate a cell out; let the observations depend on {latent.name!r} "
            f"directly, or {_BY_HAND}"
        )
    if not (children := observed_below(model, latent)):
        raise ValueError(
            f"loo needs observations, but {latent.name!r} is not observed in this model, and "
            "nothing observed depends on it"
        )
    return children


def _log_densities(
    graph: Graph, variable: RowVariable, children: list[Variable]
) -> Callable[[int, np.ndarray], list[np.ndarray]]:
    """Those of the ``children``, for a draw's number and Q values (Q, ...) of the latent."""
    model, latent = graph.model, _like(variable.plain)
    direct = set(ancestors([x for rv in children for x in rv.owner.inputs], model.basic_RVs))
    others = [x for x in model.basic_RVs if x in direct and x is not variable.named]
    inputs = [_like(x) for x in others]
    stand_ins = {x: x.type.filter_variable(v) for x, v in zip(others, inputs, strict=True)}
    terms = []
    for rv in children:
        graph.check_observed(rv)
        given = {x: v for x, v in stand_ins.items() if x is not rv} | {variable.plain: latent}
        alone = graph_replace(rv, given, strict=False)
        terms += conditional_logp({alone: model.rvs_to_values[rv]}).values()
    data = {x: x.type.make_constant(graph.values(x)[0]) for x in graph.leaves(terms)}
    terms = lowered(clone_replace(terms, data))
    terms = rewrite_graph(terms, [], in2out(local_check_parameter_to_ninf_switch))
    draws = [graph.values(x) for x in others]

    def call(function: Interpreted, draw: int, values: np.ndarray) -> list[np.ndarray]:
        return function(values.astype(latent.dtype), *(x[draw, ...] for x in draws))

    with suppress(Exception):  # not every Op can be batched
        many = pt.tensor(dtype=latent.dtype, shape=(None, *latent.type.shape))
        batched = Interpreted([many, *inputs], vectorize_graph(terms, {latent: many}))
        return lambda draw, values: call(batched, draw, values)
    single = Interpreted([latent, *inputs], terms)

    def in_turn(draw: int, values: np.ndarray) -> list[np.ndarray]:
        return list(map(np.array, zip(*(call(single, draw, x) for x in values), strict=True)))

    return in_turn


def _like(x: Variable) -> TensorVariable:
    return pt.tensor(dtype=x.type.dtype, shape=plain_tensor(x).type.shape)
