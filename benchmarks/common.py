"""What the benchmarks share: real panels, timing and the dense yardstick."""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd


def load(folder, name="us_2019_2020"):
    """A data set's values and its partitions, one per column."""
    (path,) = (p for p in Path(folder).glob(f"{name}_*.csv.gz"))
    groups = pd.read_csv(Path(folder) / f"{name}_groups.csv", index_col=0, keep_default_na=False)
    return pd.read_csv(path, index_col=0), groups


def panel(folder, year):
    """One year's rows of the US returns with their complete columns, and the partitions."""
    returns, groups = load(folder)
    returns = returns[returns.index.str.startswith(str(year))].dropna(axis=1)
    return returns, groups.loc[returns.columns]


def held_out_split(returns):
    """Training rows and every fifth row, divided by the training root mean square."""
    held_out = np.arange(len(returns)) % 5 == 4
    scaled = returns / np.sqrt((returns[~held_out] ** 2).mean())
    return scaled[~held_out], scaled[held_out]


def timed(function, *args, **kwargs):
    """The result of one call, and its seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def alone(function, *args):
    """Call it in a new process. Its peak memory starts at this one's, so call it early."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def median_seconds(function, budget=1.0, least=3):
    """The median time of a call, after one to warm up."""
    function()
    times = []
    while len(times) < least or sum(times) < budget:
        times.append(timed(function)[1])
    return float(np.median(times))


def best_seconds(functions, rounds=30, budget=0.1):
    """The shortest time of each function. They take turns, so all meet the same background load."""
    best = dict.fromkeys(functions, np.inf)
    for _ in range(rounds):
        for name, function in functions.items():
            spent = 0.0
            while spent < budget:
                spent += (seconds := timed(function)[1])
                best[name] = min(best[name], seconds)
    return best


def gradient_call(model):
    """A call that computes a model's logp and gradient, as PyMC's NUTS does."""
    from pymc.blocking import DictToArrayBijection

    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = model.initial_point()
    x = DictToArrayBijection.map({v.name: point[v.name] for v in model.value_vars}).data
    return lambda: function._pytensor_function(x)


def dense_gradient_seconds(values, codes):
    """Seconds for the logp and gradient of the block model written with ``pm.MvNormal``."""
    import pymc as pm
    import pytensor.tensor as pt

    if pm.__version__.startswith("5."):  # its dense gradient does not fit in 24 GB
        return np.nan
    n, K = len(codes), codes.max() + 1
    with pm.Model() as model:
        rho = pm.Normal("rho", 0.1, 1, shape=(K, K))
        sigma = pm.LogNormal("sigma", 0, 0.1, shape=n)
        C = pt.where(np.eye(n, dtype=bool), 1.0, ((rho + rho.T) / 2)[codes][:, codes])
        pm.MvNormal("x", mu=np.zeros(n), cov=C * pt.outer(sigma, sigma), observed=values)
    return best_seconds({"dense": gradient_call(model)}, rounds=3)["dense"]


def simulate_rows(rho, codes, T, rng):
    """T normal rows with unit variances and the block correlations ``rho``."""
    import pymc_block as pb

    covariance = pb.BlockMatrix.from_correlation(rho, codes).to_scipy_covariance()
    return np.ascontiguousarray(covariance.colorize(rng.standard_normal((T, len(codes)))))


def market_rho(K, rng):
    """Correlations from a market factor, a few sector factors, and a factor for each block."""
    market, sector = rng.uniform(0.2, 0.55, K), rng.integers(max(1, round(K**0.5)), size=K)
    loading = rng.uniform(0.1, 0.35, K)
    rho = np.outer(market, market) + np.outer(loading, loading) * (sector[:, None] == sector)
    return rho + np.diag(rng.uniform(0.02, 0.2, K))


def simulate_market(n, T, K, rng):
    """Row-major values, shuffled codes of K unequal blocks, and the true correlations."""
    sizes = 2 + rng.multinomial(n - 2 * K, rng.dirichlet(np.ones(K)))
    codes, rho = rng.permutation(np.repeat(np.arange(K), sizes)), market_rho(K, rng)
    return simulate_rows(rho, codes, T, rng), codes, rho


def small_fits():
    """The data, blocks and options of each kind of Gibbs fit, for one table of 200 × 24 values."""
    import pymc_block as pb

    rng, T, codes = np.random.default_rng(0), 200, np.arange(24) % 4
    scores, X = rng.normal(size=(T, 4)) + 0.6 * rng.normal(size=(T, 1)), rng.normal(size=(T, 1))
    x = 0.7 * scores[:, codes] * rng.uniform(0.7, 1.3, 24)
    x += rng.normal(size=(T, 2)) @ rng.normal(0, 0.35, (2, 24)) + 0.8 * rng.normal(size=x.shape)
    factors, ordinal = pb.BlockFactors(codes), {"likelihood": "ordinal"}
    return {
        "plain": (x, codes, {}),
        "Student-t": (x, codes, {"likelihood": "studentt"}),
        "covariate": (x, codes, {"covariates": X}),
        "ordinal": (np.digitize(x, [-1, 0, 1]), codes, ordinal),
        "factors": (x, factors, {}),
        "groups": (x, codes, {"by": np.arange(T) % 3}),
        "binary, factors, covariate": (x + 0.3 * X > 0.5, factors, ordinal | {"covariates": X}),
    }
