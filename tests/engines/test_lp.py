"""``lp`` of the Gibbs samplers against SciPy's densities, which it must equal up to a constant."""

import numpy as np
import pytest
from scipy import integrate, stats

import pymc_block as pb
from pymc_block.engines.gibbs.moves.blocks.state import BlockVariables
from pymc_block.engines.gibbs.moves.factors.state import FactorVariables, RowScores, ScoreCovariance
from pymc_block.engines.gibbs.plan import Plan
from pymc_block.engines.gibbs.state import Arrangement
from pymc_block.model.blocks.conjugate import average_direction
from pymc_block.model.factors import prior as fp
from pymc_block.numerics.rows import ConditionalRows
from tests.engines.agreement import problem
from tests.oracles import dense
from tests.workflow.helpers import CODES, QUIET

pytestmark = pytest.mark.filterwarnings("ignore:the posterior is unreliable")
BLOCKS = pb.Partition(CODES)
FEW = {"method": "gibbs", "chains": 1, "tune": 3, "draws": 4, **QUIET}


def assert_lp(idata, log_priors):
    expected = idata.log_likelihood["x"].values[0].sum(axis=1) + log_priors
    assert np.ptp(idata.sample_stats["lp"].values[0] - expected) < 1e-5 < np.ptp(log_priors)


def watch(monkeypatch, log_prior):
    """A list that gets ``log_prior(state, prior)`` after each stored draw of the next fit."""
    found, start = [], Plan.start

    def watching(plan, output, rng):
        state = start(plan, output, rng)
        plan.records.append(lambda: found.append(log_prior(state, plan.structure.prior)))
        return state

    monkeypatch.setattr(Plan, "start", watching)
    monkeypatch.setattr(Plan, "stride", 1)
    return found


def log_integral(log_density, low, high):
    top = max(map(log_density, np.linspace(low, high, 15)))
    return top + np.log(integrate.quad(lambda x: np.exp(log_density(x) - top), low, high)[0])


def log_nu(nu):
    return stats.gamma(2, scale=10).logpdf(nu) + np.log(nu)


@pytest.mark.parametrize("likelihood", ["normal", "studentt"])
def test_plain_blocks(likelihood, rng, monkeypatch):
    several, v = BLOCKS.sizes > 1, average_direction(BLOCKS.sizes)

    def matrix(c, A, lam):
        result = stats.invwishart.logpdf(A, c.dof, c.scale)
        for sign, dof in [(1, c.average_dof), (-1, c.bartlett_dof[0])]:
            result += sign * stats.invgamma.logpdf(v @ A @ v, dof / 2, scale=c.average_scale / 2)
        return result + stats.invgamma.logpdf(lam, c.lam_dof / 2, 0, c.lam_scale / 2)[several].sum()

    def log_prior(state, prior):
        rows, own, order = (
            state[ConditionalRows],
            state[BlockVariables],
            state[Arrangement].variables,
        )
        c, lam, log_D = prior.conjugate, rows.lam[0], own.log_center_scales
        A = own.A / np.exp(log_D[:, None] + log_D)
        result = stats.norm(0, prior.center_scales.sd).logpdf(log_D).sum() - 5 * log_D.sum()
        result += stats.norm(0, (prior.mean_sd / prior.unit)[order]).logpdf(rows.mean).sum()
        for logs in np.split(np.log(rows.theta), np.cumsum(BLOCKS.sizes)[:-1]):
            result += stats.norm.logpdf(logs - logs.mean()).sum()
        if likelihood == "normal":
            return result + matrix(c, A, lam)
        # The matrix has 10 + 3 entries, and its overall size is replaced by the level.
        result += log_integral(lambda t: matrix(c, A * np.exp(t), lam * np.exp(t)) + 13 * t, -3, 3)
        now, start = (np.linalg.slogdet(dense(*x, CODES))[1] for x in ((own.A, lam), prior.start))
        return result + stats.norm.logpdf((now - start) / 20) + log_nu(own.nu[0])

    log_priors = watch(monkeypatch, log_prior)
    idata = pb.fit(problem(rng, nu=5), CODES, likelihood=likelihood, prior_strength=9, **FEW)
    assert_lp(idata, np.array(log_priors))


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_factors(rng, monkeypatch):
    def with_free_rate(log_density, rate):
        def joint(log_b):
            return log_density(np.exp(log_b)).sum() - rate * np.exp(log_b) + log_b

        return log_integral(joint, -7, 6)

    def log_prior(state, prior):
        rows, x, core, scores = (
            state[kind] for kind in (ConditionalRows, FactorVariables, ScoreCovariance, RowScores)
        )
        white, links, white_f = core.whitener[:4, :4], -core.whitener[:4, 4:], core.whitener[4:, 4:]
        codes = state[Arrangement].codes
        sd, p, s = np.sqrt(x.spread)[codes], len(core.kappa), core.strength[0]
        Omega, Gamma = np.linalg.inv(white.T @ white), np.linalg.solve(white, links)
        terms = [
            np.log(stats.norm.pdf(x.w, 1, sd) + stats.norm.pdf(x.w, -1, sd)),
            with_free_rate(lambda b: stats.invgamma.logpdf(x.spread, 3, 0, b), fp.SPREAD_RATE),
            stats.norm.logpdf(x.L, 0, np.sqrt(np.outer(x.local, x.tau))),
            stats.invgamma.logpdf(x.local, fp.LOCAL_SHAPE, 0, fp.LOCAL_SHAPE),
            stats.invgamma.logpdf(x.tau, 0.5, 0, prior.loading_scale),
            stats.invgamma.logpdf(rows.theta**-2, x.shape, 0, x.shape * x.delta[codes]),
            with_free_rate(lambda b: stats.gamma.logpdf(x.delta, 2, 0, 1 / b), fp.BLOCK_RATE),
            with_free_rate(lambda b: stats.gamma.logpdf(core.psi, 2, 0, 1 / b), fp.BLOCK_RATE),
            stats.invwishart.logpdf(Omega, 5 + s, np.diag(s * core.psi)),
            [
                stats.multivariate_normal(cov=kappa * Omega).logpdf(column)
                for kappa, column in zip(core.kappa, Gamma.T, strict=True)
            ],
            stats.invgamma.logpdf(core.kappa, 0.5, 0, fp.LINK_SCALE),
            stats.invwishart.logpdf(np.linalg.inv(white_f.T @ white_f), p + 11, 10 * np.eye(p)),
            stats.norm.logpdf(np.log(s), np.log(prior.typical_strength), fp.STRENGTH_SD),
            stats.norm.logpdf(rows.mean, 0, fp.MEAN_SD),
            stats.norm.logpdf(np.log(scores.level), 0, fp.LEVEL_SD) + log_nu(scores.nu),
        ]
        return sum(map(np.sum, terms))

    log_priors = watch(monkeypatch, log_prior)
    x = problem(rng, nu=5, gaps=0.1)
    idata = pb.fit(x, pb.BlockFactors(CODES, 2), likelihood="studentt", **FEW)
    assert_lp(idata, np.array(log_priors))
