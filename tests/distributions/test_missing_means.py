"""NaN in a mean where the data are missing changes neither the density nor its gradient."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_block as pb
from pymc_block._util.compat import make_result
from pymc_block.distributions.ops.missing import fill_missing
from tests.distributions.helpers import ROW_KINDS, assert_close, dense_gradients, row_case
from tests.distributions.test_means import uses_the_regression_kernel
from tests.oracles import dense_correlation, dense_logpdf, with_gaps

pytestmark = pytest.mark.usefixtures("uncompiled")
CODES = np.array([1, 0, 2, 0, 2])
RHO = np.array([[0.5, 0.2, 0.1], [0.2, 1, 0.1], [0.1, 0.1, -0.3]])
_rng = np.random.default_rng(0)
Y = with_gaps(_rng.normal(size=(6, 5)), CODES, _rng)
Y[:, 4] = np.nan
SEEN = ~np.isnan(Y)
#: Covariates of the cells, of the rows and of the columns, with NaN wherever they are not needed.
Z = np.where(SEEN[..., None], _rng.uniform(1, 2, (6, 5, 2)), np.nan)
X = np.where(SEEN.any(axis=1)[:, None], _rng.uniform(1, 2, (6, 2)), np.nan)
C, W = Z[..., 0], np.where(SEEN.any(axis=0), _rng.uniform(1, 2, 5), np.nan)
POINT = _rng.normal(size=(2, 5))
#: Each takes NumPy or PyTensor, and the coefficients.
MEANS = {
    "constant": lambda xp, B: C + B[0],
    "regression": lambda xp, B: X @ B + B[0],
    "slopes": lambda xp, B: B[0] + B[1] * C,
    "by column": lambda xp, B: B[0] + B[1, 0] * W,
    "by row": lambda xp, B: X[:, :1] * B[0],
    "by block": lambda xp, B: (X @ B)[:, CODES],
    "link": lambda xp, B: B[0] * xp.tanh(X @ B) + C ** B[1] + B[0] / C,
    "transposed": lambda xp, B: (B.T @ X.T).T,
    "summed": lambda xp, B: (Z * B.T).sum(axis=-1),
    "stacked product": lambda xp, B: Z @ B[:, 0],
    "dot": lambda xp, B: xp.dot(Z, B[:, 0]),
    "einsum": lambda xp, B: xp.einsum("tnp,pn->tn", Z, B),
    "broadcast": lambda xp, B: xp.broadcast_to(B[0] * W, (6, 5)),
    "imputed": lambda xp, B: xp.where(np.eye(6, 5), B[0], B[1] * np.where(np.eye(6, 5), np.nan, C)),
}


def dense(form, matrix, nu):
    """The logp of each row, and the gradient of their sum, from the mean's complex steps."""
    with np.errstate(invalid="ignore"):
        mean = MEANS[form](np, POINT)
        steps = 1e-30j * np.eye(POINT.size).reshape(-1, *POINT.shape)
        slopes = [MEANS[form](np, POINT + step).imag / 1e-30 for step in steps]
    assert np.isnan(mean).any()
    for_y = dense_gradients(Y, mean, np.ones(5), matrix, nu)[0]
    gradient = [-(for_y * slope)[SEEN].sum() for slope in slopes]
    return dense_logpdf(Y, mean, matrix, nu), np.reshape(gradient, POINT.shape)


def assert_matches_dense(cases, rng):
    B, outputs, expected = pt.tensor(shape=POINT.shape), [], []
    for form, kind in cases:
        dist, matrix, nu = row_case(kind, CODES, rng)
        logp = pm.logp(dist(MEANS[form](pt, B)), Y)
        outputs += [logp, pt.grad(logp.sum(), B)]
        expected += dense(form, matrix, nu)
    for found, wanted in zip(pm.compile([B], outputs)(POINT), expected, strict=True):
        assert_close(found, wanted)


@pytest.mark.parametrize("kind", ROW_KINDS)
def test_each_distribution(kind, rng):
    assert_matches_dense([(form, kind) for form in ("constant", "regression", "slopes")], rng)


@pytest.mark.parametrize("form", list(MEANS)[3:])
def test_each_way_to_write_a_mean(form, rng):
    assert_matches_dense([(form, "normal")], rng)


def test_jax_differentiates_past_the_nan(rng):
    """NumPyro and BlackJAX take the gradient from JAX. test_backends.py has the other backends."""
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    (dist, matrix, nu), B = row_case("normal", CODES, rng), pt.tensor(shape=POINT.shape)
    logp = get_jaxified_graph([B], [pm.logp(dist(MEANS["link"](pt, B)), Y).sum()])
    found = jax.jit(jax.value_and_grad(lambda x: logp(x)[0]))(POINT)
    expected = dense("link", matrix, nu)
    assert_close(found[0], expected[0].sum())
    assert_close(found[1], expected[1])


def test_a_mean_without_nan_is_left_alone_and_a_regression_keeps_its_kernel():
    B = pt.tensor(shape=POINT.shape)
    mu = np.nan_to_num(X) @ B
    assert fill_missing(Y, "mu", mu) is mu
    x = pb.BlockMvNormal.dist(pytensor.shared(X) @ B, rho=RHO, partition=CODES)
    assert uses_the_regression_kernel(pm.logp(x, Y))


def test_a_mean_that_is_an_input():
    mu = pt.matrix()
    logp = pm.logp(pb.BlockMvNormal.dist(mu, rho=RHO, partition=CODES), Y)
    found = pytensor.function([mu], [logp, pt.grad(logp.sum(), mu)])(C)
    matrix = dense_correlation(RHO, CODES)
    assert_close(found[0], dense_logpdf(Y, C, matrix))
    assert_close(found[1], -dense_gradients(Y, C, np.ones(5), matrix, None)[0])


