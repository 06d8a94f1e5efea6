"""Blocks and variables are matched by name on the priors' axes, and in labelled arrays."""

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr

import pymc_block as pb
import pymc_block.dims as pbd
from tests.distributions.helpers import assert_close
from tests.oracles import dense, dense_correlation, dense_logpdf

pytestmark = pytest.mark.usefixtures("uncompiled")
LABELS = pd.Series(["oil", "banks", "tech", "oil", "tech", "oil"], list("uvwxyz"))
SORTED, SEEN = ["banks", "oil", "tech"], ["tech", "banks", "oil"]
CODES = np.array([1, 0, 2, 1, 2, 1])
RHO = pd.DataFrame([[1, 0.2, 0.1], [0.2, 0.5, 0.0], [0.1, 0.0, -0.3]], SORTED, SORTED)
C = dense_correlation(RHO, CODES)
Y = xr.DataArray(np.random.default_rng(0).normal(size=(4, 6)), {"v": LABELS.index}, ("t", "v"))
SHUFFLED = Y.sel(v=list("xzvuyw"))
EXPECTED = dense_logpdf(Y.values, 0, C)
COORDS = {"t": range(4), "v": LABELS.index}
BLOCKS = {"k": SEEN, "l": SEEN}


def add(**params):
    return pb.BlockMvNormal("x", partition=LABELS, observed=Y.to_pandas(), **params)


def logp(model):
    return model.logp(model["x"], sum=False)[0].eval()


def labelled(rows=SEEN, columns=SORTED):
    return xr.DataArray(RHO, dims=("k", "l")).sel(k=rows, l=columns)


def at_a_point(model, names, rng):
    """The density of x and these variables, at a random point of the sampler's."""
    point = {name: rng.normal(0, 0.5, x.shape) for name, x in model.initial_point().items()}
    outputs = [
        *model.logp(model["x"], sum=False),
        *model.replace_rvs_by_values([model[n] for n in names]),
    ]
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")(point)


def test_a_summary_names_the_blocks_and_the_variables():
    with pm.Model():
        rho = pb.BlockCorrelationPrior("rho", LABELS)
        pb.BlockScalePrior("sigma", LABELS, rho=rho)
        pb.BlockCovariancePrior("cov", LABELS, center=0.1, size=2)
        pb.BlockCorrelationPrior("numbered", CODES + 1)
        prior = pm.sample_prior_predictive(4, random_seed=1)
    rows = set(az.summary(prior, group="prior", kind="stats").index)
    assert {"rho[oil, banks]", "sigma[u]", "sigma_level[tech]", "numbered[0, 0]"} <= rows
    assert {"cov_A[1, oil, tech]", "cov_lam[0, oil]", "cov_rho[0, banks, oil]"} <= rows
    # The dimensions keep the names that they had without coords.
    assert prior.prior["rho"].dims[2:] == ("rho_dim_0", "rho_dim_1")


@pytest.mark.parametrize("share", [None, 0.5])
def test_a_correlation_prior_follows_its_coords(share, rng):
    with pm.Model(coords=BLOCKS) as model:
        rho = pb.BlockCorrelationPrior("rho", LABELS, dims=("k", "l"), center=RHO)
        sigma = pb.BlockScalePrior("sigma", LABELS, rho=rho)
        add(rho=rho if share is None else share * rho, sigma=sigma)
    start = pd.DataFrame(pb.initial_values(model)["rho"], SEEN, SEEN)
    assert start.loc["oil", "oil"] == pytest.approx(0.5)
    found, rho, sigma, level = at_a_point(model, ["rho", "sigma", "sigma_level"], rng)
    rho = pd.DataFrame(rho, SEEN, SEEN).loc[SORTED, SORTED]
    cov = dense_correlation(rho * (share or 1), CODES) * np.outer(sigma, sigma)
    assert_close(found, dense_logpdf(Y.values, 0, cov))
    residual = np.exp(np.log(sigma[CODES == 1]).mean()) * np.sqrt(1 - rho.loc["oil", "oil"])
    assert residual == pytest.approx(level[model.coords["sigma_level_dim_0"].index("oil")])


@pytest.mark.parametrize("center", [None, 0.1])
def test_a_covariance_prior_follows_its_coords(center, rng):
    with pm.Model(coords=BLOCKS) as model:
        A, lam = pb.BlockCovariancePrior("cov", LABELS, center=center, dims=("k", "l"))
        add(A=A, lam=lam)
    found, A, lam = at_a_point(model, ["cov_A", "cov_lam"], rng)
    order = [SEEN.index(name) for name in SORTED]
    assert_close(
        found, dense_logpdf(Y.values, 0, dense(A[np.ix_(order, order)], lam[order], CODES))
    )


