"""Counts and censored values: coverage, speed, scaling, and a comparison with pyPLNmodels.

python benchmarks/counts.py coverage | scaling | peer_coverage
python benchmarks/counts.py speed | peer  FOLDER
"""

import sys
import warnings
from contextlib import redirect_stdout
from importlib.util import find_spec

import arviz as az
import numpy as np
import pandas as pd
from common import dense_gradient_seconds, load, panel, simulate_rows, timed

import pymc_block as pb
from pymc_block.algebra.lowrank import Design, LowRank
from pymc_block.model.counts.rows import CountRows
from pymc_block.model.factors.rows import FactorRows
from pymc_block.tables.table import Counts
from pymc_block.workflow.stored import Fit

QUIET = {"progressbar": False, "random_seed": 1}
#: The mean log rates that give about 5% and 65% zeros, and the shares that are censored.
CASES = [("poisson", 2.15), ("poisson", -1.1), ("censored", 0.2), ("censored", 0.8)]


def simulate(kind, level, rng, T=200, n=24, K=4):
    """A table with one covariate, the options of its fit, and the true rho and beta."""
    codes, dose = np.arange(n) % K, rng.normal(size=T)
    loadings = rng.uniform(0.2, 0.5, K)
    rho = np.outer(loadings, loadings) + np.diag(rng.uniform(0.15, 0.35, K))
    beta = rng.normal(0, 0.3, K)[codes] + rng.normal(0, 0.2, n)
    z = simulate_rows(rho, codes, T, rng) * rng.uniform(0.7, 1.3, n) + np.outer(dose, beta)
    z += rng.normal(0, 0.3, n)
    if kind == "poisson":
        exposure = rng.lognormal(0, 0.4, T)
        data = rng.poisson(exposure[:, None] * np.exp(level + z))
        options = {"likelihood": kind, "exposure": exposure}
    else:
        limit = np.quantile(z, level)
        data, options = z.clip(limit), {"censored": (limit, None)}
    return data, codes, options | {"covariates": dose}, rho, beta


def coverage(repeats=80, size="small"):
    """``size="large"`` has the two harder cases, with 400 × 100 values in eight blocks."""
    shape = (200, 24, 4) if size == "small" else (400, 100, 8)
    for kind, level in CASES if size == "small" else CASES[1::2]:
        rng, found = np.random.default_rng(1), []
        for _ in range(int(repeats)):
            data, codes, options, rho, beta = simulate(kind, level, rng, *shape)
            draws = pb.fit(data, codes, **options, chains=1, draws=600, tune=100, **QUIET).posterior

            def covers(name, truth, draws=draws):
                low, high = np.quantile(draws[name].values[0], [0.05, 0.95], axis=0)
                return (low < truth) & (truth < high)

            of_rho = covers("rho", rho)[np.triu_indices(len(rho))].mean()
            found.append([(data == data.min()).mean(), of_rho, covers("beta", beta).mean()])
        (share, *mean), error = np.mean(found, axis=0), np.std(found, axis=0) / len(found) ** 0.5
        print(
            f"{kind}, {share:.0%} at the least value: 90% intervals cover "
            f"rho {mean[0]:.1%} ± {error[1]:.1%}, beta {mean[1]:.1%} ± {error[2]:.1%}"
        )


def least_ess(idata, name):
    return float(az.ess(idata, var_names=[name])[name].min())


def speed(folder, yardstick="yes"):
    gut, taxa = load(folder, "gut")
    kelp, groups = load(folder, "kelp")
    jobs = {
        "gut": (gut, taxa["family"], {"likelihood": "poisson", "exposure": gut.sum(axis=1)}),
        "kelp": (kelp, groups["phylum"], {"censored": (0, None)}),
    }
    seconds = {}
    for name, (data, blocks, options) in jobs.items():
        pb.fit(data, blocks, **options, draws=2, tune=1, chains=1, **QUIET)
        idata, seconds[name] = timed(pb.fit, data, blocks, **options, **QUIET)
        ess = {x: round(least_ess(idata, x)) for x in ("rho", "mu", "sigma")}
        print(f"{name}: {seconds[name]:.1f} s, least ESS {ess}", idata.posterior.attrs["warnings"])
    if yardstick == "yes":
        returns, labels = panel(folder, 2019)
        dense = dense_gradient_seconds(returns.to_numpy(), pd.factorize(labels["sector"])[0])
        print({name: f"{x / dense:.1f} dense gradients" for name, x in seconds.items()})


