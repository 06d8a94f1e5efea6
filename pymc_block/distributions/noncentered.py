"""The transform of ``noncentered=True``."""

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_block._util.messages import check_choice
from pymc_block.distributions.base import constant
from pymc_block.distributions.ops.colour import colour
from pymc_block.distributions.ops.linalg import floats, log_diagonal
from pymc_block.distributions.ops.markers import shortcut
from pymc_block.distributions.ops.sums import block_sums


class Noncentered(Transform):
    """The z for which a row is μ + σ · `colour`(z). Its prior is free of the row's parameters."""

    name = "noncentered"
    ndim_supp = 1

    def backward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        mu, sigma, chol, lam, codes = _parameters(inputs)
        return mu + sigma * colour(value, chol, lam, codes, floats(np.sqrt(np.bincount(codes))))

    def forward(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        mu, sigma, chol, lam, codes = _parameters(inputs)
        x, root_sizes = (value - mu) / sigma, floats(np.sqrt(np.bincount(codes)))
        y0 = block_sums(x, codes, len(root_sizes)) / root_sizes
        white = pt.linalg.solve_triangular(chol, y0, lower=True, b_ndim=1)
        correction = (white - y0 / pt.sqrt(lam)) / root_sizes
        return x / pt.sqrt(lam)[..., codes] + correction[..., codes]

    def log_jac_det(self, value: TensorVariable, *inputs: Variable) -> TensorVariable:
        _, sigma, chol, lam, codes = _parameters(inputs)
        within = (floats((np.bincount(codes) - 1) / 2) * pt.log(lam)).sum(axis=-1)
        total = pt.log(sigma).sum(axis=-1) + log_diagonal(chol) + within
        return pt.zeros_like(value[..., 0]) + total


def _parameters(inputs: tuple[Variable, ...]) -> tuple[TensorVariable, ...]:
    _rng, _size, mu, sigma, chol, lam, codes, *_ = inputs
    return mu, *shortcut(sigma, chol, lam), constant(codes, 1)


def check_noncentered(noncentered: bool, options: dict[str, object]) -> bool:
    """``noncentered``, if it agrees with a variable's other ``options``."""
    check_choice("noncentered", noncentered, (False, True))
    if noncentered and options.get("observed") is not None:
        raise ValueError(
            "noncentered=True changes the coordinates in which a latent variable is sampled, and "
            "an observed one is not sampled; drop it"
        )
    if noncentered and "default_transform" in options:
        raise ValueError("noncentered=True is a default_transform; give only one of the two")
    return noncentered
