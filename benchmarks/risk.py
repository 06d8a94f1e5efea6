"""Ten-day risk from `track`: on simulated GARCH data, beside GJR-GARCH on stocks, and its cost.

python benchmarks/risk.py simulated
python benchmarks/risk.py stocks FOLDER [STEP [zero]]     (it needs `pip install arch`)
python benchmarks/risk.py cost FOLDER
"""

import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import dense_gradient_seconds, load, median_seconds, panel

import pymc_block as pb

H, WARMUP, PROBS = 10, 252, (0.01, 0.05)


class Garch:
    """A market, blocks and noise, each of which follows a GARCH(1, 1) with Student-t shocks."""

    def __init__(self, rng, n=20, K=4):
        self.codes, self.rng = np.arange(n) % K, rng
        self.B = np.hstack([rng.uniform(0.6, 1.2, (n, 1)), 0.6 * np.eye(K)[self.codes], np.eye(n)])
        self.alpha = rng.uniform(0.05, 0.12)
        self.beta = rng.uniform(0.95, 0.99) - self.alpha

    def rows(self, variance, count):
        """So many rows for each state in ``variance`` (paths, terms), and the states after each."""
        for _ in range(count):
            weights = np.sqrt(6 / self.rng.chisquare(8, (len(variance), 1)))
            shocks = np.sqrt(variance) * weights * self.rng.standard_normal(variance.shape)
            variance = 1 - self.alpha - self.beta + self.alpha * shocks**2 + self.beta * variance
            yield shocks @ self.B.T, variance


def portfolios(n, count, rng):
    """Equal weights, and then random long and long-short portfolios of up to 30 variables each."""
    held = np.array([rng.permutation(n) < min(30, n // 2) for _ in range(count)])
    w = held * rng.exponential(size=held.shape)
    w[count // 2 :] *= rng.choice([-1, 1], w[count // 2 :].shape)
    return np.vstack([np.full(n, 1 / n), w / np.abs(w).sum(axis=1, keepdims=True)]).T


def windows(values, blocks, step=H, center=True):
    """The first row of each window of H rows, and the track just before it."""
    path = pb.track(values[:WARMUP], blocks, center=center, progressbar=False)
    for start in range(WARMUP, len(values) - H + 1, step):
        yield start, path
        path.update(values[start : start + step])


def simulated(markets=12, T=2252, seed=2):
    breaches, ratios = [], []
    for market in range(int(markets)):
        rng = np.random.default_rng([int(seed), market])
        model = Garch(rng)
        values, states = map(np.vstack, zip(*model.rows(np.ones((1, 25)), T), strict=True))
        w = portfolios(20, 6, rng)
        for start, path in windows(values, pb.BlockFactors(model.codes)):
            ten, outcome = path.forecast(H), values[start : start + H].sum(axis=0) @ w
            breaches.append([outcome < ten.quantile(w, prob) for prob in PROBS])
            if start % 200 == WARMUP % 200:
                paths = sum(x for x, _ in model.rows(np.tile(states[start - 1], (4000, 1)), H))
                truth = np.sort(paths @ w, axis=0)[:100].mean(axis=0)
                ratios.append(ten.expected_shortfall(w, 0.025) / truth)
    rates = np.mean(breaches, axis=2)
    for prob, rate in zip(PROBS, rates.T, strict=True):
        error = rate.std() / len(rate) ** 0.5
        print(f"the {prob:.0%} quantile is breached {rate.mean():.2%} ± {error:.2%}")
    print(f"{len(rates)} windows; the 2.5% shortfall is {np.mean(ratios):.3f} of the truth")


def gjr_quantiles(series, starts, rng):
    """Those (windows, probs) of a GJR-GARCH-t, which is fitted again for every fifth window."""
    from arch import arch_model

    scale, found = series[:WARMUP].std(), []
    for number, start in enumerate(starts):
        model = arch_model(series[:start] / scale, o=1, dist="t", rescale=False)
        if number % 5 == 0:
            params = model.fit(disp="off", show_warning=False).params
        nu = params["nu"]
        shocks = lambda size, nu=nu: rng.standard_t(nu, size) * np.sqrt(1 - 2 / nu)  # noqa: E731
        paths = model.fix(params).forecast(
            horizon=H, method="simulation", simulations=5000, rng=shocks
        )
        found.append(np.quantile(paths.simulations.values[-1].sum(axis=1), PROBS) * scale)
    return found


def stocks(folder, step=H, means="estimated"):
    """With a ``step`` below H the windows overlap, and GJR-GARCH is left out."""
    returns, groups = load(folder, "sp500_2019_2023")
    returns, rng = returns.dropna(axis=1), np.random.default_rng(1)
    values, w = returns.to_numpy(), portfolios(returns.shape[1], 50, rng)
    blocks = pb.BlockFactors(groups.loc[returns.columns, "sub_industry"].to_numpy())
    starts, found = [], {"track": [], "√10 scaling": []}
    for start, path in windows(values, blocks, step := int(step), means != "zero"):
        starts.append(start)
        ten, one = path.forecast(H), path.forecast()
        found["track"].append([ten.quantile(w, prob) for prob in PROBS])
        found["√10 scaling"].append([H**0.5 * one.quantile(w, prob) for prob in PROBS])
    if step == H:
        each = [gjr_quantiles(x, starts, rng) for x in (values @ w).T]
        found["GJR-GARCH-t"] = np.stack(each, axis=2)
    outcomes = np.array([values[start : start + H].sum(axis=0) @ w for start in starts])[:, None]
    excess = {name: outcomes - np.array(quantiles) for name, quantiles in found.items()}
    loss = {name: x * (np.array(PROBS)[:, None] - (x < 0)) for name, x in excess.items()}
    kinds = {"all": slice(None), "equal": [0], "long": slice(1, 26), "long-short": slice(26, None)}
    table = {}
    for kind, which in kinds.items():
        for j, prob in enumerate(PROBS):
            for name in found:
                each = (loss[name] - loss["track"])[:, j, which].mean(axis=1)
                table[kind, prob, name] = {
                    "pinball loss": loss[name][:, j, which].mean(),
                    "less track's": each.mean(),
                    "standard error": np.std([x.mean() for x in np.array_split(each, 50)])
                    / 50**0.5,
                    "breaches": (excess[name][:, j, which] < 0).mean(),
                }
    print(f"{len(starts)} windows", pd.DataFrame(table).T.round(4).to_string(), sep="\n")


def cost(folder):
    returns, groups = panel(folder, 2020)
    path = pb.track(returns[:80], pb.BlockFactors(groups["sub_industry"]), progressbar=False)
    w = portfolios(n := returns.shape[1], 99, np.random.default_rng(1))

    def report():
        ten = path.forecast(H)
        return ten.quantile(w, 0.01), ten.expected_shortfall(w, 0.025)

    seconds = median_seconds(report)
    tracemalloc.start()
    report()
    share = tracemalloc.get_traced_memory()[1] / (8 * n * n)
    tracemalloc.stop()
    returns, groups = panel(folder, 2019)
    dense = dense_gradient_seconds(returns.to_numpy(), pd.factorize(groups["sector"])[0])
    print(f"{seconds:.3f} s, {seconds / dense:.3f} dense gradients; {share:.2f} of an n × n matrix")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.BlockWarning)
    {job.__name__: job for job in (simulated, stocks, cost)}[sys.argv[1]](*sys.argv[2:])
