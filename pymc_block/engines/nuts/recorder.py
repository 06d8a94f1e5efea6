"""From the sampler's points to the variables that a result records."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_block._util.batches import batches
from pymc_block.engines.nuts.interpreted import Interpreted, compiling
from pymc_block.engines.nuts.points import Shapes, of_point

#: For up to this many points, building a batched graph takes longer than a loop does.
_FEW_POINTS = 2000


class Recorder:
    """Evaluates named graphs of a model's variables at many points.

    It runs in NumPy, which takes less time than compiling would. It is tried on the point
    ``trial`` as it is made, so that most faults show before the sampling.
    """

    def __init__(
        self, model: pm.Model, variables: Mapping[str, Variable], shapes: Shapes, trial: np.ndarray
    ) -> None:
        graphs = model.replace_rvs_by_values(list(variables.values()))
        point, outputs = of_point(model, shapes, graphs)
        self.names = list(variables)
        if any(isinstance(x.type, RandomType) for x in graph_inputs(outputs)):
            self._single = pm.compile([point], outputs, mode="FAST_COMPILE", random_seed=0)
        else:
            self._single = Interpreted(point, outputs)
        self._graph, self._trial, self._examples = (point, outputs), trial, self._single(trial)
        #: How many numbers it records for each point.
        self.width = sum(x.size for x in self._examples)

    @cached_property
    def _batched(self) -> Interpreted | None:
        """The same for many points at once, or None if the graph cannot be batched."""
        (point, outputs), many = self._graph, pt.dmatrix()
        # An update of a constant is one such graph, in PyMC 6.0 to 6.3.
        with compiling, suppress(Exception):
            batched = Interpreted(many, vectorize_graph(outputs, {point: many}))
            pairs = zip(batched(np.stack([self._trial] * 2)), self._examples, strict=True)
            if all(x.shape[1:] == y.shape and np.allclose(x, y, equal_nan=True) for x, y in pairs):
                return batched
        return None

    def __call__(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The variables at the points (..., coordinate), with the same leading axes."""
        flat = points.reshape(-1, points.shape[-1])
        results = [np.empty((len(flat), *x.shape), x.dtype) for x in self._examples]
        batched = self._batched if len(flat) > _FEW_POINTS else None
        for batch in batches(len(flat), max(flat.shape[1], self.width)):
            if batched is None:
                values = [np.array(x) for x in zip(*map(self._single, flat[batch]), strict=True)]
            else:
                values = batched(flat[batch])
            for result, x in zip(results, values, strict=True):
                result[batch] = x
        shaped = (x.reshape(points.shape[:-1] + x.shape[1:]) for x in results)
        return dict(zip(self.names, shaped, strict=True))
