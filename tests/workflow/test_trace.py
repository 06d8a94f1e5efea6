"""Every tool takes a trace with its model. The traces are made up, so nothing is sampled."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import pymc_block as pb
from pymc_block import dims as pbd
from pymc_block._util.compat import make_result
from pymc_block.workflow.loo.psis import leave_out
from pymc_block.workflow.reader import read_result
from tests.oracles import block_averages, dense_correlation, dense_logpdf, simulate
from tests.workflow.helpers import CODES, RHO, dense_draws, quick_fit

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore:the (posterior|result) is unreliable"),
    pytest.mark.filterwarnings("ignore:the (fit took its scales|density of)"),
]
D, T, N = 40, 30, 10


def trace_of(draws, observed=None, constants=None):
    """One chain of these draws (D, ...), whose other axes have no names."""

    def group(arrays, lead=()):
        dims = {k: [f"{k}_{i}" for i in range(np.ndim(x) - len(lead))] for k, x in arrays.items()}
        return xr.Dataset({k: ((*lead, *dims[k]), np.asarray(x)) for k, x in arrays.items()})

    groups = {"posterior": group({k: x[None] for k, x in draws.items()}, ("chain", "draw"))}
    groups["posterior"].coords.update({"chain": [0], "draw": np.arange(len(draws["sigma"]))})
    for name, arrays in {"observed_data": observed, "constant_data": constants}.items():
        if arrays:
            groups[name] = group(arrays)
    return make_result(groups)


def cells(values, means, covariances):
    """The elpd of each cell of complete normal rows."""
    P = np.linalg.inv(covariances)
    g, diagonal = (values - means) @ P, np.einsum("dii->di", P)[:, None]
    each = (np.log(diagonal / (2 * np.pi)) - g**2 / diagonal) / 2
    return leave_out(each.reshape(len(P), -1).T.copy()).elpd.reshape(values.shape)


def loo(trace, **options):
    return pb.loo(trace, progressbar=False, **options).elpd_cell


@pytest.fixture
def made(rng):
    """Covariates, rows, draws near the truth, and the covariance of each draw."""
    X, B = rng.normal(size=(T, 2)), rng.normal(size=(2, N))
    draws = {
        "B": B + 0.05 * rng.normal(size=(D, 2, N)),
        "sigma": np.exp(0.05 * rng.normal(size=(D, N))),
        "rho": RHO * rng.uniform(0.9, 1, (D, 1, 1)),
    }
    pairs = zip(draws["rho"], draws["sigma"], strict=True)
    dense = np.array([dense_correlation(rho, CODES) * np.outer(s, s) for rho, s in pairs])
    return X, X @ B + simulate(RHO, CODES, T, rng), draws, dense


def regression(X, Y, labels=CODES, link=lambda x: x, **changed):
    with pm.Model() as model:
        mu = link(pm.Data("X", X) @ pm.Normal("B", shape=(2, N)))
        rho, sigma = (
            pb.BlockCorrelationPrior("rho", partition=labels),
            pm.HalfNormal("sigma", shape=N),
        )
        given = {"mu": mu, "rho": rho, "sigma": sigma}
        given |= {name: change(given[name]) for name, change in changed.items()}
        pb.BlockMvNormal("y", partition=labels, observed=Y, **given)
    return model


@pytest.mark.parametrize("options", [{}, {"kind": "covariance", "likelihood": "studentt"}])
@pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")
def test_each_tool_gives_what_it_does_for_a_fit_with_the_same_draws(data, labels, options):
    data = data.mask(np.eye(150, 10, dtype=bool)) if options else data
    fit = quick_fit(data, labels, draws=20, method="gibbs", tune=20, **options)
    with pm.Model(coords={"day": data.index, "stock": data.columns}) as model:
        mu, sigma = pm.Flat("mu", shape=10), pm.HalfFlat("sigma", shape=10)
        given = {"mu": mu, "sigma": sigma, "rho": pm.Flat("rho", shape=(4, 4))}
        given |= {"partition": labels, "observed": data, "dims": ("day", "stock")}
        if options:
            pb.BlockMvStudentT("y", nu=pm.HalfFlat("nu"), **given)
        else:
            pb.BlockMvNormal("y", **given)
    posterior = xr.Dataset({name: fit.posterior[name] for name in fit.posterior.data_vars})
    trace, new = make_result({"posterior": posterior}), data[:3].mask(np.eye(3, 10) > 0)
    for tool in (
        pb.partial_correlation,
        lambda x, **k: pb.posterior_matrix(x, "log", **k),
        lambda x, **k: pb.predict(x, new.iloc[:, ::-1], random_seed=1, **k),
        lambda x, **k: pb.predict(x, block_means={"c": 2}, random_seed=1, **k),
        lambda x, **k: pb.covariance(x, **k).to_frame().to_xarray(),
        loo,
    ):
        xr.testing.assert_allclose(tool(trace, model=model), tool(fit), atol=1e-8)
    with model:
        each = [dense_logpdf(new.values, *draw) for draw in dense_draws(fit, CODES)]
        assert_allclose(pb.log_predictive(trace, new), logsumexp(each, axis=0) - np.log(40))
        pd.testing.assert_frame_equal(
            pb.check_blocks(trace, prob=0.01), pb.check_blocks(fit, prob=0.01)
        )
        for plot in (pb.plot_within, pb.plot_check, pb.plot_correlation):
            pictures = []
            for source in (trace, fit):
                (figure := plot(source).figure).canvas.draw()
                pictures.append(np.array(figure.canvas.buffer_rgba()))
                plt.close(figure)
            assert np.array_equal(*pictures)


@pytest.mark.parametrize("link", [lambda x: x, lambda x: x + 0.1 * np.tanh(x)])
def test_a_mean_that_differs_by_row(made, link, rng):
    X, Y, draws, dense = made
    model, trace = regression(X, Y, link=link), trace_of(draws, {"y": Y}, {"X": X})
    means, new_X = link(X @ draws["B"]), rng.normal(size=(4, 2))
    with model:
        with pytest.raises(ValueError, match=r"for 30 rows, not for 4; give 'X' .* pm\.set_data"):
            pb.log_predictive(trace, Y[:4])
        with pytest.warns(pb.BlockWarning, match="not the rows that were fitted"):
            pb.log_predictive(trace, Y[::-1])
        assert pb.predict(trace, draws=2).shape == (1, 2, T, N)
        pm.set_data({"X": new_X})
        # What concerns the fitted rows still uses their covariates.
        assert_allclose(loo(trace), cells(Y, means, dense))
        assert pb.check_blocks(trace, prob=0.9999).empty
        assert_allclose(pb.covariance(trace).to_dense(), dense.mean(axis=0), atol=2e-3)
        mle = pb.plot_within(trace).lines[-1].get_xdata()
        plt.close("all")
        assert_allclose(mle, np.diag(pb.mle(Y - means.mean(axis=0), CODES).rho)[[0, 2, 3]], 1e-5)

        means = link(new_X @ draws["B"])
        new = means[0] + simulate(RHO, CODES, 4, rng)
        new[0, 3] = np.nan
        each = [dense_logpdf(new, *draw) for draw in zip(means, dense, strict=True)]
        assert_allclose(pb.log_predictive(trace, new), logsumexp(each, axis=0) - np.log(D))
        drawn = pb.predict(trace, random_seed=1).values[0]
        assert np.abs((drawn - means).mean(axis=0)).max() < 5 / np.sqrt(D)


@pytest.mark.parametrize("link", [lambda x: x, pt.tanh])
def test_the_mean_is_never_held_for_all_draws(link, rng):
    X, Y = rng.normal(size=(20_000, 2)), rng.normal(size=(20_000, N))
    draws = {"B": rng.normal(size=(100, 2, N)), "sigma": np.ones((100, N))}
    trace = trace_of(draws | {"rho": np.tile(RHO, (100, 1, 1))})
    model = regression(X, Y, link=link)
    tracemalloc.start()
    pb.check_blocks(trace, model=model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 100 * Y.size / 4


def test_factors_whose_weights_change_sign(made, rng):
    _, Y, draws, _ = made
    flip = rng.choice([-1, 1], (D, 1))
    draws |= {"w": flip * rng.normal(1, 0.1, (D, N)), "L": rng.normal(0.5, 0.1, (D, N, 1))}
    draws["mu"] = 0.1 * rng.normal(size=(D, N))
    with pm.Model():
        given = {name: pm.Flat(name, shape=draws[name].shape[1:]) for name in draws}
        pb.BlockFactorMvNormal(
            "y", given["mu"], partition=CODES, weights=given["w"], noise=0.7, loadings=given["L"],
            cov=np.eye(5), sigma=given["sigma"], observed=Y,
        )  # fmt: skip
        trace = trace_of(draws)
        B = np.concatenate([draws["w"][..., None] * np.eye(4)[CODES], draws["L"]], axis=-1)
        C = B @ B.swapaxes(1, 2) + 0.49 * np.eye(N)
        dense = C * draws["sigma"][:, None] * draws["sigma"][..., None]
        assert_allclose(loo(trace), cells(Y, draws["mu"][:, None], dense))
        expected = dense.mean(axis=0) + np.cov(draws["mu"].T, bias=True)
        assert_allclose(pb.covariance(trace).to_dense(), expected, atol=1e-4)
        sd = np.sqrt(np.diag(C[3]))
        rho = block_averages(C[3] / np.outer(sd, sd), CODES)
        assert_allclose(read_result(trace).values("rho")[3], rho, atol=1e-8)
        with pytest.raises(ValueError, match="needs a pure block matrix"):
            pb.partial_correlation(trace)


def test_named_dims_in_another_order_and_rows_with_two_axes(made):
    X, Y, draws, dense = made
    coords = {"f": list("qwertyuiop"), "t": range(T), "p": range(2)}
    coords |= dict.fromkeys(["b", "b2"], tuple("abcd"))
    with pm.Model(coords=coords) as model:
        mu = pmd.Data("X", X, dims=("t", "p")).dot(pmd.Normal("B", dims=("p", "f")))
        rho = pbd.BlockCorrelationPrior("rho", partition=CODES, core_dims=("b", "b2"))
        pbd.BlockMvNormal(
            "y", mu, rho=rho, sigma=pmd.HalfNormal("sigma", dims="f"), partition=CODES,
            core_dims="f", observed=xr.DataArray(Y.T, dims=("f", "t")), dims=("f", "t"),
        )  # fmt: skip
    found, expected = loo(trace_of(draws), model=model), cells(Y, X @ draws["B"], dense)
    assert_allclose(found, expected)
    assert list(found["feature"]) == coords["f"]
    assert list(pb.partial_correlation(trace_of(draws), model=model)["block"]) == list("abcd")
    stacked = np.stack([Y, Y[::-1]])
    found = loo(trace_of(draws), model=regression(X, stacked))
    assert_allclose(found, np.vstack([expected, cells(Y[::-1], X @ draws["B"], dense)]))


def test_a_batch_of_scales_leaves_the_correlations_usable(made):
    X, Y, draws, _ = made
    trace = trace_of(draws)
    with regression(X, Y, sigma=lambda sigma: sigma * np.linspace(1, 2, T)[:, None]):
        assert pb.partial_correlation(trace).shape == (1, D, 4, 4)
        with pytest.raises(ValueError, match=r"sigma has the batch shape \(30,\)"):
            pb.covariance(trace)
        with pytest.raises(ValueError, match="differs from row to row"):
            pb.check_blocks(trace)
    with regression(X, Y, rho=lambda rho: rho[None]):
        assert pb.covariance(trace).shape == (N, N)


def test_a_matrix_for_each_group_and_scales_for_each_row(made):
    X, Y, draws, _ = made
    group, level = np.arange(T) % 3, np.where(np.arange(T) < 12, 1.0, 1.5)
    trace, means, weak = trace_of(draws), X @ draws["B"], np.array([1, 0.5, 0.2])
    changed = {"rho": lambda rho: (rho * weak[:, None, None])[group]}
    with regression(X, Y, sigma=lambda sigma: sigma * level[:, None], **changed):
        found, scores = loo(trace), pb.log_predictive(trace, Y)
        drawn = pb.predict(trace, np.where(np.eye(T, N) > 0, np.nan, Y), random_seed=1)
        with pytest.raises(ValueError, match="the matrix has the batch shape"):
            pb.plot_within(trace)
    assert drawn.shape == (1, D, T, N) and np.isfinite(drawn).all()
    for t in (0, 4, 17):
        scales = level[t] * draws["sigma"]
        dense = np.array([dense_correlation(rho * weak[group[t]], CODES) for rho in draws["rho"]])
        dense *= scales[:, None] * scales[..., None]
        assert_allclose(found[[t]], cells(Y[[t]], means[:, [t]], dense))
        each = [dense_logpdf(Y[[t]], *draw) for draw in zip(means[:, t], dense, strict=True)]
        assert_allclose(scores[t], logsumexp(each) - np.log(D))


def test_what_cannot_apply_says_why(made):
    X, Y, draws, _ = made
    trace, model = trace_of(draws, {"y": Y}), regression(X, Y)
    with pytest.raises(TypeError, match="pass model="):
        pb.covariance(trace)
    with pytest.raises(TypeError, match=r"model must be a pymc\.Model"):
        pb.covariance(trace, model="y")
    with pytest.raises(ValueError, match="no variable with a block distribution"):
        pb.covariance(trace, model=pm.Model())
    with pytest.raises(ValueError, match="sampled with other observations of 'y'"):
        pb.loo(trace, model=regression(X, Y + 1))
    with pytest.raises(ValueError, match="lacks the data to restore"):
        pb.loo(trace, model=regression(X[:5], Y))
    with pytest.raises(ValueError, match=r"'rho' has the shape \(4, 4\) in the trace"):
        pb.covariance(trace, model=regression(X, Y, CODES % 2))
    with pytest.raises(ValueError, match="no draws of 'B'"):
        pb.loo(trace_of({name: draws[name] for name in ("rho", "sigma")}), model=model)
    with model:
        pb.BlockMvNormal("z", rho=model["rho"], partition=CODES)
        with pytest.raises(ValueError, match="several block distributions, 'z', 'y'"):
            pb.covariance(trace)
        with pytest.raises(ValueError, match="'B' is no variable with a block"):
            pb.covariance(trace, var_name="B")
        assert_allclose(pb.covariance(trace, var_name="z").variances, 1)
        with pytest.raises(ValueError, match="'z' is not observed"):
            pb.loo(trace, var_name="z")


@pytest.mark.parametrize("kind", ["correlation", "covariance", "factors"])
@pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")
def test_the_default_model_is_read_as_it_records_itself(data, labels, kind):
    blocks = pb.BlockFactors(labels, 1) if kind == "factors" else labels
    model = pb.block_model(data, blocks, **({} if kind == "factors" else {"kind": kind}))
    variables = model.free_RVs + model.deterministics
    drawn = pm.draw(variables, 3, random_seed=1, mode="FAST_COMPILE")
    draws = {x.name: values for x, values in zip(variables, drawn, strict=True)}
    result = read_result(trace_of(draws), model)
    assert list(result.partition.labels) == list("abcd")
    assert result.observed.rows.equals(data.index) and result.features.equals(data.columns)
    for name in draws.keys() & {"rho", "A", "lam"}:
        assert_allclose(result.values(name), draws[name], atol=1e-8)
    assert_allclose(result.rows().mu, draws["mu"])
