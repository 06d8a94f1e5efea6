"""The distribution of the next row, or of the sum of the next rows."""

from collections.abc import Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, special, stats

from pymc_block._util.memory import check_memory
from pymc_block._util.messages import check_count, check_probability, read_seed
from pymc_block._util.types import Name, Seed
from pymc_block.algebra.factored import Covariance
from pymc_block.algebra.lowrank import LowRank
from pymc_block.labels import labelled
from pymc_block.tracking.horizon import Outlook

Weights: TypeAlias = ArrayLike | Mapping[Name, float] | pd.DataFrame


class Forecast(Covariance):
    """The `Covariance` of the next row or of a sum of rows, with the rest of its distribution.

    `Track.forecast` returns one. Its scale matrix is the covariance times (ν − 2) / ν. Given a
    block's average the matrix is singular, and has no ``solve`` or ``logdet``.

    Attributes
    ----------
    mean : Series, shape (n,)
    nu : float or None
        The degrees of freedom, or None for a normal row.

    Examples
    --------
    >>> data = np.random.default_rng(0).normal(size=(200, 4))
    >>> tomorrow = pb.track(data, list("aabb"), progressbar=False).forecast()
    >>> tomorrow.draw(500, random_seed=1).shape
    (500, 4)
    >>> -1 < tomorrow.quantile([0.25] * 4, 0.05) < -0.7  # in truth −0.82
    True
    """

    _singular = False

    def __init__(self, outlook: Outlook, singular: bool = False) -> None:
        noise, (blocks, w, L), core = outlook.covariance
        super().__init__(noise, blocks, w, L, core)
        self.mean = pd.Series(outlook.mean, self.variables, name="mean", copy=True)
        self.nu = outlook.nu
        self._singular = singular

    def draw(self, size: int = 1000, random_seed: Seed = None) -> pd.DataFrame:
        """``size`` independent draws of the row, (size, n)."""
        check_count("size", size)
        rng = read_seed(random_seed)
        n, sd = self.partition.n, np.sqrt(self.diagonal)
        check_memory(4 * size * n, f"{size:,} draws of {n:,} variables", "draw fewer at a time")
        # D^-½ Σ D^-½ = I + U diag(s) U' with orthonormal U = D^-½ B turn. Its root puts
        # √(1 + s) − 1 for s, which holds even where the core alone is not positive definite.
        B = self.low_rank.design.scaled(1 / sd)
        sizes, vectors = linalg.eigh(B.gram(np.ones(n)))
        kept = sizes > 1e-12 * sizes[-1]
        root = vectors[:, kept] * np.sqrt(sizes[kept])
        s, axes = linalg.eigh(root.T @ self.core @ root)
        turn = root / sizes[kept] @ axes
        z = rng.standard_normal((size, n))
        z += B.times(B.project(z) @ turn * (np.sqrt(np.maximum(1 + s, 0)) - 1) @ turn.T)
        if self.nu is not None:
            z *= np.sqrt((self.nu - 2) / rng.chisquare(self.nu, (size, 1)))
        rows = pd.RangeIndex(size, name="draw")
        return pd.DataFrame(self.mean.to_numpy() + z * sd, rows, self.variables)

    def quantile(self, weights: Weights, prob: float = 0.05) -> "float | pd.Series":
        """The value below which a portfolio falls with probability ``prob``.

        That is minus its value at risk. ``weights`` (n,) are matched by name. A frame with a column
        or a row for each of several portfolios gives a Series.
        """
        check_probability(prob)
        if self.nu is None:
            return self._of_portfolios(weights, special.ndtri(prob), "quantile")
        z = special.stdtrit(self.nu, prob) * np.sqrt(1 - 2 / self.nu)
        return self._of_portfolios(weights, z, "quantile")

    def expected_shortfall(self, weights: Weights, prob: float = 0.05) -> "float | pd.Series":
        """A portfolio's mean value, given that it falls below its `quantile`.

        It has the sign of that quantile, so a loss is negative. It takes the same ``weights``.
        """
        check_probability(prob)
        if (nu := self.nu) is None:
            z = -stats.norm.pdf(special.ndtri(prob)) / prob
        else:  # McNeil, Frey and Embrechts (2015)
            t = special.stdtrit(nu, prob)
            z = -stats.t.pdf(t, nu) / prob * (nu + t**2) / (nu - 1) * np.sqrt(1 - 2 / nu)
        return self._of_portfolios(weights, z, "expected_shortfall")

    def _of_portfolios(self, weights: Weights, z: float, name: str) -> "float | pd.Series":
        """Each portfolio's mean, plus z of its SDs."""
        w, names = self._read_weights(weights)
        variance = np.einsum("pi,pi->p", w, self.low_rank.times(w)).clip(0)
        values = w @ self.mean.to_numpy() + z * np.sqrt(variance)
        return float(values[0]) if names is None else pd.Series(values, names, name=name)

    def _read_weights(self, weights: Weights) -> tuple[np.ndarray, pd.Index | None]:
        """The weights (portfolios, n), and the portfolios' names if they came as a table."""
        given, blocks = labelled.to_pandas(weights), self.partition
        if np.ndim(given) != 2:
            return labelled.by_variable(given, "weights", blocks)[None], None
        frame, named = pd.DataFrame(given), isinstance(given, pd.DataFrame)
        if named := named and blocks.variables is not None:
            down, across = (axis.isin(blocks.variables).mean() for axis in frame.axes)
            frame = frame.T if across > down else frame
        elif len(frame) != blocks.n:
            frame = frame.T
        w = labelled.numbers(frame, "weights")
        if named and blocks.variables is not None:
            w = w[labelled.positions(frame.index, blocks.variables, "weights")]
        if len(w) != blocks.n or not np.isfinite(w).all():
            raise ValueError(
                f"each portfolio needs {blocks.n} finite weights, one for each variable; give 0 to "
                "those that it does not hold"
            )
        return np.ascontiguousarray(w.T), frame.columns

    @cached_property
    def _inverted(self) -> tuple[LowRank, float]:
        if self._singular:
            raise ValueError(
                "given a block's average, the matrix is singular and has no inverse; choose the "
                "portfolio under the forecast without the scenario"
            )
        return self.low_rank.inverse()

    def __repr__(self) -> str:
        tails = "normal" if self.nu is None else f"nu={self.nu:.3g}"
        return f"Forecast({super().__repr__().removeprefix('Covariance(')[:-1]}, {tails})"
