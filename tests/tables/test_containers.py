"""No result depends on the library that holds the rows, their covariates or their labels."""

import numpy as np
import pandas as pd
import pytest

import pymc_block as pb
from pymc_block.tables import read_new_rows, read_table
from pymc_block.tables.covariates import add_covariates, add_new_covariates
from pymc_block.tables.groups import add_groups
from pymc_block.tables.ordinal import read_ordinal
from tests.tables.helpers import CODES, DATA, LABELS, QUIET, warned

pl = pytest.importorskip("polars")

ORDER = np.random.default_rng(0).permutation(len(DATA))
AGE = (20 + 5 * DATA["x1"] + np.random.default_rng(1).normal(0, 9, len(DATA))).rename("age")
SITE = pd.Series(np.resize(["north", "south", "east"], len(DATA)), name="site")
WITHOUT_INDEX = {
    "array": pd.DataFrame.to_numpy,
    "dict": lambda x: x.to_dict("list"),
    "polars": lambda x: pl.DataFrame(x.to_dict("list")),
    "xarray": lambda x: x.stack().to_xarray().sel(level_0=x.index).drop_vars("level_0"),
}


@pytest.mark.parametrize("read", [read_table, read_ordinal])
@pytest.mark.parametrize("form", WITHOUT_INDEX)
def test_rows_without_an_index_go_by_position(form, read):
    table = read(WITHOUT_INDEX[form](DATA.iloc[ORDER]))
    with pytest.warns(pb.BlockWarning, match="index of covariates is out of order"):
        found = add_covariates(table, AGE.iloc[ORDER], center=True)[0].covariates
    np.testing.assert_array_equal(found.values[:, 0], AGE.iloc[ORDER])
    with pytest.warns(pb.BlockWarning, match="index of by is out of order"):
        groups = add_groups(table, SITE.iloc[ORDER]).groups
    assert list(groups.labels[groups.codes]) == list(SITE.iloc[ORDER])
    new = read_new_rows(WITHOUT_INDEX[form](DATA.iloc[ORDER]), 9, DATA.columns)
    with pytest.warns(pb.BlockWarning, match="out of order"):
        again = add_new_covariates(new, AGE.iloc[ORDER], found.coding).covariates
    np.testing.assert_array_equal(again.values, found.values)


def test_a_shuffled_array_gives_the_frames_results():
    rows, age = DATA.iloc[ORDER].to_numpy(), AGE.iloc[ORDER]
    found, (_,) = warned(pb.mle, rows, CODES, covariates=age)
    np.testing.assert_allclose(found.beta, pb.mle(DATA, LABELS, covariates=age).beta)
    idata = pb.fit(DATA, LABELS, covariates=AGE, draws=4, chains=1, **QUIET)
    scores, (_,) = warned(pb.log_predictive, idata, rows, covariates=age)
    np.testing.assert_allclose(scores, pb.log_predictive(idata, DATA, covariates=AGE).iloc[ORDER])
    means = np.ones((len(age), 3))
    drawn, (_,) = warned(pb.predict, idata, block_means=means, covariates=age, random_seed=1)
    wanted = pb.predict(idata, block_means=means, covariates=age.to_numpy(), random_seed=1)
    np.testing.assert_allclose(drawn, wanted)


def test_the_keys_of_a_dict_number_the_rows_of_an_array():
    groups = add_groups(read_table(DATA.to_numpy()), SITE.iloc[ORDER].to_dict()).groups
    assert list(groups.labels[groups.codes]) == list(SITE)


def foreign(form, categorical):
    """The same categories in another library: a column, and a table that holds it as 'a'."""
    if form == "enum":
        values = [None if pd.isna(x) else x for x in categorical]
        column = pl.Series("a", values, pl.Enum(list(categorical.categories)))
        return column, column.to_frame()
    pa = pytest.importorskip("pyarrow")
    column = pa.array(categorical)
    if form == "arrow":
        return column, pa.table({"a": pa.chunked_array([column[:2], column[2:]])})
    column = pd.Series(pd.arrays.ArrowExtensionArray(column))
    return column, column.to_frame("a")


FORMS = ["enum", "arrow", "arrow in pandas"]


@pytest.mark.parametrize("read", [read_table, read_ordinal])
def test_the_columns_of_an_arrow_table_go_by_position(read):
    table = read(pytest.importorskip("pyarrow").table({"b": [0, 1, 1], "a": [2, 1, 2]}))
    assert table.columns is None and table.values[0].tolist() == [0, 2]


@pytest.mark.parametrize("form", FORMS)
def test_answers_keep_their_order(form):
    answers = pd.Categorical(["often", None, "never"], ["never", "seldom", "often"], ordered=True)
    column, frame = foreign(form, answers)
    for data in (frame, {"a": column}):
        np.testing.assert_array_equal(read_ordinal(data).values[:, 0], [2, np.nan, 0])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ids", [["west", "east", "mid"], [30, 10, 20]])
def test_categories_of_rows_and_columns_keep_their_order(form, ids):
    ids = list(map(str, ids)) if form == "enum" else ids
    codes, table = np.arange(len(DATA)) % 3, read_table(DATA)
    column, frame = foreign(form, pd.Categorical.from_codes(codes, ids))
    for given in (column, frame, {"a": column}):
        found = add_covariates(table, given, center=True)[0].covariates
        assert found.coding.terms[0].levels == tuple(map(str, ids))
        np.testing.assert_array_equal(found.values, codes[:, None] == [1, 2])
        groups = add_groups(table, given).groups
        assert list(groups.labels) == ids and list(groups.codes) == list(codes)
    for labels in foreign(form, pd.Categorical.from_codes(CODES, ids)):
        blocks = pb.Partition(labels)
        assert list(blocks.labels) == ids and list(blocks.codes) == list(CODES)


@pytest.mark.parametrize("library", ["masked", "arrow"])
def test_nan_in_a_nullable_column_is_missing(library):
    def nullable(values):
        values = np.where(np.arange(len(values)) == 4, np.nan, values)
        if library == "masked":
            return pd.arrays.FloatingArray(values, np.zeros(len(values), dtype=bool))
        return pd.arrays.ArrowExtensionArray(pytest.importorskip("pyarrow").array(values))

    column, table = nullable(np.arange(len(DATA)) % 3), read_table(DATA)
    coding = add_covariates(table, AGE.to_numpy(), center=True)[0].covariates.coding
    for given in (column, pd.Series(column), pd.DataFrame({"a": column}), {"a": column}):
        with pytest.raises(ValueError, match="is missing in row 4"):
            add_covariates(table, given, center=True)
        with pytest.raises(ValueError, match="is missing in row 4"):
            add_new_covariates(table, given, coding)
        with pytest.raises(ValueError, match="row 4 has no label"):
            add_groups(table, given)
    for labels in (nullable(CODES), pd.Series(nullable(CODES)), pd.Index(nullable(CODES))):
        with pytest.raises(ValueError, match="label of variable 4 is missing"):
            pb.Partition(labels)
