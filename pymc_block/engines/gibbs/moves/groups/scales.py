"""Draw the log block scales of the groups and of their centres, and the spread of those.

With u = exp(−log D), a group's log-likelihood is Σ count_k log u_k − u'Hu / 2, where count_k is its
number of cells in block k. A centre and the spread each move once with the groups held still, and
once with their deviations held still (Yu and Meng, 2011).
"""

from typing import NamedTuple

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.groups.log_scale import UNCOUPLED, ScaleTerms, draw_log_scale
from pymc_block.engines.gibbs.moves.groups.spreads import WIDTH, draw_spread, log_spread_prior
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings, GroupVariables, members_of
from pymc_block.model.groups.prior import SCALE
from pymc_block.numerics.cholesky import dot
from pymc_block.numerics.rows import ConditionalRows, moments
from pymc_block.numerics.slice import slice_sampler
from pymc_block.numerics.stream import RandomStream


class _Deviations(NamedTuple):
    """The groups' ``logs`` (G, K), and how far they lie ``apart`` from their centre's."""

    spread: float
    logs: np.ndarray
    apart: np.ndarray
    H: np.ndarray
    counts: np.ndarray


@compiled
def draw_block_scales(
    rows: ConditionalRows, settings: GroupSettings, groups: GroupVariables, stream: RandomStream
) -> None:
    """The rows get the result from `update_rows`."""
    rng = stream.generator
    (G, K), logs = groups.logs.shape, groups.logs
    H, counts, u = np.empty((G, K, K)), np.empty((G, K)), np.empty((G, K))
    for g in range(G):
        between, within = moments(rows, g)
        for k in range(K):
            for j in range(K):
                H[g, k, j] = between[k, j] * groups.inverse[g, k, j]
            H[g, k, k] += within[k] / settings.lam[k]
            counts[g, k] = settings.rows[g] * (rows.ends[k + 1] - rows.ends[k])
            u[g, k] = np.exp(-logs[g, k])
    for k in range(K):
        for c in range(len(groups.centre_logs)):
            members = members_of(settings, c)
            _draw_block(groups, k, c, members, H, counts, u, rng)

    apart, squares = np.empty((G, K)), 0.0
    for g in range(G):
        for k in range(K):
            apart[g, k] = logs[g, k] - groups.centre_logs[settings.parents[g], k]
        squares += dot(apart[g], apart[g], K)
    spread = draw_spread(groups.spreads[SCALE], float(G * K), squares, 0.0, 0.0, rng)
    factor = np.exp(_draw_stretch(_Deviations(spread, logs, apart, H, counts), WIDTH, rng))
    groups.spreads[SCALE] = spread * factor
    for g in range(G):
        for k in range(K):
            logs[g, k] += (factor - 1) * apart[g, k]


@subroutine
def _draw_block(
    groups: GroupVariables,
    k: int,
    c: int,
    members: np.ndarray,
    H: np.ndarray,
    counts: np.ndarray,
    u: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Block k's scale in each member of centre c, then in the centre, and then in all at once."""
    logs, precision = groups.logs, 1 / (groups.spreads[SCALE] * groups.spreads[SCALE])
    total = count = square = linear = 0.0
    for g in members:
        own = H[g, k, k] * u[g, k] * u[g, k]
        others = u[g, k] * dot(H[g, k], u[g], u.shape[1]) - own
        slope = counts[g, k] + precision * (logs[g, k] - groups.centre_logs[c, k])
        terms = ScaleTerms(slope, precision, own, others)
        step = draw_log_scale(terms, UNCOUPLED, 2 * counts[g, k] + precision, rng)
        logs[g, k] -= step
        total += logs[g, k]
        count += counts[g, k]
        square += own * np.exp(2 * step)
        linear += others * np.exp(step)
    posterior = 1 + precision * len(members)
    centre = precision * total / posterior + rng.standard_normal() / np.sqrt(posterior)
    terms = ScaleTerms(count + centre, 1.0, square, linear)
    step = draw_log_scale(terms, UNCOUPLED, 2 * count + 1, rng)
    groups.centre_logs[c, k] = centre - step
    for g in members:
        logs[g, k] -= step
        u[g, k] = np.exp(-logs[g, k])


@slice_sampler
def _draw_stretch(step: float, terms: _Deviations) -> float:
    (G, K), factor = terms.logs.shape, np.exp(step)
    result, u = log_spread_prior(terms.spread * factor), np.empty(K)
    for g in range(G):
        for k in range(K):
            log = terms.logs[g, k] + (factor - 1) * terms.apart[g, k]
            result -= terms.counts[g, k] * log
            u[k] = np.exp(-log)
        for k in range(K):
            result -= u[k] * dot(terms.H[g, k], u, K) / 2
    return result
