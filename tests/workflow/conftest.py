import numpy as np
import pandas as pd
import pytest

from tests.oracles import simulate
from tests.workflow.helpers import CODES, RHO


@pytest.fixture(scope="session")
def data():
    rows = simulate(RHO, CODES, 150, np.random.default_rng(3)) * np.arange(1, 11) + 5
    return pd.DataFrame(rows, pd.date_range("2020-01-01", periods=150), list("qwertyuiop"))


@pytest.fixture(scope="session")
def labels(data):
    return pd.Series(np.array(["a", "b", "c", "d"])[CODES], data.columns)
