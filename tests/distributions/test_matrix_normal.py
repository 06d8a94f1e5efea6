import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import verify_grad
from scipy import stats

import pymc_block as pb
from tests.distributions.helpers import assert_close, assert_moments
from tests.oracles import dense, dense_correlation, random_covariance, random_rho

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES, T = np.array([1, 0, 2, 0, 2]), 4


@pytest.mark.parametrize("mean", ["none", "row", "regression", "any"])
@pytest.mark.parametrize("rows", ["known", "rowcov", "rowchol"])
def test_the_density_is_scipys(mean, rows, rng):
    (R, _), (A, lam) = random_covariance(T, rng), random_covariance(3, rng)
    x, sigma, X, B = rng.normal(size=(T, 5)), rng.uniform(1, 2, 5), *rng.normal(size=(2, T, 5))
    mu = {"none": 0.0, "row": B[0], "regression": pt.as_tensor(X[:, :T]) @ B, "any": B}[mean]
    given = {"rowchol": pytensor.shared(np.linalg.cholesky(R))}
    if rows != "rowchol":
        given = {"rowcov": R if rows == "known" else pytensor.shared(R)}
    dist = pb.BlockMatrixNormal.dist(mu, A=A, lam=lam, sigma=sigma, partition=CODES, **given)
    mu = np.broadcast_to(pt.as_tensor(mu).eval(), x.shape)
    law = stats.matrix_normal(mu, R, dense(A, lam, CODES) * np.outer(sigma, sigma))
    assert_close(pm.logp(dist, x).eval(), law.logpdf(x))


def test_gradients(rng):
    x, (R, _) = rng.normal(size=(T, 5)), random_covariance(T, rng)

    def logp(mu, R, rho, sigma):
        matrices = {"rowcov": (R + R.T) / 2, "rho": (rho + rho.T) / 2}
        return pm.logp(pb.BlockMatrixNormal.dist(mu, sigma=sigma, partition=CODES, **matrices), x)

    point = [rng.normal(size=(T, 5)), R, random_rho(CODES, rng), rng.uniform(1, 2, 5)]
    verify_grad(logp, point, rng=rng)


def test_a_batch_has_its_own_matrices_in_densities_and_draws(rng):
    R = np.array([random_covariance(T, rng)[0] for _ in range(2)])
    rho, mu = np.array([random_rho(CODES, rng) for _ in range(2)]), rng.normal(size=(2, 1, 5))
    dist = pb.BlockMatrixNormal.dist(mu, rowcov=R, rho=rho, partition=CODES, size=(20_000, 2))
    draws = pm.draw(dist, random_seed=rng)
    densities = pm.logp(
        pb.BlockMatrixNormal.dist(mu, rowcov=R, rho=rho, partition=CODES), draws[:3]
    )
    for i, actual in enumerate(densities.eval().T):
        cov, flat = (
            np.kron(R[i], dense_correlation(rho[i], CODES)),
            (draws - mu)[:, i].reshape(-1, 20),
        )
        assert_moments(flat, cov)
        assert_close(actual, stats.multivariate_normal(cov=cov).logpdf(flat[:3]))


def test_rows_and_columns_are_matched_by_name(rng):
    people, labels = list("pqrstu"), pd.Series(CODES, list("vwxyz"))
    R, rho = pd.DataFrame(random_covariance(6, rng)[0], people, people), random_rho(CODES, rng)
    data = pd.DataFrame(rng.normal(size=(T, 5)), list("tpsq"), labels.index)
    law = stats.matrix_normal(None, R.loc[data.index, data.index], dense_correlation(rho, CODES))
    factor, shared = pd.DataFrame(np.linalg.cholesky(R), people), {"rho": rho, "partition": labels}
    with pm.Model(coords={"person": data.index, "trait": data.columns}) as model:
        pb.BlockMatrixNormal("a", rowcov=R[people[::-1]], observed=data.iloc[:, ::-1], **shared)
        pb.BlockMatrixNormal("b", rowchol=factor, observed=data, **shared)
        pb.BlockMatrixNormal(
            "c", rowcov=R, observed=data.values, dims=("person", "trait"), **shared
        )
        with pytest.raises(ValueError, match="rowcov is matched by name, and has no entry for 't'"):
            pb.BlockMatrixNormal("d", rowcov=R.iloc[:4, :4], observed=data, **shared)
    assert_close(model.compile_logp(sum=False)({}), [law.logpdf(data)] * 3)


def test_numbered_rows_go_by_number_if_they_can_and_otherwise_by_position(rng):
    R, rows = pd.DataFrame(random_covariance(6, rng)[0]), rng.normal(size=(T, 5))
    from_file, own = R.rename(columns=str).iloc[:, ::-1], R.values[np.ix_(*[[5, 1, 2, 0]] * 2)]
    shared = {"rho": np.zeros((3, 3)), "partition": CODES}
    with pm.Model() as model:
        for name, rowcov, index in [("a", from_file, [5, 1, 2, 0]), ("b", own, range(10, 14))]:
            data = pd.DataFrame(rows, index)
            pb.BlockMatrixNormal(name, rowcov=pd.DataFrame(rowcov), observed=data, **shared)
        with pytest.warns(pb.BlockWarning, match="only numbered, so they are matched by position"):
            named = pd.DataFrame(own, list("pqrs"), list("pqrs"))
            pb.BlockMatrixNormal("c", rowcov=named, observed=pd.DataFrame(rows), **shared)
    expected = stats.matrix_normal(None, own, np.eye(5)).logpdf(rows)
    assert_close(model.compile_logp(sum=False)({}), [expected] * 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of rowcov and rowchol, not none"),
        ({"rowcov": np.eye(T), "rowchol": np.eye(T)}, "not both"),
        ({"rowcov": np.ones((T, T))}, "not positive definite"),
        ({"rowcov": np.tri(T)}, "must be symmetric"),
        ({"rowchol": np.tri(T).T}, "lower triangular"),
        ({"rowcov": np.eye(T) * np.nan}, "NaN or infinite"),
        ({"rowcov": np.eye(3, T)}, "must be T × T"),
        ({"rowcov": np.eye(3)}, "3 × 3, but the data have the shape"),
        ({"rowcov": np.eye(T), "mu": np.ones((3, 5))}, "mu has 3 rows"),
        ({"rowcov": np.eye(T), "observed": np.full((T, 5), [1, 1, np.nan, 1, 1])}, "missing val"),
        ({"rowcov": np.eye(T), "noncentered": True}, "an observed one is not sampled"),
    ],
)
def test_bad_input(options, message):
    options = {"observed": np.ones((T, 5)), "rho": np.zeros((3, 3)), "partition": CODES} | options
    with pm.Model(), pytest.raises(ValueError, match=message):
        pb.BlockMatrixNormal("x", **options)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_what_goes_wrong_later(rng):
    with pm.Model() as model:
        given = {"rowcov": pm.Data("R", np.eye(T)), "observed": pm.Data("data", np.ones((T, 5)))}
        pb.BlockMatrixNormal("x", rho=np.zeros((3, 3)), partition=CODES, **given)
        logp = model.compile_logp()
        for invalid in (np.tri(T), 1 - 2 * np.eye(T)):
            pm.set_data({"R": invalid})
            assert logp({}) == -np.inf
        pm.set_data({"R": np.eye(T), "data": np.full((T, 5), np.nan)})
        with pytest.raises(ValueError, match="BlockMatrixNormal cannot take missing values"):
            logp({})
