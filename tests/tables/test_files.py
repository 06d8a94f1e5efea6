"""Files as people save them, read with a plain ``read_csv``. The advice given must work."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_block as pb
from tests.tables.helpers import DATA, LABELS, compare, dense_rho, estimate, fit

SMALL = DATA[:30] * 1000.25
DATED = SMALL.set_axis(pd.date_range("2024-01-01", periods=30, name="date"))
PLAIN = SMALL.to_csv(index=False)
HEADER, BODY = PLAIN.split("\n", 1)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def written(form):
    return SMALL.map(form).to_csv(index=False)


def refusal(data, blocks=LABELS):
    """The message, which all doors share."""
    messages = []
    for function in (estimate, fit, compare):
        with pytest.raises(ValueError) as caught:
            function(data, blocks)
        messages.append(str(caught.value).removeprefix("partition 'p': "))
    assert len(set(messages)) == 1
    return messages[0]


def advised(message):
    """The options of the first ``read_csv`` in a message."""
    options = re.search(r"read_csv\(\.\.\., (.*?)\)(?=$|,? (?:or |and|to|if)(?!'))", message)[1]
    return eval(f"dict({options})")


FILES = {
    "semicolons": (SMALL.to_csv(index=False, sep=";"), "a semicolon"),
    "tabs": (SMALL.to_csv(index=False, sep="\t"), "a tab"),
    "spaces": (SMALL.to_csv(index=False, sep=" "), "spaces"),
    "Excel's separator line": (f"sep=,\n{PLAIN}", "first line"),
    "thousands": (written("{:,}".format), r"such as '\d,\d{3}\.\d+' in row 0"),
    "decimal commas": (written(lambda x: str(x).replace(".", ",")), r"'\d+,\d+' in row 0"),
    "both": (written(lambda x: f"{x:_}".replace(".", ",").replace("_", ".")), "'x1' holds text"),
    "spaced thousands": (written(lambda x: f"{x:_}".replace("_", " ")), "'x1' holds text"),
    "percentages": (SMALL.assign(x4=SMALL["x4"].map("{}%".format)).to_csv(index=False), "'x4'"),
    "a title": (f"Survey\n\n{PLAIN}", "below a title"),
    "a spreadsheet's title": (f"Survey{',' * 8}\n{',' * 8}\n{PLAIN}", "below a title"),
    "units": (f"{HEADER}\n{'kg,' * 8}kg\n{BODY}", "a second header"),
    "an index": (SMALL.to_csv(), "a saved index"),
    "dates": (DATED.to_csv(), "'date' holds dates, such as '2024-01-01' in row 0"),
}


@pytest.mark.parametrize(("text", "cause"), FILES.values(), ids=FILES)
def test_the_option_that_is_named_gives_the_clean_result(text, cause):
    message = refusal(read(text))
    assert re.search(cause, message)
    assert_allclose(estimate(read(text, **advised(message)), LABELS).rho, dense_rho(SMALL))


def test_the_empty_column_after_a_last_separator():
    with pytest.raises(ValueError, match="'Unnamed: 9' is empty: drop it"):
        estimate(read(PLAIN.replace("\n", ",\n")), LABELS)


def test_a_header_read_as_a_row():
    assert advised(refusal(read(PLAIN, header=None))) == {"header": 0}


@pytest.mark.parametrize("sep", [";", "\t"])
def test_the_separator_is_named_when_the_only_column_is_the_index(sep):
    assert advised(refusal(read(DATED.to_csv(sep=sep), index_col=0))) == {"sep": sep}


def test_semicolons_with_decimal_commas_leave_one_column_of_numbers():
    data = read(SMALL.to_csv(index=False, sep=";", decimal=","))
    with pytest.warns(pb.BlockWarning, match="sep=';'.*decimal=','"):
        for blocks in (LABELS, list(LABELS), LABELS.reset_index()):
            assert "sep=';'" in refusal(data, blocks)


def test_the_guilty_cell_is_quoted_with_its_row():
    data = DATED.astype({"x3": object})
    data.iloc[17, 2] = "n.a."
    text = data.to_csv()
    message = refusal(read(text, index_col=0))
    assert "column 'x3' holds text, such as 'n.a.' in row '2024-01-18'" in message
    assert read(text, index_col=0, **advised(message)).isna().to_numpy().sum() == 1
    assert "column 2 holds text, such as 'n.a.' in row 17" in refusal(data.to_numpy(str))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (read(written(lambda x: f"{x:,.0f}")), "thousands=','.* or with decimal=','"),
        (read(written("${}".format)), "currency"),
        (read(f"{PLAIN}Source: a survey\n"), "row 30 .*'Source: a survey'.* a note under"),
        (read(PLAIN + PLAIN), "'x1' in row 30; the header is repeated"),
        (read(BODY), "first row of data.*header=None"),
        (read(f"{HEADER}\n" + BODY.replace("\n", ",\n")), "ends in a separator.*index_col=False"),
        (SMALL.astype(str), "numbers written as text"),
        (DATED.stack(), r"data\.unstack\(\)"),
    ],
)
def test_other_causes_are_named(data, message):
    assert re.search(message, refusal(data))


LONG = DATED.rename_axis(columns="name").stack().reset_index(name="value")


@pytest.mark.parametrize(
    "data",
    [
        LONG,
        read(LONG[["name", "value", "date"]].to_csv(index=False)),
        LONG.set_index("date"),
        LONG.set_index(["date", "name"]),
        LONG.assign(date=np.arange(len(LONG)) // 9),
    ],
)
def test_a_long_table_is_shown_its_pivot(data):
    wide = eval(refusal(data).split(" variable with ")[1], {"data": data})
    assert_allclose(estimate(wide, LABELS).rho, dense_rho(SMALL))


def test_a_wide_table_with_a_group_column_is_not_called_long():
    data = SMALL.iloc[:, :3].assign(site=["north", "south"] * 15)
    assert "'site' holds text, such as 'north'" in refusal(data)


@pytest.mark.parametrize(
    ("text", "options"),
    [(LABELS.to_csv(sep=";"), {"sep": ";"}), (LABELS.to_csv(header=False), {"header": None})],
)
def test_files_of_labels(text, options):
    assert advised(refusal(SMALL, read(text))) == options
    assert_allclose(estimate(SMALL, read(text, **options)).rho, dense_rho(SMALL))
