"""What each part of a model adds to the time of a Gibbs fit, and what our own numerics save.

    python benchmarks/sampler.py FOLDER [--only small panel numerics]

All fits have the default draws and warm caches. benchmarks/starting.py times them with empty ones.
"""

import argparse
import math
import warnings

import arviz as az
import numpy as np
import pandas as pd
from common import best_seconds, dense_gradient_seconds, panel, small_fits, timed
from numba import njit
from scipy import special

import pymc_block as pb


def measure(data, blocks, options, seeds):
    """A fit's seconds, and the median ESS of `rho`. Each is the median over the seeds."""
    options = options | {"method": "gibbs", "progressbar": False}
    pb.fit(data, blocks, draws=4, tune=2, chains=1, **options)
    found = []
    for seed in range(seeds):
        idata, seconds = timed(pb.fit, data, blocks, random_seed=seed, **options)
        found.append((seconds, np.median(az.ess(idata, var_names=["rho"])["rho"])))
    return np.median(found, axis=0)


def small(folder):
    found = {name: measure(*fit, seeds=7) for name, fit in small_fits().items()}
    table = pd.DataFrame(found, index=["seconds", "median ESS"]).T
    table["plain fits"] = table["seconds"] / table.loc["plain", "seconds"]
    print(table.round(2))


def whole_panel(folder):
    returns, groups = panel(folder, 2019)
    sectors, X = groups["sector"], np.random.default_rng(0).normal(size=(len(returns), 5))
    plain, _ = measure(returns, sectors, {}, seeds=3)
    seconds, ess = measure(returns, sectors, {"covariates": X}, seeds=1)
    print(f"five covariates: {seconds:.1f} s, {seconds / plain:.2f} fits without; ESS {ess:.0f}")
    seconds, ess = measure(returns, pb.BlockFactors(sectors), {}, seeds=3)
    dense = dense_gradient_seconds(returns.to_numpy(), pd.factorize(sectors)[0])
    print(f"BlockFactors: {seconds:.1f} s, {seconds / dense:.2f} dense gradients; ESS {ess:.0f}")


def numerics(folder):
    """Each of our routines against Numba's own in the same loop, and against NumPy or SciPy."""
    from pymc_block.numerics import normal

    @njit(fastmath={"reassoc", "contract"})
    def ours(job, x, out, rng):
        if job == 0:
            normal.pdf(x, out)
        elif job == 1:
            normal.logs(x, out)
        elif job == 2:
            for t in range(len(x)):
                out[t] = x[t]
            normal.cdf(out)
        elif job == 3:
            normal.uniforms(out, rng)
        else:
            normal.standard_normals(out, rng)

    @njit(fastmath={"reassoc", "contract"})
    def numbas(job, x, out, rng):
        for t in range(len(x)):
            if job == 0:
                out[t] = np.exp(-x[t] * x[t] / 2)
            elif job == 1:
                out[t] = np.log(x[t])
            elif job == 2:
                out[t] = math.erfc(-x[t] / np.sqrt(2)) / 2
            elif job == 3:
                out[t] = rng.random()
            else:
                out[t] = rng.standard_normal()

    rng = np.random.default_rng(0)
    x, out = rng.uniform(0.01, 3, 100_000), np.empty(100_000)
    theirs = {
        "normal density": lambda: np.exp(-x * x / 2, out=out),
        "log": lambda: np.log(x, out=out),
        "normal CDF": lambda: special.ndtr(x, out=out),
        "uniform draws": lambda: rng.random(out=out),
        "normal draws": lambda: rng.standard_normal(out=out),
    }
    for job, (name, library) in enumerate(theirs.items()):
        calls = {f: lambda f=f, job=job: f(job, x, out, rng) for f in (ours, numbas)}
        own, numba, other = best_seconds(calls | {name: library}, rounds=5).values()
        print(
            f"{name}: {1e9 * own / len(x):.1f} ns a value; Numba's takes {numba / own:.1f} times "
            f"as long, and NumPy's or SciPy's {other / own:.1f}"
        )


if __name__ == "__main__":
    parts = {"small": small, "panel": whole_panel, "numerics": numerics}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", pb.BlockWarning)
    for name in arguments.only:
        parts[name](arguments.folder)
