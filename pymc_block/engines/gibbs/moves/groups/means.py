"""One chain's means of the groups and of their centres.

In the units of z, a mean is its blocks' averages plus contrasts, and both the prior and the
likelihood keep those apart. Each centre is drawn with its groups integrated out.
"""

import numpy as np

from pymc_block.algebra.canonical import outer
from pymc_block.algebra.triangular import inverse_root
from pymc_block.engines.gibbs.moves.groups.matrices import Matrices
from pymc_block.engines.gibbs.moves.groups.spreads import draw_spread, draw_spread_of
from pymc_block.engines.gibbs.moves.joint.trade_slopes import trade_slopes
from pymc_block.model.groups.prior import BLOCK_MEAN, VARIABLE_MEAN


class Means:
    """``mu`` (G, n) and ``centre_mu`` (C, n) are in block order, and in the units of the cells."""

    def __init__(self, matrices: Matrices, ends: np.ndarray, mean_sd: float) -> None:
        self.matrices, self.ends, self.mean_sd = matrices, ends, mean_sd
        self.spreads, self.parents, self.rng = matrices.spreads, matrices.parents, matrices.rng
        self.sizes = np.diff(ends)
        self.membership = (self.parents == np.arange(len(matrices.members))[:, None]).astype(float)
        self.mu = np.zeros((len(self.parents), ends[-1]))
        self.centre_mu = np.zeros((len(self.membership), ends[-1]))

    @property
    def precisions(self) -> tuple[float, float, float]:
        """Those of the prior: of the groups' contrasts, of their averages, and of the centres."""
        return self.spreads[VARIABLE_MEAN] ** -2, self.spreads[BLOCK_MEAN] ** -2, self.mean_sd**-2

    def update(self, averages: np.ndarray, mass: np.ndarray, theta: np.ndarray) -> None:
        """Draw it all, given each group's weighted ``averages`` (G, n) and total weight (G,)."""
        observed, contrasts = self._split(averages * theta)
        centres, groups = map(self._repeat, self._draw_averages(observed, mass))
        if len(self.sizes) < len(theta):
            centre_contrasts, group_contrasts = self._draw_contrasts(contrasts, mass, theta)
            centres += centre_contrasts
            groups += group_contrasts
        self.centre_mu[:] = centres / theta
        self.mu[:] = groups / theta

    def redraw_block(self, group: int, k: int, theta: np.ndarray) -> None:
        """Draw block k's means from their prior, for a group that lacks it."""
        members = slice(self.ends[k], self.ends[k + 1])
        noise = self.spreads[VARIABLE_MEAN] * self.rng.standard_normal(self.sizes[k])
        shift = noise - noise.mean() + self.spreads[BLOCK_MEAN] * self.rng.standard_normal()
        centre = self.centre_mu[self.parents[group], members]
        self.mu[group, members] = centre + shift / theta[members]

    def trade(
        self,
        covariate: np.ndarray,
        effects: np.ndarray,
        prior: tuple[np.ndarray, np.ndarray],
        unit: np.ndarray,
        theta: np.ndarray,
    ) -> np.ndarray:
        """Move the ``effects`` (n,) of a ``covariate`` (G,) in place, and the means to make up for
        it. It returns the change in the slopes (n,), which are ``unit`` times the effects."""
        own, average, wide = self.precisions
        shared = (average / self.sizes - own) / self.sizes
        outer = self.membership @ covariate / self.membership.sum(axis=1)
        inner = covariate - outer[self.parents]
        shifts = inner @ (self.mu - self.centre_mu[self.parents]) * theta
        pulls = own * shifts + wide * (outer @ self.centre_mu) * theta
        pulls += np.repeat(shared * np.add.reduceat(shifts, self.ends[:-1]), self.sizes)
        mean_prior = own * (inner @ inner) + wide * (outer @ outer), shared * (inner @ inner)
        noise = self.rng.standard_normal(len(theta) + len(self.sizes))
        steps = trade_slopes(self.ends, effects, prior, unit * theta, pulls, mean_prior, noise)
        effects += steps
        self.mu -= np.outer(covariate, unit * steps)
        self.centre_mu -= np.outer(outer, unit * steps)
        return unit * steps

    def _draw_averages(self, observed: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, ...]:
        """The block averages of the centres (C, K) and of the groups (G, K)."""
        rng, spread, (G, K) = self.rng, self.spreads[BLOCK_MEAN], observed.shape
        precision = mass[:, None, None] * self.matrices.precision * outer(np.sqrt(self.sizes))
        whitener = inverse_root(precision + np.eye(K) / spread**2)
        covariance = whitener.swapaxes(1, 2) @ whitener
        marginal = precision @ covariance / spread**2
        total = (self.membership @ marginal.reshape(G, -1)).reshape(-1, K, K)
        total += np.diag(self.sizes / self.mean_sd**2)
        centres = _normal(inverse_root(total), self.membership @ _times(marginal, observed), rng)
        pull = _times(precision, observed - centres[self.parents])
        shifts = _normal(whitener, pull, rng)

        # The spread moves with the shifts held still, and then with their standardised values.
        spread = draw_spread_of(shifts, spread, rng)
        standard = shifts / spread
        slope, curvature = np.vdot(standard, pull), np.vdot(standard, _times(precision, standard))
        spread = draw_spread(spread, lambda new: new * (slope - curvature * new / 2), rng)
        self.spreads[BLOCK_MEAN] = spread
        return centres, centres[self.parents] + spread * standard

    def _draw_contrasts(
        self, observed: np.ndarray, mass: np.ndarray, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The contrasts of the centres (C, n) and of the groups (G, n)."""
        error = self.matrices.lam / mass[:, None]
        apart = observed - self._split(self.centre_mu * theta)[1][self.parents]
        squares, dof = np.add.reduceat(apart**2, self.ends[:-1], axis=1), self.sizes - 1

        def log_likelihood(spread: float) -> float:
            variance = error + spread**2
            return -(np.log(variance) * dof + squares / variance).sum() / 2

        spread = draw_spread(self.spreads[VARIABLE_MEAN], log_likelihood, self.rng)
        self.spreads[VARIABLE_MEAN] = spread
        weight = 1 / (error + spread**2)
        variance = self._repeat(1 / (self.membership @ weight + self.mean_sd**-2))
        centres = variance * (self.membership @ (self._repeat(weight) * observed))
        centres += np.sqrt(variance) * self._noise(len(centres))
        share, own = spread**2 * weight, centres[self.parents]
        groups = own + self._repeat(share) * (observed - own)
        return centres, groups + self._repeat(np.sqrt(share * error)) * self._noise(len(groups))

    def _split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        averages = np.add.reduceat(x, self.ends[:-1], axis=1) / self.sizes
        return averages, x - self._repeat(averages)

    def _repeat(self, x: np.ndarray) -> np.ndarray:
        return np.repeat(x, self.sizes, axis=1)

    def _noise(self, count: int) -> np.ndarray:
        return self._split(self.rng.standard_normal((count, self.ends[-1])))[1]


def _times(M: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (M @ x[..., None])[..., 0]


def _normal(whitener: np.ndarray, pull: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Normal vectors with the covariance V = ``whitener``' ``whitener``, about V ``pull``."""
    return _times(whitener.swapaxes(1, 2), _times(whitener, pull) + rng.standard_normal(pull.shape))
