"""Nested priors, latent blocks and related rows: their calibration, scores, mixing and speed.

    python benchmarks/hierarchies.py {ranks,refits,ranking,mixing,coverage,speed}
    python benchmarks/hierarchies.py market FOLDER

Where many tables are fitted, nutpie compiles the model once and takes each table in turn.
"""

import argparse
import warnings

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from common import best_seconds, gradient_call, held_out_split, load, simulate_rows
from sample import least_ess
from scipy import special, stats

import pymc_block as pb

QUIET = {"chains": 2, "progressbar": False}
CODES = np.arange(30) // 10
RHO = 0.15 + np.diag([0.45, 0.3, 0.2])


def refit(compiled, seed, chains=2, draws=500, **data):
    options = {"draws": draws, "chains": chains, "tune": 300, "seed": seed, "progress_bar": False}
    return nutpie.sample(compiled.with_data(**data), **options).posterior


def ranks(args):
    """Simulation-based calibration (Talts et al., 2018), of a learned centre and strength."""
    fine, T, repeats = np.arange(12) // 3, 25, args.repeats or 200
    with pm.Model() as model:
        coarse = pb.BlockCorrelationPrior("coarse", fine // 2, center=0.2, strength=10)
        strength = pm.Gamma("strength", 4, 0.1)
        rho = pb.BlockCorrelationPrior("rho", fine, center=coarse, strength=strength)
        x = pb.BlockMvNormal("x", rho=rho, partition=fine, observed=pm.Data("y", np.ones((T, 12))))
    *truths, tables = pm.draw([coarse, strength, rho, x], repeats, random_seed=1)
    compiled, found = nutpie.compile_pymc_model(model), []

    def entries(coarse, strength, rho):
        parts = [x[(..., *np.tril_indices(x.shape[-1]))] for x in (coarse, rho)]
        return np.concatenate([*parts, np.asarray(strength)[..., None]], axis=-1)

    for seed, table in enumerate(tables):
        posterior = refit(compiled, seed, y=table)
        draws = entries(*(posterior[x].values[:, ::5] for x in ("coarse", "strength", "rho")))
        found.append((draws < entries(*(x[seed] for x in truths))).mean(axis=(0, 1)))
    p = [stats.kstest(x, "uniform").pvalue for x in np.transpose(found)]
    covered = (np.abs(np.array(found) - 0.5) < 0.45).mean()
    print(f"{len(p)} quantities: least p of uniform ranks {min(p):.3f}, the strength's {p[-1]:.2f}")
    print(f"90% intervals cover {covered:.1%}")


def market(args):
    """Held-out rows of the 2019 S&P 500 by industry, under three priors."""
    returns, groups = load(args.folder, "sp500_2019_2023")
    returns = returns[returns.index.str.startswith("2019")].dropna(axis=1)
    (train, test), groups = held_out_split(returns), groups.loc[returns.columns]
    sector, industry, scores = groups["sector"], groups["industry"], {}
    for name in [args.only] if args.only else ["nested", "centred on the MLE by sector", "flat"]:
        with pm.Model():
            prior = {"partials": "uniform"}
            if name != "flat":
                prior = {"strength": pm.Gamma("strength", 2, 0.02)}
                prior["center"] = pb.mle(train, sector, center=False)
            if name == "nested":
                prior["center"] = pb.BlockCorrelationPrior("coarse", sector, partials="uniform")
            rho = pb.BlockCorrelationPrior("rho", industry, **prior)
            sigma = pb.BlockScalePrior("sigma", industry, rho=rho)
            pb.BlockMvNormal("x", rho=rho, sigma=sigma, partition=industry, observed=train)
            idata = pb.sample(500, random_seed=1, **QUIET)
            scores[name] = pb.log_predictive(idata, test) / test.shape[1]
        names = [x for x in ("rho", "sigma", "coarse", "strength") if x in idata.posterior]
        gain = next(iter(scores.values())) - scores[name]
        print(
            f"{name}: score {scores[name].mean():.4f}, {gain.mean():.4f} ± {gain.sem():.4f} below "
            f"the first; {idata.posterior.attrs['sampling_time']:.0f} s; least ESS",
            {x: round(least_ess(idata, x)) for x in names},
            flush=True,
        )


def simulate_counts(family, rate, seed=0):
    """45 × 30 counts with this mean, or as many successes on average in twice as many trials."""
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 0.3, 30) + 0.7 * simulate_rows(RHO, CODES, 45, rng)
    if family == "binomial":
        return rng.binomial(2 * rate, special.expit(effects))
    return rng.poisson(rate * np.exp(effects) / np.exp(effects).mean())


