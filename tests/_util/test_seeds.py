"""What every call takes as its ``random_seed``."""

import numpy as np
import pytest

import pymc_block as pb
from pymc_block._util.messages import read_seed
from tests.workflow.helpers import quick_fit


@pytest.mark.parametrize(
    "make", [lambda x: [x], lambda x: np.array([x]), np.random.SeedSequence, np.random.PCG64]
)
def test_each_of_numpys_seeds_gives_the_draws_of_its_number(make, data, labels):
    expected = quick_fit(data, labels, random_seed=7)
    assert quick_fit(data, labels, random_seed=make(7)).posterior.equals(expected.posterior)
    rows = [pb.predict(expected, n_rows=2, random_seed=seed) for seed in (7, make(7))]
    assert rows[0].equals(rows[1])


def test_a_seed_sequence_is_left_as_it_was():
    seed = np.random.SeedSequence(7)
    first, second = (read_seed(seed).spawn(1)[0].random() for _ in range(2))
    assert first == second and seed.n_children_spawned == 0


@pytest.mark.parametrize("seed", [-1, 1.5, "1", True, [1, -1], np.random.RandomState(0)])
def test_anything_else_is_refused(seed, data, labels):
    with pytest.raises(ValueError, match="random_seed must be a whole number"):
        quick_fit(data, labels, random_seed=seed)
