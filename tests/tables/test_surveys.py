"""Survey files as people have them. Each warning's remedy is pasted, and gives the clean table."""

import io
import re
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest

import pymc_block as pb
from pymc_block.model.kinds import Options
from pymc_block.tables.ordinal import read_ordinal
from pymc_block.workflow.problem import read_data, read_problem, warn_of_findings
from tests.oracles import simulate
from tests.tables.clean import clean_study
from tests.tables.helpers import CODES, DATA, LABELS, QUIET, dense_rho, warned

LIKELIHOODS = ["normal", "studentt", "ordinal"]
AGREE = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
T, _RNG = len(DATA), np.random.default_rng(3)
PEOPLE = pd.DataFrame({"age": _RNG.integers(18, 80, T), "arm": _RNG.choice(["control", "new"], T)})
BY = PEOPLE["arm"]
FIVE = DATA.clip(upper=5) - 1
NUMBERS = pd.DataFrame(simulate(0.1 + 0.45 * np.eye(3), CODES, T, _RNG), columns=DATA.columns)
SKIPPED = pd.DataFrame(_RNG.random(DATA.shape) < 0.03, columns=DATA.columns)


def read(data, likelihood="normal", covariates=None, by=None, blocks=LABELS):
    """The table as `fit`, `block_model` and `compare_partitions` read it, and their warnings."""

    def door():
        table, options = read_data(data, Options(likelihood=likelihood), covariates, by=by)
        partition = read_problem(table, blocks, options).partition
        warn_of_findings(table, partition, options, signs=True)
        return table

    return warned(door)


def paste(message, lead, **names):
    """Run the code that follows these words in a message. Its value is stored as 'result'."""
    code = re.search(rf"{lead} (.*?)(\. If|; if|$)", message)[1]
    scope = {"np": np, "pd": pd} | {name: x.copy() for name, x in names.items()}
    exec(code if " = " in code else f"result = {code}", scope)
    return scope


def worded(codes, words):
    return codes.fillna(-1).astype(int).apply(pd.Categorical.from_codes, args=(words, True))


def assert_read_alike(found, wanted):
    np.testing.assert_array_equal(found.values, wanted.values)
    if wanted.categories is not None:
        assert found.categories.names == wanted.categories.names


@pytest.mark.parametrize("columns", [["x2", "x3"], list(DATA)])
def test_refusals_from_a_stata_file(columns):
    codes = FIVE.mask(SKIPPED & DATA.columns.isin(columns), 5 + FIVE % 2)
    file = io.BytesIO()
    worded(codes, [*AGREE, "Refused", "Don't know"]).to_stata(file, write_index=False)
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    _, (message,) = read(data, "ordinal")
    assert "'x2'" in message and "Refused" in message and "Don't know" in message
    found, said = read(paste(message, "use", data=data)["data"], "ordinal")
    assert not said
    assert_read_alike(found, read_ordinal(worded(codes.mask(codes > 4), AGREE)))


@pytest.mark.parametrize(
    "words",
    [
        AGREE,
        ["Never", "Rarely", "Sometimes", "Often", "Always"],
        ["very low", "low", "medium", "high", "very high"],
        ["1 day", "2 days", "5 days", "10 days", "30 days"],
    ],
)
def test_categories_sorted_by_the_alphabet(words):
    clean = worded(FIVE, words)
    data = clean.astype(object).apply(pd.Categorical, ordered=True)
    _, (message,) = read(data, "ordinal")
    assert "sorted by the alphabet" in message
    found, said = read(paste(message, "as with", data=data)["data"], "ordinal")
    assert not said
    assert_read_alike(found, read_ordinal(clean))


def test_unknown_words_sorted_by_the_alphabet():
    (message,) = read(worded(FIVE, ["immer", "manchmal", "nie", "oft", "selten"]), "ordinal")[1]
    assert "'immer' < 'manchmal'" in message


