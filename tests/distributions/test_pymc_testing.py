"""The checks that PyMC's guide prescribes for a new distribution."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from pymc import testing
from pymc.testing import Domain
from scipy import stats

import pymc_block as pb
from tests.oracles import dense, dense_correlation, dense_logpdf

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES, SIZES = np.array([0, 1, 0]), np.array([2, 1])
RHO = np.array([[0.5, 0.2], [0.2, 1]])
CHOL = np.array([[1.5, 0], [-0.4, 0.8]])
MU, SIGMA, LAM = np.array([1.0, -2, 3]), np.array([0.5, 1, 2]), np.array([0.7, 1])
BLOCKS = {"mu": MU, "sigma": SIGMA, "chol": CHOL, "lam": LAM}
FACTORS = {
    "mu": MU,
    "sigma": SIGMA,
    "weights": np.array([1.0, -0.5, 2]),
    "noise": np.array([0.3, 1, 0.6]),
    "loadings": np.array([[0.4], [-1.0], [0.2]]),
    "chol": np.array([[1.0, 0, 0], [0.3, 0.9, 0], [-0.2, 0.1, 1.2]]),
}
NU = {"nu": 4.0}
ROWS = {
    pb.BlockMvNormal: BLOCKS,
    pb.BlockMvStudentT: BLOCKS | NU,
    pb.BlockFactorMvNormal: FACTORS,
    pb.BlockFactorMvStudentT: FACTORS | NU,
}
#: Few values, because `check_logp` lists all their combinations. The edges are not among them.
POSITIVE = Domain([0, 0.05, 1.5, 30, np.inf])
VECTORS = Domain([MU, np.zeros(3), -SIGMA], edges=(None, None))


def matrices(*values):
    return Domain(values, edges=(None, None))


def design(weights, loadings):
    return np.column_stack([weights[:, None] * np.eye(2)[CODES], loadings])


class RandomRows(testing.BaseTestDistributionRandom):
    """pytest collects only its subclasses."""

    sizes_to_check = (None, (), 1, (4, 2))
    sizes_expected = ((3,), (3,), (1, 3), (4, 2, 3))
    checks_to_run = ("check_pymc_params_match_rv_op", "check_rv_size")

    @property
    def pymc_dist_params(self):
        return ROWS[self.pymc_dist] | {"partition": CODES}

    @property
    def expected_rv_op_params(self):
        given = dict(ROWS[self.pymc_dist])
        nu = {"nu": given.pop("nu")} if "nu" in given else {}
        return given | {"codes": CODES} | nu


class RandomFactorRows(RandomRows):
    checks_to_run = (*RandomRows.checks_to_run, "check_pymc_draws_match_reference")
    reference_dist_params = FACTORS

    def reference_dist(self):
        def draws(size, mu, sigma, weights, noise, loadings, chol):
            rng, nu = self.get_random_state(reset=True), ROWS[self.pymc_dist].get("nu")
            root = np.hstack([design(weights, loadings) @ chol, np.diag(noise)])
            rows = rng.normal(size=(size, 6)) @ root.T
            tails = np.sqrt(rng.gamma(nu / 2, 2 / nu, (size, 1))) if nu else 1
            return mu + sigma * rows / tails

        return draws


class TestBlockMvNormal(RandomRows):
    pymc_dist = pb.BlockMvNormal


class TestBlockMvStudentT(RandomRows):
    pymc_dist = pb.BlockMvStudentT


class TestBlockFactorMvNormal(RandomFactorRows):
    pymc_dist = pb.BlockFactorMvNormal


class TestBlockFactorMvStudentT(RandomFactorRows):
    pymc_dist = pb.BlockFactorMvStudentT


class TestBlockCorrelationPrior(testing.BaseTestDistributionRandom):
    pymc_dist = pb.BlockCorrelationPrior
    sizes_to_check = (None, (), 1, (4, 3))
    sizes_expected = ((2, 2), (2, 2), (1, 2, 2), (4, 3, 2, 2))
    checks_to_run = ("check_rv_size",)

    @property
    def pymc_dist_params(self):
        return {"partition": CODES, "eta": 3.0}


def check_rows(family, domains, matrix, **fixed):
    """Scalar parameters are also tried outside their domains, where they must be refused."""

    def logp(value, mu, sigma, nu=None, **own):
        return dense_logpdf(value[None], mu, matrix(**own) * sigma**2, nu)[0]

    domains = {"mu": VECTORS, "sigma": POSITIVE, **domains}
    domains |= {"nu": POSITIVE} if "nu" in ROWS[family] else {}
    extra = {"partition": CODES, **fixed}
    testing.check_logp(
        family, VECTORS, domains, logp, n_samples=20, extra_args=extra, scipy_args=fixed
    )


@pytest.mark.parametrize("family", [pb.BlockMvNormal, pb.BlockMvStudentT])
def test_logp_of_blocks(family):
    rho, chol = matrices(RHO, [[-0.6, -0.3], [-0.3, 1]]), matrices(CHOL, np.eye(2))
    check_rows(family, {"rho": rho}, partial(dense_correlation, codes=CODES))
    domains = {"chol": chol, "lam": POSITIVE}
    check_rows(family, domains, lambda chol, lam: dense(chol @ chol.T, [lam, lam], CODES))


@pytest.mark.parametrize("family", [pb.BlockFactorMvNormal, pb.BlockFactorMvStudentT])
def test_logp_of_factors(family):
    def matrix(weights, noise, cov, loadings):
        B = design(weights, loadings)
        return B @ cov @ B.T + noise**2 * np.eye(3)

    cov = matrices(FACTORS["chol"] @ FACTORS["chol"].T, np.eye(3))
    domains = {"weights": VECTORS, "noise": POSITIVE, "cov": cov}
    check_rows(family, domains, matrix, loadings=FACTORS["loadings"])


def test_logp_of_the_prior():
    def logp(value, eta):
        """The within-correlation is uniform, and that of the two blocks' averages is LKJ."""
        sd = np.sqrt((1 + value[0, 0]) / 2)
        return stats.beta(eta, eta, -1, 2).logpdf(value[0, 1] / sd) - np.log(2 * sd)

    values, extra = matrices(RHO, [[-0.6, -0.3], [-0.3, 1]]), {"partition": CODES}
    testing.check_logp(pb.BlockCorrelationPrior, values, {"eta": POSITIVE}, logp, extra_args=extra)


@pytest.mark.parametrize("family", ROWS)
@pytest.mark.parametrize(("mu", "size"), [(1.0, 2), (np.arange(6).reshape(2, 3), None)])
def test_support_point_of_rows(family, mu, size):
    with pm.Model() as model:
        family("x", **ROWS[family] | {"mu": mu}, partition=CODES, size=size)
    testing.assert_support_point_is_expected(model, np.broadcast_to(mu, (2, 3)))


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"eta": [1, 2]}, [np.diag([0, 1])] * 2), ({"center": RHO, "size": 3}, [RHO] * 3)],
)
def test_support_point_of_the_prior(options, expected):
    with pm.Model() as model:
        pb.BlockCorrelationPrior("x", CODES, **options)
    testing.assert_support_point_is_expected(model, expected)
