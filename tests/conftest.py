import signal

import arviz  # noqa: F401  Its first import writes a file, which parallel workers would race for.
import matplotlib
import numpy as np
import pandas as pd
import pytensor
import pytest
from hypothesis import settings

from tests import compiling
from tests.oracles import simulate
from tests.workflow.helpers import CODES, RHO, SEED

matplotlib.use("Agg")
# A shell starts its background jobs deaf to Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
compiling.configure()


def pytest_collection_modifyitems(items):
    """Start the two files that compile most first, so that each gets a worker of its own."""
    for item in items:
        if "uncompiled" in item.fixturenames:
            item.add_marker(pytest.mark.compiled)
    items.sort(key=lambda item: item.path.name not in ("test_backends.py", "test_nuts.py"))


@pytest.fixture
def rng():
    return np.random.default_rng(20240606 + SEED)


@pytest.fixture(scope="module")
def uncompiled():
    """Run graphs in NumPy. Compiling each would take minutes, and test_backends.py covers that."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="session")
def data():
    rows = simulate(RHO, CODES, 150, np.random.default_rng(3)) * np.arange(1, 11) + 5
    return pd.DataFrame(rows, pd.date_range("2020-01-01", periods=150), list("qwertyuiop"))


@pytest.fixture(scope="session")
def labels(data):
    return pd.Series(np.array(["a", "b", "c", "d"])[CODES], data.columns)
