"""The sweep for groups leaves the posterior of `block_model` as it is.

This is the test of tests/engines/joint, with draws from that model's own graph. Compiling the model
takes a minute, so the comparison with NUTS is left to benchmarks/groups.py.
"""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

from pymc_block.distributions.models.build import build_model
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings, GroupVariables, update_rows
from pymc_block.engines.gibbs.moves.joint.trade_slopes import draw_steps
from pymc_block.model.groups.prior import Strengths
from pymc_block.numerics.rows import ConditionalRows, add_up
from tests.engines.group_cases import CODES, PARENTS, grouped_rows
from tests.engines.joint import priors
from tests.engines.joint.check import REPEATS, assert_no_drift, make_problem, start_chain


def triangle(draw, name, diagonal, columns):
    K = diagonal.shape[-1]
    result = np.sqrt(draw[f"{name}_chi2"] * diagonal)[..., None] * np.eye(K)
    result[:, *np.tril_indices(K, -1)] = (
        draw[f"{name}_z"] / np.sqrt(columns)[np.tril_indices(K, -1)[1]]
    )
    return result


def put(state, sampler, draw, rng):
    """Set a chain to a draw of the model's free variables and of all its cells."""
    rows, own, Z = state[ConditionalRows], state[GroupVariables], priors.indicator(state)
    prior, parents, K = sampler.prior, sampler.groups.parents, Z.shape[1]
    order = sampler.arrangement.variables
    own.spreads[:] = draw["group_spread"]
    w = Strengths.of(own.spreads, K)
    root = np.linalg.cholesky(prior.scale)
    own.whitener[:] = triangle(draw, "centre", prior.dof, np.ones(K)) @ np.linalg.inv(root)
    W = triangle(draw, "group", w.dof(K) / w.diagonal(K), w.columns) @ own.whitener[parents]
    own.inverse[:] = prior.rotation @ W.mT @ W @ prior.rotation
    own.centre_logs[:] = draw["centre_log_scale"]
    own.logs[:] = own.centre_logs[parents] + own.spreads[3] * draw["scale_z"]

    logs, noise = draw["scale_raw"][order], draw["shift_z"][:, order]
    rows.theta[:] = np.exp(priors.block_means(logs, Z) - logs)
    shifts = own.spreads[4] * np.sqrt(Z @ Z.sum(axis=0)) * priors.block_means(noise, Z)
    shifts += own.spreads[5] * (noise - priors.block_means(noise, Z))
    own.centre_mean[:] = draw["centre_mean"][:, order] / rows.theta
    rows.mean[:] = own.centre_mean[parents] + shifts / rows.theta
    rows.cells[:] = sampler.arrangement.sort((draw["x"] - prior.mean) / prior.unit)
    update_rows(rows, state[GroupSettings], own)
    add_up(rows)
    if "nu" in draw:
        own.nu[0], rows.weights[:] = draw["nu"], 1.0
        distance = priors.describe_block_cells(state)["distances"]
        rows.weights[:] = rng.chisquare(own.nu + len(order), len(distance)) / (own.nu + distance)


@pytest.mark.parametrize(("levels", "likelihood"), [(1, "normal"), (2, "studentt")])
def test_a_sweep_keeps_the_joint_distribution(levels, likelihood, rng, uncompiled):
    x, group = grouped_rows(rng, gaps=0.2 * (levels == 2), sizes=[5, 2, 3, 4, 1, 3])
    by = group if levels == 1 else np.column_stack([PARENTS[group], group])
    problem = make_problem(x, CODES, by=by, likelihood=likelihood)
    model = build_model(problem, replace(problem.table(), values=np.nan_to_num(x)))[0]
    variables = [*model.free_RVs, model["x"]]
    plan, state = start_chain(problem, rng)
    moves, found = [state.bind(move) for move in plan.moves], ([], [])
    for values in zip(*pm.draw(variables, REPEATS, random_seed=rng), strict=True):
        put(state, plan.structure, {v.name: x for v, x in zip(variables, values, strict=True)}, rng)
        for sweeps, descriptions in zip((0, 4), found, strict=True):
            for move in moves * sweeps:
                move()
            description = priors.describe_groups(state, plan.structure)
            descriptions.append({name: x.copy() for name, x in description.items()})
    assert_no_drift(*found)


def test_slopes_are_traded_under_both_priors(rng):
    ends, Z = np.array([0, 3, 4]), np.eye(2)[[0, 0, 0, 1]]
    own, shared, mean_shared = np.array([4.0, 2.0]), np.array([-1.2, 0.5]), np.array([-0.8, 1.0])
    start, pulls, loads = rng.normal(size=4), rng.normal(size=4), rng.uniform(0.5, 1.5, 4)
    P, Q = np.diag(Z @ own) + Z * shared @ Z.T, 3 * np.eye(4) + Z * mean_shared @ Z.T
    covariance = np.linalg.inv(P + Q * np.outer(loads, loads))
    mean, white = covariance @ (loads * pulls - P @ start), []
    for step in rng.multivariate_normal(mean, covariance, 4000):
        known = (own, shared), loads, pulls - Q @ (loads * step), (3.0, mean_shared)
        step += draw_steps(ends, start + step, *known, rng.normal(size=6))
        white.append(np.linalg.solve(np.linalg.cholesky(covariance), step - mean))
    assert np.abs(np.mean(white, axis=0)).max() < 5 / np.sqrt(4000)
    assert np.abs(np.cov(np.transpose(white)) - np.eye(4)).max() < 5 * np.sqrt(2 / 4000)
