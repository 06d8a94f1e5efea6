"""The distribution of the next row."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, special

from pymc_block._util.memory import check_memory
from pymc_block._util.messages import check_count, check_probability, read_seed
from pymc_block._util.types import Name, Seed
from pymc_block.algebra.factored import Covariance
from pymc_block.labels import labelled
from pymc_block.tracking.filter import Ahead

#: A constant series has this share of its block's SD, so that the matrix has an inverse.
_RISKLESS = 1e-10


class Forecast(Covariance):
    """The `Covariance` of the next row, with the rest of its distribution.

    `Track.forecast` returns one. Its scale matrix is the covariance times (ν − 2) / ν.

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

    def __init__(self, ahead: Ahead) -> None:
        noise, (blocks, w, L), core = ahead.structure.matrix.scaled(ahead.spread)
        noise = np.where(ahead.margin.riskless, (_RISKLESS * ahead.margin.scale) ** 2, noise)
        super().__init__(noise, blocks, w, L, core)
        self.mean = pd.Series(ahead.margin.mean, self.variables, name="mean", copy=True)
        self.nu = ahead.nu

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

    def quantile(self, weights: ArrayLike | Mapping[Name, float], prob: float = 0.05) -> float:
        """The value below which a weighted sum of the row falls with probability ``prob``.

        For a portfolio's ``weights`` (n,), matched by name, it is minus the value at risk.
        """
        check_probability(prob)
        w = labelled.by_variable(weights, "weights", self.partition)
        if self.nu is None:
            z = special.ndtri(prob)
        else:
            z = special.stdtrit(self.nu, prob) * np.sqrt(1 - 2 / self.nu)
        return float(w @ self.mean.to_numpy() + z * np.sqrt(w @ (self @ w)))

    def __repr__(self) -> str:
        tails = "normal" if self.nu is None else f"nu={self.nu:.3g}"
        return f"Forecast({super().__repr__().removeprefix('Covariance(')[:-1]}, {tails})"
