"""Draw the latent values of given rows one variable at a time, under each posterior draw.

The rows have the precision P = diag(p) + BCB' (`algebra.lowrank`). With h = Σ_{j ≠ i} b_j x_j for
the rows b_j of B, x_i given the others has the precision v = p_i + b_i'Cb_i and the mean
−(Cb_i)'h / v. Integrating x_i out leaves that form, with C − Cb_i b_i'C / v in place of C. So one
loop serves both a Gibbs sampler, and drawing each variable given only the earlier ones.
"""

from typing import NamedTuple, Self

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.labels.partition import Partition
from pymc_block.numerics import normal, poisson

_LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)
#: After so many Metropolis steps, under one log rate in a thousand is still at its mode.
_STEPS = 4


class PrecisionDraws(NamedTuple):
    """D draws of p and B's weights (D, n), its loadings (D, n, q), C, and the bounds."""

    diagonal: np.ndarray
    weights: np.ndarray
    loadings: np.ndarray
    core: np.ndarray
    bounds: np.ndarray


class CodedRows(NamedTuple):
    """What some rows say of their latent values, with the variables on the first axis.

    Variable i has ``counts[i]`` intervals, and its ``codes`` (n, T) are as `Categories` has them. A
    number in ``values`` (n, T) is an exact value. But where a variable is ``poisson`` (n,), its
    values are counts with this ``log_exposure`` (n, T). ``blocks`` (n,) is each variable's block.
    """

    codes: np.ndarray
    counts: np.ndarray
    values: np.ndarray
    poisson: np.ndarray
    log_exposure: np.ndarray
    blocks: np.ndarray

    @classmethod
    def of(cls, blocks: Partition, values: np.ndarray, **known: np.ndarray) -> Self:
        """Exact ``values`` (T, n), unless the ``known`` fields say otherwise."""
        fields = {
            "codes": np.zeros(values.T.shape, np.uint16),
            "counts": np.zeros(blocks.n, np.intp),
            "values": values.T,
            "poisson": np.zeros(blocks.n, dtype=bool),
            "log_exposure": np.empty((blocks.n, 0)),
            "blocks": blocks.codes.astype(np.intp),
        }
        return cls(**{name: np.array(x, order="C") for name, x in (fields | known).items()})


