import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.spatial.distance import mahalanobis
from skfolio.exceptions import NonPositiveVarianceError
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import pymc_block as pb
from pymc_block.skfolio import BlockCovariance as PortfolioCovariance
from pymc_block.sklearn import BlockCovariance
from tests.oracles import dense_logpdf, simulate, with_gaps
from tests.workflow.helpers import CODES, QUIET, RHO, SEED, dense_draws


# Its tables are sorted, counted and uncentred on purpose.
@pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")
@pytest.mark.parametrize("factors", [0, "auto"])
def test_scikit_learns_own_checks_pass(factors):
    results = check_estimator(BlockCovariance(factors=factors), on_skip=None)
    assert {r["check_name"] for r in results if r["status"] != "passed"} <= {
        "check_array_api_input"
    }


@pytest.mark.parametrize(
    "options", [{}, {"factors": 1}, {"likelihood": "studentt"}, {"assume_centered": True}]
)
def test_scores_and_distances_are_scipys(options, data, labels, rng):
    x = data - 5 * ("assume_centered" in options)
    model = BlockCovariance(labels, random_state=SEED, **options).fit(x[:140])
    new = pd.DataFrame(with_gaps(x[140:].to_numpy(), CODES, rng), columns=x.columns)
    score, distances = model.score(new), model.mahalanobis(pd.concat([x[:3], new]))
    assert "covariance_" not in vars(model) and "precision_" not in vars(model)
    mu, C = model.location_, model.covariance_
    assert score == pytest.approx(dense_logpdf(new.values, mu, C).sum() / 9, abs=1e-9)
    expected = [mahalanobis(row, mu, np.linalg.inv(C)) ** 2 for row in x.values[:3]]
    np.testing.assert_allclose(distances[:3], expected, rtol=1e-9)
    assert np.isnan(distances).tolist() == [i == 5 for i in range(13)]
    np.testing.assert_allclose(model.precision_ @ C, np.eye(10), atol=1e-9)
    assert mu.any() != ("assume_centered" in options)


def test_the_closed_form_is_the_average_over_draws_and_draws_nothing(data, labels):
    rng, rows = np.random.default_rng(0), data[:15]
    model = BlockCovariance(labels, random_state=rng).fit(rows)
    assert rng.random() == np.random.default_rng(0).random()
    idata = pb.fit(rows, labels, scales="fixed", draws=4000, **QUIET)
    mu, C = (np.array(x) for x in list(zip(*dense_draws(idata, CODES), strict=True))[:2])
    each = C + (mu - model.location_)[:, :, None] * (mu - model.location_)[:, None]
    assert (abs(each.mean(axis=0) - model.covariance_) < 5 * each.std(axis=0) / 16000**0.5).all()


def test_labels_go_by_name_and_a_refit_forgets_the_matrices(data, labels):
    for names in (data.columns, pd.Index(np.arange(10)[::-1] + 100)):
        x, named = data.set_axis(names, axis=1), labels.set_axis(names)
        model = BlockCovariance(named[::-1]).fit(x)
        assert model.covariance_.shape == model.precision_.shape == (10, 10)
        model.fit(x.iloc[:, 1:])
        expected = BlockCovariance(CODES[1:]).fit(data.values[:, 1:])
        np.testing.assert_allclose(model.covariance_, expected.covariance_)
        np.testing.assert_allclose(model.precision_, expected.precision_)
    assert model.score(x.iloc[:, :0:-1]) == pytest.approx(expected.score(data.values[:, 1:]))


def test_it_learns_blocks_from_rows_with_gaps(rng):
    codes = np.arange(18) % 3
    x = with_gaps(simulate(0.1 + 0.5 * np.eye(3), codes, 300, rng), codes, rng)
    model = BlockCovariance(random_state=np.random.RandomState(SEED)).fit(x)
    assert pd.factorize(model.partition_.codes)[0].tolist() == codes.tolist()
    # A correlation's error is 0.03 here.
    assert abs(model.covariance_[0, 3] / model.covariance_[0, 0] - 0.6) < 0.25


