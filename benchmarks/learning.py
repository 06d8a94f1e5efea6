"""Learned partitions against labels, k-means, factor analysis and Ledoit-Wolf, and their cost.

python benchmarks/learning.py [FOLDER] [--only PART ...] [--data NAME ...] [--seeds COUNT]
    [--repeats COUNT]

Without a folder of real data, only the simulated parts run.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from common import dense_gradient_seconds, held_out_split, load, median_seconds, panel, timed
from scipy import linalg
from sklearn.cluster import KMeans
from sklearn.covariance import ledoit_wolf
from sklearn.decomposition import FactorAnalysis
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

import pymc_block as pb
from pymc_block.search.moves import sweep
from pymc_block.search.score import evaluate, prepare
from pymc_block.search.state import make_state

PANELS = ("2019", "2020")
OTHERS = ("sp500_2019_2023", "mouse_liver")
PARTS = ("recovery", "gaps", "sweep", "cost", "held-out")
FACTORS = (3, 5, 8, 10, 15, 20, 30, 40, 60, 90, 120)
LIKELIHOODS = ("normal", "studentt")

learn = partial(pb.learn_partition, progressbar=False)


def read(folder, name):
    """A data set's complete columns, and its finest labels."""
    values, groups = panel(folder, name) if name in PANELS else load(folder, name)
    labels = groups["module_signed" if name == "mouse_liver" else "sub_industry"]
    return values.dropna(axis=1), labels


def show(title, rows, digits=3):
    print(f"\n{title}\n{pd.DataFrame(rows).round(digits).to_string(index=False)}", flush=True)


def block_fit(train, test, blocks):
    """The held-out log densities, and a function that solves with the fitted covariance."""
    idata = pb.fit(
        train,
        blocks,
        center=False,
        method="exact",
        draws=500,
        chains=1,
        random_seed=1,
        progressbar=False,
    )
    A, lam, sigma = (idata.posterior[v].values[0].mean(axis=0) for v in ("A", "lam", "sigma"))
    correlation = pb.BlockMatrix(A, lam, blocks)
    return pb.log_predictive(idata, test), lambda b: correlation.solve(b / sigma) / sigma


def dense_fit(covariance, test):
    """The same for a dense covariance."""
    root = linalg.cholesky(covariance, lower=True)
    white = linalg.solve_triangular(root, test.to_numpy().T, lower=True)
    constant = np.log(np.diag(root) * np.sqrt(2 * np.pi)).sum()
    return -(white**2).sum(axis=0) / 2 - constant, partial(linalg.cho_solve, (root, True))


def factor_covariance(train, count):
    # scikit-learn always centres. Adding the rows' negatives makes that mean zero.
    return FactorAnalysis(count, random_state=0).fit(np.r_[train, -train]).get_covariance()


def k_means(train):
    _, lengths, axes = np.linalg.svd(train, full_matrices=False)
    return KMeans(120, n_init=4, random_state=0).fit_predict(axes[:8].T * lengths[:8])


def held_out(folder, name, seeds):
    values, labels = read(folder, name)
    train, test = held_out_split(values)
    scale = np.sqrt((values.loc[train.index] ** 2).mean()).to_numpy()

    def measure(method, size, densities, solve):
        row = {"method": method, "K or factors": size, "score": np.mean(densities) / len(scale)}
        if name != "mouse_liver":
            weights = solve(1 / scale) / scale
            returns = (test.to_numpy() * scale) @ weights / weights.sum()
            row["risk, % a year"] = round(np.sqrt(252 * np.mean(returns**2)), 2)
        return row

    def measure_blocks(method, blocks):
        blocks = pb.Partition(blocks)
        return measure(method, blocks.K, *block_fit(train, test, blocks))

    rows = [
        measure_blocks("labels", labels[train.columns]),
        measure_blocks("k-means", k_means(train)),
        measure("Ledoit-Wolf", "", *dense_fit(ledoit_wolf(train, assume_centered=True)[0], test)),
    ]
    for count in (count for count in FACTORS if count < len(train) / 3):
        fitted = dense_fit(factor_covariance(train, count), test)
        rows.append(measure("factor analysis", count, *fitted))
    for likelihood in LIKELIHOODS:
        for seed in range(1, seeds + 1):
            result = learn(train, center=False, likelihood=likelihood, random_seed=seed)
            rows.append(measure_blocks(f"learned, {likelihood}, seed {seed}", result.partition))
    show(f"{name}: {train.shape} for training, {len(test)} rows held out", rows)


