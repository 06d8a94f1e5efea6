import numpy as np
import pandas as pd
import pytest

import pymc_block as pb
from tests.workflow.helpers import quick_fit

CODES = np.repeat(np.arange(3), 8)
NAMES = [f"v{i}" for i in range(24)]
pytestmark = pytest.mark.filterwarnings("ignore:column .* moves against")


def rows(rng, weights=1.0, T=1500):
    factors = rng.normal(size=(T, 3)) + 0.5 * rng.normal(size=(T, 1))
    return pd.DataFrame(factors[:, CODES] * weights + rng.normal(size=(T, 24)), columns=NAMES)


def findings(x, **options):
    return pb.check_blocks(quick_fit(x, CODES, draws=400, tune=100, **options), prob=0.9999)


def test_a_true_model_has_no_findings(rng):
    table = findings(rows(rng))
    assert table.empty and {"variable", "partner", "z", "cause", "advice"} <= set(table)


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize(("weight", "cause"), [(-1, "sign"), (0.3, "weight")])
def test_weights_and_signs_point_to_factors(weight, cause, gaps, rng):
    x = rows(rng, np.where(np.arange(24) == 10, weight, 1))
    x = x.mask(rng.random(x.shape) < gaps)
    table = findings(x)
    worst = table[table["check"] == "variable"].iloc[0]
    assert worst[["variable", "block", "partner", "cause"]].tolist() == ["v10", 1, 1, cause]
    assert "BlockFactors" in worst["advice"] and table["z"].is_monotonic_decreasing
    dense = x.corr().to_numpy()[8:16, 8:16] - np.eye(8)
    assert worst["observed"] == pytest.approx(dense[2].sum() / 7, abs=0.01 if gaps else 1e-9)
    assert worst["expected"] == pytest.approx(dense.sum() / 56, abs=0.01 if gaps else 1e-9)


def test_a_half_reversed_block_points_to_factors(rng):
    table = findings(rows(rng, np.where(np.arange(24) < 4, -1, 1)))
    assert len(table) > 4 and table["advice"].str.contains("BlockFactors").all()


def test_a_misplaced_variable_and_a_close_pair_do_not(rng):
    x = rows(rng)
    x["v0"] = x[NAMES[8:16]].mean(axis=1) + rng.normal(size=len(x))
    tie = rng.normal(size=len(x))
    x["v20"], x["v21"] = (0.8 * x[name] + 0.8 * tie for name in ("v20", "v21"))
    table = findings(x).set_index(["check", "variable"])
    assert table.loc["variable", "v0"]["cause"] == "block"
    assert table.loc["pair", "v20"][["partner", "cause"]].tolist() == ["v21", "pair"]
    assert ("pair", "v21") not in table.index


def test_it_counts_what_the_picture_counts(rng):
    idata = quick_fit(rows(rng, rng.uniform(0.5, 1.5, 24)), CODES)
    count = (pb.check_blocks(idata)["check"] == "variable").sum()
    texts = [text.get_text() for text in pb.plot_check(idata).get_legend().get_texts()]
    assert count > 0 and f"{count} of 24 variables beyond chance" in texts
