"""Set a chain to a draw from its model, and describe its state.

The draws follow the docstrings of the priors in `pymc_block.model`, and use nothing of the moves.
A description has parameters, and quantities that the prior standardises, which show a fault best.
"""

import numpy as np

from pymc_block.engines.gibbs.moves.blocks.state import BlockVariables
from pymc_block.engines.gibbs.moves.factors.state import FactorVariables, RowScores, ScoreCovariance
from pymc_block.engines.gibbs.moves.groups.state import GroupVariables
from pymc_block.engines.gibbs.moves.ordinal.state import Answers, LatentValues
from pymc_block.engines.gibbs.moves.slopes.state import Slopes
from pymc_block.engines.gibbs.state import Arrangement
from pymc_block.model.augmented.cells import SHIFT_SD, AugmentedCells, Expansion
from pymc_block.model.augmented.part import Augmented
from pymc_block.model.blocks.shrinkage import NU_RATE, NU_SHAPE
from pymc_block.model.factors import prior as fp
from pymc_block.model.groups import prior as gp
from pymc_block.model.problem import Problem
from pymc_block.model.regression.prior import SlopePrior
from pymc_block.numerics.rows import ConditionalRows

#: Beyond these, the rows would span more digits than a float has. They change under 1% of the
#: draws, which is far too few to show in a test.
MOST_SCALE_SPREAD, LEAST_NU = 2.5, 0.7


def indicator(state):
    codes = state[Arrangement].codes
    return np.eye(codes[-1] + 1)[codes]


def block_means(x, Z):
    """Each variable's block's mean of x (..., n)."""
    return x @ Z / Z.sum(axis=0) @ Z.T


def inverse_gamma(rng, shape, scale):
    return scale / rng.gamma(shape, size=np.shape(scale))


def bartlett(rng, dof):
    return np.tril(rng.normal(size=(len(dof),) * 2), -1) + np.diag(np.sqrt(rng.chisquare(dof)))


def wishart_root(rng, dof, scale):
    """A triangular W for which W'W is the inverse of an inverse-Wishart with a diagonal scale."""
    return bartlett(rng, dof - np.arange(len(scale))[::-1]) / np.sqrt(scale)


def set_weights(rows, nu, problem, rng):
    if problem.observation.heavy_tails:
        nu[0] = max(rng.gamma(NU_SHAPE) / NU_RATE, LEAST_NU)
        rows.weights[:] = rng.chisquare(nu[0], len(rows.weights)) / nu[0]


def along_covariates(state, white):
    """The squared length of the part of each white column (T, m) that the covariates explain."""
    if state[Problem].mean.coding is None:
        return np.zeros(1)
    design = state[Slopes].design * np.sqrt(state[ConditionalRows].weights)
    return ((np.linalg.qr(design.T)[0].T @ white) ** 2).sum(axis=0)


def set_block_cells(state, rng):
    """Draw them from the rows' own distribution."""
    rows, Z = state[ConditionalRows], indicator(state)
    roots = np.linalg.cholesky(np.linalg.inv(rows.inverse))[rows.group]
    y0 = np.einsum("tkj,tj->tk", roots, rng.normal(size=rows.sums.T.shape))
    noise = rng.normal(size=rows.cells.T.shape)
    contrasts = (noise - block_means(noise, Z)) * np.sqrt(rows.lam[rows.group] @ Z.T)
    z = (y0 / np.sqrt(Z.sum(axis=0)) @ Z.T + contrasts) / np.sqrt(rows.weights[:, None])
    rows.cells[:] = (rows.mean[rows.group] + z / rows.theta).T
    rows.sums[:] = (z @ Z).T
    rows.within[:] = ((z - block_means(z, Z)) ** 2 @ Z).T


def describe_block_cells(state, nu=0.0):
    rows, Z = state[ConditionalRows], indicator(state)
    z = (rows.cells.T - rows.mean[rows.group]) * rows.theta * np.sqrt(rows.weights[:, None])
    y0 = z @ Z / np.sqrt(Z.sum(axis=0))
    white = np.einsum("tk,tkj->tj", y0, np.linalg.cholesky(rows.inverse)[rows.group])
    contrasts = (z - block_means(z, Z)) / np.sqrt(rows.lam[rows.group] @ Z.T)
    distances = (white**2).sum(axis=1) + (contrasts**2).sum(axis=1)
    return {
        "theta": rows.theta,
        "squared log theta": np.log(rows.theta) ** 2,
        "mean": rows.mean,
        "weights": rows.weights,
        "squares of y0": (white**2).sum(axis=0),
        "squares of the contrasts": (contrasts**2).sum(axis=0),
        "squared means of y0": white.sum(axis=0) ** 2,
        "squared means of the contrasts": contrasts.sum(axis=0) ** 2,
        "y0 along the covariates": along_covariates(state, white),
        "contrasts along the covariates": along_covariates(state, contrasts),
        "distances": distances,
        "rows' χ²": distances + nu * (rows.weights - 1),
    }