def glmm(family, rate, y, blocks=CODES, kept=None, **options):
    kept = np.ones(y.shape, bool) if kept is None else kept
    with pm.Model() as model:
        rho, tau = pb.BlockCorrelationPrior("rho", blocks), pm.HalfNormal("tau")
        z = pb.BlockMvNormal("z", rho=rho, sigma=tau, partition=blocks, shape=y.shape, **options)
        eta = pm.Normal("a", 0, 5, shape=30) + z
        eta, y = (eta, y) if kept.all() else (eta[np.nonzero(kept)], y[kept])
        if family == "binomial":
            pm.Binomial("y", 2 * rate, logit_p=eta, observed=y)
        else:
            pm.Poisson("y", np.exp(eta), observed=y)
    return model


def mixing(args):
    for rate in [int(args.only)] if args.only else [1, 5, 100]:
        for seed in range(args.repeats or 3):
            model = glmm("poisson", rate, simulate_counts("poisson", rate, seed))
            idata = pb.sample(500, model=model, random_seed=seed, **QUIET)
            ess = {x: round(least_ess(idata, x)) for x in ("rho", "tau", "a", "z")}
            attrs, diverging = idata.posterior.attrs, int(idata.sample_stats["diverging"].sum())
            print(
                f"mean count {rate}: least ESS {ess}, {diverging} divergences, "
                f"{attrs['gradients']:,} gradients, {attrs['coordinates']}",
                flush=True,
            )


def score_left_out(posterior, family, rate, y, rows, columns):
    """By dense conditioning on the rest of each row, and a fine grid."""
    grid, found = np.linspace(-5, 5, 1001)[:, None], []
    parts = (posterior[x].values for x in ("rho", "tau", "a", "z"))
    for rho, tau, a, z in zip(*(x.reshape(-1, *x.shape[2:]) for x in parts), strict=True):
        P = np.linalg.inv(tau**2 * np.where(np.eye(30), 1, rho[CODES][:, CODES]))
        precision = P.diagonal()[columns]
        mean = z[rows, columns] - (z @ P)[rows, columns] / precision
        eta, count = a[columns] + grid, y[rows, columns]
        each = count * eta - np.exp(eta) - special.gammaln(count + 1)
        if family == "binomial":
            each = count * eta - 2 * rate * np.log1p(np.exp(eta))
            each += np.log(special.comb(2 * rate, count))
        each += (np.log(precision / (2 * np.pi)) - precision * (grid - mean) ** 2) / 2
        found.append(special.logsumexp(each, axis=0) + np.log(0.01))
    return special.logsumexp(found, axis=0) - np.log(len(found))


def refits(args):
    """Each refit lacks one cell in every row."""
    for family, rate in [("poisson", 1), ("poisson", 55), ("binomial", 5)]:
        y = simulate_counts(family, rate)
        with glmm(family, rate, y):
            result, errors = pb.loo(pb.sample(500, random_seed=1, **QUIET), progressbar=False), []
        for fold in range(args.repeats or 3):
            kept, cells = np.ones(y.shape, bool), (np.arange(45), (7 * np.arange(45) + fold) % 30)
            kept[cells] = False
            idata = pb.sample(500, model=glmm(family, rate, y, kept=kept), random_seed=1, **QUIET)
            truth = score_left_out(idata.posterior, family, rate, y, *cells)
            errors += list(result["elpd_cell"].values[cells] - truth)
        print(
            f"{family}, mean count {rate}: loo less refits {np.mean(errors):.4f} ± "
            f"{stats.sem(errors):.4f} a cell, of {len(errors)} cells; Pareto k above 0.7 in "
            f"{float((result['pareto_k'] > 0.7).mean()):.2%}",
            flush=True,
        )


