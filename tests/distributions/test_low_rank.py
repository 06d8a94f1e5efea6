"""The factor distributions without blocks, and the white noise of every latent distribution."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pytensor.gradient import verify_grad

import pymc_block as pb
from pymc_block.distributions.noncentered import Noncentered, Shares
from tests.distributions.helpers import assert_close, assert_moments
from tests.oracles import dense, dense_logpdf, random_covariance, with_gaps

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES = np.array([1, 0, 2, 0, 2])


@pytest.mark.parametrize("nu", [None, 20.0])
@pytest.mark.parametrize("matrix", [None, "cov", "chol"])
def test_densities_and_draws(nu, matrix, rng):
    L, noise, mu = rng.normal(size=(5, 2)), rng.uniform(0.5, 1, 5), rng.normal(size=5)
    phi = np.eye(2) if matrix is None else random_covariance(2, rng)[0]
    given = {None: {}, "cov": {"cov": phi}, "chol": {"chol": np.linalg.cholesky(phi)}}[matrix]
    family, first = (pb.BlockFactorMvStudentT, [nu]) if nu else (pb.BlockFactorMvNormal, [])
    dist = partial(family.dist, *first, mu, loadings=L, noise=noise, **given)
    cov, x = L @ phi @ L.T + np.diag(noise**2), with_gaps(rng.normal(size=(9, 5)), CODES, rng)
    assert_close(pm.logp(dist(), x).eval(), dense_logpdf(x, mu, cov, nu))
    assert_moments(pm.draw(dist(size=20_000), random_seed=rng) - mu, cov, nu)


def test_gradients(rng):
    x = rng.normal(size=(6, 5))

    def logp(loadings, noise):
        loadings = pytensor.tensor.specify_shape(loadings, (5, 2))
        return pm.logp(pb.BlockFactorMvNormal.dist(loadings=loadings, noise=noise), x)

    verify_grad(logp, [rng.normal(size=(5, 2)), rng.uniform(0.5, 1, 5)], rng=rng)


def test_names_are_matched_and_mistakes_named(rng):
    L = pd.DataFrame(rng.normal(size=(5, 2)), list("vwxyz"))
    noise, data = 1 + L[0] ** 2, pd.DataFrame(rng.normal(size=(6, 5)), columns=L.index)
    with pm.Model() as model:
        pb.BlockFactorMvNormal("x", loadings=L[::-1], noise=noise, observed=data[list("xvzwy")])
    expected = dense_logpdf(data.values, 0, (L @ L.T).values + np.diag(noise**2))
    assert_close(model.compile_logp()({}), expected.sum())
    with pytest.raises(ValueError, match="weights are on blocks"):
        pb.BlockFactorMvNormal.dist(loadings=L, noise=1, weights=1)
    with pytest.raises(ValueError, match="give loadings"):
        pb.BlockFactorMvNormal.dist(noise=1)
    with pytest.raises(TypeError, match="a partition needs weights"):
        pb.BlockFactorMvNormal.dist(partition=CODES, noise=1, cov=np.eye(3))


def latent_case(kind, rng):
    """A latent variable with three rows, and the covariance of all its cells."""
    (A, lam), sigma, L = random_covariance(3, rng), rng.uniform(1, 2, 5), rng.normal(size=(5, 2))
    shared = {"mu": rng.normal(size=5), "sigma": sigma, "shape": (3, 5), "noncentered": True}
    R, cov = np.eye(3), dense(A, lam, CODES)
    if kind == "low rank":
        x, cov = (
            pb.BlockFactorMvNormal("x", loadings=L, noise=0.5, **shared),
            L @ L.T + np.eye(5) / 4,
        )
    elif kind == "factors":
        w, phi = rng.normal(size=5), random_covariance(5, rng)[0]
        own = {"weights": w, "loadings": L, "noise": 0.5, "cov": phi, "partition": CODES}
        B = np.column_stack([w[:, None] * np.eye(3)[CODES], L])
        x, cov = pb.BlockFactorMvStudentT("x", 5, **own, **shared), B @ phi @ B.T + np.eye(5) / 4
    elif kind == "related":
        R = random_covariance(3, rng)[0]
        x = pb.BlockMatrixNormal("x", rowcov=R, A=A, lam=lam, partition=CODES, **shared)
    else:
        shares = Shares(*rng.random((2, 5)), *rng.random((2, 3)))
        shared |= {"noncentered": False, "default_transform": Noncentered(shares)}
        return pb.BlockMvNormal("x", A=A, lam=lam, partition=CODES, **shared), None
    return x, np.kron(R, cov * np.outer(sigma, sigma))


@pytest.mark.parametrize("kind", ["low rank", "factors", "related", "partly centred"])
def test_the_transform_is_a_square_root_of_the_matrix(kind, rng):
    with pm.Model() as model:
        x, cov = latent_case(kind, rng)
    transform, z, inputs = model.rvs_to_transforms[x], model.rvs_to_values[x], x.owner.inputs
    backward = transform.backward(z, *inputs)
    outputs = [backward, transform.forward(backward, *inputs), transform.log_jac_det(z, *inputs)]
    function, point = pytensor.function([z], outputs), rng.normal(size=(3, 5))
    value, again, log_jacobian = function(point)
    F = np.array([function(point + h.reshape(3, 5))[0] - value for h in np.eye(15)]).reshape(15, 15)
    assert_close(again, point)
    assert_close(log_jacobian.sum(), np.linalg.slogdet(F)[1])
    if cov is not None:
        assert_close(F.T @ F, cov)
    assert np.isfinite(model.compile_dlogp()({z.name: point})).all()