def set_blocks(state, sampler, rng):
    rows, own, problem, Z = (
        state[ConditionalRows],
        state[BlockVariables],
        sampler.problem,
        indicator(state),
    )
    prior, order, sizes = sampler.prior, state[Arrangement].variables, Z.sum(axis=0)
    (F,), (lam,) = prior.conjugate.draw(1, rng)
    log_D, normal = rng.normal(0, prior.center_scales.sd, len(sizes)), prior.center_scales.normal
    own.log_center_scales[:] = log_D - normal * (normal @ log_D)
    A = F @ F.T * np.exp(np.add.outer(*[own.log_center_scales] * 2))
    now, start = (
        np.linalg.slogdet(a)[1] + (sizes - 1) @ np.log(x) for a, x in [(A, lam), prior.start]
    )
    own.log_level[0] = (now - start) / (2 * len(order))
    if problem.observation.heavy_tails:
        factor = np.exp(2 * ((level := rng.normal()) - own.log_level[0]))
        A, lam, own.log_level[0] = factor * A, np.where(sizes > 1, factor * lam, 1.0), level
    own.A[:], rows.inverse[0], rows.lam[0] = A, np.linalg.inv(A), lam
    if problem.structure.samples_scales:
        logs, counts = rng.normal(size=len(order)), prior.counts[order]
        rows.theta[:] = np.exp(logs - block_means(counts * logs, Z) / block_means(counts, Z))
    if problem.mean.intercept:
        rows.mean[0] = rng.normal(0, (prior.mean_sd / prior.unit)[order])
    set_weights(rows, own.nu, problem, rng)
    set_block_cells(state, rng)


def describe_blocks(state, sampler):
    rows, own = state[ConditionalRows], state[BlockVariables]
    D, prior, sizes = np.exp(own.log_center_scales), sampler.prior.conjugate, np.diff(rows.ends)
    v = np.sqrt(sizes / sizes.sum()) / D
    z, Z = (rows.cells.T - rows.mean) * rows.theta, indicator(state)
    within = ((z - block_means(z, Z)) ** 2 @ Z).T
    average = prior.average_scale + (v / np.sqrt(sizes) @ rows.sums) ** 2 @ rows.weights
    return describe_block_cells(state, own.nu) | {
        "the average's χ²": average / (v @ own.A @ v),
        "the contrasts' χ²": ((prior.lam_scale + within @ rows.weights) / rows.lam[0])[sizes > 1],
        "A": own.A[np.tril_indices(len(D))],
        "precisions without D": np.diag(rows.inverse[0]) * D**2,
        "lam": rows.lam[0] * (np.diff(rows.ends) > 1),
        "D": D,
        "nu and the level": np.append(own.nu, own.log_level),
    }


def set_groups(state, sampler, rng):
    rows, own, problem, Z = (
        state[ConditionalRows],
        state[GroupVariables],
        sampler.problem,
        indicator(state),
    )
    prior, parents, K = sampler.prior, sampler.groups.parents, Z.shape[1]
    own.spreads[:] = gp.SPREAD_SCALE * np.abs(rng.standard_t(gp.SPREAD_DOF, len(gp.ASPECTS)))
    own.spreads[gp.SCALE] = min(own.spreads[gp.SCALE], MOST_SCALE_SPREAD)
    for whitener in own.whitener:
        whitener[:] = bartlett(rng, prior.dof) @ np.linalg.inv(np.linalg.cholesky(prior.scale))
    strengths = gp.Strengths.of(own.spreads, K)
    for inverse, c in zip(own.inverse, parents, strict=True):
        U = bartlett(rng, strengths.dof(K)) / np.sqrt(strengths.columns)
        U[0, 0] *= np.sqrt(strengths.columns[0] / strengths.average)
        W = U @ own.whitener[c] @ prior.rotation
        inverse[:] = W.T @ W
    own.centre_logs[:] = rng.normal(size=own.centre_logs.shape)
    own.logs[:] = rng.normal(own.centre_logs[parents], own.spreads[gp.SCALE])
    if problem.structure.samples_scales:
        logs = rng.normal(size=len(Z))
        rows.theta[:] = np.exp(logs - block_means(logs, Z))
    if problem.mean.intercept:
        noise = rng.normal(0, own.spreads[gp.VARIABLE_MEAN], rows.mean.shape)
        averages = rng.normal(0, own.spreads[gp.BLOCK_MEAN], own.logs.shape) @ Z.T
        own.centre_mean[:] = rng.normal(0, prior.mean_sd, own.centre_mean.shape) / rows.theta
        shifts = averages + noise - block_means(noise, Z)
        rows.mean[:] = own.centre_mean[parents] + shifts / rows.theta
    scales = np.exp(own.logs)
    rows.lam[:] = prior.lam * scales**2
    rows.inverse[:] = own.inverse / (scales[:, :, None] * scales[:, None])
    set_weights(rows, own.nu, problem, rng)
    set_block_cells(state, rng)


