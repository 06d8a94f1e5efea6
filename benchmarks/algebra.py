"""Time and memory of the block algebra as n grows to a million, with K = 100.

Run as ``python benchmarks/algebra.py``. It fails if a cost grows faster than linearly in n, or
if the whole process needs 500 MB.
"""

import resource
import sys
import tracemalloc

import numpy as np
import pandas as pd
from common import median_seconds

import pymc_block as pb

K = 100
SIZES = [10_000, 30_000, 100_000, 300_000, 1_000_000]
MOST_MB = 500
#: Linear growth has exponent 1. The rest allows for vectors that outgrow the processor's cache.
MOST_EXPONENT = 1.15
#: A rotation has to reorder its vector, and the cache makes even NumPy's own reordering steeper
#: than linear over these sizes. The two are printed side by side, and only their memory is checked.
CACHE_BOUND = ["rotation", "b[order] alone"]


def operations(n):
    rng = np.random.default_rng(0)
    root, lam = rng.normal(size=(K, 2 * K)), rng.uniform(0.5, 1.5, K)
    A, labels, b = root @ root.T / K, rng.permutation(n) % K, rng.normal(size=n)
    B = pb.BlockMatrix(A, lam, labels)
    np.testing.assert_allclose(B @ B.solve(b), b, atol=1e-9)
    return {
        "build": lambda: pb.BlockMatrix(A, lam, labels).partition.indicator,
        "inverse": B.inv,
        "logarithm": B.log,
        "determinant": B.logdet,
        "solve": lambda: B.solve(b),
        "product": lambda: B @ b,
        "rotation": lambda: B.rotate(b),
        "b[order] alone": lambda: b[B.partition.indicator.indices],
    }


def allocated_mb(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def process_mb():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def show(title, costs):
    """Print a table of costs, and return the power of n with which each grows."""
    table = pd.DataFrame(costs)
    table["exponent"] = np.polyfit(np.log(SIZES), np.log(table.T), 1)[0]
    print(f"{title} by n, with K = {K}\n{table.round(2).to_string()}\n")
    return table["exponent"]


def main():
    imported, ms, mb = process_mb(), {}, {}
    for n in SIZES:
        calls = operations(n)
        ms[n] = {name: 1e3 * median_seconds(call, budget=0.3) for name, call in calls.items()}
        mb[n] = {name: allocated_mb(call) for name, call in calls.items()}

    exponents = pd.concat([show("Milliseconds", ms).drop(CACHE_BOUND), show("MB allocated", mb)])
    too_steep = list(exponents.index[exponents > MOST_EXPONENT])
    print(f"Peak memory of the process: {process_mb():.0f} MB, of which imports {imported:.0f} MB")
    if too_steep:
        sys.exit(f"faster than linear growth: {', '.join(too_steep)}")
    if process_mb() >= MOST_MB:
        sys.exit(f"the process needed {MOST_MB} MB or more")


if __name__ == "__main__":
    main()
