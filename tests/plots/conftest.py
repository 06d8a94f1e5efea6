import matplotlib
import numpy as np
import pandas as pd
import pytest

import pymc_block as pb
from tests.oracles import simulate
from tests.plots.helpers import CODES, LABELS, RHO, quick_fit

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def data():
    values = simulate(RHO, CODES, 200, np.random.default_rng(3)) * np.linspace(1, 3, len(CODES))
    return pd.DataFrame(values + 0.5, columns=[f"v{i}" for i in range(len(CODES))])


@pytest.fixture(scope="session")
def idata(data):
    return quick_fit(data, LABELS)


@pytest.fixture(scope="session")
def estimate(data):
    return pb.mle(data, LABELS)
