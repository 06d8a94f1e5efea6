"""Leaving out cells: its accuracy against refits, and its time and memory.

python benchmarks/loo.py [DATA_FOLDER] [--only accuracy|speed]

Without a folder, simulated markets of the same sizes stand in for the real ones.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd
from common import alone, dense_gradient_seconds, load, panel, simulate_market, timed
from scipy.special import logsumexp

import pymc_block as pb
from pymc_block._util.compat import read_elpd

OPTIONS = {"draws": 500, "chains": 2, "random_seed": 1, "progressbar": False}
LEFT_OUT = 1500


def simulated(n, T, K):
    values, codes, _ = simulate_market(n, T, K, np.random.default_rng(0))
    return pd.DataFrame(values), pd.DataFrame({"sector": codes})


def refit_without(returns, labels, rows, columns):
    """The log density of each of these cells, after a fit that lacks them all.

    As in `pb.loo`, a cell is given all the others of its row. Here its density comes from the
    inverse of a `pb.BlockMatrix`.
    """
    values = returns.to_numpy(copy=True)
    values[rows, columns] = np.nan
    posterior = pb.fit(values, labels.to_numpy(), **OPTIONS).posterior
    draws = (np.concatenate(posterior[name].values) for name in ("rho", "sigma", "mu"))
    codes, each = pb.Partition(labels.to_numpy()).codes, []
    for rho, sigma, mu in zip(*draws, strict=True):
        inverse = pb.BlockMatrix.from_correlation(rho, codes).inv()
        diagonal = inverse.to_entries()[0][codes[columns]]
        g = (inverse @ ((returns.to_numpy() - mu) / sigma).T)[columns, rows]
        each.append((np.log(diagonal / (2 * np.pi)) - g**2 / diagonal) / 2 - np.log(sigma[columns]))
    return logsumexp(each, axis=0) - np.log(len(each))


def accuracy(folder):
    returns, groups = simulated(490, 251, 11)
    if folder:
        returns, groups = load(folder, "sp500_2019_2023")
        returns = returns[returns.index.str.startswith("2022")].dropna(axis=1)
        groups = groups.loc[returns.columns, ["sector", "industry"]]
    chosen = np.random.default_rng(0).choice(returns.size, LEFT_OUT, replace=False)
    at = np.unravel_index(chosen, returns.shape)
    print(f"{returns.shape[0]} rows of {returns.shape[1]}; mean score of {LEFT_OUT} random cells")
    for name, labels in groups.items():
        refit = refit_without(returns, labels, *at).mean()
        parameters = []
        for scales in ("sampled", "auto", "fixed"):
            result = pb.loo(pb.fit(returns, labels, scales=scales, **OPTIONS), progressbar=False)
            found = result.elpd_cell.values[at].mean()
            print(
                f"{name}, {scales} scales: loo {found:.4f}, refit {refit:.4f}, difference "
                f"{found - refit:+.4f}, "
                f"k > 0.7 in {float((result.pareto_k > 0.7).mean()):.2%} of all cells"
            )
            parameters.append(read_elpd(result)[1])
        print(
            f"{name}: sampling the scales adds {parameters[0] - parameters[-1]:.0f} to p; "
            f"the stated optimism of fixing them is {result.scale_optimism:.0f}"
        )


def market(folder):
    returns, groups = panel(folder, 2019) if folder else simulated(3406, 252, 11)
    return returns, groups["sector"]


def speed(folder):
    """Seconds, seconds of CPU, and the peak GB of a process that also makes the fit."""
    warnings.simplefilter("ignore", pb.BlockWarning)
    idata = pb.fit(*market(folder), **OPTIONS)
    start = time.process_time()
    seconds = timed(pb.loo, idata, progressbar=False)[1]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return seconds, time.process_time() - start, peak


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--only", choices=["accuracy", "speed"])
    args = parser.parse_args()
    warnings.simplefilter("ignore", pb.BlockWarning)
    if args.only != "accuracy":
        seconds, cpu, peak = alone(speed, args.folder)
        print(f"1,000 draws: {seconds:.1f} s ({cpu:.1f} s of CPU), peak {peak:.2f} GB", flush=True)
        returns, labels = market(args.folder)
        dense = dense_gradient_seconds(returns.to_numpy(), pb.Partition(labels).codes)
        print(f"that is {seconds / dense:.1f} dense gradients of {dense:.1f} s")
    if args.only != "speed":
        accuracy(args.folder)
