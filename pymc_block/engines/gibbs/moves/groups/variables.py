"""One pass over the variables, in the terms of `numerics.rows`.

Variable i's part of a row's energy is w (p z² / 2 + z f), with p = 1 / λ + M_kk, and f = (Ms)_k for
the sums without it.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.groups.log_scale import log_scale_step
from pymc_block.numerics.rows import Cells, Layout, from_other_blocks, put_back

#: A group's weighted sums over a variable's observed cells: of 1, z, z², f and zf.
_MASS, _Z, _ZZ, _F, _ZF = range(5)


@compiled
def update_variables(
    layout: Layout,
    cells: Cells,
    lam: np.ndarray,
    M: np.ndarray,
    mean_prior: tuple[float, float, float],
    centre_logs: np.ndarray,
    moves: tuple[bool, bool, bool],
    rng: np.random.Generator,
) -> None:
    """Draw the gaps, the scales θ, and the means of variables with gaps. ``sums`` must be current.

    A gap keeps its z while a scale or a mean moves: given its own filled values, a mostly missing
    variable would mix poorly. The log θ drift from their mean of zero in each block. The caller
    moves that ``drift`` into the blocks' scales, and the priors here allow for it.

    ``mean_prior`` holds the precisions of the groups' contrasts, of their block averages, and of
    the centres' means. ``moves`` says whether there are means, whether there are scales, and
    whether the groups' shifts ζ = θ (μ_g − μ_c) stay while θ moves, rather than the μ_g.
    """
    ends, _, _, parents, gap_ends, gap_rows = layout
    x, weights, theta, mu, centre_mu, sums, squares = cells
    (G, K), C, T = lam.shape, len(centre_mu), len(weights)
    means, scales, shifts_stay = moves
    own, average, wide = mean_prior
    others, stats = np.empty(T), np.empty((G, 5))
    shift, rest, p = np.empty(G), np.empty(G), np.empty(G)
    for k in range(K):
        first, last = ends[k], ends[k + 1]
        share = 1 / (last - first)
        from_other_blocks(layout, sums, M, k, others)
        if gap_ends[last] > gap_ends[first]:
            _fill(layout, cells, lam, M, k, others, rng)
        # The means' prior has the energy exp(−2 drift) (``apart`` + cross Σ_g (Σ_i ζ)²) / 2.
        cross, apart, drift, level = share * (share * average - own), 0.0, 0.0, 0.0
        for g in range(G):
            p[g] = 1 / lam[g, k] + M[g, k, k]
            rest[g] = 0.0
        for i in range(first, last):
            apart += _count_means(layout, cells, i, 1.0, own, wide, shift, rest)
        for c in range(C):
            level += centre_logs[c, k]
        for t in range(T):
            squares[k, t] = 0.0

        for i in range(first, last):
            gaps = gap_rows[gap_ends[i] : gap_ends[i + 1]]
            _take_out(layout, cells, M, i, k, others, stats)
            apart += _count_means(layout, cells, i, -1.0, own, wide, shift, rest)
            if means and len(gaps) > 0:
                unit = np.exp(-2 * drift)
                prior = unit * own, unit * cross, unit * wide
                _move_means(layout, cells, i, p, stats, shift, rest, prior, rng)
            if scales and share < 1:
                a = b = r = moving = 0.0
                q = apart
                for g in range(G):
                    mass, z, zz = stats[g, _MASS], stats[g, _Z], stats[g, _ZZ]
                    kept = shift[g] if shifts_stay else 0.0
                    a += p[g] * (zz + kept * (2 * z + kept * mass))
                    b += stats[g, _ZF] + kept * (stats[g, _F] - p[g] * (z + kept * mass))
                    q += own * kept**2 + cross * (rest[g] + kept) ** 2
                    r += cross * rest[g] * (shift[g] - kept)
                    moving += (own + cross) * (shift[g] - kept) ** 2
                for c in range(C):
                    moving += wide * (theta[i] * centre_mu[c, i]) ** 2
                unit, count = np.exp(-2 * drift), T - len(gaps)
                coupled = share * means, unit * q, unit * r, unit * moving
                slope = count - G * (means and shifts_stay) - (np.log(theta[i]) - drift)
                slope += share * (level - C * drift)
                curvature = 1 - share + C * share**2
                step = log_scale_step(slope, curvature, a, b, coupled, 3.0 * count + 1, rng)
                theta[i] *= np.exp(step)
                drift += share * step
                if shifts_stay:
                    for g in range(G):
                        mu[g, i] = centre_mu[parents[g], i] + shift[g] / theta[i]
            apart += _count_means(layout, cells, i, 1.0, own, wide, shift, rest)
            for t in gaps:
                x[i, t] = mu[layout.group[t], i] + x[i, t] / theta[i]
            put_back(layout, cells, i, k)


@subroutine
def _fill(
    layout: Layout,
    cells: Cells,
    lam: np.ndarray,
    M: np.ndarray,
    k: int,
    others: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw each row's gaps in block k together: white noise, with its average drawn apart."""
    x, w, s, T = cells.x, cells.weights, cells.sums[k], len(others)
    count, offset = np.zeros(T), np.zeros(T)
    members = range(layout.ends[k], layout.ends[k + 1])
    for i in members:
        for t in layout.gap_rows[layout.gap_ends[i] : layout.gap_ends[i + 1]]:
            g = layout.group[t]
            s[t] -= cells.theta[i] * (x[i, t] - cells.mu[g, i])
            x[i, t] = rng.standard_normal() * np.sqrt(lam[g, k] / w[t])
            count[t] += 1
            offset[t] -= x[i, t]
    for t in range(T):
        if count[t] > 0:
            g = layout.group[t]
            precision = 1 / lam[g, k] + count[t] * M[g, k, k]
            average = rng.standard_normal() / np.sqrt(w[t] * count[t] * precision)
            average -= (others[t] + M[g, k, k] * s[t]) / precision
            offset[t] = offset[t] / count[t] + average
            s[t] += count[t] * average
    for i in members:
        for t in layout.gap_rows[layout.gap_ends[i] : layout.gap_ends[i + 1]]:
            x[i, t] = cells.mu[layout.group[t], i] + (x[i, t] + offset[t]) / cells.theta[i]


