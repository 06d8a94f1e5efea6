"""The distribution of each cell given the rest of its row.

With the precision P of a row's observed part and g = P(x − μ), cell i is normal about
x_i − g_i / P_ii, with the variance 1 / P_ii. In a Student-t row it is a Student-t again
(Bürkner, Gabry and Vehtari, 2021).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln

from pymc_block.algebra.lowrank import LowRank


class Conditionals(NamedTuple):
    """Zero-mean rows x (D, T, n) with zeros in the gaps, g = Px, and the diagonal of P."""

    x: np.ndarray
    g: np.ndarray
    precision: np.ndarray
    observed: np.ndarray

    @property
    def residual(self) -> np.ndarray:
        """Each cell less its conditional mean."""
        return self.g / self.precision

    @property
    def variance(self) -> np.ndarray:
        """Each cell's conditional variance in a normal row."""
        return 1 / self.precision

    def student_t(self, nu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's conditional scale and degrees of freedom, for draws of ``nu`` (D,)."""
        dof = nu[:, None, None] + self.observed.sum(axis=1, keepdims=True).clip(1) - 1
        others = (self.x * self.g).sum(axis=-1, keepdims=True) - self.g * self.residual
        return np.sqrt((nu[:, None, None] + others) / dof * self.variance), dof

    def log_density(self, nu: np.ndarray | None) -> np.ndarray:
        """The log density (D, T, n) of each cell, for normal rows or for draws of ``nu`` (D,)."""
        squares = self.g**2
        squares /= self.precision
        return self._log_density(squares, nu, 0.0)

    def log_density_at_scale(self, factor: np.ndarray, nu: np.ndarray | None) -> np.ndarray:
        """`log_density` if each cell's scale alone were ``factor`` (T, n) times as large."""
        squares = (self.residual + self.x * (1 / factor - 1)) ** 2 * self.precision
        return self._log_density(squares, nu, squares - self.g * self.residual) - np.log(factor)

    def _log_density(
        self, squares: np.ndarray, nu: np.ndarray | None, change: np.ndarray | float
    ) -> np.ndarray:
        """The row's density over that of its other cells, whose distance is less by ``squares``.

        ``change`` is added to the row's distance. It overwrites ``squares``.
        """
        if nu is None:
            squares -= np.log(self.precision / (2 * np.pi))
            squares *= -0.5
            return squares
        dof = nu[:, None, None] + self.observed.sum(axis=1, keepdims=True).clip(1) - 1
        total = nu[:, None, None] + np.einsum("dti,dti->dt", self.x, self.g)[..., None] + change
        squares /= -total
        result = np.log1p(squares, out=squares)
        result *= dof / 2
        result += np.log(self.precision) / 2
        result += gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(np.pi * total) / 2
        return result


@dataclass(frozen=True)
class CellPrecision:
    """D draws of a complete row's precision ``matrix`` P = diag(d) + BCB', and its diagonal."""

    matrix: LowRank
    diagonal: np.ndarray

    def __getitem__(self, which: slice) -> Self:
        return type(self)(self.matrix.at(which), self.diagonal[which])

    def conditionals(self, x: np.ndarray, observed: np.ndarray) -> Conditionals:
        """For zero-mean rows x (D, T, n), of which only what is ``observed`` (T, n) is read."""
        from pymc_block.model.cell_kernel import spread, weighted_sums  # loads Numba

        d, B, core = self.matrix
        blocks, w, L = B
        codes = blocks.codes.astype(np.uint32)  # which need no check for a negative index
        gappy = np.flatnonzero(~observed.all(axis=1))
        precision = self.diagonal[:, None]
        if gappy.size:
            x = np.where(observed, x, 0.0)
            precision = precision.repeat(len(observed), axis=1)
        x, d, w = (np.require(a, float, ["C", "W"]) for a in (x, d, w))
        sums = np.concatenate([weighted_sums(x, w, codes, blocks.K), x @ L], axis=-1)
        common = sums @ core
        for t in gappy:
            own = self._core_without(np.flatnonzero(~observed[t]))
            common[:, [t]] = sums[:, [t]] @ own
            precision[:, t] = np.where(observed[t], d + B.diagonal(own), 1.0)
        g = spread(x, d, w, codes, common)
        if L.size:
            g += common[..., blocks.K :] @ L.swapaxes(1, 2)
        if gappy.size:
            g *= observed
        return Conditionals(x, g, precision, observed)

    def _core_without(self, gaps: np.ndarray) -> np.ndarray:
        """The core of the precision of the other variables, which is a Schur complement of P.

        With G = B'diag(1 / d)B over the gaps, it is C − C(I + GC)⁻¹GC. G is zero outside the
        factors and the blocks that have gaps.
        """
        d, (blocks, w, L), core = self.matrix
        codes = blocks.codes[gaps]
        touched = np.unique(codes)
        active = np.append(touched, np.arange(blocks.K, core.shape[-1]))
        B = np.concatenate([w[:, gaps, None] * (codes[:, None] == touched), L[:, gaps]], axis=-1)
        G = (B / d[:, gaps, None]).swapaxes(1, 2) @ B
        side = core[:, active]
        middle = np.linalg.solve(np.eye(len(active)) + G @ side[..., active], G)
        return core - side.swapaxes(1, 2) @ (middle @ side)