def scaling():
    for kind, level in CASES[1::2]:
        seconds = []
        for T, n in [(200, 24), (200, 60), (2000, 60), (200, 600)]:
            data, codes, options, *_ = simulate(kind, level, np.random.default_rng(1), T, n)
            seconds.append(timed(pb.fit, data, codes, **options, chains=1, draws=200, **QUIET)[1])
        rows, columns = np.array(seconds[2:]) / seconds[1]
        print(f"{kind}: ten times the rows costs {rows:.1f}, and the variables {columns:.1f}")


def cell_score(model, values):
    """The mean log probability of each cell given the rest of its row, by importance sampling."""
    logs = model[np.resize(np.arange(len(model)), 1000)].cell_log_density(values)
    top = logs.min(axis=0)
    return top - np.log(np.exp(top - logs).mean(axis=0))


def one_matrix(mean, covariance, exposure):
    """The Poisson-lognormal rows with this mean and dense covariance."""
    n, (values, vectors) = len(mean), np.linalg.eigh(covariance)
    noise = max(values[0] / 2, 1e-3)  # a model of low rank has none
    loadings = vectors * np.sqrt(np.maximum(values - noise, 1e-9))
    design = Design(pb.Partition([0] * n), np.zeros((1, n)), loadings[None])
    rows = FactorRows.of(LowRank(np.full((1, n), noise), design, np.eye(n + 1)[None]), mean[None])
    return CountRows(rows, Counts(np.ones(n, bool), exposure[:, None], True))


def peer(folder):
    gut, taxa = load(folder, "gut")
    held_out = np.arange(len(gut)) % 5 == 4
    train, test = gut[~held_out], gut[held_out].to_numpy(float)
    depth, new_depth = train.sum(axis=1), test.sum(axis=1)
    options = {"likelihood": "poisson", "exposure": depth} | QUIET
    models = {}
    for name, blocks in {
        "BlockFactors": pb.BlockFactors(taxa["family"]),
        "plain blocks": taxa["family"],
    }.items():
        pb.fit(train, blocks, **options, draws=2, tune=1, chains=1)
        idata, seconds = timed(pb.fit, train, blocks, **options)
        mean = Fit.read(idata).values("mu").mean(axis=0)
        models[name] = mean, pb.covariance(idata).to_dense(), seconds
    if find_spec("pyPLNmodels"):
        from pyPLNmodels import Pln, PlnDiag, PlnNetwork, PlnPCA

        offsets = np.log(np.tile(depth.to_numpy(float)[:, None], train.shape[1]))
        known = {"endog": train.to_numpy(), "offsets": offsets}
        peers = {"Pln": Pln(**known), "PlnDiag": PlnDiag(**known)}
        peers |= {f"PlnPCA, rank {q}": PlnPCA(**known, rank=q) for q in (10, 40)}
        peers |= {
            f"PlnNetwork, penalty {x}": PlnNetwork(**known, penalty=x) for x in (10, 30, 100, 300)
        }
        for name, model in peers.items():
            with redirect_stdout(None):
                seconds = timed(model.fit, maxiter=2000)[1]
            covariance = np.asarray(model.covariance)
            covariance = np.diag(covariance) if covariance.ndim == 1 else covariance
            models[name] = np.asarray(model.coef)[0], covariance, seconds
    best = None
    for name, (mean, covariance, seconds) in models.items():
        rows = cell_score(one_matrix(mean, covariance, new_depth), test).mean(axis=1)
        best = rows if best is None else best
        error = (rows - best).std() / len(rows) ** 0.5
        print(f"{name}: {rows.mean():.3f} a cell (difference ± {error:.3f}), {seconds:.1f} s")


def peer_coverage(repeats=15):
    from pyPLNmodels import Pln

    for kind, level in CASES[:2]:
        rng, found = np.random.default_rng(1), []
        for _ in range(int(repeats)):
            data, _, options, _, beta = simulate(kind, level, rng)
            offsets = np.log(np.tile(options["exposure"][:, None], data.shape[1]))
            with redirect_stdout(None):
                model = Pln(data, exog=options["covariates"][:, None], offsets=offsets).fit()
            low, high = (np.asarray(x)[-1] for x in model.get_confidence_interval_coef(alpha=0.1))
            found.append(((low < beta) & (beta < high)).mean())
        error = np.std(found) / len(found) ** 0.5
        print(f"Pln, mean log rate {level}: beta is covered {np.mean(found):.1%} ± {error:.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.BlockWarning)
    jobs = (coverage, speed, scaling, peer, peer_coverage)
    {job.__name__: job for job in jobs}[sys.argv[1]](*sys.argv[2:])
