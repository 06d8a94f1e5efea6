"""Every combination of parts keeps its joint distribution, and leaves the data as they are.

benchmarks/planted_errors.py shows that this fails for a small error in each family of moves.
"""

from functools import partial

import numpy as np
import pytest

import pymc_block as pb
from pymc_block.engines.gibbs.moves.ordinal import sampler as ordinal
from tests.engines.joint import priors
from tests.engines.joint.check import REPEATS, assert_no_drift, make_problem, start_chain

pytestmark = pytest.mark.filterwarnings("ignore::pymc_block.BlockWarning")  # the table is tiny
CODES = np.array([0, 2, 0, 1, 3, 2, 0, 3])
GROUPS = np.array([0, 1, 2, 3, 0, 2, 0, 2])
DRAWS = 3
#: One case for each family of moves gets enough repeats to show an error of one degree of freedom.
CLOSELY = {
    ("blocks", "zero", "normal"): 20,
    ("blocks", "zero", "studentt"): 6,
    ("blocks", "zero", "ordinal"): 6,
    ("blocks", "linear", "binary"): 12,
    ("factors", "zero", "normal"): 8,
    ("factors", "zero", "binary"): 4,
    ("groups", "constant", "normal"): 6,
}


def table(observation, covariates):
    """Few rows, so that the prior matters. One column is short, one row lacks much and others
    little, and group 1 lacks block 3."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(len(GROUPS), 4))[:, CODES] + rng.normal(size=(len(GROUPS), len(CODES)))
    if covariates is not None:  # slopes that differ, so that pooling leaves them some room
        x += covariates @ rng.normal(0, 2, (covariates.shape[1], len(CODES)))
    x[[1, 3, 5, 6], 0] = x[1, 1:4] = x[7, 5] = x[3, [2, 6]] = np.nan
    x[np.ix_(GROUPS == 1, CODES == 3)] = np.nan
    cuts = {"ordinal": [[0.2], [], [0.3, 0.6], [0.5], [0.3, 0.5, 0.8], [0.75], [0.5], [0.8]]}
    cuts["binary"] = [[0.75]] * len(CODES)
    for i, shares in enumerate(cuts.get(observation, [])):
        if shares:
            x[:, i] = np.digitize(x[:, i], np.nanquantile(x[:, i], shares)) + 0 * x[:, i]
    if observation == "poisson":
        x[:, 2:] = np.round(3 * np.exp(x[:, 2:] / 2))
    return x


def check(structure, mean, observation, rng, repeats, some=slice(None)):
    """Test ``some`` of the plan's moves."""
    options = {"likelihood": observation.replace("binary", "ordinal"), "center": mean != "zero"}
    if observation == "ordinal":
        options["continuous"] = [1]
    if observation == "poisson":
        options["continuous"] = [0, 1]
    if observation == "censored":
        limits = [None, None, *[-0.5] * 6], [None] * 5 + [2.0] * 3
        options |= {"likelihood": "normal", "censored": limits}
    if mean == "linear":
        options["covariates"] = np.column_stack([np.sin(np.arange(len(GROUPS))), np.cos(GROUPS)])
    if structure == "groups":
        options["by"] = GROUPS if mean == "zero" else np.column_stack([GROUPS % 2, GROUPS])
    if structure == "blocks":
        options["prior_strength"] = 6  # which frees the scales of the prior's centre
    blocks = pb.BlockFactors(CODES, 2) if structure == "factors" else CODES
    problem = make_problem(table(observation, options.get("covariates")), blocks, **options)
    plan, state = start_chain(problem, rng)
    moves = [state.bind(move) for move in plan.moves[some]]

    setters = [partial(getattr(priors, f"set_{structure}"), state, plan.structure, rng)]
    describers = [partial(getattr(priors, f"describe_{structure}"), state, plan.structure)]
    if mean == "linear":
        setters.append(partial(priors.set_slopes, state, rng))
        describers.append(partial(priors.describe_slopes, state))
    if options["likelihood"] == "ordinal":
        setters.append(partial(priors.set_answers, state, problem, rng))
        describers.append(partial(priors.describe_answers, state))

    if augmented := observation in ("poisson", "censored"):
        describers.append(partial(priors.describe_augmented, state))

    def draw():
        """Choosing among tables by their values alone leaves each one's posterior as it is."""
        while True:
            for setter in setters:
                setter()
            if not augmented or priors.set_augmented(state, problem, rng):
                return

    def describe():
        return {name: np.array(x) for part in describers for name, x in part().items()}

    before, after = [], []
    for repeat in range(repeats):
        draw()
        before.append(describe())
        data = priors.observed_values(state, problem) if repeat < 100 else None
        for move in moves * DRAWS:
            move()
        after.append(describe())
        if data is not None:
            change = priors.observed_values(state, problem) - data
            assert np.abs(change).max() < 1e-6 * (1 + np.abs(data).max())
    assert_no_drift(before, after)


@pytest.mark.parametrize("observation", ["normal", "studentt", "ordinal", "binary"])
@pytest.mark.parametrize("mean", ["zero", "constant", "linear"])
@pytest.mark.parametrize("structure", ["blocks", "factors", "groups"])
def test_a_sweep(structure, mean, observation, rng, monkeypatch):
    if observation == "binary":  # so that the block of one variable is faint
        monkeypatch.setattr(ordinal, "_FAINT", 0.7)
        monkeypatch.setattr(ordinal, "_MOST_FAINT", 0.5)
    check(
        structure, mean, observation, rng, REPEATS * CLOSELY.get((structure, mean, observation), 1)
    )


@pytest.mark.parametrize("observation", ["poisson", "censored"])
@pytest.mark.parametrize(
    ("structure", "mean"),
    [("blocks", "zero"), ("blocks", "linear"), ("factors", "linear"), ("groups", "constant")],
)
def test_a_sweep_with_expansions(structure, mean, observation, rng):
    check(structure, mean, observation, rng, REPEATS * (5 if mean == "zero" else 1))


@pytest.mark.parametrize("move", [0, 1], ids=["shift", "effects"])
def test_a_move_of_the_slopes(move, rng):
    """In a sweep, each would make up for a fault of the other."""
    check("blocks", "linear", "normal", rng, 16 * REPEATS, slice(move, move + 1))