def describe_groups(state, sampler):
    rows, own, Z = state[ConditionalRows], state[GroupVariables], indicator(state)
    parents, K = sampler.groups.parents, Z.shape[1]
    L = np.linalg.inv(own.whitener @ sampler.prior.rotation)[parents]
    columns = own.spreads[[gp.LOADING] + [gp.RESIDUAL] * (K - 1)]
    apart = (L.mT @ own.inverse @ L - np.eye(K)) / columns
    apart[:, 0, 0] *= columns[0] / own.spreads[gp.AVERAGE]
    shifts = (rows.mean - own.centre_mean[parents]) * rows.theta
    standard = {
        "matrices": apart[:, *np.tril_indices(K)],
        "scales": (own.logs - own.centre_logs[parents]) / own.spreads[gp.SCALE],
        "block means": shifts @ Z / own.spreads[gp.BLOCK_MEAN],
        "contrasts": ((shifts - block_means(shifts, Z)) / own.spreads[gp.VARIABLE_MEAN])[
            :, Z @ Z.sum(axis=0) > 1
        ],
    }
    return (
        describe_block_cells(state, own.nu)
        | standard
        | {f"squared {name}": x**2 for name, x in standard.items()}
        | {
            "spreads": own.spreads,
            "nu": own.nu,
            "centres' means": own.centre_mean * rows.theta,
            "centres' scales": own.centre_logs,
            "centres' precisions": np.einsum("ckk->ck", own.whitener),
            "centres' slopes": own.whitener[:, *np.tril_indices(K, -1)],
            "groups' precisions": np.einsum("gkk->gk", apart),
        }
    )


def set_factors(state, sampler, rng):
    rows, own, core, scores = (
        state[x] for x in (ConditionalRows, FactorVariables, ScoreCovariance, RowScores)
    )
    problem, prior, codes = sampler.problem, sampler.prior, state[Arrangement].codes
    (n, q), K, p = own.L.shape, len(core.psi), len(core.kappa)
    own.spread[:] = inverse_gamma(
        rng, fp.SPREAD_SHAPE, np.full(K, rng.exponential(1 / fp.SPREAD_RATE))
    )
    own.signs[:] = rng.choice([-1.0, 1.0], n)
    own.w[:] = rng.normal(own.signs, np.sqrt(own.spread[codes]))
    own.local[:] = inverse_gamma(rng, fp.LOCAL_SHAPE, np.full(n, fp.LOCAL_SHAPE))
    own.tau[:] = inverse_gamma(rng, fp.FACTOR_SHAPE, np.full(q, prior.loading_scale))
    own.L[:] = rng.normal(0, np.sqrt(np.outer(own.local, own.tau)))
    own.shape[0] = a = np.exp(rng.uniform(*np.log(prior.shape_range)))
    own.delta[:] = rng.gamma(fp.BLOCK_SHAPE, size=K) / rng.exponential(1 / fp.BLOCK_RATE)
    rows.theta[:] = inverse_gamma(rng, a, a * own.delta[codes]) ** -0.5

    core.rate[0] = rng.exponential(1 / fp.BLOCK_RATE)
    core.psi[:] = rng.gamma(fp.BLOCK_SHAPE, size=K) / core.rate[0]
    core.strength[0] = s = rng.lognormal(np.log(prior.typical_strength), fp.STRENGTH_SD)
    core.kappa[:] = inverse_gamma(rng, fp.FACTOR_SHAPE, np.full(p, fp.LINK_SCALE))
    core.whitener[:] = 0.0
    core.whitener[:K, :K] = wishart_root(rng, K + 1 + s, s * core.psi)
    core.whitener[:K, K:] = rng.normal(0, np.sqrt(core.kappa), (K, p))
    strength = fp.FACTOR_STRENGTH
    core.whitener[K:, K:] = wishart_root(rng, p + 1 + strength, np.full(p, strength))
    root = np.linalg.inv(core.whitener)[: K + q]
    core.Phi[:] = root @ root.T
    core.root[:], core.precision[:] = np.linalg.cholesky(core.Phi), np.linalg.inv(core.Phi)

    set_weights(rows, scores.nu, problem, rng)
    if problem.observation.heavy_tails:
        scores.level[0] = rng.lognormal(0, fp.LEVEL_SD)
        rows.weights[:] /= scores.level[0]
    if problem.mean.intercept:
        rows.mean[0] = rng.normal(0, prior.mean_sd[state[Arrangement].variables])
    scores.slopes[:] = rng.normal(0, scores.slope_sd, scores.slopes.shape)
    scores.z[:] = core.root @ rng.normal(size=scores.z.shape) / np.sqrt(rows.weights)
    noise = rng.normal(size=rows.cells.shape) / np.outer(rows.theta, np.sqrt(rows.weights))
    rows.cells[:] = factor_means(state) + noise


