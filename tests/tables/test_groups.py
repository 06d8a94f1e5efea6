"""Reading and checking `by`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_block import BlockWarning
from pymc_block.tables import read_table
from pymc_block.tables.groups import add_groups, add_new_groups

PEOPLE = pd.DataFrame(
    {"diagnosis": list("ppppcccc"), "subject": [3, 3, 1, 1, 2, 2, 0, 0]}, index=list("stuvwxyz")
)
DATA = pd.DataFrame(np.arange(16.0).reshape(8, 2), PEOPLE.index, ["a", "b"])


def read(by, data=DATA):
    return add_groups(read_table(data), by).groups


def places(groups, by, rows=2):
    return groups.places(add_new_groups(read_table(np.ones((rows, 2))), by).groups).tolist()


@pytest.mark.parametrize(
    "by",
    [
        PEOPLE["subject"],
        PEOPLE["subject"][::-1],
        PEOPLE[["subject"]],
        PEOPLE["subject"].to_dict(),
        PEOPLE["subject"].to_numpy(),
        list(PEOPLE["subject"]),
        pd.Index(PEOPLE["subject"]),
        pd.Categorical(PEOPLE["subject"], categories=range(9)),
        PEOPLE["subject"].to_xarray(),
    ],
)
def test_every_form_gives_the_same_groups(by):
    groups = read(by)
    assert list(groups.labels[groups.codes]) == list(PEOPLE["subject"])
    assert groups.count == 4 and groups.outer_labels is None


def test_two_levels_come_in_either_order_and_from_the_index():
    indexed = DATA.set_index(pd.MultiIndex.from_frame(PEOPLE))
    for groups in (
        read(PEOPLE),
        read(PEOPLE.iloc[::-1, ::-1]),
        read([PEOPLE["diagnosis"], PEOPLE["subject"]]),
        read(["diagnosis", "subject"], indexed),
        read(indexed.index, indexed),
    ):
        assert list(groups.labels[groups.codes]) == list(PEOPLE["subject"])
        assert list(groups.outer_labels[groups.parents[groups.codes]]) == list(PEOPLE["diagnosis"])
    assert list(read("diagnosis", indexed).labels) == ["c", "p"]


def test_an_empty_row_needs_no_label_and_makes_no_group():
    data = DATA.copy()
    data.loc[["s", "t"]] = np.nan
    assert list(read([None, "gone", *"aabbbb"], data).labels) == ["a", "b"]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        (PEOPLE["diagnosis"].mask(PEOPLE.index == "u"), "row 'u' has no label"),
        ([*"aaabbb", " ", "b"], "row 'y' has no label"),
        (PEOPLE["diagnosis"][1:], "has no row 's'"),
        (list("aabb"), "4 labels, but the data have 8 rows"),
        ({"a": ["x", "x/y"] * 4, "b": ["y/z", "y/z", "z", "z"] * 2}, "both read 'x/y/z'"),
        (PEOPLE.assign(site=1), "3 columns"),
        (PEOPLE.assign(subject=list("xxxxyyyy")), "one to one"),
        (["a"] * 8, "the one group 'a'"),
        (np.arange(8) / 2, "a label of its own"),
        ("sex", "not a level of the rows' index"),
        ([1, "1"] * 4, "both read '1'"),
    ],
)
def test_bad_labels_are_named(by, message):
    with pytest.raises(ValueError, match=message):
        read(by)


def test_new_rows_find_their_group_or_their_centre():
    groups = read(PEOPLE)
    assert places(groups, [3, 0]) == [3, 0] and places(groups, 2) == [2, 2]
    assert places(groups, pd.DataFrame({"subject": [3, 0], "diagnosis": ["p", "c"]})) == [3, 0]
    for by, centres in [("p", [1, 1]), ([7, 8], [None, None]), ([["c", 7], ["p", 8]], [0, 1])]:
        found = places(groups, by)
        assert min(found) >= groups.count and list(map(groups.centre_of, found)) == centres
    assert len(set(places(groups, [7, 8]))) == 2
    with pytest.raises(ValueError, match="puts 3 in 'c', but the fit has it in 'p'"):
        places(groups, [["c", 3], ["c", 0]])
    with pytest.raises(ValueError, match="one level"):
        places(read(PEOPLE["subject"]), [["c", 3], ["c", 0]])


def test_an_outer_label_comes_first_and_a_pair_names_an_inner_group():
    groups = read(np.column_stack([PEOPLE["subject"] % 2, PEOPLE["subject"]]))
    assert [groups.place_of(x) for x in (1, (1, 1), 3)] == [5, 1, 3]
    with pytest.raises(ValueError, match=r"no group \(0, 1\)"):
        groups.place_of((0, 1))
    with pytest.warns(BlockWarning, match="both an outer and an inner group"):
        assert groups.centre_of(places(groups, 1)[0]) == 1 and places(groups, 1)[0] >= groups.count


@given(st.lists(st.integers(0, 7), min_size=1, unique=True))
def test_some_rows_keep_their_labels(rows):
    part = read(PEOPLE).take(np.array(rows)).compact()
    assert part.sizes.all() and list(part.labels[part.codes]) == list(PEOPLE["subject"].iloc[rows])
    assert list(part.outer_labels[part.parents[part.codes]]) == list(PEOPLE["diagnosis"].iloc[rows])
