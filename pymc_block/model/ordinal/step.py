"""One chain's latent values and cutpoints."""

import numpy as np

from pymc_block.labels.partition import Partition
from pymc_block.model.chain import Chain, Coefficients, ConditionalRows, Step, StretchPrior
from pymc_block.model.ordinal.latent import Answers, update_latent
from pymc_block.model.ordinal.scales import draw_scales
from pymc_block.model.ordinal.start import FirstGuess
from pymc_block.tables.ordinal_categories import Categories

#: Where the categories keep more of the information, the other steps mix well enough.
_MOST_INFORMATION = 0.6
#: For an outcome that was seen a few times, a proposal for more coefficients is seldom accepted.
_MOST_FREE = 7
#: The first guess is no draw, and overrelaxation would keep what is wrong with it for long.
_FRESH_SWEEPS = 10
#: A few rare outcomes say so little of their block that its correlations would lag behind the rest.
#: Such a faint block keeps under this share of the information, and under one variable's in all.
_FAINT = 0.3
#: If those blocks hold at most this share of the variables, each sweep visits them so often again.
_MOST_FAINT, _EXTRA_VISITS = 0.2, 3


class OrdinalStep(Step):
    """It draws the latent values in each sweep, and the cutpoints in the last one of a draw.

    Under factors, the latent values of rare outcomes and their rows' scores hold each other still.
    Both are then overrelaxed: drawn opposite to where they were, they keep moving one way.
    """

    def __init__(
        self, guess: FirstGuess, categories: Categories, blocks: Partition, chain: Chain
    ) -> None:
        order, margins, unit = chain.order, guess.margins, chain.unit[:, None]
        self._answers = Answers(
            codes=margins.codes[order],
            counts=categories.counts[order],
            spread=guess.spread[order] / chain.unit,
            rare=margins.information[order] < _MOST_INFORMATION,
        )
        self._mostly_rare = bool(np.mean(self._answers.rare & (self._answers.counts == 2)) > 0.5)
        self._values = np.ascontiguousarray(np.nan_to_num(guess.latent).T[order] / unit)
        self._bounds = guess.bounds[order] / unit
        self._chain = chain
        self._categories = categories
        self._sweeps = guess.sweeps
        self._done = 0
        self._none = Coefficients.none(len(order), blocks.K, len(guess.latent))
        information = blocks.sum(margins.information)
        faint = (information < np.minimum(1, _FAINT * blocks.sizes))[blocks.codes[order]]
        self._faint = None
        if 0 < faint.mean() <= _MOST_FAINT and chain.noise_prior() is None:
            # The kernels pass over a variable without categories.
            self._faint = self._answers._replace(counts=self._answers.counts * faint)

    def update(self, rng: np.random.Generator) -> None:
        self._done += 1
        cutpoints = self._done % self._sweeps == 0
        if self._faint is not None:
            for _ in range(_EXTRA_VISITS):
                self._visit(self._faint, cutpoints, rng)
                self._chain.between_draws()
        self._visit(self._answers, cutpoints, rng)

    def _visit(self, answers: Answers, cutpoints: bool, rng: np.random.Generator) -> None:
        chain = self._chain
        given, noise = chain.conditional(), chain.noise_prior()
        state = given, answers, self._bounds, self._values
        rare = bool(answers.rare.any())
        if noise is None and not chain.offers:
            update_latent(*state, cutpoints, self._none, False, rng)
            chain.absorb(given)
            return
        chain.overrelaxed = noise is not None and self._mostly_rare and self._done > _FRESH_SWEEPS
        each = [offer.coefficients() for offer in chain.offers]
        whole = _join(each)
        before = whole.values.copy()
        chosen = rng.permutation(before.shape[1])[: _MOST_FREE * rare]
        free = Coefficients(whole.design, *(np.take(x, chosen, axis=1) for x in whole[1:]))
        update_latent(*state, cutpoints, free, chain.overrelaxed, rng)
        whole.values[:, chosen] = free.values
        change = whole.values - before
        if noise is not None:
            factors = draw_scales(*state, whole, noise, rng)
            change += (factors[:, None] - 1) * (whole.values + whole.center)
            chain.rescale(factors)
        elif cutpoints:
            factors = self._stretch_blocks(given, answers.counts, whole)
            change += (factors[:, None] - 1) * whole.values
        for offer, own in zip(chain.offers, each, strict=True):
            width = own.values.shape[1]
            offer.add(change[:, :width])
            change = change[:, width:]
        chain.absorb(given)

    def _stretch_blocks(
        self, given: ConditionalRows, counts: np.ndarray, free: Coefficients
    ) -> np.ndarray:
        """Stretch each wholly ordinal block about its variables' means. Returns the factors (n,).

        The ``free`` coefficients must be all of each variable's own, with a prior about zero.
        """
        chain, starts = self._chain, given.ends[:-1]
        offset = given.offset[:, :1]
        origin = (chain.mean / chain.unit)[:, None] + offset
        cut = np.isfinite(self._bounds)
        standard = np.where(cut, self._bounds, 0.0) / self._answers.spread[:, None]
        moving = standard - cut * origin / self._answers.spread[:, None]
        totals = np.add.reduceat(free.values, starts)
        energy = np.add.reduceat((free.own * free.values**2).sum(axis=1), starts)
        energy += (free.shared[starts] * totals**2).sum(axis=1)
        rest = StretchPrior(
            free=np.minimum.reduceat(counts, starts) > 0,
            power=np.add.reduceat(counts - 1.0 + free.values.shape[1], starts),
            slope=energy + np.add.reduceat((moving * standard).sum(axis=1), starts),
            curvature=energy + np.add.reduceat((moving * moving).sum(axis=1), starts),
        )
        factors = chain.stretch_blocks(rest)
        for k in np.flatnonzero(factors != 1):
            members = slice(*given.ends[k : k + 2])
            for x, fixed in (given.cells, offset), (self._values, origin), (self._bounds, origin):
                x[members] *= factors[k]
                x[members] += (1 - factors[k]) * fixed[members]
        return np.repeat(factors, np.diff(given.ends))

    def draw(self) -> dict[str, np.ndarray]:
        """The cutpoints, on the scale of the latent rows."""
        inner = np.empty(self._bounds[:, 1:-1].shape)
        inner[self._chain.order] = self._bounds[:, 1:-1] * self._chain.unit[:, None]
        labels, places = self._categories.layout
        cutpoints, real = np.full((len(inner), len(labels)), np.nan), places >= 0
        cutpoints[real.nonzero()[0], places[real]] = inner[real]
        return {"cutpoints": cutpoints}


def _join(each: list[Coefficients]) -> Coefficients:
    starts = np.cumsum([0] + [len(x.design) for x in each[:-1]], dtype=np.intp)
    columns = np.hstack([x.columns + start for x, start in zip(each, starts, strict=True)])
    rest = (np.ascontiguousarray(np.hstack(x)) for x in zip(*(x[2:] for x in each), strict=True))
    return Coefficients(np.ascontiguousarray(np.vstack([x.design for x in each])), columns, *rest)