@pytest.mark.parametrize(
    "words",
    [
        ["absent", "mild", "moderate", "severe"],
        ["bad", "fair", "good"],
        ["yes", "don't know", "no"],
        ["nie", "selten", "oft", "immer"],
        ["grade A", "grade B", "grade C", "grade D"],
        ["6 days", "1 week", "3 weeks", "1 month"],
        ["<18", "18-34", "35-64", "65+"],
        ["no", "yes", "Refused"],
    ],
)
def test_honest_categories_are_quiet(words):
    used = len(words) - words.count("Refused")
    assert not read(worded((DATA - 1) * used // 6, words), "ordinal")[1]


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize(("top", "codes"), [(3, [8, 9]), (4, [7, 9]), (4, [-8, -9]), (4, [98, 99])])
def test_codes_beside_a_scale(likelihood, top, codes):
    clean = FIVE.clip(upper=top).mask(SKIPPED).assign(x9=DATA["x9"] + 4)  # with real 7s to 9s
    data = clean.fillna(pd.DataFrame(np.resize(codes, DATA.shape), columns=DATA.columns))
    _, (message,) = read(data, likelihood)
    mended = paste(message, "(?:as with|pass)", data=data)["result"]
    pd.testing.assert_frame_equal(mended, clean)
    assert not read(mended, likelihood)[1]


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("code", [-999, 999, -9])
def test_a_code_in_a_covariate(likelihood, code):
    covariates = PEOPLE.assign(age=PEOPLE["age"].mask(PEOPLE.index < 6, code))
    _, (message,) = read(DATA, likelihood, covariates)
    assert "covariate 'age'" in message and f"is {code} in 6 of the rows" in message
    scope = paste(message, "as with", data=DATA, covariates=covariates)
    found, said = warned(pb.mle, scope["data"], LABELS, covariates=scope["covariates"])
    assert not said
    np.testing.assert_allclose(found.beta, pb.mle(DATA[6:], LABELS, covariates=PEOPLE[6:]).beta)


def test_other_wrong_numbers_in_a_covariate():
    grade = (PEOPLE["age"] % 4).mask(PEOPLE.index < 6, 9).to_numpy()
    (message,) = read(DATA, covariates=grade)[1]
    assert len(paste(message, "as with", data=DATA, covariates=grade)["data"]) == T - 6
    (message,) = read(DATA, covariates=PEOPLE["age"].mask(PEOPLE.index == 7, 4500))[1]
    assert "4500 in row 7 of column 'age'" in message


def test_every_call_checks_the_covariates():
    age = PEOPLE["age"].mask(PEOPLE.index < 6, -999)
    short = {"draws": 4, "chains": 1, **QUIET}
    for call, args, options in [
        (pb.mle, [LABELS], {}),
        (pb.learn_partition, [], QUIET),
        (pb.fit, [LABELS], short),
        (pb.block_model, [LABELS], {}),
        (pb.compare_partitions, [{"p": LABELS}], {"folds": 2, **QUIET}),
    ]:
        said = warned(call, DATA, *args, covariates=age, **options)[1]
        assert sum("is -999 in 6 of the rows" in message for message in said) == 1


def test_new_rows_are_judged_by_the_fitted_ones():
    idata = pb.fit(DATA, LABELS, covariates=PEOPLE, draws=4, chains=1, **QUIET)
    row, person = DATA[:1].assign(x2=9), PEOPLE[:1]
    for call in (pb.log_predictive, pb.predict):
        _, (message,) = warned(call, idata, row, covariates=person)
        assert "9 in row 0 of column 'x2'" in message
        assert paste(message, "as with", data=row)["result"].equals(row.assign(x2=np.nan))
        _, (message,) = warned(call, idata, DATA[:1], covariates=person.assign(age=-999))
        assert "covariate 'age'" in message
        assert not warned(call, idata, DATA[:1], covariates=person.assign(age=88))[1]


def test_decimal_commas_in_a_covariate():
    clean = PEOPLE.assign(age=PEOPLE["age"] / 2)
    file = clean.to_csv(sep=";", decimal=",", index=False)
    _, (message,) = read(DATA, covariates=pd.read_csv(io.StringIO(file), sep=";"))
    assert "covariate 'age' holds numbers as text" in message and "decimal=','" in message
    found, said = read(DATA, covariates=pd.read_csv(io.StringIO(file), sep=";", decimal=","))
    assert not said
    np.testing.assert_array_equal(found.covariates.values[:, 0], clean["age"])


def test_numbers_as_text_are_not_taken_for_an_id():
    with pytest.raises(ValueError, match=r"too few rows.*decimal=','"):
        read(DATA, covariates=[f"{t},5" for t in range(T)])


def test_a_number_that_has_a_few_labelled_values():
    age = PEOPLE["age"].astype(object).mask(PEOPLE.index < 6, "Refused").astype("category")
    (message,) = read(DATA, covariates=age)[1]
    assert "'age' holds numbers and the text 'Refused'" in message
    assert not read(DATA, covariates=age.astype(str).astype("category"))[1]


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y"])
def test_dates_as_text_in_a_covariate(form):
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(PEOPLE["age"], "D")
    covariates = days.dt.strftime(form).to_frame("day")
    _, (message,) = read(DATA, covariates=covariates)
    assert "covariate 'day' holds dates as text" in message
    mended = paste(message, "as with", covariates=covariates)["covariates"]
    assert (mended["day"] - PEOPLE["age"]).nunique() == 1
    assert not read(DATA, covariates=covariates.astype("category"))[1]


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("argument", ["by", "covariates"])
def test_one_label_in_three_spellings(argument, dtype):
    labels = BY.copy()
    labels[BY.index[BY == "control"][:40]] = ["CONTROL", " control "] * 20
    _, (message,) = read(DATA, **{argument: labels.astype(dtype)})
    assert "' control ', 'CONTROL', 'control'" in message
    assert list(paste(message, "as with", **{argument: labels.astype(dtype)})["result"]) == list(BY)


def test_a_label_that_stands_for_a_missing_one():
    (message,) = read(DATA, by=np.resize([1, 2, -999], T))[1]
    assert "label -999 in by" in message
    (message,) = read(DATA, blocks=LABELS.replace("c", "nan"))[1]
    assert "label 'nan'" in message and "block" in message


@pytest.mark.parametrize("columns", [["x1"], ["x2", "x5", "x8"]])
@pytest.mark.parametrize(
    ("data", "likelihood"), [(NUMBERS, "normal"), (DATA, "studentt"), (DATA, "ordinal")]
)
def test_columns_that_are_constant_in_one_group(data, likelihood, columns):
    cells = np.outer(BY == "new", data.columns.isin(columns))
    _, (message,) = read(data.mask(cells, 3), likelihood, by=BY)
    assert f"{columns[-1]!r} is constant in group 'new'" in message
    mended = paste(message, "as with", data=data.mask(cells, 3), by=BY)["data"]
    pd.testing.assert_frame_equal(mended, data.mask(cells))
    assert not read(mended, likelihood, by=BY)[1]


def test_a_sampler_that_breaks_down_on_a_constant_block_names_it(monkeypatch):
    """Whether rounding ends the chain depends on the seed, so here it always does."""

    def singular():
        raise np.linalg.LinAlgError

    monkeypatch.setattr("pymc_block.engines.gibbs.moves.groups.draw_matrices", singular)
    data = NUMBERS.mask(np.outer(BY == "new", LABELS == "b"), 3)
    comparing = partial(pb.compare_partitions, partitions={"p": LABELS}, folds=2)
    for call in (partial(pb.fit, blocks=LABELS), comparing):
        with pytest.raises(ValueError, match=r"cannot be fitted: .* is constant in group 'new'"):
            warned(call, data, by=BY, **QUIET)


def test_a_species_may_be_absent_from_a_site():
    present = (DATA > 3).assign(x1=(DATA["x1"] > 3) & (BY == "new"))
    assert not read(present, "ordinal", by=BY)[1]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: x.assign(x3=-x["x3"]), "'x3' moves against the rest of its block in group"),
        (lambda x: x.sub(x.mean(axis=1), axis=0), "add up to a constant"),
        (lambda x: x.assign(x2=(x["x2"] - 1.1).clip(lower=0)), "'x2' is exactly 0 in"),
        (lambda x: x.assign(x2=x["x2"].mask(x.index < 99, 0.5)), "'x2' stays at 0.5"),
    ],
)
def test_an_error_in_one_group_alone(spoil, words):
    data = NUMBERS.copy()
    data[BY == "new"] = spoil(data[BY == "new"])
    (message,) = read(data, by=BY)[1]
    assert words in message and "group 'new'" in message


