"""A trace of `BlockMatrixNormal`, whose rows are related."""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from pymc_block.distributions.noncentered import for_each_row
from pymc_block.distributions.ops.linalg import floats
from pymc_block.tables import Table
from pymc_block.workflow.trace.graph import Function
from pymc_block.workflow.trace.result import Trace

#: The draws of the rows' covariance over which the residuals are averaged.
_FEW_DRAWS = 20


class RelatedTrace(Trace):
    """Only the product of R and Σ is determined. So R is scaled to an average variance of one, and
    the row model is that of a row with this variance, taken alone."""

    related = True

    @cached_property
    def _row_scale(self) -> TensorVariable:
        return pt.sqrt((self.variable.parameters[-1] ** 2).sum(axis=-1).mean())

    def _tensors(self) -> list[TensorVariable]:
        mu, sigma, chol, lam, codes, _ = self.variable.parameters
        return [mu, *for_each_row(sigma * self._row_scale, chol, lam), codes]

    @cached_property
    def _inverse_factor(self) -> Function:
        """L⁻¹ (..., T, T) under a draw, for R = LL'."""
        factor = self.variable.parameters[-1] / self._row_scale
        evaluate = self.graph.function([factor])

        def inverse(draw: int) -> list[np.ndarray]:
            (L,) = evaluate(draw)
            identity = floats(np.eye(L.shape[-1]))
            each = [linalg.solve_triangular(x, identity, lower=True) for x in _matrices(L)]
            return [np.reshape(each, L.shape)]

        if self.graph.is_drawn(factor):
            return inverse
        fixed = inverse(0)
        return lambda draw: fixed

    def given_other_rows(self, draw: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With P = R⁻¹, row t is (Px)_t / P_tt from its mean, and has the covariance Σ / P_tt."""
        (W,), shape = self._inverse_factor(draw), self._parameters.shape
        precision = np.broadcast_to((W**2).sum(axis=-2), shape).reshape(-1, 1)
        solved = W.mT @ (W @ x.reshape(*shape, -1))
        return solved.reshape(x.shape) / precision, precision**-0.5

    def make_independent(self, draw: int, x: np.ndarray) -> np.ndarray:
        (W,) = self._inverse_factor(draw)
        return (W @ x.reshape(*self._parameters.shape, -1)).reshape(x.shape)

    def residuals(self) -> np.ndarray:
        """They are made independent, as the checks take them to be."""
        x, draws = super().residuals(), range(0, len(self.graph), 1 + len(self.graph) // _FEW_DRAWS)
        return np.mean([self.make_independent(draw, x) for draw in draws], axis=0)

    def _check_new_rows(self, new: Table) -> None:
        raise ValueError(
            f"the rows of {self.variable.name!r} are related, and the model does not say how new "
            "rows are related to them. Score the model with pb.loo, and draw whole new matrices "
            "with pm.sample_posterior_predictive"
        )


def _matrices(x: np.ndarray) -> np.ndarray:
    return x.reshape(-1, *x.shape[-2:])