@compiled
def scan(
    draws: PrecisionDraws,
    cells: CodedRows,
    order: np.ndarray,
    joint: int,
    sweeps: int,
    state: np.ndarray,
    latent: np.ndarray,
    log_mass: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Replace the means in ``latent`` (D, n, T) by draws that agree with the cells.

    The first ``joint`` variables in ``order`` make some Gibbs ``sweeps`` with the rest integrated
    out, from their ``state`` (n, T) under the draw before. The rest follow, each given those before
    it. ``log_mass`` (D, n, T) gets the log probability or density of each cell, given the latent
    values that it was drawn from; a missing value has zero. A count's lacks its term −log y!.
    """
    (D, n, T), m, q = latent.shape, draws.core.shape[1], draws.loadings.shape[2]
    gain, sd, h = np.empty((n, m)), np.empty(n), np.empty((m, T))
    work = np.empty((7, T))
    mean, inverse_sd, low, high = work[0], work[1], work[2], work[3]
    below, mass, z = work[4], work[5], work[6]
    for d in range(D):
        w, L = draws.weights[d], draws.loadings[d]
        _conditionals(draws.diagonal[d], w, L, draws.core[d], cells.blocks, order, joint, gain, sd)
        h.fill(0.0)
        for place in range(n):
            i = order[place]
            for t in range(T):
                z[t] = state[i, t] - latent[d, i, t] if place < joint else 0.0
                state[i, t] = z[t]
            if place < joint:
                _add(h, z, cells.blocks[i], w[i], L[i])
        again = (sweeps - 1) * joint
        for step in range(again + n):
            i = order[step % joint if step < again else step - again]
            k, x, center, out = cells.blocks[i], state[i], latent[d, i], log_mass[d, i]
            own = gain[i, k] * w[i]
            for j in range(q):
                own += gain[i, m - q + j] * L[i, j]
            for t in range(T):
                mean[t] = center[t] + own * x[t]
            for j in range(m):
                slope, total = gain[i, j], h[j]
                for t in range(T):
                    mean[t] -= slope * total[t]
            deviation = sd[i]
            inverse_sd.fill(1 / deviation)
            if cells.poisson[i]:
                _draw_log_rates(cells, i, mean, inverse_sd, step >= again, z, out, rng)
            else:
                count = cells.counts[i]
                bounds = draws.bounds[d, i, : count + 1]
                normal.standard_bounds(bounds, cells.codes[i], mean, inverse_sd, low, high)
                normal.interval_mass(low, high, count != 2, below, mass)
                if step >= again:
                    normal.logs(mass, out)
                normal.uniforms(z, rng)
                normal.truncated(low, high, below, mass, z)
                log_normaliser = np.log(deviation) + _LOG_ROOT_2PI
                for t in range(T):
                    if not np.isnan(cells.values[i, t]):
                        z[t] = (cells.values[i, t] - mean[t]) / deviation
                        out[t] = -z[t] * z[t] / 2 - log_normaliser
            for t in range(T):
                z[t] = mean[t] + deviation * z[t] - center[t] - x[t]
            for t in range(T):
                x[t] += z[t]
            _add(h, z, k, w[i], L[i])
        for i in range(n):
            for t in range(T):
                state[i, t] += latent[d, i, t]
            for t in range(T):
                latent[d, i, t] = state[i, t]


@subroutine
def _draw_log_rates(
    cells: CodedRows,
    i: int,
    mean: np.ndarray,
    inverse_sd: np.ndarray,
    scored: bool,
    z: np.ndarray,
    log_mass: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw a counted variable's values as z SDs from their mean, and if ``scored`` the masses."""
    counts, center = cells.values[i], np.empty(len(z))
    for t in range(len(z)):
        center[t] = mean[t] + cells.log_exposure[i, t]
    posterior = poisson.log_rates(counts, center, inverse_sd)
    if scored:
        poisson.log_integral(posterior, counts, log_mass)
    for t in range(len(z)):
        z[t] = posterior.mode[t]
    poisson.draw(posterior, z, np.intp(_STEPS), rng)
    for t in range(len(z)):
        z[t] = (z[t] - center[t]) * inverse_sd[t]


@subroutine
def _add(h: np.ndarray, x: np.ndarray, k: int, weight: float, loadings: np.ndarray) -> None:
    """Add b_i x to h."""
    for j in range(-1, len(loadings)):
        total, factor = (h[k], weight) if j < 0 else (h[j - len(loadings)], loadings[j])
        for t in range(len(x)):
            total[t] += factor * x[t]


@subroutine
def _conditionals(
    diagonal: np.ndarray,
    w: np.ndarray,
    L: np.ndarray,
    core: np.ndarray,
    blocks: np.ndarray,
    order: np.ndarray,
    joint: int,
    gain: np.ndarray,
    sd: np.ndarray,
) -> None:
    """Each variable's Cb_i / v and 1 / √v, from the last to the first."""
    C, m, q = core.copy(), len(core), L.shape[1]
    for place in range(len(order) - 1, -1, -1):
        i = order[place]
        g, k = gain[i], blocks[i]
        for a in range(m):
            g[a] = w[i] * C[k, a]
        for j in range(q):
            for a in range(m):
                g[a] += L[i, j] * C[m - q + j, a]
        v = diagonal[i] + w[i] * g[k]
        for j in range(q):
            v += L[i, j] * g[m - q + j]
        if place >= joint:
            for a in range(m):
                row, factor = C[a], g[a] / v
                for b in range(m):
                    row[b] -= factor * g[b]
        for a in range(m):
            g[a] /= v
        sd[i] = 1 / np.sqrt(v)
