"""One chain for a pure block matrix: the kernels' state, and what other parts may do to it."""

import numpy as np

from pymc_block.algebra.canonical import outer
from pymc_block.engines.gibbs.moves.blocks.state import Columns, MatrixPrior, scattered_start
from pymc_block.engines.gibbs.moves.blocks.sweep import run_sweeps
from pymc_block.engines.gibbs.moves.blocks.variables import add_up
from pymc_block.engines.gibbs.moves.joint.stretch_blocks import stretch_matrix
from pymc_block.model.blocks.prior import DefaultPrior
from pymc_block.model.chain import Chain, Common, ConditionalRows, StretchPrior
from pymc_block.model.problem import Arrays, Problem
from pymc_block.model.raising import raise_blocks


class BlockChain(Chain):
    """It stores ``A``, ``lam``, ``sigma``, ``mu``, ``nu`` and ``lp`` in ``out``, unscaled."""

    def __init__(
        self,
        problem: Problem,
        prior: DefaultPrior,
        columns: Columns,
        matrix: MatrixPrior,
        out: Arrays,
        rng: np.random.Generator,
    ) -> None:
        self.columns, self.matrix, self.rng = columns, matrix, rng
        self.order = problem.partition.indicator.indices.astype(np.intp)
        self.mean, self.unit = prior.mean[self.order], prior.unit[self.order]
        self.state = scattered_start(columns, matrix, prior, problem, rng)
        add_up(columns, self.state)
        self._moves = (
            problem.mean.intercept,
            problem.structure.samples_scales,
            problem.observation.heavy_tails,
        )
        self._out = tuple(out[name] for name in ("A", "lam", "sigma", "mu", "nu", "lp"))
        self._group = np.zeros(columns.x.shape[1], np.intp)
        self._codes = problem.partition.codes[self.order]
        gappy = np.repeat(np.arange(len(self.order)), np.diff(columns.gap_ends))
        self._gaps = gappy, columns.gap_rows
        self._shares_data = True

    def sweep(self, first: int, last: int) -> None:
        self._run(self._moves, first, last)

    def between_draws(self) -> None:
        """Only the matrix and any gaps move, which saves the passes for the means and scales."""
        self._run((False, False, self._moves[2]), -1, 0)

    def _run(self, moves: tuple[bool, bool, bool], first: int, last: int) -> None:
        data = self.columns, self.matrix, self.state
        run_sweeps(*data, *moves, self.order, self._out, first, last, self.rng)
        if not np.isfinite(self.state.inverse).all():
            raise FloatingPointError(
                "the sampler met a matrix that is singular to rounding; look for columns that "
                "are nearly copies or sums of others, and for outliers"
            )

    def conditional(self) -> ConditionalRows:
        state = self.state
        M = (state.inverse - np.diag(1 / state.lam)) / outer(np.sqrt(self.matrix.sizes))
        return ConditionalRows(
            cells=self._open(),
            offset=state.mu[:, None],
            ends=self.columns.ends,
            theta=state.theta,
            weights=state.weights,
            group=self._group,
            lam=state.lam[None],
            M=M[None],
        )

    def absorb(self, given: ConditionalRows) -> None:
        self._close()
        add_up(self.columns, self.state)

    def common(self) -> Common:
        """The scores are y₀."""
        state, root = self.state, np.sqrt(self.matrix.sizes)
        y0 = state.sums / root[:, None]
        w = 1 / (state.theta * root[self._codes])
        return Common(y0, state.inverse[None], state.weights, self._group, w, np.empty((len(w), 0)))

    def shift(self, change: np.ndarray) -> None:
        root = np.sqrt(self.matrix.sizes)[:, None]
        raise_blocks(self.columns.x, self.columns.ends, 1 / self.state.theta, change / root)
        self.state.sums[:] += change * root

    def stretch_blocks(self, rest: StretchPrior) -> np.ndarray:
        return stretch_matrix(self.matrix, self.state, rest, self.rng)

    def _open(self) -> np.ndarray:
        """The rows with their gaps filled. All chains share them, until a step asks for them."""
        if self._shares_data:
            self.columns = self.columns._replace(x=self.columns.x.copy())
            self._shares_data = False
        self.columns.x[self._gaps] = self.state.fills
        return self.columns.x

    def _close(self) -> None:
        self.state.fills[:] = self.columns.x[self._gaps]
        self.columns.x[self._gaps] = 0.0
