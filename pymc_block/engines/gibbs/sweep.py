"""One chain for a pure block matrix, under `DefaultPrior`. A sweep costs O(nT + K²T + K³).

Gaps are filled and Student-t rows get weights, given which (A, λ) is conjugate. Here (A, λ) is
always the scale matrix itself. For Student-t rows the prior's own matrix is a multiple of it, and
that multiple is drawn when it is needed.
"""

import numpy as np
from scipy.linalg import lapack

from pymc_block.algebra import canonical
from pymc_block.algebra.partition import Partition
from pymc_block.engines.gibbs.tails import update_tails
from pymc_block.engines.gibbs.variables import Columns, State, update_variables
from pymc_block.estimation.default_prior import DefaultPrior
from pymc_block.model.conjugate import Conjugate
from pymc_block.model.moments import Moments
from pymc_block.model.precision import Precision
from pymc_block.model.problem import Problem
from pymc_block.model.shrinkage import NU_RATE, NU_SHAPE


def arrange(problem: Problem, prior: DefaultPrior) -> Columns:
    """The data in block order, less the prior's mean and in its unit."""
    blocks, order = problem.partition, problem.partition.indicator.indices
    x = np.ascontiguousarray(((problem.values - prior.mean) / prior.unit).T[order])
    variables, rows = np.nonzero(np.isnan(x))
    x[variables, rows] = 0.0
    return Columns(
        x=x,
        ends=blocks.indicator.indptr.astype(np.intp),
        gap_ends=np.searchsorted(variables, np.arange(blocks.n + 1)),
        gap_rows=np.ascontiguousarray(rows),
        share=(prior.counts / blocks.sum(prior.counts)[blocks.codes])[order],
        mean_precision=(prior.unit / prior.mean_sd)[order] ** 2,
    )


class BlockChain:
    """The current point of one chain."""

    A: np.ndarray
    precision: Precision

    def __init__(
        self, problem: Problem, prior: DefaultPrior, columns: Columns, rng: np.random.Generator
    ) -> None:
        self.options, self.prior, self.columns, self.rng = problem.options, prior, columns, rng
        self.sizes, self.root_sizes = problem.partition.sizes, np.sqrt(problem.partition.sizes)
        self.start_logdet = self._invert(*prior.start).logdet[0]
        self.A, self.precision = self._draw(prior.approximation)
        self.nu = 1 + rng.gamma(NU_SHAPE) / NU_RATE
        self.weights, self.state = np.ones(columns.x.shape[1]), self._scattered_start()

    def sweep(self) -> None:
        options, (M, lam, _) = self.options, self.precision
        if options.heavy_tails:
            self._update_tails()
            M, lam, _ = self.precision
        if options.center:
            self._shift_means()
        if options.center or options.samples_scales or len(self.state.fills):
            variance = canonical.variances(self.A, lam[0], self.sizes)
            moves = options.center, options.samples_scales
            update_variables(
                self.columns, self.state, M[0], lam[0], variance, self.weights, *moves, self.rng
            )
        self._update_matrix()

    def _scattered_start(self) -> State:
        """Means and scales about twice as far from their plug-in values as the posterior's are."""
        x, _, gap_ends, gap_rows, share, _ = self.columns
        blocks, gaps = Partition.from_sizes(self.sizes), np.diff(gap_ends)
        spread = 2 * np.sqrt(
            np.minimum(self.precision.lam[0], 1)[blocks.codes] / (x.shape[1] - gaps)
        )
        mu, logs = spread * self.rng.standard_normal((2, blocks.n))
        mu *= self.options.center
        theta = np.exp(
            self.options.samples_scales * (logs - blocks.sum(share * logs)[blocks.codes])
        )
        y0, within = np.empty((2, blocks.K, x.shape[1]))
        for k, members in enumerate(blocks.members):
            z = theta[members, None] * (x[members] - mu[members, None])
            cells = gap_rows[gap_ends[members[0]] : gap_ends[members[-1] + 1]]
            z[np.repeat(np.arange(len(members)), gaps[members]), cells] = 0.0
            y0[k], within[k] = z.sum(axis=0), len(members) * z.var(axis=0)
        return State(mu, theta, np.repeat(mu, gaps), y0, within)

    def _update_tails(self) -> None:
        (M, lam, logdet), n = self.precision, len(self.state.mu)
        y0 = self.state.sums / self.root_sizes[:, None]
        distance = np.einsum("kt,kt->t", self.precision.inverse_A(self.sizes)[0] @ y0, y0)
        distance += 1 / lam[0] @ self.state.within
        level = self._log_level(self.precision)
        self.nu, factor, self.weights = update_tails(
            distance, n, self.nu, lambda shift: -((level + shift / 2) ** 2) / 2, self.rng
        )
        self.A = self.A * factor
        self.precision = Precision(M / factor, lam * factor, logdet + n * np.log(factor))

    def _shift_means(self) -> None:
        """Move the means of all blocks jointly: singly, their common part would hardly move."""
        (mu, theta, _, sums, _), first = self.state, self.columns.ends[:-1]
        inverse = self.root_sizes[:, None] * self.precision.inverse_A(self.sizes)[0]
        pull = self.columns.mean_precision / theta
        slope = inverse @ (sums @ self.weights / self.root_sizes) - np.add.reduceat(
            pull * mu, first
        )
        curvature = inverse * (self.weights.sum() * self.root_sizes)
        curvature.flat[:: len(first) + 1] += np.add.reduceat(pull / theta, first)
        root = lapack.dpotrf(curvature, lower=True)[0]
        white = lapack.dtrtrs(root, slope, lower=True)[0] + self.rng.standard_normal(len(first))
        shift = lapack.dtrtrs(root, white, lower=True, trans=1)[0]
        mu += np.repeat(shift, self.sizes) / theta
        sums -= (shift * self.sizes)[:, None]

    def _update_matrix(self) -> None:
        prior, weights, heavy_tails = self.prior.conjugate, self.weights, self.options.heavy_tails
        if heavy_tails:
            inverse, lam = self.precision.inverse_A(self.sizes)[0], self.precision.lam[0]
            prior = prior.scaled(1 / prior.draw_size(inverse, lam, self.rng))
        y0 = self.state.sums * np.sqrt(weights) / self.root_sizes[:, None]
        moments = Moments(y0 @ y0.T, self.state.within @ weights, len(weights), self.sizes)
        A, precision = self._draw(prior.update(moments))
        if heavy_tails:  # the draw left out the level's prior, which a Metropolis step restores
            old, new = self._log_level(self.precision), self._log_level(precision)
            if (new**2 - old**2) / 2 > self.rng.standard_exponential():
                return
        self.A, self.precision = A, precision

    def _draw(self, conjugate: Conjugate) -> tuple[np.ndarray, Precision]:
        F, lam = conjugate.draw(1, self.rng)
        A = F[0] @ F[0].T
        return A, self._invert(A, lam[0])

    def _invert(self, A: np.ndarray, lam: np.ndarray) -> Precision:
        return Precision.of(A[None], lam[None], self.sizes)

    def _log_level(self, precision: Precision) -> float:
        return float(precision.logdet[0] - self.start_logdet) / (2 * len(self.state.mu))
