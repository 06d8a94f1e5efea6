"""Poor chains are traced to their cause in the data, and the remedy works."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_block as pb
from pymc_block.engines.mcmc.causes import find_causes
from pymc_block.model.kinds import Options
from pymc_block.workflow.problem import read_data, read_problem
from tests.tables.helpers import QUIET, warned

T, BLOCKS = 200, list("aaabbb")
_rng = np.random.default_rng(0)
NUMBERS = pd.DataFrame(
    (_rng.normal(size=(T, 6)) + _rng.normal(size=(T, 2)).repeat(3, axis=1)) / np.sqrt(2),
    columns=["A1", "A2", "A3", "B1", "B2", "B3"],
)
RATINGS = NUMBERS.apply(np.digitize, bins=[-0.8, 0, 0.8])
YES = (NUMBERS > 0).astype(int)
PEOPLE = pd.DataFrame(
    {
        "age": _rng.normal(45, 10, T),
        "height": _rng.normal(170, 10, T),
        "site": _rng.choice(["east", "north", "west"], T),
    }
)
SCALE = ["never", "seldom", "often", "always", "other"]
UNUSED = RATINGS.apply(lambda x: pd.Categorical.from_codes(x, SCALE, ordered=True))
SHORT = {"likelihood": "ordinal", "draws": 300, "chains": 2, "tune": 50, **QUIET}


def causes(data, poor, likelihood="ordinal", pool=True, **options):
    """Those for made-up draws, in which the chains disagree on the entries that are ``poor``."""
    table, read = read_data(data, Options(likelihood=likelihood, pool=pool), **options)
    problem, rng = read_problem(table, BLOCKS, read), np.random.default_rng(0)
    shapes = problem.shapes() | ({"group_scale": (3, 2)} if "by" in options else {})
    draws = {name: rng.normal(size=(2, 200, *shape)) for name, shape in shapes.items()}
    for name, *position in poor:
        draws[name][(0, slice(None), *position)] += 9
    return ". ".join(find_causes(problem, draws))


def test_an_unused_category_is_named_and_the_advice_works():
    (message,) = warned(pb.fit, UNUSED, BLOCKS, **SHORT)[1]
    assert re.search(r"led by cutpoints\[\w\d, always\].*category 'other' of column '", message)
    assert "raise draws" not in message
    mended = eval(message.partition("as with ")[2], {"data": UNUSED})
    assert not warned(pb.fit, mended, BLOCKS, **SHORT | {"draws": 600})[1]


def test_separation_is_named_in_a_fit_and_in_folds():
    data, age = YES.assign(A2=PEOPLE["age"] > 45), PEOPLE["age"]
    expected = r"beta\[age, A2\].*covariate 'age' separates the categories of column 'A2'"
    assert re.search(expected, warned(pb.fit, data, BLOCKS, covariates=age, **SHORT)[1][-1])
    for cv in ({"cv": "cell"}, {"folds": 2}):
        said = warned(pb.compare_partitions, data, {"p": BLOCKS}, covariates=age, **cv, **SHORT)[1]
        assert re.search(expected, said[-1])


@pytest.mark.parametrize("level", ["east", "west"])
def test_a_level_at_which_a_column_does_not_vary(level):
    data = YES.assign(B1=YES["B1"] * (PEOPLE["site"] != level))
    found = causes(data, [("beta", 3, 3)], covariates=PEOPLE, pool=False)
    assert re.search(f"'site' separates .* column 'B1': .* level '{level}' .*pool=True", found)


def test_covariates_that_separate_only_together():
    data = YES.assign(A1=PEOPLE["age"] + PEOPLE["height"] > 215)
    covariates = PEOPLE[["age", "height"]]
    found = causes(data, [("beta", 0, 0), ("beta", 1, 0)], covariates=covariates)
    assert "'age', 'height' together separate the categories of column 'A1'" in found


@pytest.mark.parametrize(("columns", "name"), [(3, "block 'a'"), (6, "all columns")])
def test_a_covariate_made_of_the_data(columns, name):
    score = NUMBERS.iloc[:, :columns].sum(axis=1).round(1).rename("score")
    found = causes(NUMBERS, [("beta", 0, 1)], "studentt", covariates=score)
    assert f"covariate 'score' is nearly the mean or sum of {name}" in found


def test_what_groups_cannot_tell_apart():
    by, depth = PEOPLE["site"], PEOPLE["site"].str.len().rename("depth")
    found = causes(NUMBERS, [("beta", 0, 1)], "normal", covariates=depth, by=by)
    assert "covariate 'depth' is nearly constant within each group" in found
    assert "block 'b' have two categories" in causes(YES, [("group_scale", 0, 1)], by=by)


def test_no_cause_is_made_up():
    """Neither for poor entries of sound data, nor for a flaw whose own entries mix well."""
    poor = [("beta", slice(None), 0), ("cutpoints", 0), ("group_scale", 0)]
    assert not causes(RATINGS, poor, covariates=PEOPLE, by=np.arange(T) % 3)
    flawed = RATINGS.assign(B1=UNUSED["B1"], B2=PEOPLE["age"] > 45)
    assert not causes(flawed, poor[:2], covariates=PEOPLE)