def start_of(prior, center, coords):
    """The correlations at which a prior with this centre starts, in the order of the labels."""
    with pm.Model(coords=dict.fromkeys("kl", coords)) as model:
        dims = "core_dims" if prior.__module__.startswith("pymc_block.dims") else "dims"
        prior("p", LABELS, center=center, **{dims: ("k", "l")})
    (rho,) = model.replace_rvs_by_values([model["p_rho" if "p_rho" in model else "p"]])
    found = rho.eval({x: model.initial_point()[x.name] for x in model.value_vars})
    return pd.DataFrame(found, coords, coords).loc[SORTED, SORTED].to_numpy()


@pytest.mark.parametrize("name", ["BlockCorrelationPrior", "BlockCovariancePrior"])
@pytest.mark.parametrize(("module", "read_as"), [(pb, "labels"), (pbd, "coords")])
def test_a_centre_without_names_gives_a_warning_where_its_order_matters(name, module, read_as):
    prior, names = getattr(module, name), SORTED if read_as == "labels" else SEEN
    center = RHO.loc[names, names].to_numpy()
    with pytest.warns(pb.BlockWarning, match=f"read in the order of the {read_as}") as caught:
        assert_close(start_of(prior, center, SEEN), RHO.values)
    assert len(caught) == 1
    assert_close(start_of(prior, pd.DataFrame(center, names, names), SEEN), RHO.values)
    assert_close(start_of(prior, RHO.to_numpy(), SORTED), RHO.values)
    assert start_of(prior, np.full((3, 3), 0.2), SEEN)[1, 2] == pytest.approx(0.2)


@pytest.mark.parametrize(("module", "dims"), [(pb, "dims"), (pbd, "core_dims")])
def test_so_does_a_centre_of_the_scales(module, dims):
    center = pd.Series(np.arange(1.0, 7), LABELS.index)

    def scales(labels, center):
        with pm.Model(coords=COORDS) as model:
            module.BlockScalePrior("s", labels, center=center, **{dims: "v"})
        return model["s"].eval({model["s_raw"]: np.zeros(6)})

    wider = pd.concat([pd.Series({"other": np.nan}), LABELS])
    with pytest.warns(pb.BlockWarning, match="read in the order of the coords") as caught:
        assert_close(scales(wider[::-1], center.to_numpy()), center)
    assert len(caught) == 1
    for labels, same in [(LABELS[::-1], center[::-1]), (wider, center.to_numpy())]:
        assert_close(scales(labels, same), center)


def test_any_variable_with_the_labels_as_coords_is_matched_by_name():
    A, lam = np.diag([1.0, 2, 3]) + 0.5, np.array([1, 0.5, 2])
    order = [SORTED.index(name) for name in SEEN]
    with pm.Model(coords=BLOCKS) as model:
        add(A=pm.Data("A", A[np.ix_(order, order)], dims=("k", "l")), lam=lam)
    assert_close(logp(model), dense_logpdf(Y.values, 0, dense(A, lam, CODES)))
    with pm.Model(coords=BLOCKS) as model:
        add(A=A, lam=pm.Data("lam", lam[order], dims="k"))
    assert_close(logp(model), dense_logpdf(Y.values, 0, dense(A, lam, CODES)))


@pytest.mark.parametrize("change", [lambda rho: rho[::-1, ::-1], lambda rho: rho * RHO.to_numpy()])
def test_an_order_out_of_reach_gives_a_warning(change):
    with pm.Model(coords=BLOCKS), pytest.warns(pb.BlockWarning, match="different orders"):
        add(rho=change(pb.BlockCorrelationPrior("rho", LABELS, dims=("k", "l"))))


@pytest.mark.parametrize(
    ("columns", "message"), [(list("abc"), "by position"), (SORTED, "two orders")]
)
def test_coords_that_cannot_be_followed_give_a_warning(columns, message):
    with pm.Model(coords={"k": SEEN, "l": columns}), pytest.warns(pb.BlockWarning, match=message):
        pb.BlockCorrelationPrior("rho", LABELS, dims=("k", "l"))


def test_an_intervention_on_a_prior_is_matched_by_name():
    with pm.Model(coords=BLOCKS) as model:
        add(rho=pb.BlockCorrelationPrior("rho", LABELS, dims=("k", "l")))
    for value in (RHO, labelled(SORTED, SEEN)):
        assert_close(logp(pm.do(model, {"rho": value})), EXPECTED)


def test_labelled_arrays_as_parameters():
    sigma = xr.DataArray(np.arange(1.0, 7), {"v": LABELS.index}, "v")
    expected = dense_logpdf(Y.values, sigma.values, C * np.outer(sigma, sigma))
    own = {"rho": labelled(), "mu": sigma[::-1], "sigma": sigma[::-1]}
    with pm.Model() as plain:
        add(**own)
    with pm.Model(coords=COORDS) as named:
        pbd.BlockMvNormal("x", partition=LABELS, core_dims="v", observed=Y, **own)
    assert_close(logp(plain), expected)
    assert_close(logp(named), expected)


