"""Problems on which two engines must agree, and the measure of their agreement."""

import numpy as np

import pymc_block as pb
from tests.oracles import simulate
from tests.workflow.helpers import CODES, RHO


def problem(rng, T=40, nu=None, gaps=0.0, codes=CODES, rho=RHO, center=True):
    """Few rows, so that the prior matters, in unequal units. With gaps, one column is short."""
    x = simulate(rho, codes, T, rng)
    if nu:
        x /= np.sqrt(rng.chisquare(nu, (T, 1)) / nu)
    x = x * rng.uniform(1, 1.5, len(codes)) * (1.0 + codes) + 3 * center
    if gaps:
        x[rng.random(x.shape) < gaps] = x[: T // 2, 3] = x[-5:, codes == 2] = x[7] = np.nan
    return x


def fixed_center(codes=CODES, rho=RHO):
    return pb.BlockMatrix.from_correlation(rho / 2, codes)


def _moments(idata, name):
    """For each entry: the mean and the deviation, with their Monte Carlo errors."""
    x = idata.posterior[name].values
    x = x.reshape(-1, int(np.prod(x.shape[2:])))
    x = (
        np.log(x) if name in ("sigma", "nu") else x
    )  # their tails are too long for a stable variance
    sd = x.std(axis=0)
    for series, value in ((x, x.mean(axis=0)), ((x - x.mean(axis=0)) ** 2 / (2 * sd), sd)):
        runs = series[: len(x) // 50 * 50].reshape(50, -1, x.shape[1]).mean(axis=1)
        yield value, runs.std(axis=0, ddof=1) / np.sqrt(50), sd


def discrepancies(first, second):
    """The differences of all means and deviations in Monte Carlo errors, and those errors in
    posterior deviations, which says how small a fault would show."""
    assert set(first.posterior) == set(second.posterior)
    z, errors = [], []
    for name in sorted({"rho", "sigma", "mu", "nu"} & set(first.posterior)):
        for (a, ea, sd), (b, eb, _) in zip(
            _moments(first, name), _moments(second, name), strict=True
        ):
            z.append((a - b) / np.hypot(ea, eb))
            errors.append(np.hypot(ea, eb) / sd)
    return np.concatenate(z), np.concatenate(errors)