@subroutine
def _take_out(
    layout: Layout,
    cells: Cells,
    M: np.ndarray,
    i: int,
    k: int,
    others: np.ndarray,
    stats: np.ndarray,
) -> None:
    """Take variable i out of the sums, fill in its ``stats`` (G, 5), and put z in its gaps."""
    theta = cells.theta[i]
    for g in range(len(M)):
        start, mean, m = layout.bounds[g], cells.mu[g, i], M[g, k, k]
        x, s = cells.x[i, start : layout.bounds[g + 1]], cells.sums[k, start:]
        w, e = cells.weights[start:], others[start:]
        mass = z1 = zz = f1 = zf = 0.0
        for t in range(len(x)):
            z = theta * (x[t] - mean)
            s[t] -= z
            f = e[t] + m * s[t]
            mass += w[t]
            z1 += w[t] * z
            zz += w[t] * z * z
            f1 += w[t] * f
            zf += w[t] * z * f
        for j, total in enumerate((mass, z1, zz, f1, zf)):
            stats[g, j] = total
    for t in layout.gap_rows[layout.gap_ends[i] : layout.gap_ends[i + 1]]:
        g = layout.group[t]
        z = cells.x[i, t] = theta * (cells.x[i, t] - cells.mu[g, i])
        f = others[t] + M[g, k, k] * cells.sums[k, t]
        for j, term in enumerate((1.0, z, z * z, f, z * f)):
            stats[g, j] -= cells.weights[t] * term


@subroutine
def _count_means(
    layout: Layout,
    cells: Cells,
    i: int,
    sign: float,
    own: float,
    wide: float,
    shift: np.ndarray,
    rest: np.ndarray,
) -> float:
    """Find variable i's ``shift`` (G,), and with the ``sign`` add it to the block's. It returns
    the variable's own squares in the means' prior, with that sign."""
    squares = 0.0
    for g in range(len(shift)):
        shift[g] = cells.theta[i] * (cells.mu[g, i] - cells.centre_mu[layout.parents[g], i])
        rest[g] += sign * shift[g]
        squares += own * shift[g] ** 2
    for c in range(len(cells.centre_mu)):
        squares += wide * (cells.theta[i] * cells.centre_mu[c, i]) ** 2
    return sign * squares


@subroutine
def _move_means(
    layout: Layout,
    cells: Cells,
    i: int,
    p: np.ndarray,
    stats: np.ndarray,
    shift: np.ndarray,
    rest: np.ndarray,
    prior: tuple[float, float, float],
    rng: np.random.Generator,
) -> None:
    """Draw variable i's mean in each group, and then in each centre along with its groups."""
    (own, cross, wide), theta, C = prior, cells.theta[i], len(cells.centre_mu)
    mass, pull, steps = np.zeros(C), np.zeros(C), np.empty(len(p))
    for g in range(len(p)):
        information = p[g] * stats[g, _MASS]
        slope = p[g] * stats[g, _Z] + stats[g, _F]
        precision = information + own + cross
        steps[g] = (slope - own * shift[g] - cross * (shift[g] + rest[g])) / precision
        steps[g] += rng.standard_normal() / np.sqrt(precision)
        shift[g] += steps[g]
        mass[layout.parents[g]] += information
        pull[layout.parents[g]] += slope - information * steps[g]
    for c in range(C):
        precision = mass[c] + wide
        pull[c] = (pull[c] - wide * theta * cells.centre_mu[c, i]) / precision
        pull[c] += rng.standard_normal() / np.sqrt(precision)
        cells.centre_mu[c, i] += pull[c] / theta
    for g in range(len(p)):
        step = steps[g] + pull[layout.parents[g]]
        cells.mu[g, i] += step / theta
        stats[g, _ZZ] += step * (step * stats[g, _MASS] - 2 * stats[g, _Z])
        stats[g, _Z] -= step * stats[g, _MASS]
        stats[g, _ZF] -= step * stats[g, _F]