def test_a_code_that_another_group_hides():
    data = NUMBERS.add(100 * (BY == "control"), axis=0)
    data.loc[BY.index[BY == "new"][::20], "x4"] = 99
    (message,) = read(data, by=BY)[1]
    assert "group 'new'" in message and "a code for a missing one" in message


SCALE = DATA.loc[:, LABELS == "a"]
SCORES = {
    "rounded": SCALE.mean(axis=1).round(),
    "sum": SCALE.sum(axis=1),
    "reversed": 7 - SCALE.mean(axis=1).round(1),
    "cut": pd.cut(SCALE.mean(axis=1), [0, 3, 4, 6], labels=["low", "mid", "high"]).astype(str),
}


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("score", SCORES)
def test_a_scales_score_as_a_covariate(score, likelihood):
    (message,) = read(DATA, likelihood, PEOPLE.assign(score=SCORES[score]))[1]
    assert "'score' looks like it was made from" in message
    assert "column 'x1', 'x3', 'x6', 'x9'." in message


def test_a_scales_score_without_blocks_and_as_groups():
    learned, said = warned(pb.learn_partition, DATA, covariates=SCORES["rounded"], **QUIET)
    assert "'x1', 'x3', 'x6', 'x9'." in said[0] and not learned.reliable
    (message,) = read(DATA, by=SCORES["sum"] > 14)[1]
    assert message.startswith("by looks like it was made from")


