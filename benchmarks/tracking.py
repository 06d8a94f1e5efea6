"""One day ahead through the S&P 500 beside two peers, and what tracking a whole market costs.

python benchmarks/tracking.py FOLDER [--only peers market scaling simulated]
"""

import argparse
import resource
import tracemalloc

import numpy as np
import pandas as pd
from common import alone, dense_gradient_seconds, load, panel, simulate_market, timed
from scipy import linalg
from threadpoolctl import threadpool_limits

import pymc_block as pb
from pymc_block.model.rows import Terms

WARMUP = 252
NU = np.array([2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 30, 60])[:, None]
MULTIPLES = np.geomspace(0.25, 4, 81)[:, None, None]
QUIET = {"progressbar": False}


def yearly_risk(returns):
    return np.sqrt(252 * np.mean(np.square(returns)))


def ours(values, structure):
    """The mean score, the risk of minimum variance, the cost, and breaches of the 5% quantile."""
    path, seconds = timed(pb.track, values, structure, warmup=WARMUP, **QUIET)
    daily, n = pb.track(values[:WARMUP], structure, warmup=WARMUP, **QUIET), values.shape[1]
    returns, breaches, updates = [], [], []
    for _, row in values[WARMUP:].iterrows():
        forecast = daily.forecast()
        weights = forecast.solve(np.ones(n))
        returns.append(row @ weights / weights.sum())
        breaches.append(row.mean() < forecast.quantile(np.full(n, 1 / n), 0.05))
        updates.append(timed(daily.update, row)[1])
    return {
        "score": path.log_predictive.mean() / n,
        "risk": yearly_risk(returns),
        "ms a day": 1e3 * seconds / len(values),
        "ms an update": 1e3 * np.mean(updates),
        "% below the 5% quantile": 100 * np.mean(breaches),
    }


def peer(values, forecasts):
    """The same for dense forecasts, at the ν and the multiple that are best in hindsight."""
    x, found, seconds = values.to_numpy()[WARMUP:], [], 0.0
    for row in x:
        covariance, spent = timed(next, forecasts)
        root = linalg.cho_factor(covariance, lower=True)
        solved, weights = linalg.cho_solve(root, np.c_[row, np.ones(len(row))]).T
        found.append(
            (row @ solved, 2 * np.log(root[0].diagonal()).sum(), row @ weights / weights.sum())
        )
        seconds += spent
    (distance, logdet, returns), n = np.array(found).T, x.shape[1]
    terms = Terms(distance / MULTIPLES, logdet + n * np.log(MULTIPLES), n)
    scores = terms.log_density(NU).mean(axis=-1) / n
    return {
        "score": scores.max(),
        "risk": yearly_risk(returns),
        "ms a day": 1e3 * seconds / len(x),
        "best nu": NU[scores.max(axis=0).argmax(), 0],
    }


def squeeze_kernel(values, **options):
    from squeeze_kernel import SqueezeKernel

    model, decimal = SqueezeKernel(**options), values.to_numpy() / 100
    for row in decimal[: WARMUP - 1]:
        model.update(row)

    def forecasts():
        for row in decimal[WARMUP - 1 :]:
            model.update(row)
            yield 1e4 * model.covariance()

    return forecasts()


def ledoit_wolf(values):
    from sklearn.covariance import ledoit_wolf

    x = values.to_numpy()
    for t in range(WARMUP, len(x)):
        yield ledoit_wolf(x[t - WARMUP : t], assume_centered=True)[0]


@threadpool_limits.wrap(1)  # the peers are slower on two threads
def peers(folder):
    values, groups = load(folder, "sp500_2019_2023")
    values, rows = values.dropna(axis=1), {}
    for level in ("sector", "industry_group", "sub_industry"):
        rows[f"{level} with factors"] = ours(values, pb.BlockFactors(groups[level]))
    rows["sub_industry alone"] = ours(values, groups["sub_industry"])
    for lam in (0.996, 0.998, 0.999):
        rows[f"squeeze-kernel, lam={lam}"] = peer(values, squeeze_kernel(values, lam=lam))
    rows["rolling Ledoit-Wolf"] = peer(values, ledoit_wolf(values))
    print(pd.DataFrame(rows).T.round(4).to_string(), flush=True)


def whole_market(folder):
    values, groups = load(folder)
    seconds = timed(pb.track, values, pb.BlockFactors(groups["industry_group"]), **QUIET)[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def market(folder):
    seconds, peak = alone(whole_market, folder)
    returns, groups = panel(folder, 2019)
    dense = dense_gradient_seconds(returns.to_numpy(), pb.Partition(groups["sector"]).codes)
    print(
        f"505 × 3,570 with factors: {seconds:.1f} s = {seconds / dense:.1f} dense gradients "
        f"(at most 6), peak {peak:.2f} GB (at most 1.5)"
    )


def scaling(folder):
    def cost(n, T):
        values, codes, _ = simulate_market(n, T + 32, 20, np.random.default_rng(0))
        path, seconds = timed(pb.track, values[:T], pb.BlockFactors(codes), **QUIET)
        update = np.mean([timed(path.update, row)[1] for row in values[T:]])
        tracemalloc.start()
        pb.track(values[:T], pb.BlockFactors(codes), **QUIET)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak, update])

    base = cost(500, 400)
    print(f"n = 500, T = 400, K = 20: {base[0]:.2f} s, an update {1e3 * base[2]:.1f} ms")
    for title, shape in {"variables": (5000, 400), "rows": (500, 4000)}.items():
        time, memory, update = cost(*shape) / base
        print(f"10 × {title}: time × {time:.1f}, memory × {memory:.1f}, an update × {update:.2f}")


def simulated(folder, repeats=10):
    codes, rng = np.repeat(np.arange(4), 10), np.random.default_rng(0)

    def rows(within, T):
        rho = np.full((4, 4), within / 2) + np.eye(4) * within / 2
        matrix = pb.BlockMatrix.from_correlation(rho, codes).to_scipy_covariance()
        return matrix.colorize(rng.standard_normal((T, len(codes)))), rho

    for name, structure in {"blocks": codes, "factors": pb.BlockFactors(codes)}.items():
        after, behind, covered = [], [], []
        for _ in range(repeats):
            path = pb.track(np.r_[rows(0.2, 400)[0], rows(0.6, 60)[0]], structure, **QUIET)
            after.append(path.rho.sel(time=430).values.diagonal().mean())
            x, rho = rows(0.4, 750)
            path = pb.track(x, structure, warmup=250, **QUIET)
            lower, upper = path.rho_interval().values
            covered.append(np.mean((lower < rho) & (rho < upper)))
            fits = {t: pb.fit(x[:t], codes, random_seed=1, **QUIET) for t in range(250, 750, 50)}
            static = np.concatenate([pb.log_predictive(fits[t], x[t : t + 50]) for t in fits])
            behind.append((static - path.log_predictive).mean() / len(codes))
        print(
            f"{name}: 30 rows after a step from 0.2 to 0.6, {np.mean(after):.2f} (at least "
            f"{min(after):.2f}); without a step, {np.mean(behind):.4f} behind a static refit, and "
            f"90% bands cover {100 * np.mean(covered):.1f}%"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (market, peers, scaling, simulated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments.folder)
