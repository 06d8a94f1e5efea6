"""From the sampler's points to the variables that a result records."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from pymc_block._util.batches import batches
from pymc_block.engines.nuts.interpreted import interpret
from pymc_block.engines.nuts.points import Shapes, of_point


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
        self._single = pm.compile([point], outputs, mode="FAST_COMPILE", random_seed=0)
        self._examples = self._single(trial)
        #: How many numbers it records for each point.
        self.width = sum(x.size for x in self._examples)
        self._batched = None
        many = pt.dmatrix()
        # Some graphs cannot be batched, such as an update of a constant in PyMC 6.0 to 6.3.
        with suppress(Exception):
            outputs = vectorize_graph(outputs, {point: many})
            batched = interpret(many, outputs)
            pairs = zip(batched(np.stack([trial, trial])), self._examples, strict=True)
            if all(x.shape[1:] == y.shape and np.allclose(x, y, equal_nan=True) for x, y in pairs):
                self._batched = batched

    def __call__(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The variables at the points (..., coordinate), with the same leading axes."""
        flat = points.reshape(-1, points.shape[-1])
        results = [np.empty((len(flat), *x.shape), x.dtype) for x in self._examples]
        for batch in batches(len(flat), max(flat.shape[1], self.width)):
            for result, x in zip(results, self._evaluate(flat[batch]), strict=True):
                result[batch] = x
        shaped = (x.reshape(points.shape[:-1] + x.shape[1:]) for x in results)
        return dict(zip(self.names, shaped, strict=True))

    def _evaluate(self, points: np.ndarray) -> list[np.ndarray]:
        if self._batched is not None:
            return self._batched(points)
        return [np.array(x) for x in zip(*map(self._single, points), strict=True)]
