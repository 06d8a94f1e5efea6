"""One pass over the variables, which draws each one's mean and scale and fills its gaps again.

With z_i = θ_i (x_i − μ_i), a row of weight w has the energy w z'Pz / 2, where z'Pz = Σ z² / λ +
s'Ms (`model.precision`). Block k's part of it, summed over the rows, is Q / 2 + R:

    Q = Σ_t w (Σ_i z_i² / λ + M_kk s_k²),    R = Σ_t w s_k e,    e = Σ_{l ≠ k} M_kl s_l

Given the others, whose sum in the block is s, z_i is normal with the precision w p, p = 1 / λ +
M_kk, and the mean −(e + M_kk s) / p. Integrating its own gaps out thus takes w (e + M_kk s)² / 2p
from the energy of those rows. That matters: given its own filled cells, a short column would
freeze.

The log scales keep their weighted mean in each block. So a step δ multiplies θ_i by exp(−δ), and
the whole block by exp(share_i δ). Those common factors are collected in ``gain``, and applied when
the block is done; Q and R make each step cost O(1) beyond the variable's own dot products.
"""

import numpy as np

from pymc_block._util.jit import compiled, subroutine
from pymc_block.engines.gibbs.moves.blocks.state import Columns, State
from pymc_block.numerics.slice import slice_kernel


@subroutine
def update_variables(
    columns: Columns, state: State, means: bool, scales: bool, rng: np.random.Generator
) -> None:
    """Update the state in place."""
    data, ends, gap_ends, gap_rows, share, mean_precision = columns
    mu, theta, fills, sums, within, w, A, inverse, lam = state[:9]
    K, T = sums.shape
    e, holes, moved = np.empty(T), np.empty(T), np.empty(T)
    log_theta, total = np.empty(len(mu)), 0.0
    for t in range(T):
        total += w[t]
    for k in range(K):
        first, size, s, squares = ends[k], ends[k + 1] - ends[k], sums[k], within[k]
        own, variance = 1 / lam[k], (A[k, k] + (size - 1) * lam[k]) / size
        m = (inverse[k, k] - own) / size
        p = own + m
        for t in range(T):
            e[t] = holes[t] = moved[t] = 0.0
            squares[t] += s[t] * s[t] / size
        for other in range(K):
            if other != k:
                weight = inverse[k, other] / np.sqrt(size * (ends[other + 1] - ends[other]))
                row = sums[other]
                for t in range(T):
                    e[t] += weight * row[t]

        # One at a time, many gaps in one row and block would move their sum very slowly.
        if gap_ends[first + size] > gap_ends[first]:
            for i in range(first, first + size):
                for g in range(gap_ends[i], gap_ends[i + 1]):
                    holes[gap_rows[g]] += 1
                    moved[gap_rows[g]] += theta[i] * (fills[g] - mu[i])
            for t in range(T):
                c, step = holes[t], 0.0
                if c > 1:
                    precision = c * (own + c * m)
                    step = -(own * moved[t] + c * (e[t] + m * s[t])) / precision
                    step += rng.standard_normal() / np.sqrt(w[t] * precision)
                    s[t] += c * step
                    squares[t] += step * (2 * moved[t] + c * step)
                moved[t] = step
            for i in range(first, first + size):
                for g in range(gap_ends[i], gap_ends[i + 1]):
                    fills[g] += moved[gap_rows[g]] / theta[i]

        Q = R = all_e = all_s = logs = 0.0
        for t in range(T):
            Q += w[t] * (own * squares[t] + m * s[t] * s[t])
            R += w[t] * s[t] * e[t]
            all_e += w[t] * e[t]
            all_s += w[t] * s[t]
            squares[t] = 0.0
        for i in range(first, first + size):
            log_theta[i] = np.log(theta[i])
            logs += log_theta[i]
        gain = 1.0
        for i in range(first, first + size):
            # Take the variable out of Q and R. Sums named by two letters are over its observed
            # cells: x, d = x − μ, s and e as above, and 1 for a constant.
            x, old, old_mu = data[i], theta[i], mu[i]
            mass, s1, e1, gaps_ss, gaps_se = total, all_s, all_e, 0.0, 0.0
            for g in range(gap_ends[i], gap_ends[i + 1]):
                t, z = gap_rows[g], old * (fills[g] - old_mu)
                s1 -= w[t] * s[t]
                s[t] -= z
                all_s -= w[t] * z
                Q -= w[t] * z * (p * z + 2 * m * s[t])
                R -= w[t] * z * e[t]
                mass, e1 = mass - w[t], e1 - w[t] * e[t]
                gaps_ss += w[t] * s[t] * s[t]
                gaps_se += w[t] * s[t] * e[t]
            xx = x1 = xs = xe = 0.0
            for t in range(T):
                wx = w[t] * x[t]
                xx, x1, xs, xe = xx + wx * x[t], x1 + wx, xs + wx * s[t], xe + wx * e[t]
            xs -= old * (xx - old_mu * x1)
            s1 -= old * (x1 - old_mu * mass)
            dd = xx - old_mu * (2 * x1 - old_mu * mass)
            Q -= old * (p * old * dd + 2 * m * (xs - old_mu * s1))
            R -= old * (xe - old_mu * e1)

            new, new_mu = old, old_mu
            if means:
                scale = gain * old
                precision = p * scale * scale * mass + mean_precision[i]
                new_mu = scale * (p * scale * x1 + e1 + gain * m * s1) / precision
                new_mu += rng.standard_normal() / np.sqrt(precision)
            dd, ds, de = xx - new_mu * (2 * x1 - new_mu * mass), xs - new_mu * s1, xe - new_mu * e1

            if scales and size > 1:
                count = T - (gap_ends[i + 1] - gap_ends[i])
                q, r = Q - m * m * gaps_ss / p, R - m * gaps_se / p
                # The Jacobian of all cells that are held fixed, and the slope of the prior.
                slope = count * (share[i] - 1) + T * (size - 1) * share[i]
                slope += log_theta[i] - logs / size
                terms = slope, 1 - 1 / size, share[i], gain, old, q, p * dd, m * ds, r, de
                height = -_energy(gain, old, q, p * dd, m * ds, r, de)
                width = 8 / np.sqrt(1 + count * (1 + p * variance))
                step = _scale_step(terms, height, width, rng)[0]
                new = old * np.exp(-step)
                gain *= np.exp(share[i] * step)
                logs -= step

            # Put it back, and fill its gaps.
            Q += new * (p * new * dd + 2 * m * ds)
            R += new * de
            stretch, offset = new - old, old * old_mu - new * new_mu
            all_s += stretch * x1 + offset * mass
            for t in range(T):
                z = new * (x[t] - new_mu)
                s[t] += stretch * x[t] + offset
                squares[t] += z * z
            for g in range(gap_ends[i], gap_ends[i + 1]):
                t = gap_rows[g]
                s[t] -= offset
                z = rng.standard_normal() / np.sqrt(w[t] * p) - (e[t] + gain * m * s[t]) / p
                z /= gain
                Q += w[t] * z * (p * z + 2 * m * s[t])
                R += w[t] * z * e[t]
                s[t] += z
                all_s += w[t] * z
                squares[t] += z * z - (new * new_mu) ** 2
                fills[g] = new_mu + z / new
            theta[i], mu[i] = new, new_mu

        for i in range(first, first + size):
            theta[i] *= gain
        for t in range(T):
            s[t] *= gain
            squares[t] = gain * gain * squares[t] - s[t] * s[t] / size if size > 1 else 0.0


