"""The sweep for groups leaves the posterior of `block_model` as it is.

Parameters and rows that are drawn from that model are a draw from the posterior of those rows. So
after some sweeps the pair must still have the distribution that it had (Geweke, 2004). Compiling
the model takes a minute, so the comparison with NUTS is left to benchmarks/groups.py.
"""

import os
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_block.distributions.models.build import build_model
from pymc_block.engines.gibbs.moves.groups.sampler import GroupChain
from pymc_block.engines.gibbs.moves.joint.trade_slopes import trade_slopes
from pymc_block.model.groups.prior import GroupPrior, Strengths
from pymc_block.model.kinds import Options
from pymc_block.numerics import rows as kernels
from pymc_block.workflow.problem import read_data, read_problem
from tests.engines.group_cases import CODES, PARENTS, grouped_rows

REPEATS = int(os.environ.get("TEST_REPEATS", 250))


def triangle(draw, name, diagonal, columns):
    K = diagonal.shape[-1]
    result = np.sqrt(draw[f"{name}_chi2"] * diagonal)[..., None] * np.eye(K)
    result[:, *np.tril_indices(K, -1)] = (
        draw[f"{name}_z"] / np.sqrt(columns)[np.tril_indices(K, -1)[1]]
    )
    return result


def put(chain, prior, draw):
    """Set a chain to a draw of the model's free variables and of all its cells."""
    m, cells, K, order = chain.matrices, chain.cells, len(chain.sizes), chain.order
    chain.spreads[:] = draw["group_spread"]
    w = Strengths.of(chain.spreads, K)
    root = np.linalg.cholesky(prior.scale)
    m.whitener = triangle(draw, "centre", prior.dof, np.ones(K)) @ np.linalg.inv(root)
    W = triangle(draw, "group", w.dof(K) / w.diagonal(K), w.columns) @ m.whitener[m.parents]
    m.inverse = m.rotation @ W.swapaxes(1, 2) @ W @ m.rotation
    m.centre_logs = draw["centre_log_scale"].copy()
    m.logs = m.centre_logs[m.parents] + chain.spreads[3] * draw["scale_z"]

    def block_mean(x):
        return np.repeat(np.add.reduceat(x, chain.layout.ends[:-1], -1) / m.sizes, m.sizes, -1)

    logs, noise = draw["scale_raw"][order], draw["shift_z"][:, order]
    cells.theta[:] = np.exp(block_mean(logs) - logs)
    shifts = chain.spreads[4] * np.repeat(np.sqrt(m.sizes), m.sizes) * block_mean(noise)
    shifts += chain.spreads[5] * (noise - block_mean(noise))
    cells.centre_mu[:] = draw["centre_mean"][:, order] / cells.theta
    cells.mu[:] = cells.centre_mu[m.parents] + shifts / cells.theta
    given = chain.conditional()
    given.cells[:] = ((draw["x"] - prior.mean) / prior.unit).T[order]
    chain.absorb(given)
    if "nu" in draw:
        chain.nu, n = float(draw["nu"]), len(order)
        distance = kernels.distances(chain.layout, cells, m.lam, m.M)
        cells.weights[:] = chain.rng.chisquare(chain.nu + n, len(distance)) / (chain.nu + distance)


def statistics(chain):
    """Parameters, their standardised deviations from their parents, and the rows' fit."""
    m, cells, spreads, K = chain.matrices, chain.cells, chain.spreads, len(chain.sizes)
    kernels.add_up(chain.layout, cells)
    L = np.linalg.inv(m.whitener @ m.rotation)[m.parents]
    apart = L.swapaxes(1, 2) @ m.inverse @ L - np.eye(K)
    shifts = (cells.mu - cells.centre_mu[m.parents]) * cells.theta
    distance = kernels.distances(chain.layout, cells, m.lam, m.M) * cells.weights
    parts = [
        spreads,
        [chain.nu or 0.0],
        cells.theta,
        cells.centre_mu * cells.theta,
        m.centre_logs,
        m.whitener[:, *np.tril_indices(K)],
        apart[:, *np.tril_indices(K)] / spreads[[0, 1, 2, 1, 2, 2]],
        (m.logs - m.centre_logs[m.parents]) / spreads[3],
        np.diff(shifts[:, :3]) / spreads[5],
        np.add.reduceat(shifts, chain.layout.ends[:-1], axis=1) / spreads[4],
        np.bincount(chain.layout.group, distance),
        np.bincount(chain.layout.group, cells.weights),
    ]
    return np.concatenate([np.ravel(x) for x in parts])


@pytest.mark.parametrize(("levels", "likelihood"), [(1, "normal"), (2, "studentt")])
def test_a_sweep_keeps_the_joint_distribution(levels, likelihood, rng, uncompiled):
    x, group = grouped_rows(rng, gaps=0.2 * (levels == 2), sizes=[5, 2, 3, 4, 1, 3])
    by = group if levels == 1 else np.column_stack([PARENTS[group], group])
    table, options = read_data(x, Options(likelihood=likelihood), by=by)
    problem = read_problem(table, CODES, options)
    model, prior = (
        build_model(problem, replace(table, values=np.nan_to_num(x)))[0],
        GroupPrior.of(problem),
    )
    variables = [*model.free_RVs, model["x"]]
    draws = pm.draw(variables, REPEATS, random_seed=rng)
    chain, found = GroupChain(problem, table.groups, prior, {}, rng), []
    for values in zip(*draws, strict=True):
        put(chain, prior, {v.name: x for v, x in zip(variables, values, strict=True)})
        before = statistics(chain)
        chain.sweep(-4, 0)
        found.append([before, statistics(chain)])
    ranks = stats.rankdata(np.concatenate(found), axis=0).reshape(REPEATS, 2, -1) / (2 * REPEATS)
    change = np.hstack([np.diff(y, axis=1)[:, 0] for y in (ranks, np.abs(ranks - 0.5))])
    change = change[:, change.any(axis=0)]
    z = change.mean(axis=0) / stats.sem(change)
    assert len(z) > 200 and np.abs(z).max() < 5 and np.sqrt(np.mean(z**2)) < 1.35


def test_slopes_are_traded_under_both_priors(rng):
    ends, Z = np.array([0, 3, 4]), np.eye(2)[[0, 0, 0, 1]]
    own, shared, mean_shared = np.array([4.0, 2.0]), np.array([-1.2, 0.5]), np.array([-0.8, 1.0])
    start, pulls, loads = rng.normal(size=4), rng.normal(size=4), rng.uniform(0.5, 1.5, 4)
    P, Q = np.diag(Z @ own) + Z * shared @ Z.T, 3 * np.eye(4) + Z * mean_shared @ Z.T
    covariance = np.linalg.inv(P + Q * np.outer(loads, loads))
    mean, white = covariance @ (loads * pulls - P @ start), []
    for step in rng.multivariate_normal(mean, covariance, 4000):
        known = (own, shared), loads, pulls - Q @ (loads * step), (3.0, mean_shared)
        step += trade_slopes(ends, start + step, *known, rng.normal(size=6))
        white.append(np.linalg.solve(np.linalg.cholesky(covariance), step - mean))
    assert np.abs(np.mean(white, axis=0)).max() < 5 / np.sqrt(4000)
    assert np.abs(np.cov(np.transpose(white)) - np.eye(4)).max() < 5 * np.sqrt(2 / 4000)
