"""Time, memory and mixing of the Gibbs sampler, and what a new process waits for.

python benchmarks/gibbs.py FOLDER [--only panels nuts scaling cold imports]
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import tracemalloc
from unittest.mock import patch

import numpy as np
import xarray as xr
from common import alone, dense_gradient_seconds, load, panel, simulate_market, timed

import pymc_block as pb

OPTIONS = {"likelihood": "studentt", "random_seed": 1, "progressbar": False}
#: The year, the partition and other options; then the most dense gradients and the least ESS.
JOBS = {
    "2020 panel by sector": (2020, "sector", {}, 4, 1500),
    "all values by sector": (None, "sector", {}, 8, 1000),
    "all values by sub-industry": (None, "sub_industry", {"log_likelihood": False}, 15, 400),
}


def least_ess(idata):
    """Of ν and of each distinct correlation."""
    import arviz as az

    rho, several = idata.posterior["rho"].values, idata.constant_data["block_size"].values > 1
    distinct = np.tri(len(several), k=-1, dtype=bool) | np.diag(several)
    series = np.dstack([rho[..., distinct], idata.posterior["nu"].values])
    return float(az.ess(xr.Dataset({"x": (("chain", "draw", "entry"), series)}))["x"].min())


def measure(folder, job, **more):
    """Seconds, the least ESS, the process's peak GB and the result's GB."""
    year, level, options = JOBS[job][:3]
    returns, groups = panel(folder, year) if year else load(folder)
    fit = pb.fit  # imports are not timed
    idata, seconds = timed(fit, returns, groups[level], **OPTIONS, **options, **more)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    names = ["posterior", "log_likelihood", "observed_data", "constant_data"]
    size = sum(x.nbytes for g in names if hasattr(idata, g) for x in idata[g].data_vars.values())
    return seconds, least_ess(idata), peak, size / 1e9


def small_table():
    values, codes, _ = simulate_market(24, 300, 4, np.random.default_rng(0))
    values[0, 0] = np.nan
    return values, codes


def warm_up():
    pb.fit(*small_table(), **OPTIONS)


def panels(folder):
    alone(warm_up)
    results = {job: alone(measure, folder, job) for job in JOBS}
    returns, groups = panel(folder, 2019)
    dense = dense_gradient_seconds(returns.to_numpy(), pb.Partition(groups["sector"]).codes)
    print(f"a dense gradient: {dense:.1f} s")
    for job, (seconds, ess, peak, size) in results.items():
        most, least = JOBS[job][3:]
        print(
            f"{job}: {seconds:.1f} s = {seconds / dense:.1f} dense gradients (at most {most}), "
            f"least ESS {ess:,.0f} (at least {least:,}), peak {peak:.2f} GB "
            f"(at most {1.5 * size + 0.7:.2f}) for a result of {size:.2f} GB"
        )


def nuts(folder):
    """Two chains on two cores give NUTS the same ESS a second as four do, in half the time."""
    from pymc_block.engines.nuts import sampler

    compile_model, compiling = sampler.compile_for_all_data, []

    def timed_compile(*args):
        result, seconds = timed(compile_model, *args)
        compiling.append(seconds)
        return result

    warm_up()
    for job in list(JOBS)[:2]:
        quick, quick_ess = measure(folder, job)[:2]
        with patch.object(sampler, "compile_for_all_data", timed_compile):
            slow, slow_ess = measure(folder, job, method="nuts", chains=2)[:2]
        slow -= compiling[-1]
        print(
            f"{job}: Gibbs ESS {quick_ess:,.0f} in {quick:.1f} s; NUTS ESS {slow_ess:,.0f} in "
            f"{slow:.0f} s after {compiling[-1]:.0f} s of compiling; "
            f"ratio {quick_ess / quick / (slow_ess / slow):.1f} (at least 8)",
            flush=True,
        )


def scaling(folder):
    def cost(n, T):
        values, codes, _ = simulate_market(n, T, 20, rng := np.random.default_rng(0))
        values /= np.sqrt(rng.chisquare(5, (T, 1)) / 5)
        values[rng.random(values.shape) < 0.01] = np.nan
        seconds = timed(pb.fit, values, codes, **OPTIONS)[1]
        tracemalloc.start()
        pb.fit(values, codes, **OPTIONS)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak])

    warm_up()
    base = cost(500, 250)
    print(f"n = 500, T = 250, K = 20, 1% gaps: {base[0]:.1f} s, {base[1] / 1e6:.0f} MB")
    for title, shape in {"variables": (5000, 250), "rows": (500, 2500)}.items():
        time, memory = cost(*shape) / base
        print(f"10 × {title}: time × {time:.1f}, memory × {memory:.1f} (at most 12)")


def process_seconds(script, **environment):
    command = [sys.executable, "-c", script]
    return timed(subprocess.run, command, check=True, env=os.environ | environment)[1]


def cold(folder):
    seconds = {}
    for method in ("auto", "nuts"):
        with tempfile.TemporaryDirectory() as empty:
            np.savez(f"{empty}/table.npz", *small_table())
            seconds[method] = process_seconds(
                f"import numpy as np, pymc_block as pb\n"
                f"pb.fit(*np.load('{empty}/table.npz').values(), method={method!r}, **{OPTIONS})",
                NUMBA_CACHE_DIR=f"{empty}/numba",
                PYTENSOR_FLAGS=f"base_compiledir={empty}/pytensor",
            )
    print(
        f"300 × 24 with one gap, in a new process with empty caches: {seconds['auto']:.1f} s, NUTS "
        f"{seconds['nuts']:.1f} s; ratio {seconds['auto'] / seconds['nuts']:.2f} (at most 0.25)"
    )


def imports(folder):
    scripts = [
        "import numpy as np, pymc_block as pb\n"
        "pb.mle(np.random.default_rng(0).normal(size=(50, 6)), list('aaabbb'))",
        "import pandas, scipy.linalg, scipy.optimize, scipy.sparse",
    ]
    ours, theirs = np.min([[process_seconds(script) for script in scripts] for _ in range(8)], 0)
    print(f"import and mle: {ours:.2f} s against {theirs:.2f}; {ours / theirs:.2f} (at most 1.2)")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (panels, nuts, scaling, cold, imports)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for name in arguments.only:
        parts[name](arguments.folder)