@subroutine
def _energy(
    gain: float, theta: float, q: float, dd: float, ds: float, r: float, de: float
) -> float:
    """The block's Q / 2 + R, from the other variables' q and r and this one's dot products."""
    return gain * (gain * (q + theta * (theta * dd + 2 * ds)) / 2 + r + theta * de)


@slice_kernel
def _scale_step(step: float, terms: tuple[float, ...]) -> float:
    slope, curvature, share, gain, theta, q, dd, ds, r, de = terms
    energy = _energy(gain * np.exp(share * step), theta * np.exp(-step), q, dd, ds, r, de)
    return step * (slope - step * curvature / 2) - energy


@compiled
def add_up(columns: Columns, state: State) -> None:
    """Compute each block's sum and y_k'y_k afresh. The gains compound their rounding errors."""
    mu, theta, (K, T) = state.mu, state.theta, state.sums.shape
    for k in range(K):
        s, squares, size = state.sums[k], state.within[k], columns.ends[k + 1] - columns.ends[k]
        for t in range(T):
            s[t] = squares[t] = 0.0
        for i in range(columns.ends[k], columns.ends[k + 1]):
            x, scale, mean = columns.x[i], theta[i], mu[i]
            for t in range(T):
                z = scale * (x[t] - mean)
                s[t] += z
                squares[t] += z * z
            for g in range(columns.gap_ends[i], columns.gap_ends[i + 1]):
                t, fill = columns.gap_rows[g], scale * state.fills[g]
                s[t] += fill
                squares[t] += fill * (fill - 2 * scale * mean)
        for t in range(T):
            squares[t] = squares[t] - s[t] * s[t] / size if size > 1 else 0.0