def factor_means(state):
    own, scores = state[FactorVariables], state[RowScores]
    B = np.hstack([own.w[:, None] * indicator(state), own.L])
    return state[ConditionalRows].mean.T + B @ (scores.z + scores.slopes @ scores.design)


def describe_factors(state, sampler):
    rows, own, core, scores = (
        state[x] for x in (ConditionalRows, FactorVariables, ScoreCovariance, RowScores)
    )
    codes, K, root = state[Arrangement].codes, len(core.psi), np.sqrt(rows.weights)
    noise = (rows.cells - factor_means(state)) * np.outer(rows.theta, root)
    white = np.linalg.solve(core.root, scores.z) * root
    precisions = (core.whitener**2).sum(axis=0)
    of_factors = (core.whitener[K:] ** 2).sum(axis=0)[K:]
    found = {name: x for name, x in (own._asdict() | core._asdict()).items() if x.ndim == 1}
    return found | {
        "L": own.L,
        "Phi": core.Phi[np.tril_indices(len(core.Phi))],
        "theta": rows.theta,
        "mean": rows.mean,
        "weights": rows.weights * scores.level,
        "nu and the level": np.append(scores.nu, scores.level),
        "scores' slopes": scores.slopes**2,
        "squared noise": (noise**2).sum(axis=1),
        "rows' squared noise": (noise**2).sum(axis=0),
        "squared mean noise": (noise @ root) ** 2,
        "squared scores": (white**2).sum(axis=1),
        "noise along the covariates": along_covariates(state, noise.T),
        "scores along the covariates": along_covariates(state, white.T),
        "squared mean scores": (white @ root) ** 2,
        "standard weights": (own.w - own.signs) ** 2 / own.spread[codes],
        "standard loadings": own.L**2 / np.outer(own.local, own.tau),
        "standard precisions": rows.theta**2 * own.delta[codes],
        "standard psi": core.psi * core.rate,
        "standard Omega": (precisions[:K] * core.psi * core.strength - K - 1 - core.strength)
        / np.sqrt(K + 1 + core.strength),
        "standard links": (precisions[K:] - of_factors) / core.kappa,
        "factors' precisions": of_factors,
    }


def set_slopes(state, rng):
    slopes, prior, Z = state[Slopes], state[SlopePrior], indicator(state)
    noise = rng.normal(0, prior.spread @ Z.T)
    slopes.effects[:] = (noise - block_means(noise, Z) + rng.normal(0, prior.width) @ Z.T).T


def describe_slopes(state):
    effects, prior, Z = state[Slopes].effects.T, state[SlopePrior], indicator(state)
    contrasts = (effects - block_means(effects, Z)) / (prior.spread @ Z.T)
    return {
        "effects": effects,
        "effects' squared means": (effects @ Z / prior.width) ** 2,
        "effects' squared contrasts": contrasts[:, Z @ Z.sum(axis=0) > 1] ** 2,
    }


def latent_rows(state, problem):
    """The cells (n, T) with all that was taken out of them."""
    arrangement = state[Arrangement]
    result = state[ConditionalRows].cells + (arrangement.mean / arrangement.unit)[:, None]
    if problem.mean.coding is None:
        return result
    slopes, center = state[Slopes], state[SlopePrior].center.T[arrangement.variables]
    return result + slopes.unit[:, None] * (slopes.effects + center) @ slopes.design


