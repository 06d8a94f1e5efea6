"""A clean table of ratings, and each public door that it can go through."""

import warnings

import numpy as np
import pandas as pd

import pymc_block as pb
from tests.oracles import block_averages, simulate

CODES = np.array([0, 1, 0, 2, 1, 0, 2, 1, 0])
NAMES = [f"x{i}" for i in range(1, 10)]
_RHO = np.full((3, 3), 0.1) + 0.45 * np.eye(3)
DATA = pd.DataFrame(
    np.clip(np.round(3.5 + 1.3 * simulate(_RHO, CODES, 300, np.random.default_rng(5))), 1, 6),
    columns=NAMES,
)
LABELS = pd.Series(np.array(list("abc"))[CODES], NAMES)
QUIET = {"random_seed": 1, "progressbar": False}


def dense_rho(data, codes=CODES):
    """The two-stage estimate, from the dense correlation matrix."""
    return block_averages(np.corrcoef(np.asarray(data).T), codes)


def estimate(data, blocks):
    return pb.mle(data, blocks, two_stage=True)


def fit(data, blocks):
    return pb.fit(data, blocks, draws=4, chains=1, log_likelihood=False, **QUIET)


def compare(data, blocks):
    return pb.compare_partitions(data, {"p": blocks}, folds=2, **QUIET)


def outcome(data, blocks):
    """What `mle`, `fit` and `compare_partitions` make of them."""
    return (
        estimate(data, blocks).rho,
        fit(data, blocks).posterior["rho"].values,
        compare(data, blocks).table["elpd"].to_numpy(),
    )


def assert_same(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def warned(function, *args, **options):
    """The result of a call, and its warnings, which must all be ours and point at the tests."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*args, **options)
    assert all(w.category is pb.BlockWarning and "/tests/" in w.filename for w in caught)
    return result, [str(w.message) for w in caught]
