"""Time, memory and accuracy on real data.

python benchmarks/panel.py FOLDER [--only exact scaling sectors sub-industries gaps mouse tails]
"""

import argparse
import resource
import tracemalloc
from functools import partial

import arviz as az
import numpy as np
from common import (
    alone,
    dense_gradient_seconds,
    held_out_split,
    load,
    panel,
    simulate_market,
    timed,
)

import pymc_block as pb

QUIET = {"random_seed": 1, "progressbar": False}
LEVELS = ["sector", "industry_group", "industry", "sub_industry"]


def held_out_score(returns, blocks, **options):
    train, test = held_out_split(returns)
    idata = pb.fit(train, blocks, center=False, log_likelihood=False, **QUIET, **options)
    return pb.log_predictive(idata, test).mean() / returns.shape[1], idata


def describe(title, idata, seconds):
    stats, rho = idata.sample_stats, idata.posterior["rho"]
    ess = float(az.ess(idata, var_names=["rho"])["rho"].min())
    print(
        f"{title}: {seconds:.0f} s, {int(stats['diverging'].sum())} divergences, "
        f"{float(stats['n_steps'].mean()):.2f} steps a draw, least bulk ESS {ess:.0f} of "
        f"{rho[..., 0, 0].size}, doubts: {idata.posterior.attrs['doubts'] or None}"
    )


def nuts(title, data, blocks, draws=500, **options):
    run = partial(pb.fit, data, blocks, method="nuts", chains=2, **QUIET, **options)
    idata, seconds = timed(run, draws=draws)
    describe(title, idata, seconds)
    return idata, seconds


def measure(folder, job):
    """Seconds and the process's peak GB for one job."""
    returns, groups = panel(folder, 2019)
    if job == "comparison":
        partitions = groups[LEVELS].assign(one="all")
        result, seconds = timed(pb.compare_partitions, returns, partitions, **QUIET)
        print(result)
    else:
        seconds = timed(pb.fit, returns, groups["sub_industry"], draws=1000, chains=1, **QUIET)[1]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def exact(folder):
    measured = {
        job: alone(measure, folder, job) for job in ("comparison", "1,000 draws at K = 144")
    }
    returns, groups = panel(folder, 2019)
    dense = dense_gradient_seconds(returns.to_numpy(), pb.Partition(groups["sector"]).codes)
    for job, (seconds, peak) in measured.items():
        print(f"{job}: {seconds:.1f} s = {seconds / dense:.2f} dense gradients, {peak:.2f} GB")
    blocks = groups["sub_industry"]
    print(f"held-out score: {held_out_score(returns, blocks, draws=1)[0]:.4f}")
    posterior = pb.fit(returns, blocks, draws=250, log_likelihood=False, **QUIET).posterior
    between = np.triu_indices(posterior.sizes["block"], 1)
    mean = posterior["rho"].mean(["chain", "draw"]).values[between].mean()
    two_stage = pb.mle(returns, blocks, two_stage=True).rho[between].mean()
    print(f"average between-block correlation: {mean:.4f}, two-stage {two_stage:.4f}")


def scaling(folder):
    def cost(function, n, T):
        values, codes, _ = simulate_market(n, T, 20, np.random.default_rng(0))
        blocks = codes if function is pb.fit else {"fine": codes, "coarse": codes // 4}
        seconds = min(timed(function, values, blocks, **QUIET)[1] for _ in range(2))
        tracemalloc.start()
        function(values, blocks, **QUIET)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak])

    for function in (pb.fit, pb.compare_partitions):
        base = cost(function, 500, 250)
        for title, shape in {"variables": (5000, 250), "rows": (500, 2500)}.items():
            time, memory = cost(function, *shape) / base
            print(f"{function.__name__}, 10 × {title}: time × {time:.1f}, memory × {memory:.1f}")


def sectors(folder):
    returns, groups = panel(folder, 2019)
    rho = nuts("2019 by sector", returns, groups["sector"])[0].posterior["rho"]
    error = abs(rho.mean(["chain", "draw"]).values - pb.mle(returns, groups["sector"]).rho)
    print(f"distance to the MLE: {error.mean():.4f} on average, {error.max():.4f} at most")


def sub_industries(folder):
    returns, groups = panel(folder, 2019)
    nuts("2019 by sub-industry", returns, groups["sub_industry"], draws=1000)


def gaps(folder):
    returns, groups = load(folder)
    for _ in range(2):  # the first round may compile
        complete = nuts("complete columns", returns.dropna(axis=1), groups["sector"])[1]
        everything = nuts("all values", returns, groups["sector"])[1]
        print(f"ratio: {everything / complete:.2f}")


def mouse(folder):
    values, groups = load(folder, "mouse_liver")
    nuts("mouse liver", values, groups["module_signed"])


def tails(folder):
    returns, groups = panel(folder, 2020)
    run = partial(held_out_score, returns, groups["sector"], method="nuts", draws=500, chains=2)
    (score, idata), seconds = timed(run, likelihood="studentt")
    describe("2020 by sector, Student-t", idata, seconds)
    print(
        f"held-out score {score:.4f}, normal {run()[0]:.4f}, nu {idata.posterior['nu'].mean():.1f}"
    )


if __name__ == "__main__":
    parts = [exact, scaling, sectors, sub_industries, gaps, mouse, tails]
    parts = {part.__name__.replace("_", "-"): part for part in parts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments.folder)
