import os

import arviz as az
import numpy as np
import xarray as xr

import pymc_block as pb
from tests.oracles import dense_correlation

CODES = np.array([2, 0, 1, 0, 2, 2, 0, 0, 3, 3])
RHO = np.array(
    [[0.5, 0.3, 0.2, 0.0], [0.3, 1, 0.1, 0.2], [0.2, 0.1, 0.4, -0.1], [0.0, 0.2, -0.1, -0.3]]
)
SAMPLE = ["chain", "draw"]
#: Every test that samples must pass whatever this is.
SEED = int(os.environ.get("TEST_SEED", 1))
QUIET = {"random_seed": SEED, "progressbar": False}


def quick_fit(data, blocks, **options):
    return pb.fit(data, blocks, **{"draws": 50, "chains": 2, **QUIET, **options})


def dense_draws(idata, codes):
    """The mean, the covariance and ν of each draw."""
    names = ["rho", "sigma", "mu", "nu"]
    flat = {k: np.concatenate(idata.posterior[k].values) for k in names if k in idata.posterior}
    for d, (rho, sigma) in enumerate(zip(flat["rho"], flat["sigma"], strict=True)):
        mu, nu = (flat[k][d] if k in flat else 0 * sigma if k == "mu" else None for k in names[2:])
        yield mu, dense_correlation(rho, codes) * np.outer(sigma, sigma), nu


def load(path):
    loaded = az.from_netcdf(str(path))
    return loaded.load() if isinstance(loaded, xr.DataTree) else loaded
