"""One chain for groups of rows. A sweep costs O(nT + K²T + GK³ + Gn)."""

import numpy as np

from pymc_block.algebra import canonical
from pymc_block.engines.gibbs.moves.groups.log_scale import log_scale_steps
from pymc_block.engines.gibbs.moves.groups.matrices import Matrices
from pymc_block.engines.gibbs.moves.groups.means import Means
from pymc_block.engines.gibbs.moves.groups.variables import update_variables
from pymc_block.engines.gibbs.moves.tails import update_tails
from pymc_block.model.blocks.shrinkage import NU_RATE, NU_SHAPE
from pymc_block.model.chain import Chain, Common, ConditionalRows
from pymc_block.model.groups.prior import (
    ASPECTS,
    BLOCK_MEAN,
    SCALE,
    VARIABLE_MEAN,
    GroupPrior,
    aspects_of,
)
from pymc_block.model.problem import Arrays, Problem
from pymc_block.numerics import rows as kernels
from pymc_block.tables.groups import Groups

#: A standardised covariate that varies by less than this within each group is constant there.
_ROUNDING = 1e-12
#: The sweeps after which the running block sums are computed afresh, to shed rounding errors.
_REFRESH = 16


class GroupChain(Chain):
    """It keeps its rows sorted by group, and stores in ``out`` what its engine converts."""

    def __init__(
        self,
        problem: Problem,
        groups: Groups,
        prior: GroupPrior,
        out: Arrays,
        rng: np.random.Generator,
    ) -> None:
        blocks, rows = problem.partition, groups.sizes
        self.out, self.rng, self.sizes, self.group = out, rng, blocks.sizes, groups.codes
        self.order = blocks.indicator.indices.astype(np.intp)
        self.mean, self.unit = prior.mean[self.order], prior.unit[self.order]
        self._sorted = np.argsort(groups.codes, kind="stable")
        self._unsorted = np.argsort(self._sorted)
        self._aspects = aspects_of(problem)
        self._has_means = problem.mean.intercept
        self._has_scales = problem.structure.samples_scales and blocks.n > blocks.K
        self._shares = rows / rows.sum()

        x = (problem.residuals[np.ix_(self._sorted, self.order)] - self.mean) / self.unit
        x = np.ascontiguousarray(x.T)
        gaps = np.isnan(x)
        variables, gap_rows = np.nonzero(gaps)
        x[gaps] = 0.0
        self.layout = kernels.Layout(
            ends=blocks.indicator.indptr.astype(np.intp),
            bounds=np.append(0, np.cumsum(rows)),
            group=groups.codes[self._sorted],
            parents=np.array(groups.parents),
            gap_ends=np.searchsorted(variables, np.arange(blocks.n + 1)),
            gap_rows=np.array(gap_rows),
        )
        lacking = np.logical_and.reduceat(gaps, self.layout.ends[:-1], axis=0)
        self._lacking = np.argwhere(np.logical_and.reduceat(lacking.T, self.layout.bounds[:-1]))

        self.spreads = 0.2 * np.exp(rng.standard_normal(len(ASPECTS)))
        self.matrices = Matrices(prior, rows, self.layout.parents, self.spreads, rng)
        self.means = Means(self.matrices, self.layout.ends, prior.mean_sd)
        self.nu = 1 + rng.gamma(NU_SHAPE) / NU_RATE if problem.observation.heavy_tails else None
        (n, T), K = x.shape, blocks.K
        logs = self._has_scales * rng.standard_normal(n) * np.sqrt(2 / (T - gaps.sum(axis=1)))
        theta = np.exp(logs - np.repeat(self._block_means(logs), self.sizes))
        means = self.means.mu, self.means.centre_mu
        self.cells = kernels.Cells(x, np.ones(T), theta, *means, np.empty((K, T)), np.empty((K, T)))
        self._start_at_groups(gaps, prior)
        self._sweeps = 0
        self._averages: np.ndarray | None = None
        kernels.add_up(self.layout, self.cells)

    def sweep(self, first: int, last: int) -> None:
        for draw in range(first, last):
            try:
                self._sweep()
            except np.linalg.LinAlgError:
                raise FloatingPointError(
                    "the sampler met a matrix that is singular to rounding; look for columns that "
                    "are constant, or copies or sums of others, within a group, and for outliers"
                ) from None
            if draw >= 0:
                self._store(draw)

    def conditional(self) -> ConditionalRows:
        self._open = self.cells.x.take(self._unsorted, axis=1)
        return ConditionalRows(
            cells=self._open,
            offset=np.ascontiguousarray(self.cells.mu.T),
            ends=self.layout.ends,
            theta=self.cells.theta,
            weights=self.cells.weights[self._unsorted],
            group=self.group,
            lam=self.matrices.lam,
            M=self.matrices.M,
        )

    def absorb(self, given: ConditionalRows) -> None:
        given.cells.take(self._sorted, axis=1, out=self.cells.x, mode="clip")
        self._averages = None
        kernels.add_up(self.layout, self.cells)

    def common(self) -> Common:
        """The scores are y₀."""
        root, weights = np.sqrt(self.sizes), self.cells.weights[self._unsorted]
        y0 = self.cells.sums.take(self._unsorted, axis=1) / root[:, None]
        w = 1 / (self.cells.theta * np.repeat(root, self.sizes))
        return Common(y0, self.matrices.precision, weights, self.group, w, np.empty((len(w), 0)))

    def shift(self, change: np.ndarray) -> None:
        ends, rise = self.layout.ends, change / np.sqrt(self.sizes)[:, None]
        for k, members in enumerate(map(slice, ends, ends[1:])):
            self._open[members] += np.outer(1 / self.cells.theta[members], rise[k])
        self.cells.sums[:] += self.sizes[:, None] * rise[:, self._sorted]

    def trade(
        self,
        design: np.ndarray,
        effects: np.ndarray,
        unit: np.ndarray,
        prior: tuple[np.ndarray, np.ndarray],
    ) -> None:
        if not self._has_means:
            return
        of_groups = design[:, self._sorted[self.layout.bounds[:-1]]]
        constant = np.abs(design - of_groups[:, self.group]).max(axis=1) < _ROUNDING
        for a in np.flatnonzero(constant):
            own = prior[0][:, a], prior[1][:, a]
            change = self.means.trade(of_groups[a], effects[:, a], own, unit, self.cells.theta)
            self.cells.x[:] -= np.outer(change, of_groups[a, self.layout.group])
            self._averages = None

    def _start_at_groups(self, gaps: np.ndarray, prior: GroupPrior) -> None:
        """Start the gaps and the block scales near each group's own, however far apart."""
        x, layout, (variables, rows) = self.cells.x, self.layout, np.nonzero(gaps)
        counts, sums, squares = (
            np.add.reduceat(y, layout.bounds[:-1], axis=1, dtype=float) for y in (~gaps, x, x * x)
        )
        means = self._has_means * sums / np.maximum(counts, 1)
        x[variables, rows] = means[variables, layout.group[rows]]
        dof = np.add.reduceat(np.maximum(counts - self._has_means, 0), layout.ends[:-1]).T
        squares = np.add.reduceat(np.maximum(squares - sums * means, 0), layout.ends[:-1]).T
        squares /= canonical.variances(prior.start, prior.lam, self.sizes)
        self.matrices.logs += np.log((1 + squares) / (1 + dof)) / 2

    def _sweep(self) -> None:
        layout, cells, gappy = self.layout, self.cells, len(self.layout.gap_rows) > 0
        for group, k in self._lacking:
            self._redraw_block(group, k)
        if self._has_means:
            mass = np.add.reduceat(cells.weights, layout.bounds[:-1])
            if self._averages is None or gappy or self.nu is not None:
                totals = kernels.weighted_sums(cells.x, cells.weights, layout.bounds)
                self._averages = totals / mass[:, None]
            before = cells.mu.copy()
            self.means.update(self._averages, mass, cells.theta)
            rise = np.add.reduceat((cells.mu - before) * cells.theta, layout.ends[:-1], axis=1)
            cells.sums[:] -= np.repeat(rise.T, self.matrices.rows, axis=1)
        visits_variables = self._has_scales or gappy
        self._sweeps += 1
        if not visits_variables or self._sweeps % _REFRESH == 0:
            kernels.add_up(layout, cells)
        if visits_variables:
            self._update_variables()
        if self.nu is not None:
            self._update_weights(self.nu)
        y0 = cells.sums / np.sqrt(self.sizes)[:, None]
        between = kernels.weighted_products(y0, cells.weights, layout.bounds)
        squares = kernels.weighted_sums(cells.squares, cells.weights, layout.bounds)
        within = np.where(self.sizes > 1, squares - np.einsum("gkk->gk", between), 0.0)
        self.matrices.update(between, within)

    def _update_variables(self) -> None:
        cells, matrices, (G, _) = self.cells, self.matrices, self.cells.mu.shape
        # Whichever of the two is held still tells the more of θ, and so slows it the more.
        block, variable = self.spreads[[BLOCK_MEAN, VARIABLE_MEAN]] ** 2
        shifts_stay = bool(len(cells.weights) * (block + variable) < G * block / variable)
        moves = self._has_means, self._has_scales, shifts_stay
        priors = self.means.precisions, matrices.centre_logs
        update_variables(self.layout, cells, matrices.lam, matrices.M, *priors, moves, self.rng)
        drift = self._block_means(np.log(cells.theta))
        factor = np.exp(-drift)
        cells.theta[:] *= np.repeat(factor, self.sizes)
        cells.sums[:] *= factor[:, None]
        cells.squares[:] *= factor[:, None] ** 2
        matrices.rescale(-drift)

    def _update_weights(self, nu: float) -> None:
        """Draw ν and the weights. Wide rows tie a group's size to its weights, so both move on."""
        matrices, weights, rng = self.matrices, self.cells.weights, self.rng
        distance = kernels.distances(self.layout, self.cells, matrices.lam, matrices.M)

        def log_prior(shift: float) -> float:
            return -((matrices.centre_logs + shift / 2) ** 2).sum() / 2

        nu, factor, weights[:] = update_tails(distance, len(self.order), nu, log_prior, rng)
        self.nu = nu
        matrices.rescale(np.log(factor) / 2)

        # A step δ of the log scales, with weights exp(2δ) times as large, keeps the likelihood.
        K, parents, tightness = len(self.sizes), self.layout.parents, self.spreads[SCALE] ** -2
        dof, mass = nu * matrices.rows, nu * np.add.reduceat(weights, self.layout.bounds[:-1])
        slope = dof - tightness * (matrices.logs - matrices.centre_logs[parents]).sum(axis=1)
        steps = log_scale_steps(slope, K * tightness, mass, 2 * dof + K * tightness, rng)
        dof, mass = np.bincount(parents, dof), np.bincount(parents, mass * np.exp(2 * steps))
        slope = dof - matrices.centre_logs.sum(axis=1)
        centre_steps = log_scale_steps(slope, float(K), mass, 2 * dof + K, rng)
        steps += centre_steps[parents]
        matrices.centre_logs += centre_steps[:, None]
        matrices.logs += steps[:, None]
        weights *= np.exp(2 * steps)[self.layout.group]

    def _redraw_block(self, group: int, k: int) -> None:
        """Draw a block that a group lacks, and its parameters, which its filled cells would pin."""
        cells, ends, matrices = self.cells, self.layout.ends, self.matrices
        rows, members = slice(*self.layout.bounds[group : group + 2]), slice(*ends[k : k + 2])
        matrices.redraw_block(group, k)
        if self._has_means:
            self.means.redraw_block(group, k, cells.theta)
        scales, inverse = np.exp(matrices.logs[group]), matrices.inverse[group, k]
        y0 = cells.sums[:, rows] / (np.sqrt(self.sizes) * scales)[:, None]
        noise = self.rng.standard_normal(cells.x[members, rows].shape) / np.sqrt(
            cells.weights[rows]
        )
        average = noise.mean(axis=0)
        expected = y0[k] - inverse @ y0 / inverse[k]
        z = (noise - average) * np.sqrt(matrices.reference[k])
        z = scales[k] * (z + expected / np.sqrt(self.sizes[k]) + average / np.sqrt(inverse[k]))
        cells.x[members, rows] = cells.mu[group, members, None] + z / cells.theta[members, None]
        cells.sums[k, rows] = z.sum(axis=0)

    def _block_means(self, x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(x, self.layout.ends[:-1]) / self.sizes

    def _store(self, draw: int) -> None:
        out, cells, matrices = self.out, self.cells, self.matrices
        out["sigma"][draw, self.order] = 1 / cells.theta
        out["group_rho"][draw] = matrices.inverse
        out["group_scale"][draw] = matrices.logs
        out["outer_rho"][draw] = matrices.centre_inverse
        out["outer_scale"][draw] = matrices.centre_logs
        out["group_spread"][draw] = self.spreads[self._aspects]
        if self._has_means:
            mu = out["mu"][draw, self.order] = self._shares @ cells.mu
            out["group_shift"][draw][:, self.order] = (cells.mu - mu) * cells.theta
            out["outer_shift"][draw][:, self.order] = (cells.centre_mu - mu) * cells.theta
        if self.nu is not None:
            out["nu"][draw] = self.nu