def ranking(args):
    rivals = {"true": CODES, "one block": 0 * CODES, "shuffled": np.arange(30) % 3}
    rivals["two merged"] = CODES.clip(1)
    y, results = simulate_counts("poisson", 5), {}
    for name, blocks in rivals.items():
        with glmm("poisson", 5, y, blocks):
            results[name] = pb.loo(pb.sample(500, random_seed=1, **QUIET), progressbar=False)
    print(az.compare(results)[["elpd_diff", "dse"]])


def coverage(args):
    """90% intervals of rho, with the rows' dependence learned and with it ignored."""
    T, codes, repeats = 50, np.arange(12) // 4, args.repeats or 150
    lags, rng = abs(np.arange(T)[:, None] - np.arange(T)), np.random.default_rng(0)
    # The rows' covariance as a function of its parameter, that parameter, and the data's shape.
    cases = {
        "AR(1) at 0.7": (lambda r: r**lags, 0.7, (T, 12)),
        "five siblings": (lambda r: r + (1 - r) * np.eye(5), 0.5, (T // 5, 5, 12)),
    }

    def compiled(rowcov, shape):
        with pm.Model() as model:
            given = {"mu": pm.Normal("mu", 0, 5, shape=12), "partition": codes}
            given["rho"] = pb.BlockCorrelationPrior("rho", codes, partials="uniform")
            given["sigma"] = pm.LogNormal("sigma", shape=12)
            given["observed"] = pm.Data("y", np.ones(shape))
            if rowcov is None:
                pb.BlockMvNormal("x", **given)
            else:
                pb.BlockMatrixNormal("x", rowcov=rowcov(pm.Uniform("r")), **given)
        return nutpie.compile_pymc_model(model)

    ignoring = compiled(None, (T, 12))
    for case, (rowcov, r, shape) in cases.items():
        models, hits = [(compiled(rowcov, shape), shape), (ignoring, (T, 12))], []
        for seed in range(repeats):
            y = np.linalg.cholesky(rowcov(r)) @ simulate_rows(RHO, codes, T, rng).reshape(shape)
            fits = [refit(x, seed, chains=1, draws=400, y=y.reshape(to)) for x, to in models]
            low, high = np.quantile([x["rho"].values for x in fits], [0.05, 0.95], axis=(1, 2))
            hits.append(((low < RHO) & (high > RHO))[:, *np.tril_indices(3)].mean(axis=1))
        for name, x in zip(["modelled", "ignored"], np.transpose(hits), strict=True):
            print(f"{case}, {name}: {x.mean():.1%} ± {stats.sem(x):.1%}", flush=True)


def speed(args):
    """One gradient, with the rows' autocorrelation and all scales free."""
    n, T, codes = 1000, 200, np.arange(1000) // 100
    y, calls = np.random.default_rng(0).normal(size=(T, n)), {}
    for name in ("ours", "pm.MatrixNormal"):
        with pm.Model() as model:
            rowcov = pm.Uniform("r") ** abs(np.arange(T)[:, None] - np.arange(T))
            rho, sigma = pb.BlockCorrelationPrior("rho", codes), pm.LogNormal("sigma", shape=n)
            if name == "ours":
                given = {"rho": rho, "sigma": sigma, "partition": codes}
                pb.BlockMatrixNormal("x", rowcov=rowcov, observed=y, **given)
            else:
                colcov = pb.to_dense(rho, codes, sigma)
                pm.MatrixNormal("x", np.zeros((T, n)), rowcov=rowcov, colcov=colcov, observed=y)
        calls[name] = gradient_call(model)
    ours, dense = best_seconds(calls, rounds=5).values()
    print(f"{1000 * ours:.1f} ms, against {1000 * dense:.0f} ms: {dense / ours:.0f} times as fast")


if __name__ == "__main__":
    parts = {x.__name__: x for x in (ranks, market, mixing, refits, ranking, coverage, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--only", help="one prior of the market, or one mean count")
    warnings.simplefilter("always", pb.BlockWarning)
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
