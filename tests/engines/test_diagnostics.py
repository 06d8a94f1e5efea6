import numpy as np
import pandas as pd
import pytest

import pymc_block as pb
from pymc_block.engines.base import Sampling
from pymc_block.engines.groups.base import GroupNuts
from pymc_block.engines.mcmc.diagnostics import chain_doubts, fit_doubts
from pymc_block.model.kinds import Options
from pymc_block.workflow.problem import read_data, read_problem

CALM = np.zeros((2, 500), dtype=bool)


def doubts_of(draws, blocks=None, **labels):
    return chain_doubts(draws, CALM, blocks, draws, labels)


def test_variables_of_any_shape_are_named_by_their_labels(labels, rng):
    blocks = pb.Partition(labels)
    draws = {
        "beta": rng.normal(size=(2, 500, 2, 10)),
        "group_rho": rng.normal(size=(2, 500, 3, 4, 4)),
    }
    draws["group_rho"][0, :, 1, 0, 2] += 9  # above the diagonal
    assert not doubts_of(draws, blocks)
    draws["beta"][0, :, 1, 2] += 9
    draws["group_rho"][0, :, 1, 2, 0] += 1.5
    doubts = doubts_of(draws, blocks, beta=[["age", "dose"], labels.index])
    assert doubts.endswith("(in 2 of 47 entries, led by beta[dose, e], group_rho[1, 2, 0])")


def test_padding_constants_and_rounding_are_passed_over(rng):
    x = rng.normal(size=(2, 500, 2, 4))
    x[..., 0, 1:] = np.nan, np.inf, 3.0
    x[..., 1, 0] = 1 + 2e-16 * np.arange(2)[:, None]
    assert not doubts_of({"cutpoints": x})
    x[0, :, 1, 3] += 9
    assert doubts_of({"cutpoints": x}).endswith("4 entries, led by cutpoints[1, 3])")


def test_chains_that_are_stuck_say_so():
    still = np.ones((2, 500, 3))
    assert doubts_of({"mu": still}) == "chains that never moved"
    still[1] = 2
    assert "effective sample size" in doubts_of({"mu": still})


def test_the_worst_fits_name_their_worst_entries(rng):
    x = rng.normal(size=(2, 500, 100))
    x[0] += 1
    x[0, :, 77] += 9
    assert "(in at least 40 of 100 entries, led by mu[77], " in doubts_of({"mu": x})


def test_the_spreads_of_groups_are_poor_only_where_the_chains_plainly_disagree(rng):
    draws = {"mu": rng.normal(size=(2, 500)), "group_spread": rng.normal(size=(2, 500, 2))}
    draws["group_spread"][0, :, 1] += 0.8
    assert not doubts_of(draws) and doubts_of({"other": draws["group_spread"]})
    draws["group_spread"][0, :, 1] += 2
    assert doubts_of(draws).endswith("led by group_spread[1])")


@pytest.fixture(scope="module")
def survey(data, labels):
    """A problem with every kind of label, and a fit's variables filled with independent draws."""
    answers = data.apply(lambda x: pd.qcut(x, 3, ["never", "often", "always"]))
    answers["q"] = data["q"]
    subject = np.arange(150) // 25
    options = {
        "covariates": pd.DataFrame({"site": ["north", "south", "west"] * 50}, data.index),
        "continuous": "q",
        "by": pd.DataFrame(
            {"sex": np.where(subject < 3, "f", "m"), "id": subject + 10}, data.index
        ),
    }
    with pytest.warns(pb.BlockWarning, match="too few draws"):
        idata = pb.fit(
            answers,
            labels,
            likelihood="ordinal",
            draws=2,
            chains=1,
            tune=1,
            progressbar=False,
            **options,
        )
    table, read = read_data(answers, Options(likelihood="ordinal"), **options)
    return read_problem(table, labels, read), idata.posterior


def independent(posterior, rng):
    return {name: rng.normal(size=(2, 200, *x.shape[2:])) for name, x in posterior.items()}


def test_every_variable_of_a_fit_is_judged_and_named_by_its_coords(survey, rng):
    problem, posterior = survey
    names = set(posterior.data_vars) - {"A", "lam"}
    assert names >= {"beta", "cutpoints", "outer_rho", "group_shift", "group_rho_sd"}
    for name in names:
        draws, x = independent(posterior, rng), posterior[name]
        position = [size - 1 for size in x.shape[2:-1]] + [1]
        draws[name][(0, slice(None), *position)] += 9
        at = ", ".join(str(x[dim].values[i]) for dim, i in zip(x.dims[2:], position, strict=True))
        assert f"led by {name}[{at}]" in fit_doubts(problem, draws)


def test_nuts_judges_the_outer_groups(survey, rng, monkeypatch):
    problem, posterior = survey
    draws = {name: np.abs(x) for name, x in independent(posterior, rng).items()}
    draws["outer_rho"][0, :, 1, 2, 0] += 9
    stats = {"diverging": np.zeros((2, 200), dtype=bool)}
    monkeypatch.setattr("pymc_block.engines.nuts.sampler.sample", lambda *_: (draws, stats, 1.0))
    found = GroupNuts().fit(problem, Sampling(), rng, False)
    assert "outer_rho[m, c, a]" in found.facts["doubts"]
