"""How often 90% intervals for the correlations and the scales hold the truth.

python benchmarks/calibration.py METHOD [--repeats N] [--rough] [--levels] [--only TEXT]

With the default prior the truth is drawn from a factor model that the prior does not know. With a
fixed prior it is drawn from that prior (simulation-based calibration), and its rank among the
draws must be uniform. With --rough, rows are Student-t with 5 degrees of freedom, and 10% of the
cells are missing. With --levels, the fit gets a categorical covariate that has no effect, and half
as many levels as there are rows.
"""

import argparse
from functools import partial

import numpy as np
from common import market_rho, simulate_rows
from scipy import stats

import pymc_block as pb

STRENGTH = 10


def negative_rho(sizes, rng):
    """Loadings of both signs, and negative correlations within the small blocks."""
    loading = rng.uniform(0.1, 0.3, len(sizes)) * rng.choice([-1, 1], len(sizes))
    return np.outer(loading, loading) + np.diag(np.where(sizes < 6, -0.5 / sizes, 0.1))


def separate_rho(sizes, rng):
    """Tight blocks that hardly covary, so that their residual variances decide the result."""
    return 0.04 + np.diag(rng.uniform(0.2, 0.55, len(sizes)) - 0.04)


def default_case(sizes, T, rng, truth=None):
    codes = np.repeat(np.arange(len(sizes)), sizes)
    rho = truth(sizes, rng) if truth else market_rho(len(sizes), rng)
    return simulate_rows(rho, codes, T, rng), codes, rho, rng.lognormal(size=len(codes)), {}


def fixed_case(sizes, T, rng):
    codes, K = np.repeat(np.arange(len(sizes)), sizes), len(sizes)
    center = pb.BlockMatrix.from_correlation(np.full((K, K), 0.1) + 0.1 * np.eye(K), codes)
    A = stats.invwishart(K + 1 + STRENGTH, STRENGTH * center.A).rvs(random_state=rng)
    dof = STRENGTH * np.maximum(sizes - 1, 1)
    d, b = pb.BlockMatrix(A, dof * center.lam / rng.chisquare(dof + 2), codes).to_entries()
    rho = b / np.sqrt(np.outer(d, d))
    options = {"kind": "covariance", "prior_center": center, "prior_strength": STRENGTH}
    return simulate_rows(rho, codes, T, rng), codes, rho, np.sqrt(d)[codes], options


UNEQUAL = np.array([600, 200, 50, 20, 10, 5, 4, 3, 3, 2, 2, 2, 2, 2, 1, 1])
MANY = np.geomspace(2, 110, 144).round().astype(int)
CASES = {
    "fixed prior, n = 907, T = 30": partial(fixed_case, UNEQUAL, 30),
    "n = 1,000, T = 50, K = 20": partial(default_case, np.full(20, 50), 50),
    "sizes 1 to 600, T = 100": partial(default_case, UNEQUAL, 100),
    "negative correlations, T = 100": partial(
        default_case, np.tile([2, 3, 5, 30], 5), 100, truth=negative_rho
    ),
    "separate blocks, K = 30, T = 90": partial(
        default_case, np.tile([3, 6, 25], 10), 90, truth=separate_rho
    ),
    "K = 4, n = 1,200, T = 252": partial(default_case, np.full(4, 300), 252),
    f"K = 144, n = {MANY.sum():,}, T = 252": partial(default_case, MANY, 252),
}


def ranks(case, method, rough, levels, seed):
    """The share of the draws below the truth: for ρ within blocks and between them, and for σ."""
    z, codes, rho, sigma, options = case(rng := np.random.default_rng(seed))
    x = z * sigma + (mu := rng.normal(size=len(codes)))
    if rough:
        x = mu + z * sigma / np.sqrt(rng.chisquare(5, (len(z), 1)) / 5)
        x[rng.random(x.shape) < 0.1], options["likelihood"] = np.nan, "studentt"
    if levels:
        options["covariates"] = {"site": [f"s{t // 2}" for t in range(len(x))]}
    options |= {"draws": 500, "chains": 1, "tune": 200, "log_likelihood": False}
    idata = pb.fit(x, codes, method=method, random_seed=seed, progressbar=False, **options)
    rank = (idata.posterior["rho"].values[0] < rho).mean(axis=0)
    scales = (idata.posterior["sigma"].values[0] < sigma).mean(axis=0)
    return np.diag(rank)[np.bincount(codes) > 1], rank[np.triu_indices(len(rho), 1)], scales


def main(method, repeats, rough, levels, only):
    for title, case in CASES.items():
        if only not in title:
            continue
        if (method == "nuts" and title.startswith("K =")) or (rough and title.startswith("fixed")):
            continue
        count = repeats // 5 if title.startswith("K = 144") else repeats
        results = [ranks(case, method, rough, levels, seed) for seed in range(count)]
        line = f"{title} ({count}):"
        for name, rank in zip(
            ["within", "between", "sigma"], map(np.array, zip(*results, strict=True)), strict=True
        ):
            covered = 100 * (abs(rank - 0.5) < 0.45).mean(axis=1)
            line += f" {name} {covered.mean():.1f} ± {stats.sem(covered):.1f}%"
            if title.startswith("fixed"):  # one entry per data set keeps the ranks independent
                picked = rank[np.arange(count), np.arange(count) % rank.shape[1]]
                line += f" (uniform ranks: p = {stats.kstest(picked, 'uniform').pvalue:.2f})"
        print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", choices=["exact", "gibbs", "nuts"])
    parser.add_argument("--rough", action="store_true")
    parser.add_argument("--levels", action="store_true")
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--only", default="", help="run the cases whose title holds this")
    main(**vars(parser.parse_args()))
