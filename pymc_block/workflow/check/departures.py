"""How far variables and pairs depart from their blocks' correlations, in standard errors.

A block's value is here the average of its sample correlations. The posterior mean would not do:
the prior shrinks it, and that is no fault of the partition. With factors each pair has a value of
its own, which is the posterior mean. Categories, counts and censored values correlate less than
their latent values, so their correlations are compared with those of replicated tables.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pymc_block._util.batches import batches
from pymc_block.algebra.factored import Covariance
from pymc_block.labels.partition import Partition
from pymc_block.workflow.check.correlations import (
    are_reversed,
    correlate,
    correlation_strips,
    fit_weights,
    implied_strip,
    normal_rows,
    overlaps,
    ratio,
    weighted_averages,
)
from pymc_block.workflow.check.replicates import Replicates
from pymc_block.workflow.result import Result

_ALMOST_ONE = 1 - 1e-6


@dataclass(frozen=True)
class Departures:
    """Each variable's largest departure of one sort. The arrays have shape (n,).

    The variable's correlation with ``partner``, a block or another variable, is ``observed``,
    which is ``z`` standard errors from its block's value, ``expected``. ``remaining`` is what is
    left of z once each variable has a signed weight on its block, and ``reversed`` says whether
    that of the variable, or of the other in its pair, is negative.
    """

    z: np.ndarray
    partner: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    limit: float
    n_beyond: int
    remaining: np.ndarray
    reversed: np.ndarray

    @property
    def size(self) -> np.ndarray:
        """The departure as a difference of correlations."""
        return np.abs(self.observed - self.expected)


def find_departures(fit: Result, prob: float) -> tuple[Departures, Departures]:
    """Departures of variables and of pairs. With probability ``prob``, none passes its limit."""
    blocks, center = fit.partition, fit.mean_dof
    n, K = blocks.n, blocks.K
    # Bonferroni's bound, with half of the risk for each sort and half of that for each tail.
    by_block, by_pair = -ndtri((1 - prob) / 4 / np.array([n * K, max(n * (n - 1) // 2, 1)]))
    if fit.augmented:
        return _from_replicates(fit, (by_block, by_pair))
    x, seen = normal_rows(fit)
    sums, counts = np.empty((n, K)), np.empty((n, K))
    for part, r, overlap in correlation_strips(x, seen):
        sums[part], counts[part] = blocks.sum(r * overlap), blocks.sum(overlap)
    rho = ratio(blocks.indicator @ sums, blocks.indicator @ counts)
    (gain, rows), averages = _gains(sums, counts, seen, blocks), ratio(sums, counts)
    if fit.kind is None:
        C = fit.covariance()
        return _from_covariance(C, x, seen, center, averages, gain, rows, (by_block, by_pair))
    c, phi = fit_weights(x, seen, blocks)
    negative = are_reversed(c, blocks)
    implied = weighted_averages(c, phi, seen, blocks)
    z, left = (
        _score(gain * averages, gain * e, rows - center) for e in (rho[blocks.codes], implied)
    )
    largest = _largest(z, averages, rho[blocks.codes])
    beyond = int((largest[0] > by_block).sum())
    variables = Departures(*largest, by_block, beyond, left.max(axis=1), negative)

    found, beyond = [], 0
    for part, r, overlap in correlation_strips(x, seen):
        expected = rho[blocks.codes[part]][:, blocks.codes]
        z = _score(r, expected, overlap - center)
        largest = _largest(z, r, expected)
        other, rows = largest[1], overlap[np.arange(len(r)), largest[1]] - center
        implied = c[part] * c[other] * phi[blocks.codes[part], blocks.codes[other]]
        found.append((*largest, _score(largest[2], implied, rows)))
        beyond += int((z > by_pair).sum())
    z, other, observed, expected, left = map(np.concatenate, zip(*found, strict=True))
    against = negative | negative[other]
    return variables, Departures(z, other, observed, expected, by_pair, beyond // 2, left, against)


def _from_covariance(
    C: Covariance,
    x: np.ndarray,
    seen: np.ndarray,
    center: int,
    averages: np.ndarray,
    gain: np.ndarray,
    rows: np.ndarray,
    limits: tuple[float, float],
) -> tuple[Departures, Departures]:
    """Departures from the correlations of a fit with factors, whose weights explain no more."""
    blocks = C.partition
    implied, found, beyond = np.empty(averages.shape), [], 0
    for part, r, overlap in correlation_strips(x, seen):
        expected = implied_strip(C, part)
        implied[part] = ratio(blocks.sum(expected * overlap), blocks.sum(overlap))
        z = _score(r, expected, overlap - center)
        found.append(_largest(z, r, expected))
        beyond += int((z > limits[1]).sum())
    z, other, has, wants = _largest(
        _score(gain * averages, gain * implied, rows - center), averages, implied
    )
    none = np.zeros(blocks.n, dtype=bool)
    variables = Departures(z, other, has, wants, limits[0], int((z > limits[0]).sum()), z, none)
    z, other, has, wants = map(np.concatenate, zip(*found, strict=True))
    return variables, Departures(z, other, has, wants, limits[1], beyond // 2, z, none)


def _from_replicates(fit: Result, limits: tuple[float, float]) -> tuple[Departures, Departures]:
    """Departures of the observed values' own correlations from those of replicated tables."""
    tables, blocks = Replicates.of(fit, "the check"), fit.partition
    seen, n = tables.seen, blocks.n
    x = next(tables.residuals())[0]
    rows = seen.sum(axis=0)
    skewness = ratio((x**3).sum(axis=0) * np.sqrt(rows), (x**2).sum(axis=0) ** 1.5)
    c, phi = fit_weights(x, seen, blocks)
    negative = are_reversed(c, blocks)
    weighted = weighted_averages(c, phi, seen, blocks)

    def strip(part: slice) -> list[tuple[np.ndarray, ...]]:
        overlap = overlaps(seen, part)

        def with_averages(r: np.ndarray) -> np.ndarray:
            return np.concatenate([r, ratio(blocks.sum(r * overlap), blocks.sum(overlap))], axis=-1)

        found = tables.simulate(lambda x: with_averages(correlate(x, seen, part)))
        # One row in which two rare outcomes meet moves their correlation by about this much.
        step = with_averages(ratio(np.outer(skewness[part], skewness), overlap))
        enough = np.hstack([overlap, blocks.sum(overlap)]) > 3

        def score(expected: np.ndarray) -> np.ndarray:
            # Bernstein's inequality widens the variance so, on the side of the long tail.
            difference = found.observed - expected
            variance = found.within + np.maximum(step * difference, 0.0) / 2
            t_squared = ratio(difference**2, variance * (1 + 1 / tables.count)) * enough
            return np.sqrt((tables.dof - 0.5) * np.log1p(t_squared / tables.dof))

        z = left = score(found.expected)
        if fit.kind is not None:
            by_pair = np.outer(c[part], c) * phi[blocks.codes[part]][:, blocks.codes]
            left = score(np.hstack([by_pair, weighted[part]]))
        return [
            (
                *_largest(z[:, sort], found.observed[:, sort], found.expected[:, sort]),
                left[:, sort][np.arange(len(z)), z[:, sort].argmax(axis=1)],
                (z[:, sort] > limit).sum(axis=1),
            )
            for sort, limit in zip((slice(n, None), slice(n)), limits, strict=True)
        ]

    variables, pairs = (
        [np.concatenate(x) for x in zip(*sort, strict=True)]
        for sort in zip(*map(strip, batches(n, 2 * n)), strict=True)
    )
    z, other, has, wants, left, beyond = variables
    first = Departures(z, other, has, wants, limits[0], int((beyond > 0).sum()), left, negative)
    z, other, has, wants, left, beyond = pairs
    against = negative | negative[other]
    return first, Departures(z, other, has, wants, limits[1], beyond.sum() // 2, left, against)


def _gains(
    sums: np.ndarray, counts: np.ndarray, seen: np.ndarray, blocks: Partition
) -> tuple[np.ndarray, np.ndarray]:
    """For each variable's average correlation with the others of each block: a gain, and its rows.

    That average (n, K), times the gain, is one correlation: with the sum of those others.
    """
    own, present = (np.arange(blocks.n), blocks.codes), blocks.sum(seen)
    others = seen * (present[:, blocks.codes] - 1)
    rows, pairs = seen.T @ (present > 0), seen.T @ (present * (present - 1))
    rows[own], pairs[own] = (others > 0).sum(axis=0), (others * (others - 1)).sum(axis=0)
    within = np.tile(ratio(*(blocks.sum(a[own]) for a in (sums, counts))), (blocks.n, 1))
    within[own] = ratio(*(blocks.sum(a[own])[blocks.codes] - 2 * a[own] for a in (sums, counts)))
    # A sum of negatively correlated variables nearly vanishes, which would magnify every error.
    gain = ratio(counts, np.sqrt(rows * (counts + pairs * np.maximum(within, 0.0))))
    return gain, rows


def _score(r: np.ndarray, rho: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The size of the normal deviate of a correlation r over ``rows`` rows, if the truth is ρ.

    (r − ρ)² / ((1 − r²)(1 − ρ²)) is nearly t² / df for a Student-t with df = rows − 1, and
    (df − 1/2) log(1 + t² / df) is nearly a squared normal, also far out in the tails.
    """
    r, rho = np.clip(r, -_ALMOST_ONE, _ALMOST_ONE), np.clip(rho, -_ALMOST_ONE, _ALMOST_ONE)
    squared = np.log1p((r - rho) ** 2 / ((1 - r**2) * (1 - rho**2)))
    return np.sqrt(np.where(rows > 3, rows - 1.5, 0.0) * squared)


def _largest(
    z: np.ndarray, observed: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    at = np.arange(len(z)), z.argmax(axis=1)
    return z[at], at[1], observed[at], expected[at]
