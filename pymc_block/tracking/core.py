"""The moving covariance of the few things that variables share: block averages and factors."""

from typing import NamedTuple

import numpy as np

from pymc_block.tracking.blend import Blend, decay

#: The average of standardised variables cannot have a variance above one. After a shock it seems
#: to, since the scales rose late. By now they have risen, so the excess would count it twice.
MOST_MARKET = 1.0


def independent(rest: np.ndarray, average: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """d and t (..., m), where diag(d) − tt' has about the variances ``rest``.

    It is the covariance of independent things given that their ``average`` is zero, as that of
    what the market leaves is. Without t, shrinking toward it would raise every correlation.
    """
    share = rest * average**2 / (rest @ average**2)[..., None]
    d = rest / np.maximum(1 - share, 0.1)
    return d, d * average / np.sqrt((1 + 1e-6) * (d @ average**2))[..., None]


class Candidates(NamedTuple):
    """J matrices (m, m), each a combination of 3H pieces, so that none has to be built.

    The pieces are, for each half-life, the average ``moments`` A_h, the part v_h v_h' of it that
    the ``market`` explains, and `independent`'s diag(``rest``) − t_h t_h', with t_h in ``ties``.
    """

    recipes: np.ndarray  # (J, 3H)
    moments: np.ndarray  # (H, m, m)
    market: np.ndarray  # (H, m)
    rest: np.ndarray  # (H, m)
    ties: np.ndarray  # (H, m)

    def blended(self, weights: np.ndarray) -> np.ndarray:
        a, b, c = (weights @ self.recipes).reshape(3, -1)
        m = self.market.shape[1]
        result = (a @ self.moments.reshape(len(a), -1)).reshape(m, m)
        result += (self.market.T * b) @ self.market - (self.ties.T * c) @ self.ties
        result.flat[:: m + 1] += c @ self.rest
        return result

    def times(self, u: np.ndarray) -> np.ndarray:
        """C_j u, (J, m)."""
        market, ties = (v * (v @ u)[:, None] for v in (self.market, self.ties))
        pieces = self.moments @ u, market, self.rest * u - ties
        return self.recipes @ np.concatenate(pieces)

    def traces(self, P: np.ndarray) -> np.ndarray:
        """tr(C_j P) for a symmetric P, (J,)."""
        pieces = (
            self.moments.reshape(len(self.rest), -1) @ P.ravel(),
            (self.market @ P * self.market).sum(axis=1),
            self.rest @ P.diagonal() - (self.ties @ P * self.ties).sum(axis=1),
        )
        return self.recipes @ np.concatenate(pieces)


class Core:
    """Discounted moments at H half-lives, and the blend of them that forecasts the next row.

    A discounted conjugate posterior has the mean (prior + Σ γ^age yy') / (strength + Σ γ^age), a
    blend of moments and a prior centre. Here the blend's weights are learned. The market, which is
    the average of all variables, and the rest each have their own, as they move at different paces.
    """

    STATE = ("moments", "counts", "blend")

    def __init__(self, first: np.ndarray, half_lives: np.ndarray) -> None:
        H = len(half_lives)
        self.keep = decay(half_lives)
        self.moments, self.counts = np.tile(first, (H, 1, 1)), np.ones(H)
        #: The half-life, as a position, of each candidate.
        self.speeds = np.tile(np.arange(H), 5)
        self.is_market = np.repeat([True, True, False, False, False], H)
        self.blend = Blend(self.speeds == H - 1, self.is_market)

    def shares(self) -> np.ndarray:
        """The weight (2, H) of each half-life, for the rest and for the market."""
        H = len(self.keep)
        return np.bincount(self.speeds + H * self.is_market, self.blend.weights).reshape(2, H)

    def long_run(self, candidates: Candidates) -> np.ndarray:
        """The blend with each candidate's weight moved to the slowest of its kind."""
        weights = self.blend.weights.reshape(-1, len(self.keep))
        return candidates.blended(np.outer(weights.sum(axis=1), np.eye(len(self.keep))[-1]).ravel())

    def candidates(self, average: np.ndarray) -> Candidates:
        """The forecasts to blend, where the market is ``average`` (m,) times the shared things."""
        H, cross = len(self.keep), self.moments @ average
        variance = cross @ average
        market = cross / np.sqrt(variance)[:, None]
        diagonal = np.einsum("hii->hi", self.moments)
        rest = np.maximum(diagonal - market**2, 1e-6 * diagonal)
        own, none = np.eye(H), np.zeros((H, H))
        kept = np.minimum(variance, MOST_MARKET)
        market_rise = np.outer(kept / variance[-1], own[-1])
        rest_rise = np.outer((rest / rest[-1]).mean(axis=1), own[-1])
        recipes = np.concatenate(
            [
                np.hstack(row)
                for row in (
                    (none, own * kept / variance, none),  # the market's part
                    (none, market_rise, none),  # its slowest pattern, at a recent size
                    (own, -own, none),  # the rest
                    (rest_rise, -rest_rise, none),  # its slowest pattern, at a recent size
                    (none, none, own),  # its diagonal: blocks covary only through the market
                )
            ]
        )
        return Candidates(recipes, self.moments, market, *independent(rest, average))

    def rebase(self, slowest: np.ndarray, turn: np.ndarray) -> None:
        """Change the factors f to ``turn`` f and any new ones, and replace the slowest average."""
        K, old = len(self.moments[0]) - turn.shape[1], self.moments
        m = K + len(turn)
        self.moments = np.tile(np.diag(slowest.diagonal()), (len(old), 1, 1))
        self.moments[:, :K, :K] = old[:, :K, :K]
        self.moments[:, K:m, :K] = cross = turn @ old[:, K:, :K]
        self.moments[:, :K, K:m] = cross.swapaxes(1, 2)
        own = turn @ old[:, K:, K:] @ turn.T
        self.moments[:, K:m, K:m] = (own + own.swapaxes(1, 2)) / 2
        self.moments[-1] = slowest

    def learn(self, candidates: Candidates, u: np.ndarray, P: np.ndarray, seen: np.ndarray) -> None:
        """Take in a row z, for which u = B'Σ⁻¹z, P = B'Σ⁻¹B and ``seen`` = E[yy' | z].

        With Σ = D + B(Σ_j a_j C_j)B', the normal score is ∂/∂a_j = (u'C_j u − tr C_j P) / 2. The
        information tr(P C_j P C_k) / 2 would cost J matrix products. As E[uu'] = P, it is also the
        mean of u'C_j P C_k u / 2, which costs none.
        """
        moved = candidates.times(u)
        self.blend.learn((moved @ u - candidates.traces(P)) / 2, moved @ P @ moved.T / 2)
        self.counts = self.keep * self.counts + 1
        for moments, count in zip(self.moments, self.counts, strict=True):
            moments += (seen - moments) / count