def test_pipelines_searches_clones_and_pickles(data, labels):
    scaler = StandardScaler().set_output(transform="pandas")
    search = GridSearchCV(
        make_pipeline(scaler, BlockCovariance()),
        {"blockcovariance__blocks": [labels.map(lambda _: "all"), labels]},
    ).fit(data)
    assert search.best_index_ == 1
    model = clone(BlockCovariance(labels.to_dict())).fit(data)
    assert list(model.feature_names_in_) == list(data)
    assert pickle.loads(pickle.dumps(model)).score(data) == model.score(data)


def test_it_helps_a_discriminant_with_few_rows(rng):
    codes, y = np.repeat(np.arange(4), [30, 1, 30, 2]), np.arange(2060) % 2
    x = simulate(RHO, codes, 2060, rng) + 0.3 * y[:, None] * (-1) ** np.arange(63)
    ours, plain = (
        LinearDiscriminantAnalysis("lsqr", covariance_estimator=estimator).fit(x[:60], y[:60])
        for estimator in (BlockCovariance(codes), None)
    )
    assert ours.score(x[60:], y[60:]) > plain.score(x[60:], y[60:]) + 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": -1}, "factors"),
        ({"likelihood": "t"}, "likelihood must be"),
        ({"blocks": pb.BlockFactors(CODES), "factors": 2}, "give them once"),
        ({"blocks": {"q": 1}}, "has no label"),
    ],
)
def test_wrong_parameters(options, message, data):
    with pytest.raises(ValueError, match=message):
        BlockCovariance(**options).fit(data)


def test_a_walk_forward_holds_the_minimum_variance_portfolios(data, labels):
    returns = (data - 5) / 300
    prior = EmpiricalPrior(covariance_estimator=PortfolioCovariance(labels))
    model = MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None)
    path = cross_val_predict(model, returns, cv=WalkForward(test_size=45, train_size=60))
    for first, portfolio in zip((0, 45), path, strict=True):
        weights = BlockCovariance(labels).fit(returns[first : first + 60]).precision_.sum(axis=1)
        np.testing.assert_allclose(portfolio.weights, weights / weights.sum(), atol=1e-3)


@pytest.mark.parametrize("form", ["named", "only the investable", "positional"])
def test_assets_that_left_or_just_came_get_nan_and_no_weight(form, data, labels):
    returns, active = (data - 5) / 300, np.ones(data.shape, bool)
    active[-10:, 0] = active[:-5, 1] = False
    returns.iloc[:-5, 1] = np.nan
    blocks = {"named": labels, "only the investable": labels[2:], "positional": list(labels)}[form]
    model = PortfolioCovariance(blocks).fit(returns, active_mask=active)
    assert np.isnan(model.covariance_[:2]).all() and np.isnan(model.location_[:2]).all()
    expected = BlockCovariance(labels).fit(returns.iloc[:, 2:])
    np.testing.assert_allclose(model.covariance_[2:, 2:], expected.covariance_)
    assert model.score(returns) == pytest.approx(expected.score(returns.iloc[:, 2:]))
    with sklearn.config_context(enable_metadata_routing=True):
        prior = EmpiricalPrior(mu_estimator=EWMu(), covariance_estimator=model)
        weights = MeanRisk(prior_estimator=prior).fit(returns, active_mask=active).weights_
    assert not weights[:2].any() and weights.sum() == pytest.approx(1)


def test_a_constant_asset_gets_skfolios_error(data, labels):
    with pytest.raises(NonPositiveVarianceError, match="'w'"):
        PortfolioCovariance(labels).fit(data.assign(w=0.0))


def test_an_absent_library_is_named_and_none_is_loaded_unasked():
    script = """
import sys, pymc_block as pb
assert not {"sklearn", "skfolio", "pymc"} & set(sys.modules)
sys.modules["sklearn"] = sys.modules["skfolio"] = None
for name, library in {"sklearn": "scikit-learn", "skfolio": "skfolio"}.items():
    try:
        getattr(pb, name)
    except ImportError as error:
        assert f'pip install "{library}' in str(error)
    else:
        raise AssertionError
"""
    subprocess.run([sys.executable, "-c", script], check=True)
