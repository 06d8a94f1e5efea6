"""Horizons, the expected shortfall, scenarios, and the online estimator."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from skfolio.model_selection import online_covariance_forecast_evaluation, online_predict
from skfolio.moments import EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

import pymc_block as pb
from pymc_block.skfolio import BlockCovariance, TrackedCovariance
from pymc_block.tracking import horizon
from tests.oracles import simulate

CODES = np.array([0, 1, 0, 1, 0, 2, 1, 0])
LABELS = pd.Series(np.array(["oil", "banks", "gold"])[CODES], list("ABCDEFGH"))
RETURNS = pd.DataFrame(
    simulate(0.25 + 0.25 * np.eye(3), CODES, 260, np.random.default_rng(0)) + 0.3,
    pd.bdate_range("2024-01-01", periods=260),
    LABELS.index,
)
STORMY = RETURNS.mul(np.where(np.arange(260) < 250, 1, 4), axis=0)


@pytest.fixture(scope="module", params=["blocks", "factors", "normal"])
def path(request):
    blocks = pb.BlockFactors(LABELS, 1) if request.param == "factors" else LABELS
    likelihood = "normal" if request.param == "normal" else "studentt"
    return pb.track(STORMY, blocks, likelihood=likelihood, progressbar=False)


def test_the_rows_ahead_return_from_the_next_row_to_the_long_run(path, monkeypatch):
    monkeypatch.setattr(horizon, "ESTIMATION_ERROR", 0.0)
    sums = {h: path.forecast(h).to_dense() for h in (1, 2, 3, 5000, 5001)}
    first, second, third = sums[1], sums[2] - sums[1], sums[3] - sums[2]
    long_run = sums[5001] - sums[5000]
    assert_allclose(second - long_run, horizon.PERSISTENCE * (first - long_run), atol=1e-8)
    assert_allclose(third - long_run, horizon.PERSISTENCE * (second - long_run), atol=1e-8)
    assert 0.5 < np.trace(long_run) / STORMY.var().sum() < 2 < np.trace(first) / np.trace(long_run)
    assert_allclose(path.forecast(10).mean, 10 * path.forecast().mean)


def test_the_tails_have_the_kurtosis_of_a_simulated_garch(rng, monkeypatch):
    monkeypatch.setattr(horizon, "REACTION", alpha := 0.04)
    variance, total = np.ones(400_000), 0.0
    for _ in range(10):
        x = np.sqrt(variance * 10 / 12) * rng.standard_t(12, len(variance))
        total += x
        variance = 1 + horizon.PERSISTENCE * (variance - 1) + alpha * (x**2 - variance)
    assert_allclose(6 / (horizon._tails(12, 10) - 4), stats.kurtosis(total), rtol=0.15)


def test_the_quantiles_and_shortfalls_of_portfolios_against_scipy(path, rng):
    ten, weights = (
        path.forecast(10),
        pd.DataFrame(rng.normal(size=(8, 2)), LABELS.index, ["p", "q"]),
    )
    for name, w in weights.items():
        mean, variance = w @ ten.mean, w @ ten.to_frame() @ w
        own = stats.norm(mean, variance**0.5)
        if ten.nu:
            own = stats.t(ten.nu, mean, np.sqrt(variance * (1 - 2 / ten.nu)))
        for given in (weights[::-1], weights.T.iloc[:, ::-1]):
            assert_allclose(ten.quantile(given, 0.025)[name], own.ppf(0.025))
            shortfall = ten.expected_shortfall(given, 0.025)[name]
            assert_allclose(shortfall, own.expect(ub=own.ppf(0.025), conditional=True), rtol=1e-6)
        assert_allclose(ten.expected_shortfall(w.to_dict(), 0.025), shortfall)


@pytest.mark.parametrize("days", [1, 10])
@pytest.mark.parametrize(
    "given",
    [
        {"A": -6, "D": 2},
        {"oil": -5},
        {"gold": 3, "banks": -4, "B": 1},
        {"B": 1, "D": 2, "banks": 0},
    ],
)
def test_a_scenario_is_dense_conditioning(path, days, given):
    before, after = path.forecast(days), path.forecast(days, given)
    H = np.array([(LABELS.index == name) | (name == LABELS) for name in given], float)
    H /= H.sum(axis=1, keepdims=True)
    C, surprise = before.to_dense(), list(given.values()) - H @ before.mean
    gain, factor = np.linalg.solve(H @ C @ H.T, H @ C), 1.0
    if before.nu:
        distance = surprise @ np.linalg.solve(H @ C @ H.T, surprise)
        factor = (before.nu - 2 + distance) / (before.nu - 2 + len(H))
        assert after.nu == before.nu + len(H)
    assert_allclose(after.mean, before.mean + surprise @ gain, atol=1e-9, rtol=0)
    assert_allclose(after.to_dense(), factor * (C - C @ H.T @ gain), atol=1e-9, rtol=0)
    drawn = after.draw(2000, random_seed=1).to_numpy()
    assert_allclose(drawn @ H.T - list(given.values()), 0, atol=1e-4)
    assert_allclose(drawn.std(axis=0), np.sqrt(after.variances), rtol=0.15, atol=1e-4)


def test_a_shock_is_not_counted_twice(rng):
    """The scales rise with a crash. The standardised rows' average must then not rise as well."""
    x = simulate(0.4 + 0.1 * np.eye(3), np.arange(60) % 3, 206, rng)
    x[200:] += np.array([-4, 5, -8, 9, -12, 13])[:, None]
    path = pb.track(x, np.arange(60) % 3, progressbar=False)
    assert path._memory.ahead().structure.M.mean() <= 1


