"""Every code sample prints what the manual shows, and importing has no side effects."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from decimal import Decimal

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_block as pb
from docs.tools.samples import PAGES, ROOT, SAMPLE, printed_by
from pymc_block._util.compat import ARVIZ_1

PAGES_WITH_SAMPLES = [page for page in PAGES if "```python" in page.read_text()]
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]\d+)?(?!\w)")
#: The runs that measure a Monte Carlo error, and how seldom a true figure may fail.
RUNS, FALSE_ALARM = 6, 1e-3
MODULES = [module.name for module in pkgutil.walk_packages(pb.__path__, "pymc_block.")]
pytestmark = pytest.mark.usefixtures("uncompiled")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def words(output):
    return "".join(NUMBER.sub("#", output).split())


def numbers(output):
    return np.array([float(x.replace(",", "")) for x in NUMBER.findall(output)])


def last_places(output):
    """One unit of each number's last decimal, by which rounding can move it. A count has none."""
    places = [Decimal(x.replace(",", "")).as_tuple().exponent for x in NUMBER.findall(output)]
    return np.array([1.001 * 10.0**place if place else 0.0 for place in places])


def untrue_outputs(text):
    """The samples whose shown output has other words, or figures beyond their Monte Carlo error.

    The seeds on the page mostly give the very figures. Another platform or PyMC may not, and only
    then is the error measured, by running the samples again with other seeds.
    """
    samples, names = list(SAMPLE.finditer(text)), {}
    assert len(samples) == text.count("```python")
    shown = [sample["shown"] or "" for sample in samples]
    first = [printed_by(sample, names) for sample in samples]
    for i, sample in enumerate(samples):
        if not ARVIZ_1 and re.search(r"az\.compare.*elpd_diff", sample["code"]):
            shown[i] = first[i]  # the manual shows ArviZ 1's signs and rounding
    if wrong := [(a, b) for a, b in zip(shown, first, strict=True) if words(a) != words(b)]:
        return wrong
    runs = {
        i: [numbers(first[i])]
        for i, output in enumerate(shown)
        if (abs(numbers(output) - numbers(first[i])) > last_places(output)).any()
    }
    for shift in range(1, RUNS if runs else 0):
        plt.close("all")
        names = {}
        again = [printed_by(sample, names, shift) for sample in samples[: max(runs) + 1]]
        for i in runs:
            runs[i].append(numbers(again[i]))
    # The shown figure is one more run, so this is a prediction interval.
    reach = stats.t.isf(FALSE_ALARM / 2, RUNS - 1) * np.sqrt(1 + 1 / RUNS)
    return [
        (shown[i], first[i])
        for i, found in runs.items()
        if (
            abs(numbers(shown[i]) - np.mean(found, axis=0))
            > reach * np.std(found, axis=0, ddof=1) + last_places(shown[i])
        ).any()
    ]


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # ArviZ 0.23 on pandas 3
@pytest.mark.filterwarnings("ignore:For backward compatibility, .str. dtypes")  # Bambi on pandas 3
@pytest.mark.parametrize("page", PAGES_WITH_SAMPLES, ids=lambda page: page.name)
def test_a_page_prints_what_it_shows(page):
    wrong = untrue_outputs(page.read_text())
    report = "".join(f"shown:\n{shown}printed:\n{printed}" for shown, printed in wrong)
    assert not wrong, f"{report}If that is right: python docs/tools/samples.py {page}"


@pytest.mark.parametrize(
    ("shown", "is_true"),
    [
        ("mean 0.5000 of 10,000, 0.33", True),
        ("mean 0.4950 of 10,000, 0.34", True),
        ("mean 0.6000 of 10,000, 0.33", False),
        ("mean 0.5000 of 10,001, 0.33", False),
        ("mean 0.5000 of 10,000, 0.35", False),
        ("sum 0.5000 of 10,000, 0.33", False),
        (None, False),
    ],
)
def test_a_shown_output_may_differ_only_by_its_error(shown, is_true):
    code = "import numpy as np\nrandom_seed = 1\n"
    code += "x = np.random.default_rng(random_seed).random(10_000)\n"
    code += "print(f'mean {x.mean():.4f} of {len(x):,}, {1 / 3:.2f}')\n"
    text = f"```python\n{code}```\n" + (f"\n```text\n{shown}\n```\n" if shown else "")
    assert (not untrue_outputs(text)) == is_true


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_github_can_typeset_the_inline_formulas(page):
    """It reads a line as Markdown first, and takes a dollar only at the edge of a word."""
    prose = re.sub(r"^```.*?^```|`[^`]*`", "", page.read_text(), flags=re.S | re.M)
    formula = re.compile(r"(?<![^\s(])\$([^\s$](?:[^$\n]*[^\s$])?)\$(?![\w-])")
    assert "$" not in formula.sub("", prose)
    assert not [x for x in formula.findall(prose) if re.search(r"\\[^a-zA-Z]|\W_|[*<>|]", x)]


def test_docstring_examples():
    names = {"np": np, "pd": pd, "pm": pm, "az": az, "pb": pb}
    results = [
        doctest.testmod(
            importlib.import_module(module),
            extraglobs=names,
            optionflags=doctest.NORMALIZE_WHITESPACE,
        )
        for module in MODULES
    ]
    assert sum(r.attempted for r in results) > len(pb.__all__) and not any(
        r.failed for r in results
    )


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: pymc_block\.(\w+)$", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted(pb.__all__)


def test_every_public_name_is_in_a_sample_or_is_the_result_of_one():
    code = "".join(x["code"] for page in PAGES for x in SAMPLE.finditer(page.read_text()))
    used = set(re.findall(r"\bpb\.(\w+)", code))
    calls = [getattr(pb, name) for name in used] + [pb.Track.forecast] * (".forecast(" in code)
    results = " ".join(str(getattr(x, "__annotations__", {}).get("return")) for x in calls)
    assert set(pb.__all__) - used - set(re.findall(r"\w+", results)) == set()


def test_importing_changes_no_global_setting():
    script = """
import logging, os, warnings
import arviz, matplotlib, numba, numpy, nutpie, pandas, pymc, pytensor, scipy.stats, xarray

def settings():
    return (
        list(warnings.filters), dict(os.environ), numpy.geterr(), numpy.get_printoptions(),
        dict(dict.items(matplotlib.rcParams)), dict(arviz.rcParams), dict(xarray.get_options()),
        str(pytensor.config.mode), pytensor.config.floatX,
        logging.root.level, logging.root.handlers[:],
    )

before = settings()
import pymc_block
for name in pymc_block.__all__:
    getattr(pymc_block, name)
assert settings() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
