"""Draw ν and the weights of Student-t rows. Wide rows tie a group's size to its weights."""

import numpy as np

from pymc_block._util.jit import compiled
from pymc_block.engines.gibbs.moves.groups.log_scale import UNCOUPLED, ScaleTerms, draw_log_scale
from pymc_block.engines.gibbs.moves.groups.state import GroupSettings, GroupVariables, members_of
from pymc_block.engines.gibbs.moves.tails import TailEvidence, draw_tails, row_lengths
from pymc_block.model.groups.prior import SCALE
from pymc_block.numerics.rows import ConditionalRows, distances
from pymc_block.numerics.stream import RandomStream


@compiled
def draw_weights(
    rows: ConditionalRows, settings: GroupSettings, groups: GroupVariables, stream: RandomStream
) -> None:
    """After `draw_tails`, each group's size moves with its weights, and then each centre's.

    A step δ of the log scales, with weights exp(2δ) times as large, keeps the likelihood.
    """
    rng = stream.generator
    (G, K), C = groups.logs.shape, len(groups.centre_logs)
    levels = np.zeros(C)
    slope = 0.0
    for c in range(C):
        for k in range(K):
            levels[c] += groups.centre_logs[c, k]
        slope += levels[c] / 2
    evidence = TailEvidence(distances(rows), row_lengths(rows), slope, C * K / 4)
    rise = draw_tails(evidence, groups.nu, rows.weights, rng) / 2

    nu, precision = groups.nu[0], K / (groups.spreads[SCALE] * groups.spreads[SCALE])
    mass, steps = np.zeros(G), np.empty(G)
    for t in range(len(rows.weights)):
        mass[rows.group[t]] += nu * rows.weights[t]
    for c in range(C):
        members = members_of(settings, c)
        total_dof = total_mass = 0.0
        for g in members:
            dof, apart = nu * settings.rows[g], -levels[c] / K
            for k in range(K):
                apart += groups.logs[g, k] / K
            terms = ScaleTerms(dof - precision * apart, precision, float(mass[g]), 0.0)
            steps[g] = draw_log_scale(terms, UNCOUPLED, 2 * dof + precision, rng)
            total_dof += dof
            total_mass += float(mass[g] * np.exp(2 * steps[g]))
        terms = ScaleTerms(total_dof - levels[c] - K * rise, float(K), total_mass, 0.0)
        step = draw_log_scale(terms, UNCOUPLED, 2 * total_dof + K, rng)
        for k in range(K):
            groups.centre_logs[c, k] += rise + step
        for g in members:
            for k in range(K):
                groups.logs[g, k] += rise + step + steps[g]
            factor = np.exp(2 * (step + steps[g]))
            for t in range(rows.bounds[g], rows.bounds[g + 1]):
                rows.weights[t] *= factor
