"""The log prior of a chain's point. With the log-likelihood it makes a fit's ``lp``."""

import numpy as np
from scipy.special import gammaln

from pymc_block.algebra.triangular import log_diagonal
from pymc_block.engines.factors.core import ScoreCovariance
from pymc_block.engines.factors.variables import Variables
from pymc_block.engines.gibbs.moves.factors.sampler import FactorChain
from pymc_block.model.blocks.shrinkage import NU_RATE, NU_SHAPE
from pymc_block.model.factors import prior as fp


def log_prior(chain: FactorChain) -> float:
    """The density that `model.factors.prior` writes out, up to a constant.

    The rates b, b' and b" are integrated out. The level, ν, a and s enter by their logarithms.
    """
    result = _of_variables(chain.variables) + _of_core(chain.core)
    result -= ((chain.mu / chain.variables.prior.mean_sd) ** 2).sum() / 2
    if chain.problem.observation.heavy_tails:
        result += NU_SHAPE * np.log(chain.nu) - NU_RATE * chain.nu
        result -= (np.log(chain.level) / fp.LEVEL_SD) ** 2 / 2
    return float(result)


def _of_variables(variables: Variables) -> float:
    codes, (n, q) = variables.blocks.codes, variables.L.shape
    w, local, tau = variables.w, variables.local, variables.tau
    spread = variables.spread[codes]
    result = (np.logaddexp(w / spread, -w / spread) - (w**2 + 1) / (2 * spread)).sum()
    result -= np.log(spread).sum() / 2
    result += _gamma_with_free_rate(1 / variables.spread, fp.SPREAD_SHAPE, fp.SPREAD_RATE)
    result -= 2 * np.log(variables.spread).sum()  # the Jacobian of that reciprocal

    result -= (1 / local) @ variables.L**2 @ (1 / tau) / 2
    result -= (q * np.log(local).sum() + n * np.log(tau).sum()) / 2
    result += _inverse_gamma(local, fp.LOCAL_SHAPE, fp.LOCAL_SHAPE)
    result += _inverse_gamma(tau, fp.FACTOR_SHAPE, variables.prior.loading_scale)

    result += _inverse_gamma(variables.d, variables.shape, variables.shape * variables.delta[codes])
    return result + _gamma_with_free_rate(variables.delta, fp.BLOCK_SHAPE, fp.BLOCK_RATE)


def _of_core(core: ScoreCovariance) -> float:
    assert core.links is not None
    white, links, white_f = core.links
    K, p, s = core.K, len(core.kappa), core.strength
    result = _inverse_wishart(white, K + 1 + s, s * core.psi)
    result += _inverse_wishart(white_f, p + 1 + fp.FACTOR_STRENGTH, np.full(p, fp.FACTOR_STRENGTH))
    result += p * log_diagonal(white) - K * np.log(core.kappa).sum() / 2
    result -= (links**2 / core.kappa).sum() / 2
    result += _inverse_gamma(core.kappa, fp.FACTOR_SHAPE, fp.LINK_SCALE)
    result += _gamma_with_free_rate(core.psi, fp.BLOCK_SHAPE, fp.BLOCK_RATE)
    return result - (np.log(s / core.prior.typical_strength) / fp.STRENGTH_SD) ** 2 / 2


def _inverse_gamma(x: np.ndarray, shape: float, scale: np.ndarray | float) -> float:
    return (shape * np.log(scale) - gammaln(shape) - (shape + 1) * np.log(x) - scale / x).sum()


def _gamma_with_free_rate(x: np.ndarray, shape: float, rate: float) -> float:
    """Gamma values whose common rate is exponential with this ``rate``, and integrated out."""
    return (shape - 1) * np.log(x).sum() - (1 + shape * len(x)) * np.log(rate + x.sum())


def _inverse_wishart(white: np.ndarray, dof: float, scale: np.ndarray) -> float:
    """At the inverse of white'white, for a triangular ``white`` and a diagonal ``scale``."""
    halves = (dof - np.arange(len(scale))) / 2
    normaliser = (dof / 2 * np.log(scale / 2) - gammaln(halves)).sum()
    return normaliser + (dof + len(scale) + 1) * log_diagonal(white) - (white**2 * scale).sum() / 2
