import numpy as np
import pandas as pd

import pymc_block as pb
from tests.oracles import simulate

NAMES = [f"s{i}" for i in range(13)]
LABELS = pd.Series(list("abcabcabcaabd"), NAMES)
CODES = pb.Partition(LABELS).codes
STRUCTURES = {"blocks": LABELS, "factors": pb.BlockFactors(LABELS)}


def track(*args, **options):
    return pb.track(*args, **{"progressbar": False, **options})


def equicorrelated(within, between, K=4):
    return between + (within - between) * np.eye(K)


def market(rng, T=100, gaps=True):
    """With gaps, one series starts late, one pauses, one ends, and one day is empty."""
    x = simulate(equicorrelated(0.5, 0.2), CODES, T, rng) / np.sqrt(rng.chisquare(8, (T, 1)) / 8)
    x += 0.7 * rng.normal(size=(T, 1)) * np.resize([1, -1], 13)
    if gaps:
        x[rng.random(x.shape) < 0.03] = x[:50, 0] = x[45:70, 1] = x[80:, 2] = x[62] = np.nan
    return pd.DataFrame(x * np.geomspace(0.5, 5, 13), pd.bdate_range("2024", periods=T), NAMES)


def assert_same(first, second, rows=None):
    """All that is reported, to the last bit."""
    for name in ("log_predictive", "sigma", "nu", "factors"):
        assert getattr(first, name).equals(getattr(second, name)[:rows]), name
    assert first.rho.equals(second.rho[:rows])
    assert first.rho_interval().equals(second.rho_interval()[:, :rows])
