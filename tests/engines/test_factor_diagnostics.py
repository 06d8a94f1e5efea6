import numpy as np
import pandas as pd
import pytest

import pymc_block as pb
from pymc_block.engines.factors.diagnostics import factor_doubts
from pymc_block.model.factors.start import disperse, find_start
from pymc_block.model.kinds import Options
from pymc_block.tables import read_table
from pymc_block.workflow.problem import read_problem

BLOCKS = pb.Partition(dict(zip("uvwxyz", "aaaabb", strict=True)))
ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 6)), columns=BLOCKS.variables)
PROBLEM = read_problem(read_table(ROWS), pb.BlockFactors(BLOCKS), Options())


@pytest.fixture
def draws(rng):
    return {"rho": rng.normal(size=(4, 500, 2, 2)), "weights": rng.normal(0.6, 0.05, (4, 500, 6))}


def test_the_size_of_a_weight_is_judged_where_it_is_identified(draws):
    draws["weights"][0, :, 5] += 0.3
    assert not factor_doubts(PROBLEM, draws, 0)
    draws["weights"][0, :, 1] += 0.3
    assert "weights[v]" in factor_doubts(PROBLEM, draws, 0)
    assert not factor_doubts(PROBLEM, draws, 2)


def test_its_sign_is_always_judged(draws):
    draws["weights"][0, :, 1] *= -1
    assert "disagree on the sign of the weight of 'v'" in factor_doubts(PROBLEM, draws, 2)


def test_chains_start_apart_only_where_the_rows_leave_the_signs_open(rng):
    g = np.linalg.qr(rng.normal(size=(2000, 3)))[0] * np.sqrt(2000)
    signs = np.array([1, 1, -1, 1, 1, 1, 1, 1, 1, 1])
    x = g[:, [0, 0, 0, 0, 1, 1, 1, 2, 2, 2]] * signs + 0.3 * rng.normal(size=(2000, 10))
    blocks = pb.Partition.from_sizes([4, 6])
    start = find_start(x, blocks, 0)
    found = np.sign([disperse(start, x, blocks, rng) for _ in range(40)])
    assert (found[:, :4] == signs[:4]).all()
    assert set(found[:, 4] * found[:, 7]) == {-1, 1}