@pytest.mark.parametrize(
    "dims", [None, ("t", "v"), ("v", "t")], ids=["plain", "dims", "transposed"]
)
def test_observe_matches_an_array_by_name(dims):
    with pm.Model(coords=COORDS) as model:
        if dims is None:
            pb.BlockMvNormal("x", rho=RHO, partition=LABELS, shape=(4, 6))
        else:
            pbd.BlockMvNormal("x", rho=labelled(), partition=LABELS, core_dims="v", dims=dims)
    for copy in (model, model.copy()):
        assert_close(logp(pm.observe(copy, {"x": SHUFFLED})), EXPECTED)


@pytest.mark.parametrize("array", [Y, SHUFFLED])
def test_data_with_dims_are_matched_by_name(array):
    with pm.Model(coords=COORDS) as model:
        data = pmd.Data("y", array)
        pbd.BlockMvNormal("x", rho=labelled(), partition=LABELS, core_dims="v", observed=data)
    assert_close(logp(model), EXPECTED)
    assert list(SHUFFLED.indexes["v"]) == list("xzvuyw")


@pytest.mark.parametrize("copied", [False, True])
def test_data_with_dims_can_be_set_to_the_arrays_that_built_them(copied):
    arrays = {"y": SHUFFLED.T, "rho": labelled(SORTED, SORTED[::-1])}
    with pm.Model(coords=COORDS | BLOCKS) as model:
        y, rho = (pmd.Data(name, x) for name, x in arrays.items())
        pbd.BlockMvNormal("x", rho=rho, partition=LABELS, core_dims="v", observed=y)
    with pytest.warns(pb.BlockWarning, match=r"'y' was built .* array\.sel\(\{'v': list"):
        pm.set_data({"y": 2 * SHUFFLED.T.sel({"v": list(model.coords["v"])})}, model)
    assert_close(logp(model), dense_logpdf(2 * Y.values, 0, C))
    model = model.copy() if copied else model
    for same in (arrays, {"y": Y.T}):
        pm.set_data(same, model)
        assert_close(logp(model), EXPECTED)


def with_data(named=False):
    with pm.Model(coords=COORDS) as model:
        if named:
            data = pmd.Data("y", Y)
            pbd.BlockMvNormal("x", rho=labelled(), partition=LABELS, core_dims="v", observed=data)
        else:
            data, mu = pm.Data("y", Y.values, dims=("t", "v")), pm.Data("mu", np.zeros(6))
            pb.BlockMvNormal("x", mu, rho=RHO, partition=LABELS, observed=data)
    return model


@pytest.mark.parametrize("named", [False, True])
def test_new_coords_in_another_order_give_a_warning(named):
    model, reordered = with_data(named), {"v": SHUFFLED.indexes["v"]}
    pm.set_data({"y": Y.values[:2]}, model, coords={"t": range(2), "v": LABELS.index})
    assert_close(logp(model), EXPECTED[:2])
    copy = cloudpickle.loads(cloudpickle.dumps(model.copy()))
    with pytest.warns(pb.BlockWarning, match="keep the order 'u', 'v', 'w'"):
        pm.set_data({"y": SHUFFLED.values[:2]}, model, coords=reordered)
    with copy, pytest.warns(pb.BlockWarning, match="keep the order"):
        pm.set_data({"y": SHUFFLED.values[:2]}, coords=reordered)


@pytest.mark.parametrize("named", [False, True])
def test_nan_in_new_data_names_the_fix(named):
    model = with_data(named)
    earlier = model.compile_logp()
    pm.set_data({"y": np.where(np.eye(4, 6), np.nan, Y)}, model)
    assert type(model["y"].get_value()) is np.ndarray  # Numba cannot read a masked array
    for call in (lambda: earlier({}), model.logp):
        with pytest.raises(ValueError, match=r"observed= or to pm\.observe"):
            call()
    assert np.isfinite(pm.draw(model["x"])).all()  # NaN may stand in for rows to predict


def test_nan_in_the_data_of_a_mean_gives_a_warning():
    with with_data(), pytest.warns(pb.BlockWarning, match="'mu' have NaN"):
        pm.set_data({"mu": np.full(6, np.nan)})


def test_every_coord_that_a_prior_adds_is_a_dim_of_its_variable():
    """Otherwise nutpie, PyMC 6's default sampler, makes the same name up again and fails."""
    labels = pd.Series(["oil", "banks", "oil", "banks"], list("ABCD"))
    with pm.Model() as model:
        rho = pb.BlockCorrelationPrior("rho", labels)
        pb.BlockCorrelationPrior("many", labels, shape=(3, 2, 2))
        pb.BlockScalePrior("sigma", labels, rho=rho)
        pb.BlockCovariancePrior("cov", labels)
    assert model.coords["many_dim_2"] == model.coords["rho_dim_0"] == ("banks", "oil")
    for dim in model.coords:
        name, axis = dim.split("_dim_")
        assert model.named_vars_to_dims[name][int(axis)] == dim