def set_answers(state, problem, rng):
    """Draw the cutpoints, and cut the latent rows at them."""
    answers, latent = state[Answers], state[LatentValues]
    latent.values[:] = latent_rows(state, problem)
    for i in np.flatnonzero(answers.counts):
        count = answers.counts[i]
        latent.bounds[i, 1:count] = cuts = np.sort(rng.normal(0, answers.spread[i], count - 1))
        given = answers.codes[i] < count
        answers.codes[i, given] = np.searchsorted(cuts, latent.values[i, given])


def describe_answers(state):
    bounds = state[LatentValues].bounds
    cuts = bounds[np.isfinite(bounds)]
    widths = np.diff(np.where(np.isfinite(bounds), bounds, np.nan))
    return {"cutpoints": cuts, "squared cutpoints": cuts**2, "widths": widths[np.isfinite(widths)]}


def structure_values(state, problem):
    """The a + b s (n, T) of counts and censored values."""
    arrangement, guess = state[Arrangement], problem.observation.guess(problem)
    mean, sd = (x[arrangement.variables, None] for x in (guess.mean, guess.sd))
    return (latent_rows(state, problem) * arrangement.unit[:, None] - mean) / sd


def set_augmented(state, problem, rng):
    """Draw the expansions, and observe the latent rows. Return whether the counts are in range."""
    cells, own = state[AugmentedCells], state[Expansion]
    own.a[:] = rng.normal(0, SHIFT_SD * problem.mean.intercept, len(own.a))
    own.b[:] = rng.lognormal(*own.prior)
    cells.values[:] = s = (structure_values(state, problem) - own.a[:, None]) / own.b[:, None]
    if cells.counted.any():
        cells.sd[:] = 0.3 / (1 + 4 * problem.mean.intercept)  # the means' prior is very wide
        logs = (cells.offset + cells.sd[:, None] * s).clip(max=30) * cells.counted[:, None]
        cells.counts[:] = rng.poisson(np.exp(logs)) * cells.seen
        cells.pinned[:] = cells.seen & ((cells.counts > 2) | ~cells.counted[:, None])
    else:
        cells.side[:] = cells.seen * (
            1 * (s >= cells.limits[1, :, None]) - (s <= cells.limits[0, :, None])
        )
        cells.pinned[:], cells.censored[:] = cells.seen & (cells.side == 0), cells.side.any(axis=1)
    loose = cells.seen & ~cells.pinned
    cells.loose[:], cells.loose_count[:] = np.argsort(~loose, axis=1), loose.sum(axis=1)
    return cells.counts.max(initial=0) < 1e8


def describe_augmented(state):
    cells, own = state[AugmentedCells], state[Expansion]
    found = {
        "a": own.a,
        "b": own.b,
        "squared a": own.a**2,
        "squared log b": (np.log(own.b) - own.prior[0]) ** 2,
    }
    if cells.counted.any():
        seen = cells.seen[cells.counted]
        logs = (cells.offset + cells.sd[:, None] * cells.values)[cells.counted]
        rates = np.exp(logs, where=seen, out=np.zeros_like(logs))
        surprise = (cells.counts[cells.counted] - rates) / np.sqrt(1 + rates)
        found |= {"counts less rates": surprise.sum(axis=1), "their squares": (surprise**2).sum(1)}
    return found


def augmented_values(state, problem):
    """What the table would show (n, T), but for counts how far the cells are from their s."""
    cells, own = state[AugmentedCells], state[Expansion]
    s = (structure_values(state, problem) - own.a[:, None]) / own.b[:, None]
    shown = s if cells.counted.any() else s.clip(*cells.limits[..., None])
    return cells.seen * (shown - cells.values * cells.counted[:, None])


def observed_values(state, problem):
    """What the table would show (n, T): numbers, or the positions of categories."""
    if isinstance(problem.observation, Augmented):
        return augmented_values(state, problem)
    values = latent_rows(state, problem)
    if (ordinal := problem.observation.unitless(problem)[state[Arrangement].variables]).any():
        codes = (values[:, :, None] > state[LatentValues].bounds[:, None, 1:]).sum(axis=2)
        values = np.where(ordinal[:, None], codes, values)
    return np.where(state[Arrangement].sort(np.isnan(problem.values)), 0.0, values)