@pytest.mark.parametrize("kind", ["blocks", "factors"])
def test_a_saved_track_forecasts_any_horizon(kind):
    path = pb.Track.load(Path(__file__).parent / "saved" / f"format1-{kind}.npz")
    ratio = path.forecast(10).variances / path.forecast().variances
    assert ((ratio > 9) & (ratio < 15)).all()


def test_bad_input(path):
    for call, message in [
        (lambda: path.forecast(0), "horizon"),
        (lambda: path.forecast(given={"Z": 1}), "'Z', which is no variable and no block"),
        (lambda: path.forecast(given={"A": "low"}), "a finite number for 'A'"),
        (lambda: path.forecast(given={"F": 1, "gold": 2}), "fixes its average"),
        (lambda: path.forecast(given={"oil": 1}, block_means={"oil": 2}), "'oil' twice"),
        (lambda: path.forecast(given={"oil": 1}).solve(np.ones(8)), "singular"),
        (lambda: path.forecast().quantile(np.ones((3, 2))), "8 finite weights"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match=r"path.forecast\(horizon, given="):
        pb.predict(path, {"A": 1})


@pytest.mark.parametrize("factors", [0, 1])
def test_the_online_estimator_is_track_in_any_pieces(factors):
    active = np.ones(RETURNS.shape, dtype=bool)
    active[:100, 1] = active[-3:, 2] = active[200:250, 3] = False
    whole = TrackedCovariance(LABELS[::-1], factors).fit(RETURNS, active_mask=active)
    pieces = TrackedCovariance(LABELS, factors)
    for rows in np.split(np.arange(260), [1, 3, 101, 102, 255]):
        pieces.partial_fit(RETURNS.iloc[rows], active_mask=active[rows])
    np.testing.assert_array_equal(pieces.covariance_, whole.covariance_)
    blocks = pb.BlockFactors(LABELS, factors) if factors else LABELS
    expected = pb.track(RETURNS.where(active), blocks, progressbar=False).forecast().to_dense()
    expected[[2, 3]] = expected[:, [2, 3]] = np.nan
    assert_allclose(whole.covariance_, expected)
    with pytest.raises(ValueError, match="active_mask has shape"):
        pieces.partial_fit(RETURNS.reset_index(drop=True), active_mask=active[1:])
    assert_allclose(pieces.fit(RETURNS, active_mask=active).covariance_, expected)


@pytest.mark.parametrize(
    "index", [RETURNS.index, RETURNS.index.strftime("%Y-%m-%d"), RETURNS.index.to_period("D")]
)
def test_the_online_estimator_takes_rows_in_time_order_only(index):
    returns = RETURNS.set_axis(index)[:60]
    with pytest.raises(ValueError, match="backward in time"):
        TrackedCovariance(LABELS).fit(returns[::-1])
    with pytest.raises(ValueError, match="not after the last row"):
        TrackedCovariance(LABELS).fit(returns).partial_fit(returns[-2:])


@pytest.mark.parametrize("estimator", [TrackedCovariance, BlockCovariance])
def test_a_mask_is_matched_to_the_rows_by_time(estimator):
    returns = RETURNS[:60]
    active = returns.notna().assign(B=np.arange(60) < 40)
    found = estimator(LABELS).fit(returns, active_mask=active[::-1]).covariance_
    assert np.isnan(found.diagonal()).tolist() == (returns.columns == "B").tolist()
    with pytest.warns(pb.BlockWarning, match="missing values, which count as active"):
        estimator(LABELS).fit(returns, active_mask=active.where(active))


def test_skfolio_runs_it_online():
    returns, estimator = RETURNS / 100, TrackedCovariance(LABELS)
    evaluation = online_covariance_forecast_evaluation(estimator, returns, warmup_size=100)
    assert 0.7 < np.mean(evaluation.mahalanobis_calibration_ratio) < 1.3
    model = MeanRisk(prior_estimator=EmpiricalPrior(EWMu(), estimator))
    portfolio = online_predict(model, returns, warmup_size=200, test_size=20)
    assert len(portfolio) == 3
