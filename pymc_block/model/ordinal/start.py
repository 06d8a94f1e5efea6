"""A first guess at the latent rows. The default priors rest on it, as they would on the data."""

from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np
from scipy.special import ndtri

from pymc_block.model.augmented.imputation import stochastic_em
from pymc_block.model.problem import Problem
from pymc_block.tables.ordinal_categories import Categories

#: The rounds of EM for each sweep that a draw takes. More change a correlation by under a tenth.
_ROUNDS = 10
#: A sweep forgets about as much as the categories say, so a draw takes this many over that share.
_SWEEPS, _LEAST_SWEEPS, _MOST_SWEEPS = 0.6, 2, 8
#: Up to these shares of a column, and of a block in one row, gaps drawn one by one mix well.
_GAPS_IN_COLUMN, _GAPS_IN_BLOCK = 0.25, 0.5


def drawn_cells(problem: Problem, categories: Categories) -> np.ndarray:
    """The cells (T, n) with a value, and the gaps that are best treated as one wide category."""
    gaps, blocks = np.isnan(problem.values), problem.partition
    few = (blocks.sum(gaps) <= _GAPS_IN_BLOCK * blocks.sizes)[:, blocks.codes]
    return ~gaps | (few & (categories.counts > 0) & (gaps.mean(axis=0) <= _GAPS_IN_COLUMN))


@dataclass(frozen=True)
class NormalScores:
    """Each column alone, as a standard normal variable cut at its sample quantiles.

    ``bounds`` (n, most categories + 1) are infinite beyond its cutpoints. A cell's normal score
    (n, T) is its mean within its category. The scores' variance is the share of the ``information``
    on the latent mean that the categories keep. ``codes`` are as `Categories` has them.
    """

    codes: np.ndarray
    bounds: np.ndarray
    scores: np.ndarray
    information: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, categories: Categories) -> Self:
        codes, counts = categories.codes(values), categories.counts
        bounds = np.full((len(counts), counts.max() + 1), np.inf)
        bounds[:, 0] = -np.inf
        scores, information = np.zeros(codes.shape), np.ones(len(counts))
        for i in np.flatnonzero(counts):
            # Half an answer gives room to a category that nobody chose.
            shares = np.bincount(codes[i], minlength=counts[i])[: counts[i]].clip(0.5)
            shares /= shares.sum()
            bounds[i, 1 : counts[i]] = ndtri(shares.cumsum()[:-1])
            means = -np.diff(np.exp(-(bounds[i, : counts[i] + 1] ** 2) / 2))
            means /= np.sqrt(2 * np.pi) * shares
            scores[i] = np.append(means, 0.0)[codes[i]]
            information[i] = shares @ means**2
        return cls(codes, bounds, scores, information)

    def standardised(self, rng: np.random.Generator) -> np.ndarray:
        """The scores (T, n) with unit variance, and a little noise in case some rows all agree."""
        scores = self.scores.T / np.sqrt(self.information)
        return scores + 1e-3 * rng.standard_normal(scores.shape)


@dataclass(frozen=True)
class FirstGuess:
    """Latent rows (T, n) with NaN for gaps, and the ``bounds`` of their categories.

    Ordinal columns have about the mean 0 and the residual SD 1. ``spread`` (n,) is the
    SD of the cutpoints' prior, and a draw takes so many ``sweeps``.
    """

    latent: np.ndarray
    bounds: np.ndarray
    spread: np.ndarray
    sweeps: int
    margins: NormalScores

    @classmethod
    def of(cls, problem: Problem, categories: Categories) -> Self:
        blocks, ordinal = problem.partition, categories.counts > 0
        margins, rng = NormalScores.of(problem.values, categories), np.random.default_rng(0)
        least = (blocks.sum(margins.information) / blocks.sizes).min()
        sweeps = int(np.clip(np.ceil(_SWEEPS / least), _LEAST_SWEEPS, _MOST_SWEEPS))
        scores = np.where(ordinal & problem.observed, margins.standardised(rng), problem.values)
        latent = _impute(problem, categories, margins, scores, _ROUNDS * sweeps, rng)
        residual = problem.mean.shrunk_residuals(problem, latent)
        if problem.structure.signed:
            # Its prior takes signs and a number of factors, which the imputed noise would hide.
            clear = problem.mean.shrunk_residuals(problem, scores)
            clear = (clear - np.nanmean(clear, axis=0)) / np.nanstd(clear, axis=0)
            clear = np.nanmean(residual, axis=0) + np.nanstd(residual, axis=0) * clear
            latent = np.where(ordinal, latent - residual + clear, latent)
        mean = np.where(ordinal, np.nanmean(latent, axis=0), 0.0)
        unit = np.where(ordinal, np.nanstd(residual, axis=0), 1.0)
        latent = (latent - mean) / unit
        bounds = (margins.bounds - mean[:, None]) / unit[:, None]
        # A prior wider than a block's cutpoints would stretch its latent scale, and a narrower one
        # shrink it. The prior of the matrix would then pull on the correlations.
        finite = np.isfinite(bounds)
        squares = blocks.sum(np.where(finite, bounds, 0.0).T ** 2).sum(axis=0)
        spread = np.sqrt(squares / blocks.sum(finite.sum(axis=1)).clip(1)).clip(1.0)
        if problem.structure.signed:  # its loadings move with the latent values integrated out
            sweeps = max(_LEAST_SWEEPS, -(-sweeps // 2))
        return cls(latent, bounds, spread[blocks.codes], sweeps, margins)


def _impute(
    problem: Problem,
    categories: Categories,
    margins: NormalScores,
    latent: np.ndarray,
    rounds: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Latent rows by stochastic EM, with the cutpoints held.

    The correlations of normal scores are too low, and for rare outcomes several times so.
    """
    from pymc_block.model.ordinal.imputation import impute  # loads Numba

    order = problem.partition.indicator.indices
    answers = margins.codes[order], categories.counts[order], margins.bounds[order]
    each = stochastic_em(problem, latent, lambda rows, values: impute(rows, *answers, values, rng))
    return next(islice(each, rounds - 1, None))
