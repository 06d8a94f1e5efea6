"""Dependence between successive rows, and how much too narrow it makes intervals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from pymc_block._util.messages import quote
from pymc_block.labels.partition import Partition
from pymc_block.tables.cells import Finding
from pymc_block.tables.groups import groups_of
from pymc_block.tables.profile import Profile

#: Below this lag-one autocorrelation, a 90% interval for a correlation still covers about 85%.
_LEAST_AUTOCORRELATION = 0.37
#: The standard errors by which it must differ from zero, and the most lags that are summed.
_LEAST_T, _MOST_LAGS = 4.0, 50
#: The correlations drift if they vary this many times as much as autocorrelation explains. Their
#: measured variation is too noisy to show less.
_LEAST_DRIFT = 1.3


class Autocorrelation(NamedTuple):
    """Of the ``columns`` (n,) in a mask.

    ``factor`` is how much too narrow an interval for a correlation is, and rows that are ``step``
    apart are nearly independent, unless the correlations themselves ``drift``.
    """

    columns: np.ndarray
    lag_one: float
    factor: float
    step: int
    drift: bool


def screen_autocorrelation(
    profile: Profile,
    partition: Partition | None,
    *,
    center: bool,
    skip: np.ndarray,
    groups: np.ndarray | None,
) -> Iterator[Finding]:
    """Say which intervals are too narrow, and by how much. ``skip`` masks row counters."""
    serial, table = autocorrelation(profile, partition, groups, center=center), profile.table
    if not serial or not (serial.columns & ~skip).any() or _is_sorted(profile, skip):
        return
    where = "" if serial.columns.all() else f" in column {table.name(serial.columns)}"
    cause = f"the rows are not independent: their lag-one autocorrelation is {serial.lag_one:.2f}"
    cause += where
    narrow = f"too narrow by a factor of about {serial.factor:.1f}"
    remedy = (
        f"widen them by that, thin the rows, as with data[::{serial.step}], or pass the residuals "
        "of an autoregression"
    )
    if serial.drift:
        cause += ", and their correlations differ from one run of rows to another"
        remedy = "widen them by at least that"
    if table.groups is None:
        effect = f"intervals and standard errors for correlations are {narrow}; {remedy}"
        if serial.drift:
            effect += ". If the runs are subjects or periods, pass their labels to fit as by"
    elif (outer := groups_of(table).outer_labels) is None:
        effect = (
            f"intervals for the groups' correlations and contrasts are {narrow}; if a group has "
            "several subjects, add the subjects as a second column of by, so that contrasts rest "
            f"on them. Otherwise {remedy}"
        )
    else:
        effect = (
            f"intervals for the correlations of a single inner group are {narrow}; contrasts of "
            f"the outer groups ({quote(outer, 3)}) rest on how their members differ, and hold as "
            "they are"
        )
    yield Finding(f"{cause}, so {effect}", False)


def autocorrelation(
    profile: Profile, partition: Partition | None, groups: np.ndarray | None, *, center: bool
) -> Autocorrelation | None:
    """That of all columns, or else of some blocks, between rows with the same code in ``groups``.

    With the autocorrelations r_k, a sample correlation's variance is 1 + 2 Σ r_k² times that for
    independent rows (Bartlett, 1935).
    """
    rows = _Rows(profile, groups, center=center)
    first = rows.products(1, slice(None))
    columns = np.full(first.shape[1], _stands_out(first.mean(axis=1)))
    if not columns.any() and partition is not None:
        columns = _stands_out(partition.sum(first) / partition.sizes)[partition.codes]
    if not columns.any():
        return None
    if abs(first[:, columns].sum()) < _LEAST_AUTOCORRELATION * columns.sum():  # of both signs
        columns &= first.sum(axis=0) > 0
    r = []
    for lag in range(1, min(_MOST_LAGS, len(first) // 4) + 1):
        r.append(float(rows.products(lag, columns).sum() / columns.sum()))
        if lag > 1 and np.abs(r[-2:]).max() < 0.1:
            break
    step = 2 + int(np.flatnonzero(np.abs(r) > 0.2).max(initial=0))
    factor = float(np.sqrt(1 + 2 * np.dot(r, r)))
    measured = _measured_factor(rows.influence(partition, columns))
    drift = measured > _LEAST_DRIFT * factor
    return Autocorrelation(columns, r[0], measured if drift else factor, step, drift)


class _Rows:
    """A profile's unit columns ``u`` (T, n), with the rows of each group side by side.

    They are residuals of the covariates, and if ``center``, of their groups' means.
    """

    def __init__(self, profile: Profile, groups: np.ndarray | None, *, center: bool) -> None:
        table = profile.table
        order = slice(None) if groups is None else np.argsort(groups, kind="stable")
        self.u, self.seen = profile.unit_columns.T[order], ~np.isnan(table.values)[order]
        self.codes = np.zeros(len(self.u), dtype=int)
        if groups is not None:
            self.codes = np.unique(groups[order], return_inverse=True)[1]
        self.demeaned = center and groups is not None
        self.basis = None
        if table.covariates is not None:
            X = table.covariates.values[order]
            X = X - center * X.mean(axis=0)
            X /= np.linalg.norm(X, axis=0).clip(np.finfo(float).tiny)
            if self.demeaned:
                X -= self.totals(X) / self.totals(np.ones((len(X), 1)))
            self.basis = orth(X, rcond=1e-8)

    def totals(self, x: np.ndarray) -> np.ndarray:
        """For each row of x (T, m), the sum over its group."""
        starts = np.flatnonzero(np.diff(self.codes, prepend=-1))
        return np.add.reduceat(x, starts, dtype=float)[self.codes]

    def products(self, lag: int, columns: np.ndarray | slice) -> np.ndarray:
        """Terms (T − lag, m) whose sum is each column's autocorrelation."""
        u, seen = self.u[:, columns], self.seen[:, columns]
        terms = u[lag:] * u[:-lag]
        if self.demeaned or self.basis is not None:
            terms -= self._induced(lag, seen) * (u[lag:] ** 2 + u[:-lag] ** 2) / 2
        pairs = seen[lag:] & seen[:-lag] & (self.codes[lag:] == self.codes[:-lag])[:, None]
        terms *= pairs
        terms *= seen.sum(axis=0) / (pairs.sum(axis=0) + lag)
        return terms

    def _induced(self, lag: int, seen: np.ndarray) -> np.ndarray:
        """The correlation that fitting the mean gives to the residuals of independent rows.

        Their covariance is I − H for the hat matrix H, so in a group of m it is −1 / (m − 1).
        """
        share = np.zeros((len(seen), 1))
        if self.demeaned:
            share = 1 / self.totals(seen).clip(1)
        between, left = share[lag:], 1 - share
        if (Q := self.basis) is not None:
            between = between + np.einsum("tp,tp->t", Q[lag:], Q[:-lag])[:, None]
            left -= np.einsum("tp,tp->t", Q, Q)[:, None]
        return (-between / np.sqrt((left[lag:] * left[:-lag]).clip(1e-12))).clip(-1, 1)

    def influence(self, partition: Partition | None, columns: np.ndarray) -> np.ndarray:
        """Each row's pull (T, blocks) on its group's correlation among a block's ``columns``."""
        codes = np.zeros(len(columns), dtype=int) if partition is None else partition.codes
        blocks, u = Partition(codes[columns]), self.u[:, columns]
        squares = blocks.sum(u**2)
        products = blocks.sum(u) ** 2 - squares
        squares *= (blocks.sum(1.0 * self.seen[:, columns]) - 1).clip(0)
        rho = self.totals(products) / self.totals(squares).clip(np.finfo(float).tiny)
        return (products - rho * squares)[:, blocks.sizes > 1]


def _stands_out(terms: np.ndarray) -> np.ndarray:
    error = np.sqrt((terms**2).sum(axis=0))
    return np.abs(terms.sum(axis=0)) > np.maximum(_LEAST_AUTOCORRELATION, _LEAST_T * error)


def _measured_factor(influence: np.ndarray) -> float:
    """How many times the SD of a column's sum is that for independent rows, on average.

    Unlike Bartlett's formula, this sees correlations that differ between subjects. The
    autocorrelations are summed until they sink into their noise, at the first that is negative.
    """
    length = np.linalg.norm(influence, axis=0)
    if not (x := influence[:, length > 0] / length[length > 0]).size:
        return 1.0
    power = (np.abs(np.fft.rfft(x, 2 * len(x), axis=0)) ** 2).mean(axis=1)
    r = np.fft.irfft(power)[1 : len(x)]
    return float(np.sqrt(1 + 2 * r[: np.argmax(r < 0)].sum()))


def _is_sorted(profile: Profile, skip: np.ndarray) -> bool:
    """Whether the rows are in the order of a column, and so in none of time."""
    steps = np.diff(profile.table.values[:, ~skip], axis=0)
    return bool(((steps < 0).any(axis=0) != (steps > 0).any(axis=0)).any())
