"""What the parts of a model see of one another in a Gibbs sampler.

The structure provides a `Chain`, which models complete normal rows about a constant mean. Each
other part may add a `Step` that changes those rows: a regression takes its fitted values out of
them, and an ordinal observation draws them. Variables are in block order, and in the chain's units.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol, Self

import numpy as np


class ConditionalRows(NamedTuple):
    """The distribution of the rows, given all that the chain has drawn.

    Row t of `residual` is normal about zero. With g = ``group[t]``, Θ = diag(``theta``) and the
    n × K indicator Z, its precision is ``weights[t]`` Θ (diag(1 / ``lam[g]``) + Z ``M[g]`` Z') Θ.
    Block k is the variables ``ends[k]`` to ``ends[k + 1]``.
    """

    #: (n, T), with the gaps filled. A step changes them in place, and then calls `Chain.absorb`.
    cells: np.ndarray
    #: (n, G)
    offset: np.ndarray
    ends: np.ndarray
    theta: np.ndarray
    weights: np.ndarray
    group: np.ndarray
    lam: np.ndarray
    M: np.ndarray

    @property
    def residual(self) -> np.ndarray:
        return self.cells - self.offset[:, self.group]


class Common(NamedTuple):
    """The part Bz of the rows that many variables share, for B = [diag(w) Z, L].

    The ``scores`` z (K + q, T) of row t are independent of the rest of it, and have the precision
    ``weights[t]`` × ``precision[group[t]]``. If the cells are not independent given the chain's
    state, the scores are y₀ of Θ times their residuals.
    """

    scores: np.ndarray
    precision: np.ndarray
    weights: np.ndarray
    group: np.ndarray
    w: np.ndarray
    L: np.ndarray


class ScoreSlopes(NamedTuple):
    """The ``slopes`` Γ (K + q, p) of the scores on a ``design`` X (p, T), each N(0, ``width``²).

    The chain's rows and scores are those without BΓX and ΓX. It holds Γ fixed when it draws B.
    """

    slopes: np.ndarray
    design: np.ndarray
    width: float


class Coefficients(NamedTuple):
    """Terms in the rows' mean for which each variable has m coefficients of its own.

    For variable i of block k they are (``unit[i]`` × coefficients) @ ``design[columns[k]]``. The
    ``values`` are the coefficients less their prior's ``center``. Over a block, each column of
    those has the prior precision diag(``own``) + ``shared`` 11'. All but the first two are (n, m).
    """

    design: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    center: np.ndarray
    unit: np.ndarray
    own: np.ndarray
    shared: np.ndarray

    @classmethod
    def none(cls, n: int, K: int, T: int) -> Self:
        return cls(np.empty((0, T)), np.empty((K, 0), np.intp), *np.empty((5, n, 0)))


class NoisePrior(NamedTuple):
    """For independent cells: each 1 / θ² is inverse gamma with this ``shape`` and ``rate`` (n,).

    ``origin`` (n,) is a value with no cell and no `Coefficients` in it, in the chain's unit.
    """

    shape: float
    rate: np.ndarray
    origin: np.ndarray


class StretchPrior(NamedTuple):
    """The other parts' say in a factor s for the latent scale of each ``free`` block, all (K,).

    Their log density of log s is ``power`` log s − ``slope`` (s − 1) − ``curvature`` (s − 1)² / 2.
    """

    free: np.ndarray
    power: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


class Offer(Protocol):
    """Coefficients that an observation's step may draw with its latent values integrated out."""

    def coefficients(self) -> Coefficients: ...

    def add(self, change: np.ndarray) -> None:
        """Add to them while the rows are open. The step sees to the cells."""


class Chain(ABC):
    """One chain's state of the structure. It models (x − ``mean``) / ``unit``, less the slopes."""

    #: Each variable's place among the user's columns, and its ``mean`` and ``unit``, all (n,).
    order: np.ndarray
    mean: np.ndarray
    unit: np.ndarray
    #: A regression sets this, if the structure has weights of its own to draw.
    score_slopes: ScoreSlopes | None = None
    #: The structure and the steps may add theirs.
    offers: tuple[Offer, ...] = ()
    #: A step that overrelaxes the cells sets this, for the chain to do so with its scores.
    overrelaxed: bool = False

    @abstractmethod
    def sweep(self, first: int, last: int) -> None:
        """Make the draws ``first`` to ``last``, and store those whose number is not negative."""

    def between_draws(self) -> None:
        """Make a sweep that is not stored. It may leave out what mixes well without it."""
        self.sweep(-1, 0)

    @abstractmethod
    def conditional(self) -> ConditionalRows:
        """Open the rows to a step, which must then call `absorb`."""

    @abstractmethod
    def absorb(self, given: ConditionalRows) -> None:
        """Take over the changes to the cells, at the latest when the next `sweep` begins."""

    @abstractmethod
    def common(self) -> Common:
        """The directions in which variables that move one at a time would hardly move."""

    @abstractmethod
    def shift(self, change: np.ndarray) -> None:
        """Add ``change`` (K + q, T) to the scores, and so B × ``change`` to the open rows."""

    def noise_prior(self) -> NoisePrior | None:
        """If each variable's scale is its own, the prior that a step needs to `rescale` it."""
        return None

    def rescale(self, factors: np.ndarray) -> None:
        """Multiply each 1 / θ while the rows are open. The step sees to the rest."""
        raise NotImplementedError

    def stretch_blocks(self, rest: StretchPrior) -> np.ndarray:
        """Draw factors (K,) for the blocks' SDs while the rows are open, and apply them to the
        matrix. The step sees to the cells and the rest. By default nothing moves."""
        return np.ones(len(rest.free))

    def trade(  # noqa: B027  Only a chain with groups has anything to trade.
        self,
        design: np.ndarray,
        effects: np.ndarray,
        unit: np.ndarray,
        prior: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """Move the ``effects`` (n, p) of a ``design`` (p, T) in place, wherever the chain's means
        can make up for that. A slope is ``unit`` (n,) times an effect. In a block, the effects'
        prior has the precision own I + shared 11', and ``prior`` holds those two, each (K, p)."""


class Step(ABC):
    """One chain's state of another part."""

    @abstractmethod
    def update(self, rng: np.random.Generator) -> None:
        """Draw it given the rest."""

    @abstractmethod
    def draw(self) -> dict[str, np.ndarray]:
        """Its variables, as `Part.shapes` lists them, in the user's order of columns."""
