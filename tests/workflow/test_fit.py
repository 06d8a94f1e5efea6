"""The exact method, and what all fits share. test_nuts.py has the sampler."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import clone_replace
from scipy import stats
from scipy.special import logsumexp

import pymc_block as pb
from tests.oracles import dense, dense_correlation, dense_logpdf, simulate, with_gaps
from tests.workflow.helpers import CODES, QUIET, RHO, SAMPLE, dense_draws, quick_fit

kinds = pytest.mark.parametrize("kind", ["correlation", "covariance"])


@kinds
def test_the_variables_describe_one_matrix(kind, data, labels):
    idata = quick_fit(data, labels, kind=kind)
    posterior = idata.posterior
    assert posterior.attrs["method"] == "exact"
    assert posterior["rho"].dims == ("chain", "draw", "block", "other_block")
    assert list(posterior["block"]) == list("abcd") and list(posterior["feature"]) == list(data)
    mu, cov, _ = next(dense_draws(idata, CODES))
    A, lam, rho = (posterior[name].values[0, 0] for name in ("A", "lam", "rho"))
    expected = dense_correlation(rho, CODES) if kind == "correlation" else cov
    np.testing.assert_allclose(dense(A, lam, CODES), expected, rtol=1e-8)
    np.testing.assert_allclose(idata.log_likelihood["x"][0, 0], dense_logpdf(data.values, mu, cov))
    assert np.isfinite(az.summary(idata, round_to="none").to_numpy(dtype=float)).all()


@kinds
@pytest.mark.parametrize("center", [True, False])
def test_the_predictive_density_is_the_average_over_the_draws(kind, center, data, labels):
    rows = (data - 5) / np.arange(1, 11)
    # The closed form leaves out the noise that the default adds to the scales' draws.
    fixed = {"scales": "fixed"} if kind == "correlation" else {}
    idata = quick_fit(rows[:40], labels, kind=kind, center=center, draws=2000, **fixed)
    covs, means = (np.array(x) for x in list(zip(*dense_draws(idata, CODES), strict=True))[1::-1])
    d = rows.values[40:43, None] - means
    logs = np.linalg.slogdet(2 * np.pi * covs)[1] + np.einsum(
        "tdi,dij,tdj->td", d, np.linalg.inv(covs), d
    )
    expected = logsumexp(-logs / 2, axis=1) - np.log(len(covs))
    error = np.exp(-logs / 2 - expected[:, None]).std(axis=1) / np.sqrt(len(covs))
    assert (abs(pb.log_predictive(idata, rows[40:43]) - expected) < 5 * error).all()
    default = quick_fit(rows[:40], labels, kind=kind, center=center)
    np.testing.assert_allclose(*(pb.log_predictive(x, rows[40:43]) for x in (default, idata)))


@pytest.mark.parametrize("center", [True, False])
def test_the_marginal_likelihood_grows_by_the_predictive_density(center, data, labels):
    options = {"kind": "covariance", "center": center, "prior_strength": 4}
    options["prior_center"] = 7 * pb.BlockMatrix.from_correlation(RHO / 2, labels)
    before, after = (quick_fit(data[:T], labels, **options) for T in (20, 21))
    gain = np.subtract(*(x.posterior.attrs["log_marginal_likelihood"] for x in (after, before)))
    assert gain == pytest.approx(pb.log_predictive(before, data[20:21]).item())


def test_the_marginal_likelihood_of_one_variable_is_a_student_t(rng):
    x, center = rng.normal(size=(6, 1)), pb.BlockMatrix(2.0, 1.0, [0])
    idata = quick_fit(
        x, [0], kind="covariance", center=False, prior_center=center, prior_strength=3
    )
    expected = stats.multivariate_t(shape=np.eye(6) * 6 / 5, df=5).logpdf(x[:, 0])
    assert idata.posterior.attrs["log_marginal_likelihood"] == pytest.approx(expected)


@kinds
@pytest.mark.parametrize("sizes", [[2] * 12 + [1] * 6, [1] * 9, [9]])
def test_more_blocks_than_rows_and_the_extreme_partitions(kind, sizes):
    blocks = pb.Partition.from_sizes(sizes)
    rows = np.random.default_rng(0).normal(size=(6, blocks.n))  # six others may correlate by 0.8
    idata = quick_fit(rows, blocks, kind=kind)
    assert all(np.linalg.eigvalsh(cov)[0] > 0 for _, cov, _ in dense_draws(idata, blocks.codes))
    assert abs(idata.posterior["rho"].values[..., 0, -1].mean()) < 0.7


def test_densities_match_a_dense_matrix_with_many_blocks(rng):
    codes, x = np.arange(41) // 2, rng.normal(size=(30, 41)) + rng.normal(size=(30, 1))
    idata, new = quick_fit(x, codes, draws=3), with_gaps(x[:6], codes, rng)
    draws = list(dense_draws(idata, codes))
    expected = [dense_logpdf(x, *draw) for draw in draws]
    np.testing.assert_allclose(np.concatenate(idata.log_likelihood["x"].values), expected)
    new = new[np.isnan(new).any(axis=1)]
    draws = dense_draws(quick_fit(x, codes, scales="fixed", draws=3), codes)  # the closed form's
    expected = logsumexp([dense_logpdf(new, *draw) for draw in draws], axis=0) - np.log(6)
    np.testing.assert_allclose(pb.log_predictive(idata, new), expected, atol=1e-9)


def test_a_seed_repeats_the_draws(data, labels):
    first, again, other = (
        quick_fit(data, labels, random_seed=s).posterior["mu"] for s in (1, 1, 2)
    )
    assert first.equals(again) and not first.equals(other)


def test_a_covariance_follows_each_blocks_units(data, labels):
    units = np.array([1e-8, 1.0, 1e8, 3.0])
    plain, scaled = (quick_fit(x, labels, kind="covariance") for x in (data, data * units[CODES]))
    np.testing.assert_allclose(scaled.posterior["rho"], plain.posterior["rho"], atol=1e-9)
    np.testing.assert_allclose(scaled.posterior["A"], plain.posterior["A"] * np.outer(units, units))


def test_the_prior_pulls_toward_its_centre(data, labels):
    center = pb.BlockMatrix.from_correlation(np.full((4, 4), 0.1), labels)
    rho = quick_fit(data, labels, prior_center=center, prior_strength=1e5).posterior["rho"]
    np.testing.assert_allclose(rho.mean(SAMPLE).values[np.triu_indices(4, 1)], 0.1, atol=0.01)
    idata = quick_fit(data, labels, prior_center=CODES // 2, prior_strength=30)
    assert [idata.posterior.attrs[k] for k in ("prior_center", "prior_strength")] == [
        "partition",
        30,
    ]


@pytest.mark.parametrize(("sizes", "T"), [([200, 100, 3, 2], 40), ([5] * 25 + [1] * 5, 100)])
def test_intervals_cover(sizes, T, rng):
    codes, K = np.repeat(np.arange(len(sizes)), sizes), len(sizes)
    loading = rng.uniform(0.2, 0.6, K) * rng.choice([-1, 1], K, p=[0.2, 0.8])
    rho, hits = np.outer(loading, loading) + 0.1 * np.eye(K), []
    for seed in range(500 if K < 10 else 30):
        x = simulate(rho, codes, T, rng) * rng.uniform(1, 9, len(codes))
        idata = quick_fit(x, codes, draws=200, random_seed=seed, log_likelihood=False)
        low, high = np.quantile(idata.posterior["rho"], [0.05, 0.95], axis=(0, 1))
        hits.append((low < rho) & (rho < high))
    coverage = np.mean(hits, axis=0)
    assert 0.85 <= np.diag(coverage)[np.array(sizes) > 1].mean() <= 0.95
    assert 0.85 <= coverage[np.triu_indices(K, 1)].mean() <= 0.95


@pytest.mark.usefixtures("uncompiled")
class TestModel:
    @staticmethod
    def at_start(model, names):
        fixed = {model[name]: pt.as_tensor(x) for name, x in pb.initial_values(model).items()}
        return [x.eval() for x in clone_replace([model[name] for name in names], fixed)]

    @kinds
    @pytest.mark.parametrize("center", [True, False])
    def test_it_starts_at_the_mle(self, kind, center, data, labels):
        model = pb.block_model(data, labels, kind=kind, center=center)
        estimate = pb.mle(data, labels, kind=kind, center=center)
        expected = [estimate.rho, estimate.sigma, estimate.matrix.A, estimate.matrix.lam]
        for actual, value in zip(
            self.at_start(model, ["rho", "sigma", "A", "lam"]), expected, strict=True
        ):
            np.testing.assert_allclose(actual, value, rtol=1e-8)
        point = model.initial_point()
        assert model.compile_logp(model["x"])(point) == pytest.approx(estimate.loglik)
        assert all(np.allclose(x, 0, atol=1e-8) for x in point.values())

    def test_without_an_mle_it_starts_at_a_valid_matrix(self, data):
        (rho,) = self.at_start(pb.block_model(data[:4], np.arange(10) // 2), ["rho"])
        assert np.linalg.eigvalsh(dense_correlation(rho, np.arange(10) // 2))[0] > 1e-3

    @kinds
    def test_its_likelihood_is_that_of_its_recorded_variables(self, kind, data, rng):
        x = with_gaps(data.values, CODES, rng)
        model = pb.block_model(x, CODES, kind=kind, likelihood="studentt")
        outputs = model.replace_rvs_by_values([model[k] for k in ("rho", "sigma", "mu", "nu")])
        point = {k: v + rng.normal(size=v.shape) for k, v in model.initial_point().items()}
        function = model.compile_fn([*outputs, *model.logp(model["x"], sum=False)])
        rho, sigma, mu, nu, logp = function(point)
        cov = dense_correlation(rho, CODES) * np.outer(sigma, sigma)
        np.testing.assert_allclose(logp, dense_logpdf(x, mu, cov, float(nu)), rtol=1e-9, atol=1e-9)

    @pytest.mark.parametrize("likelihood", ["normal", "studentt"])
    def test_it_does_not_depend_on_units(self, likelihood, data, rng):
        slopes = []
        for x in (data, data * np.geomspace(1e-8, 1e8, 10), data + 1e6):
            model = pb.block_model(x, CODES, likelihood=likelihood)
            slopes.append(
                model.compile_dlogp()({k: v + 0.3 for k, v in model.initial_point().items()})
            )
        np.testing.assert_allclose(slopes[1:], [slopes[0]] * 2, atol=1e-4)

    def test_it_stays_out_of_an_enclosing_model(self, data):
        with pm.Model() as outer:
            pb.block_model(data, CODES)
        assert not outer.named_vars


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "corr"}, "kind must be one of"),
        ({"method": "vi"}, "method must be one of"),
        ({"method": "exact", "likelihood": "studentt"}, "because the likelihood is Student-t"),
        ({"method": "exact", "scales": "sampled"}, "because the scales are sampled"),
        ({"kind": "covariance", "scales": "fixed"}, "scales applies to"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"target_accept": 1}, "below 1"),
        ({"random_seed": "x"}, "random_seed"),
        ({"prior_strength": -1}, "prior_strength must be"),
        ({"prior_center": np.arange(10) % 2}, "not nested"),
        ({"prior_center": CODES}, "the partition itself"),
    ],
)
def test_wrong_options(options, message, data):
    with pytest.raises(ValueError, match=message):
        quick_fit(data, CODES, **options)


@pytest.mark.parametrize("method", ["exact", "nuts"])
def test_draws_that_would_not_fit_in_memory_are_refused(method, rng):
    with pytest.raises(MemoryError, match=r"would need [\d,.]+ GB.*lower draws"):
        pb.fit(rng.normal(size=(5, 5000)), np.arange(5000), method=method, draws=10**5, **QUIET)


def test_progress_is_shown(data, capsys):
    pb.fit(pd.DataFrame(data), CODES, draws=10)
    assert "Drawing" in capsys.readouterr().err