def test_a_strong_cause_is_no_score():
    data = NUMBERS.add(PEOPLE["age"] / 5, axis=0)
    found, said = warned(pb.mle, data, LABELS, covariates=PEOPLE["age"], two_stage=True)
    assert not said
    np.testing.assert_allclose(found.rho, dense_rho(NUMBERS), atol=0.01)


@pytest.mark.parametrize("likelihood", ["normal", "studentt"])
@pytest.mark.parametrize("form", [lambda x: x, lambda x: np.ceil(2 * x)])
def test_values_that_are_mostly_zero(form, likelihood):
    data = form((NUMBERS - 0.84).clip(lower=0))
    _, (message,) = read(data, likelihood)
    assert re.search("is exactly 0 in (79|80|81)% of the rows", message)
    assert "fit np.sign(data) with likelihood='ordinal'" in message
    found, said = read(np.sign(data), "ordinal")
    assert not said and np.array_equal(found.values, NUMBERS > 0.84)


def test_an_ordinal_table_gets_the_checks_of_any_other():
    totals = pd.concat([DATA[:20], DATA[:20].sum().to_frame("Total").T])
    assert any("column totals" in message for message in read(totals, "ordinal")[1])
    counted = DATA[:25].assign(x1=range(25))
    assert any("counts or identifies" in message for message in read(counted, "ordinal")[1])


def test_clean_studies_are_quiet():
    for seed in range(16, 48):
        x, codes, _, options = clean_study(seed)
        if x.size < 30_000 and (np.nanstd(x, axis=0) > 1e-9).all():
            assert not read(x, blocks=codes, **options)[1], seed


@pytest.mark.parametrize("likelihood", ["normal", "ordinal"])
def test_the_labelled_ends_of_a_scale_are_no_missing_values(likelihood):
    clean = (FIVE + 1).mask(SKIPPED)
    words = {1: "1 - Never", 2: "2", 3: "3", 4: "4", 5: "5 - Always"}
    data = clean.map(lambda x: words.get(x, "9 - Refused"))
    with pytest.raises(ValueError, match="answers with their numbers") as error:
        read(data, likelihood)
    pd.testing.assert_frame_equal(paste(str(error.value), "as with", data=data)["result"], clean)
    with pytest.raises(ValueError, match=r"give each its number.*'Never': .*'Always': "):
        read(data.replace({"1 - Never": "Never", "5 - Always": "Always", "9 - Refused": "2"}))


@pytest.mark.parametrize("data", [FIVE, worded(FIVE, AGREE), worded(FIVE, AGREE).astype(object)])
def test_a_long_table_of_answers(data):
    long = data.rename_axis("id").reset_index().melt("id", var_name="item", value_name="answer")
    for given in (long, long.set_index("item")):
        with pytest.raises(ValueError, match="long table") as error:
            read(given, "ordinal")
        wide = paste(str(error.value), "variable with", data=given)["result"]
        np.testing.assert_array_equal(wide, data)


def test_text_answers_are_told_their_order():
    with pytest.raises(ValueError, match=re.escape(f"{AGREE}, ordered=True")):
        read(worded(FIVE, AGREE).astype(object), "ordinal")


def test_an_id_is_refused_before_its_design_is_built():
    rows = 3000
    data, ids = np.random.default_rng(0).normal(size=(rows, 4)), [f"p{t}" for t in range(rows)]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="if 'id' identifies the rows, drop it"):
            read(data, covariates={"id": ids}, blocks=[0, 0, 1, 1])
        assert tracemalloc.get_traced_memory()[1] < rows**2
    finally:
        tracemalloc.stop()


def test_names_in_place_of_covariates():
    data = DATA.assign(age=PEOPLE["age"], sex=BY == "new")
    advice = "pass covariates=data[['age', 'sex']], and data.drop(columns=['age', 'sex'])"
    with pytest.raises(ValueError, match=re.escape(advice)):
        pb.fit(data, LABELS, covariates=["age", "sex"])
    with pytest.raises(ValueError, match=re.escape("covariates=frame[['age']]")):
        pb.mle(DATA, LABELS, covariates="age")
