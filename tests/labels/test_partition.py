import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from pymc_block import BlockFactors, Partition
from pymc_block.labels.partition import as_partition
from tests.oracles import block_sizes, seeds, shuffled_codes

DAYS = list(pd.to_datetime(["2020-01-01", "2021-01-01"]))


@pytest.mark.parametrize("container", [list, tuple, iter, pd.Series, lambda x: dict(enumerate(x))])
@pytest.mark.parametrize(
    ("low", "high"),
    [("a", "b"), (9, 10), (-1, 0), (0.5, 2.5), (False, True), (("a", 2), ("b", 1)), DAYS, ("a", 1)],
)
def test_any_labels_give_sorted_blocks(container, low, high):
    blocks = Partition(container([high, low, high]))
    assert list(blocks.labels) == [low, high]
    assert_array_equal(blocks.codes, [1, 0, 1])
    assert_array_equal(blocks.sizes, [1, 2])
    assert (blocks.n, blocks.K, len(blocks)) == (3, 2, 3)


@pytest.mark.parametrize("container", [np.array, pd.Index, pd.Categorical, xr.DataArray])
def test_arrays_of_labels_name_no_variables(container):
    blocks = Partition(container(["b", "a", "b"]))
    assert blocks == Partition(list("bab"))
    assert blocks.variables is None


def test_a_categorical_keeps_its_order_and_drops_unused_categories():
    labels = pd.Categorical(["low", "high", "low"], categories=["low", "middle", "high"])
    for blocks in (Partition(labels), Partition(pd.Series(labels)), Partition(Partition(labels))):
        assert list(blocks.labels) == ["low", "high"]
        assert_array_equal(blocks.codes, [0, 1, 0])


@pytest.mark.parametrize(
    ("sizes", "codes"), [([3], [0, 0, 0]), ([1, 1, 1], [0, 1, 2]), ([2, 1], [0, 0, 1])]
)
def test_from_sizes(sizes, codes):
    blocks = Partition.from_sizes(sizes)
    assert_array_equal(blocks.codes, codes)
    assert_array_equal(blocks.sizes, sizes)
    assert list(blocks.labels) == list(range(len(sizes)))


@given(block_sizes, seeds)
def test_members_and_sums_agree_with_masks(sizes, seed):
    rng = np.random.default_rng(seed)
    codes = shuffled_codes(sizes, rng)
    blocks, x = Partition(codes), rng.normal(size=(2, 3, len(codes)))
    for k in range(len(sizes)):
        assert_array_equal(blocks.members[k], np.flatnonzero(codes == k))
        assert_allclose(blocks.sum(x)[..., k], x[..., codes == k].sum(axis=-1), atol=1e-12)


@pytest.mark.parametrize("container", [dict, pd.Series, Partition])
def test_named_labels_follow_the_columns_and_lose_the_extra_names(container):
    labels = container({"x": "b", "spare": "c", "y": "a", "z": "b"})
    blocks = as_partition(labels, pd.Index(["y", "z", "x"]))
    assert list(blocks.to_series().items()) == [("y", "a"), ("z", "b"), ("x", "b")]
    assert list(blocks.labels) == ["a", "b"]


def test_integer_names_are_names_and_a_list_is_positional():
    columns = pd.Index([2, 0, 1])
    assert list(as_partition(pd.Series(list("abc")), columns).to_series()) == list("cab")
    assert list(as_partition(list("abc"), columns).to_series()) == list("abc")


def test_a_column_without_a_label_is_named():
    with pytest.raises(ValueError, match="column 'y' has no label"):
        as_partition({"x": 0}, pd.Index(["x", "y"]))
    with pytest.raises(ValueError, match="pass a list to match by position"):
        as_partition(pd.Series(["a", "b"]), pd.Index(["x", "y"]))


def test_parents_group_the_blocks_of_a_finer_partition():
    fine = Partition({"w": "oil", "x": "bank", "y": "gas", "z": "oil"})
    parents = fine.parents({"z": "energy", "y": "energy", "x": "money", "w": "energy"})
    assert parents.to_series().to_dict() == {"bank": "money", "gas": "energy", "oil": "energy"}
    with pytest.raises(ValueError, match="not nested: block 'oil'"):
        fine.parents([0, 0, 0, 1])
    with pytest.raises(ValueError, match="4 and 2 variables"):
        fine.parents([0, 0])


def test_a_partition_is_a_value():
    blocks = Partition({"x": "b", "y": "a"})
    assert blocks == pickle.loads(pickle.dumps(blocks)) == Partition(list("ba"))
    assert blocks not in (Partition(list("ab")), Partition(list("ca")), "ba")
    assert blocks != Partition({"y": "b", "x": "a"})
    assert len({blocks, Partition(list("ba"))}) == 1
    assert repr(blocks) == "Partition(n=2, K=2, sizes={'a': 1, 'b': 1})"
    with pytest.raises(ValueError, match="read-only"):
        blocks.codes[0] = 0


@pytest.mark.parametrize(
    ("labels", "error", "message"),
    [
        ([], ValueError, "at least one variable"),
        (["a", None], ValueError, "variable 1 is missing"),
        ([1.0, np.nan], ValueError, "variable 1 is missing"),
        (np.ma.array([1, 2], mask=[0, 1]), ValueError, "variable 1 is missing"),
        ({"x": "a", "y": " "}, ValueError, "variable 'y' is missing"),
        (pd.Series([1, 2], index=["x", "x"]), ValueError, "'x' is labelled more than once"),
        (np.zeros((2, 2)), ValueError, r"not a table of shape \(2, 2\)"),
        (pd.DataFrame({"sector": [1, 1], "industry": [2, 2]}), ValueError, "not a table"),
        ("aabb", TypeError, "one label per variable"),
        ({1, 2}, TypeError, "one label per variable"),
        (3, TypeError, "one label per variable"),
        (BlockFactors(list("aabb")), TypeError, "needs plain blocks"),
        ([[0, 1], [2]], TypeError, "not the members of each block"),
        ({"energy": ["XOM", "CVX"], "banks": ["XOM"]}, ValueError, "'XOM' is labelled more than"),
    ],
)
def test_bad_labels_are_refused(labels, error, message):
    with pytest.raises(error, match=message):
        Partition(labels)


@pytest.mark.parametrize("sizes", [[], [2, 0], [1.5], [[1, 2]], 3])
def test_bad_sizes_are_refused(sizes):
    with pytest.raises(ValueError, match="positive whole numbers"):
        Partition.from_sizes(sizes)


def test_labels_that_look_alike_warn_once():
    with pytest.warns(UserWarning, match="differ only in case"):
        blocks = Partition({"x": "Energy", "y": "energy "})
    assert as_partition(blocks, pd.Index(["y", "x"])).K == 2