@pytest.mark.parametrize("kind", ["normal", "factor t"])
def test_scales_too(kind, rng):
    (dist, matrix, nu), tau = row_case(kind, CODES, rng), pt.scalar()
    logp = pm.logp(dist(0.0, sigma=tau * C), Y)
    found = pytensor.function([tau], [logp, pt.grad(logp.sum(), tau)])(1.0)
    assert_close(found[0], dense_logpdf(Y / C, 0, matrix, nu) - np.nansum(np.log(C), axis=1))
    assert_close(found[1], dense_gradients(Y / C, 0, np.ones(5), matrix, nu)[1].sum())


def test_named_dimensions_and_another_observed_variable():
    import pymc.dims as pmd

    import pymc_block.dims as pbd

    rho, y = xr.DataArray(RHO, dims=("k", "l")), xr.DataArray(Y, dims=("t", "v"))
    with pm.Model(coords={"t": range(6), "p": range(2), "v": range(5)}) as model:
        B = pmd.Normal("B", dims=("p", "v"))
        c = pb.BlockMvNormal("c", rho=RHO, partition=CODES, observed=C)
        mu = pm.Deterministic("mu", B.values[0] + B.values[1] * c)
        plain = pb.BlockMvNormal("plain", mu, rho=RHO, partition=CODES, observed=Y)
        mu = B.dot(pmd.as_xtensor(X, dims=("t", "p"))) + B.isel(p=0)
        named = pbd.BlockMvNormal("y", mu, rho=rho, partition=CODES, core_dims="v", observed=y)
    expected = [dense(f, dense_correlation(RHO, CODES), None) for f in ("slopes", "regression")]
    assert_close(
        model.compile_logp([plain, named])({"B": POINT}), sum(x[0].sum() for x in expected)
    )
    gradient = sum(x[1] for x in expected) - POINT
    assert_close(model.compile_dlogp()({"B": POINT}), gradient.ravel())


def test_nan_at_an_observed_cell_is_named_and_never_filled():
    covariate = C.copy()
    covariate[tuple(first := np.argwhere(SEEN)[-1])] = np.nan
    x = pb.BlockMvNormal.dist(covariate * (slope := pt.scalar()), rho=RHO, partition=CODES)
    with pytest.warns(pb.BlockWarning, match=rf"are observed, first at \[{first[0]}, {first[1]}\]"):
        logp = pm.logp(x, Y).eval({slope: 1.0})
    assert np.flatnonzero(np.isnan(logp)).tolist() == [first[0]]


def test_nan_behind_an_unknown_operation_gets_a_warning_but_imputed_nan_does_not():
    slope = pt.scalar()
    with pytest.warns(pb.BlockWarning, match="the gradient may be NaN"):
        fill_missing(Y, "mu", pt.concatenate([slope * C[:3], C[3:]]))
    imputed = pt.set_subtensor(pt.as_tensor(C)[np.nonzero(~SEEN)], slope)
    assert fill_missing(Y, "mu", imputed) is imputed


@pytest.mark.parametrize("form", ["regression", "slopes", "by column", "scales"])
def test_the_tools_read_a_trace_as_if_the_nan_were_numbers(form, rng):
    y = rng.normal(size=(30, 5))
    y[:, 1], y[:, 3] = y[:, 1] / 4 + 3 * y[:, 0], y[:, 3] / 4 - 3 * y[:, 0]  # for `check_blocks`
    y = with_gaps(y, CODES, rng)
    y[:, 4] = np.nan if form == "by column" else y[:, 4]
    seen, numbers = ~np.isnan(y), rng.uniform(1, 2, y.shape)
    posterior = xr.Dataset({"B": (("chain", "draw", "p", "v"), rng.normal(0, 0.02, (2, 30, 2, 5)))})
    idata = make_result({"posterior": posterior})

    def model_with(filler):
        with pm.Model() as model:
            B, cells = pm.Normal("B", shape=(2, 5)), np.where(seen, numbers, filler)
            means = {
                "regression": np.where(seen.any(axis=1)[:, None], numbers[:, :2], filler) @ B,
                "slopes": B[0] + B[1] * cells,
                "by column": B[0] * np.where(seen.any(axis=0), numbers[0], filler),
            }
            mu, sigma = means.get(form, B[0]), cells if form == "scales" else 1.0
            pb.BlockMvNormal("y", mu, rho=RHO, sigma=sigma, partition=CODES, observed=y)
        return model

    def results(model):
        with model, warnings.catch_warnings(action="ignore", category=pb.BlockWarning):
            found = [
                pb.loo(idata, progressbar=False).pareto_k.values,
                pb.log_predictive(idata, y).to_numpy(),
            ]
            if form != "scales":
                found += [pb.check_blocks(idata).select_dtypes(float).to_numpy()]
            return found

    with_nan = model_with(np.nan)
    for found, expected in zip(results(with_nan), results(model_with(1.0)), strict=True):
        assert np.isfinite(expected).any()
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    filled = np.nan_to_num(y)
    with pytest.warns(pb.BlockWarning, match="NaN at observed cells of the rows"):
        scores = pb.log_predictive(idata, filled, model=with_nan)
    spoilt = ~seen.any(axis=1) if form == "regression" else ~seen.all(axis=1)
    np.testing.assert_array_equal(np.isnan(scores), spoilt | (form == "by column"))