def search_cost(values):
    """Seconds for a first small call, wall and CPU seconds for the panel, and the peak GB."""
    first = timed(learn, values.iloc[:, :20], random_seed=1)[1]
    before = time.process_time()
    wall = timed(learn, values, center=False, random_seed=1)[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    unit = 1 if sys.platform == "darwin" else 1024
    return first, wall, time.process_time() - before, peak * unit / 1e9


def cost(folder, names):
    """The search on all rows of each data set, against one gradient of the dense model."""
    # A fresh process for each search makes the peak its own. On Linux a child's peak starts at
    # its parent's, so all searches come before the dense models.
    data = {name: read(folder, name) for name in names}
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        costs = list(pool.map(search_cost, [values for values, _ in data.values()]))
    rows = []
    for (name, (values, labels)), (first, wall, cpu, peak) in zip(data.items(), costs, strict=True):
        dense = dense_gradient_seconds(
            values.to_numpy(), pb.Partition(labels[values.columns]).codes
        )
        rows.append(
            {
                "data": name,
                "first call, s": first,
                "search, s": wall,
                "CPU, s": cpu,
                "dense gradient, s": dense,
                "gradients": wall / dense,
                "peak, GB": peak,
            }
        )
    show("Cost of one search", rows, 2)


def sweep_seconds(n, K, T, rng):
    """One sweep with its setup, from a partition with a tenth of the variables misfiled."""
    codes = np.arange(n) % K
    z = rng.normal(size=(T, K))[:, codes] + rng.normal(size=(T, n))
    problem = prepare(z / z.std(axis=0), T, 0.5)
    start = evaluate(problem, np.where(rng.random(n) < 0.1, rng.integers(K, size=n), codes))
    return median_seconds(
        lambda: sweep(problem, make_state(problem, start, 1, K), np.arange(n), 0.0, np.empty(0))
    )


def sweeps(K=100, T=250):
    rng, sizes = np.random.default_rng(0), 1000 * 2 ** np.arange(6)
    with threadpool_limits(1):
        seconds = np.array([sweep_seconds(n, K, T, rng) for n in sizes])
    rows = {"n": sizes, "ms": 1e3 * seconds, "µs per variable": 1e6 * seconds / sizes}
    show(f"Time per sweep at K = {K}, T = {T}", rows, 1)
    print(f"It grows as n to the power {np.polyfit(np.log(sizes), np.log(seconds), 1)[0]:.2f}")


def ten_blocks(rng):
    while True:
        rho = np.triu(rng.uniform(0, 0.2, (10, 10)), 1)
        rho += rho.T + np.diag(rng.uniform(0.3, 0.6, 10))
        if np.linalg.eigvalsh(rho)[0] > 0:
            return rho, [120, 90, 75, 60, 50, 40, 30, 20, 10, 5]


def simulate(rho, sizes, nu, rng, T=250):
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    C = np.where(np.eye(len(codes), dtype=bool), 1.0, np.array(rho)[np.ix_(codes, codes)])
    x = rng.normal(size=(T, len(codes))) @ np.linalg.cholesky(C).T
    return x / np.sqrt(rng.chisquare(nu, (T, 1))) if nu else x, codes


def punch(x, share, rng):
    return np.where(rng.random(x.shape) < share, np.nan, x)


def recovery(repeats, share=0.0):
    designs = {
        "ten blocks": ten_blocks,
        "noise": lambda rng: ([[0.0]], [500]),
        "equicorrelated": lambda rng: ([[0.3]], [500]),
    }
    rows = []
    for name, design in designs.items():
        for nu in (None, 4):
            row = {"truth": name, "rows": f"Student-t({nu})" if nu else "normal"}
            rngs = map(np.random.default_rng, range(repeats))
            samples = [simulate(*design(rng), nu, rng) for rng in rngs]
            holes = np.random.default_rng(repeats)
            samples = [(punch(x, share, holes), codes) for x, codes in samples]
            for likelihood in LIKELIHOODS:
                if share and nu and likelihood == "normal":
                    continue  # it fails without gaps too
                found = [
                    (codes, learn(x, likelihood=likelihood, random_seed=1).partition)
                    for x, codes in samples
                ]
                counts = [blocks.K for _, blocks in found]
                row[f"{likelihood}: K"] = f"{min(counts)} to {max(counts)}"
                row[f"{likelihood}: least ARI"] = min(
                    adjusted_rand_score(codes, blocks.codes) for codes, blocks in found
                )
            rows.append(row)
    show(f"Recovery at n = 500, T = 250, with {share:.0%} gaps, over {repeats} samples", rows)


def uneven_gaps(repeats):
    """A tenth of the columns lack their first rows, as stocks do before they are listed."""
    rows = []
    for share in (0.25, 0.5, 0.75):
        found = []
        for rng in map(np.random.default_rng, range(repeats)):
            x, codes = simulate(*ten_blocks(rng), None, rng)
            x[: int(share * len(x)), ::10] = np.nan
            blocks = learn(x, random_seed=1).partition
            found.append((blocks.K, adjusted_rand_score(codes, blocks.codes)))
        counts, agreement = zip(*found, strict=True)
        K = f"{min(counts)} to {max(counts)}"
        rows.append({"rows lacking": share, "K": K, "least ARI": min(agreement)})
    show(f"Ten blocks, of which a tenth of the columns are short, over {repeats} samples", rows)


def real_gaps(folder):
    values, _ = load(folder, "mouse_liver")
    before, result = time.process_time(), learn(values, random_seed=1)
    print(
        f"\nmouse_liver, {values.shape} with {values.isna().to_numpy().sum():,} gaps: "
        f"K = {result.partition.K} in {time.process_time() - before:.0f} CPU seconds"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--data", nargs="+", choices=PANELS + OTHERS, default=PANELS)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", pb.BlockWarning)
    if args.folder and "cost" in args.only:
        cost(args.folder, args.data)
    if args.folder and "held-out" in args.only:
        for name in args.data:
            held_out(args.folder, name, args.seeds)
    if "sweep" in args.only:
        sweeps()
    if "recovery" in args.only:
        recovery(args.repeats)
    if "gaps" in args.only:
        recovery(args.repeats, 0.05)
        uneven_gaps(args.repeats)
        if args.folder:
            real_gaps(args.folder)


if __name__ == "__main__":
    main()
